"""Climb the likelihood by the method of scoring, within the limits.

The sum of each step's gradient times itself stands in for the Hessian (Berndt, Hall, Hall and
Hausman, 1974). The last steps' change of the gradient then corrects it, as in BFGS.
"""

from typing import NamedTuple

import numpy as np

from pcrlb_jax._parallel.progress import progress
from pcrlb_jax.analysis.calibration.likelihood import Evaluation, Likelihood, Square
from pcrlb_jax.analysis.study.space import Entries, Space

RUNS = 4  # of a particle filter, at each point

_SETTLED, _ROUGHLY = 1e-5, 0.05  # the log-likelihood left to gain: exactly, and among noise
_LONGEST = 2.0  # step of a logarithm
_RETREATS, _SHORTER = 12, 4
_MEMORY = 4  # steps
_PROBES = (0.5, -0.5, 1e-2, 1e-4, 1e-6)


class Climb(NamedTuple):
    """The points that a search accepted, the start first."""

    path: list[Evaluation]
    converged: bool


def climb(likelihood: Likelihood, first: Evaluation, iterations: int) -> Climb:
    """Search from the first point, until too little is left to gain."""
    path, space = [first], likelihood.space
    with progress(iterations, " iterations") as bar:
        while True:
            settled = _is_settled(path[-1], space, likelihood.noisy)
            trial = _probed(likelihood, path[-1]) if settled else _stepped(likelihood, path)
            if trial is None or len(path) > iterations:
                return Climb(path, settled and trial is None)
            path.append(trial)
            bar.set_postfix_str(f"log-likelihood {trial.value:.6g}", refresh=False)
            bar.update()


def _stepped(likelihood: Likelihood, path: list[Evaluation]) -> Evaluation | None:
    """Take Newton's step, or as much of it as does not lower the likelihood."""
    now = path[-1]
    step = newton_step(now, _curvature(path, likelihood.noisy), likelihood.space, _LONGEST)
    for _ in range(_RETREATS):
        trial = likelihood(now.point + step, RUNS)
        # A trial's own noise may be vast where the filter loses the track.
        if trial.finite and trial.value > now.value - 3 * now.value_error:
            return trial
        step = step / _SHORTER
    return None


def _probed(likelihood: Likelihood, now: Evaluation) -> Evaluation | None:
    """Look for a better point along each variable that has no gradient, as a variance at zero."""
    space = likelihood.space
    for axis in np.eye(len(now.point))[(np.diag(now.outer) == 0) & (space.unit != 0)]:
        for reach in _PROBES:
            point = now.point + reach * axis
            trial = likelihood(np.where(space.boxed, np.clip(point, 0, 1), point), RUNS)
            if trial.finite and trial.value > now.value + 5 * (now.value_error + trial.value_error):
                return trial
    return None


def newton_step(at: Evaluation, curvature: Square, space: Space, highest: float) -> Entries:
    """Return the step to the top of that quadratic, within the limits.

    The logarithm of a variable with one limit may rise by at most `highest`.
    """
    from scipy.optimize import lsq_linear  # slow to import

    low = np.where(space.boxed, -at.point, np.where(space.one_sided, -_LONGEST, -np.inf))
    high = np.where(space.boxed, 1 - at.point, np.where(space.one_sided, highest, np.inf))
    scale, scaled = _scaled(curvature)
    root = np.linalg.cholesky(scaled)
    target = np.linalg.solve(root, at.gradient / scale)
    return lsq_linear(root.T, target, (low * scale, high * scale), method="bvls").x / scale


def _scaled(curvature: Square) -> tuple[Entries, Square]:
    """Return each variable's scale, and a definite matrix in those units. It only steers."""
    sizes = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return scale, (vectors * np.maximum(values, 1e-7)) @ vectors.T


def _is_settled(at: Evaluation, space: Space, noisy: bool) -> bool:
    """A variance that is far too small has a tiny gradient too, so its rise has no limit here."""
    step = newton_step(at, at.outer, space, np.inf)
    gain = at.gradient @ step - step @ at.outer @ step / 2
    if not noisy:
        return bool(gain < max(_SETTLED, at.value_error / 8))
    scale, scaled = _scaled(at.outer)
    by_chance = np.trace(np.linalg.solve(scaled, at.gradient_noise / np.outer(scale, scale))) / 2
    return bool(gain < _ROUGHLY + 2 * by_chance)


def _curvature(path: list[Evaluation], noisy: bool) -> Square:
    """Far from the top, the steps' gradients overstate the curvature many times."""
    found, pairs = path[-1].outer, []
    for old, new in zip(path[-2::-1][:_MEMORY], path[::-1], strict=False):
        step, change = new.point - old.point, old.gradient - new.gradient
        error = np.sqrt(step @ (old.gradient_noise + new.gradient_noise) @ step)
        if change @ step <= 0 and not noisy:
            break
        pairs.append((step, change, max(change @ step, 2 * error)))
    if not pairs or not (expected := pairs[0][0] @ found @ pairs[0][0]) > 0:
        return found / _SHORTER ** (len(path) > 1)
    found = found * (min(pairs[0][2] / expected, 1) if noisy else pairs[0][2] / expected)
    for step, change, bend in [] if noisy else pairs[::-1]:
        old = found @ step
        found = found + np.outer(change, change) / bend - np.outer(old, old) / (step @ old or 1)
    return found

"""The top of the likelihood: its curvature, and what that says of each parameter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcrlb_jax._parallel.progress import progress
from pcrlb_jax._util import arrays, rounding
from pcrlb_jax.analysis.calibration.likelihood import Evaluation, Likelihood, Square
from pcrlb_jax.analysis.study.space import Entries, Space

Directions = Float[np.ndarray, "size count"]
Flags = Bool[np.ndarray, " size"]

_ROUNDS = 4
_AT_THE_TOP, _BESIDE = 16, 6  # runs of a particle filter
_FLAT = 1e-3  # a curvature, over the one that the steps' gradients suggest
_INVOLVED = 0.01  # a parameter's share of a flat direction
_NEAR = {False: 0.03, True: 0.7}  # standard errors: Newton's last step, without and with noise


class Summit(NamedTuple):
    """All is in the units of the space. A variable at a limit is held there."""

    point: Entries
    evaluation: Evaluation  # at that point, or very near it
    root: Directions  # of the covariance, with the particles' noise
    flat: Directions  # along which the likelihood does not change
    unidentified: Flags
    unresolved: Flags  # the particles' noise hides their curvature
    at_limit: Flags
    converged: bool

    @property
    def deviations(self) -> Entries:
        """Each variable's standard error. At a limit, it is from the gradients alone."""
        with np.errstate(divide="ignore"):
            alone = np.diag(self.evaluation.outer) ** -0.5
        found = np.where(self.at_limit, alone, np.linalg.norm(self.root, axis=1))
        return np.where(self.unidentified, np.inf, found)


def summit(likelihood: Likelihood, at: Evaluation, may_move: bool) -> Summit:
    """Measure the Hessian by differences of the gradient, and refine the point by Newton's rule."""
    space, noisy = likelihood.space, likelihood.noisy
    at_limit = _at_limit(at, space)
    axes, scale = _axes(at.outer, ~at_limit), np.sqrt(np.diag(at.outer))
    point, root, flat, rough, near = at.point, axes, axes, axes, True
    with progress(_ROUNDS * axes.shape[1], " directions") as bar:
        for _ in range(_ROUNDS * bool(axes.size)):
            at = likelihood(point, _AT_THE_TOP) if noisy or point is not at.point else at
            turned, sizes, noise = _principal(likelihood, at, axes)
            bar.update(axes.shape[1])
            firm = sizes > _FLAT + 2 * noise
            # Where the particles' noise hides a curvature, the steps' gradients stand in for it.
            outer = np.einsum("ik,ij,jk->k", turned, at.outer, turned)
            sizes = np.where(firm, sizes, np.minimum(outer, noise))
            curved = sizes > _FLAT
            root, flat = turned[:, curved] / np.sqrt(sizes[curved]), turned[:, ~curved]
            rough, step = turned[:, curved & ~firm], (root.T @ at.gradient) * firm[curved]
            near = bool(np.linalg.norm(step) <= _NEAR[noisy] * len(step) ** 0.5)
            if not may_move:
                break
            move = root @ step
            point = at.point + share_within(at.point, move, space, both_ways=False) * move
            if near and not rough.size:
                break
            axes = np.hstack([root, flat])
    spread = np.linalg.cholesky(np.eye(root.shape[1]) + root.T @ at.gradient_noise @ root)
    flags = _involved(flat, scale), _involved(rough, scale), at_limit
    return Summit(point, at, root @ spread, flat, *flags, near)


def _principal(
    likelihood: Likelihood, at: Evaluation, axes: Directions
) -> tuple[Directions, Entries, Entries]:
    """Return the Hessian's principal directions, and each one's curvature with its error."""
    H, errors = np.array([_bend(likelihood, at, axis, axes) for axis in axes.T]).swapaxes(0, 1)
    sizes, turn = np.linalg.eigh((H + H.T) / 2)
    return axes @ turn, sizes, np.sqrt(np.einsum("ik,ij,jk->k", turn**2, errors**2, turn**2))


def _involved(directions: Directions, scale: Entries) -> Flags:
    """Return the variables that have a part in any of these directions."""
    shares = (directions * np.where(scale > 0, scale, 1)[:, None]) ** 2
    return np.any(shares > _INVOLVED * shares.sum(axis=0), axis=1)


def _at_limit(at: Evaluation, space: Space) -> Flags:
    """One limit alone is never reached, but the likelihood stops changing on the way to it."""
    edge = (np.minimum(at.point, 1 - at.point) <= 1e-12) & (np.diag(at.outer) > 0)
    fallen = (at.point < space.start - 1) & (at.gradient < 0) & (np.diag(at.outer) < 1e-2)
    return space.boxed & edge | space.one_sided & fallen


def _axes(outer: Square, free: Flags) -> Directions:
    """Return directions of about one standard error each, as far as the steps' gradients tell."""
    sizes = np.sqrt(np.diag(outer))
    units = np.diag(1 / np.where(sizes > 0, sizes, 1))[:, free]
    values, vectors = np.linalg.eigh(units.T @ outer @ units)
    live = values > rounding(arrays.float_type()) ** 0.7
    return units @ vectors / np.sqrt(np.where(live, values, 1))


def _bend(likelihood: Likelihood, at: Evaluation, axis: Entries, axes: Directions) -> np.ndarray:
    """Return one row of minus the Hessian in the units of the `axes`, and its standard errors."""
    usual = 1 if likelihood.noisy else rounding(arrays.float_type()) ** 0.1
    reach = usual * share_within(at.point, usual * axis, likelihood.space)
    for _ in range(8 * bool(reach)):
        ends = [likelihood(at.point + side * reach * axis, _BESIDE) for side in (-1, 1)]
        if all(each.finite for each in ends):
            break
        reach /= 4
    else:
        return np.zeros((2, axes.shape[1]))
    noise = np.diag(axes.T @ (ends[0].gradient_noise + ends[1].gradient_noise) @ axes)
    return np.array([(ends[0].gradient - ends[1].gradient) @ axes, np.sqrt(noise)]) / (2 * reach)


def share_within(point: Entries, step: Entries, space: Space, both_ways: bool = True) -> float:
    """Return the share of a step that stays inside the boxes and moves no logarithm past 1."""
    room = np.minimum(point, 1 - point) if both_ways else np.where(step > 0, 1 - point, point)
    room = np.where(space.boxed, 0.9 * room, np.where(space.one_sided, 1, np.inf))
    return float(
        np.min(np.divide(room, np.abs(step), where=step != 0, out=np.ones_like(step)), initial=1)
    )

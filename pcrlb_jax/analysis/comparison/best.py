"""The best achievable error: that of a particle filter which more particles no longer change."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from pcrlb_jax._util import InputError
from pcrlb_jax.analysis.comparison.entrants import Estimates, estimates
from pcrlb_jax.analysis.comparison.errors import Columns
from pcrlb_jax.analysis.comparison.ratios import Yardstick
from pcrlb_jax.analysis.comparison.trial import Trial
from pcrlb_jax.filters import Filter, particle
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler

_LADDER = (1000, 4000, 16_000, 64_000)
_WORK = 2e9  # particle-steps, past which no further rung is tried
_SETTLED = 0.05  # the mean square change from a quarter of the particles, over the error's
_STEADY = 0.04  # the change in any one step's RMS error
_MANY = 50  # records, at which one step's error is worth refining
_CLEARLY_BETTER = 1.1  # a ratio of mean squares


class Best(NamedTuple):
    """The best filter found, with whether more particles have ceased to change each group."""

    filter: Sampler
    estimates: Estimates
    settled: Bool[np.ndarray, " G"]


def checked(best: Any) -> bool | Filter:
    """Return the argument `best`, or refuse it."""
    if isinstance(best, bool):
        return best
    if (
        isinstance(best, Filter)
        and isinstance(best._sampler, BootstrapFilter)
        and best._model is None
    ):
        return best
    raise InputError(
        f"best is {best!r}. Give True, False, or a large pcrlb.filters.particle(...) without a "
        "model of its own."
    )


def find_best(given: bool | Filter, trial: Trial, columns: Columns, yardstick: Yardstick) -> Best:
    """Run the given filter, or ever larger ones until their estimates settle."""

    def run(base: Filter, particles: int) -> Estimates:
        # Draws of its own, so that it shares no noise with a smaller filter or with an entrant.
        own = trial._replace(key=jax.random.fold_in(trial.key, 2 + particles))
        return estimates("best", Filter(replace(base._sampler, particles=particles)), own, set())

    def size(differences: np.ndarray) -> np.ndarray:
        return yardstick.totals(columns.table(differences**2)).sum(axis=0)

    if isinstance(given, Filter):
        base, rungs = given, [given._sampler.size]
        smaller = run(base, max(rungs[0] // 4, 2))
    else:
        # The bootstrap filter has no bias of a kernel, so it serves unless it is clearly worse.
        kinds = [particle(kind=kind) for kind in ("bootstrap", "regularised")]
        runs = [run(kind, _LADDER[0]) for kind in kinds]
        plain, parted = (size(found.mean - trial.states) for found in runs)
        choice = int(np.mean(np.nan_to_num(np.log(plain / parted))) > np.log(_CLEARLY_BETTER))
        base, smaller, work = kinds[choice], runs[choice], trial.states[..., 0].size
        rungs = [_LADDER[1], *(count for count in _LADDER[2:] if count * work <= _WORK)]

    while True:
        particles = rungs.pop(0)
        found = run(base, particles)
        error = size(found.mean - trial.states)
        settled = np.isfinite(error) & (size(found.mean - smaller.mean) <= _SETTLED * error)
        if (settled.all() and not _a_step_moves(trial, columns, found, smaller)) or not rungs:
            break
        smaller = found
    return Best(replace(base._sampler, particles=particles), found, settled)


def _a_step_moves(trial: Trial, columns: Columns, *runs: Estimates) -> bool:
    """A rare peak that the particles miss can spoil one step, and hardly show in the average."""
    large, small = (columns.mean(columns.table((run.mean - trial.states) ** 2)) for run in runs)
    moves = (np.abs(np.sqrt(small / large) - 1) > _STEADY) & (columns.known.sum(axis=0) >= _MANY)
    return bool(moves[1:, columns.groups].any())

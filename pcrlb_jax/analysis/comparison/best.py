"""The search for the best filter, which `compare` and `bracket` share.

A Gaussian filter is the best if it meets a true lower bound. Otherwise a particle filter gets more
and more particles, until they no longer change it.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from pcrlb_jax._util import InputError, usual_rules
from pcrlb_jax.analysis.budget import Budget
from pcrlb_jax.analysis.comparison.entrants import Estimates, estimates
from pcrlb_jax.analysis.comparison.errors import Columns, Table
from pcrlb_jax.analysis.comparison.ratios import Yardstick
from pcrlb_jax.analysis.comparison.trial import Trial
from pcrlb_jax.analysis.lower_bounds import CLOSED, LowerBounds, Rows
from pcrlb_jax.diagnostics import branches
from pcrlb_jax.filters import Filter, ekf, particle, ukf
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler

_LADDER = (1000, 4000, 16_000, 64_000)
_SETTLED = 0.05  # the mean square change from a quarter of the particles, over the error's
_AS_GOOD = 0.01  # likewise, from a smaller filter that can stand in for it
_STEADY = 0.04  # the change in any one step's RMS error
_MANY = 50  # records, at which one step's error is worth refining
_CLEARLY_BETTER, _FAR_BETTER = 1.1, 2.0  # ratios of mean squares
_TELLING = 100  # records, from which a filter's errors show whether its covariance is honest
_OVERCONFIDENT = 1.1  # a ratio of its RMS error to the one that it expects


class Best(NamedTuple):
    """The best filter found, with whether the search has shown it to be the best in each group."""

    filter: Sampler
    estimates: Estimates
    settled: Bool[np.ndarray, " G"]
    rmse: Rows
    honest: bool  # it errs no more than it expects
    as_good: Sampler  # the smallest filter of its kind that does nearly the same

    @property
    def particles(self) -> int:
        return self.filter.size * self.filter.has_particles

    @property
    def name(self) -> str:
        if self.particles:
            return f"{self.filter.name}, {self.particles:,} particles"
        return self.filter.name.upper()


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


def find_best(
    given: bool | Filter, trial: Trial, columns: Columns, lower: LowerBounds | None, budget: Budget
) -> list[Best]:
    """Return the filters that were worth running, the best first. There may be none.

    `lower` is None unless the model's own bounds hold for these records.
    """
    search, records = _Search(trial, columns, budget), len(trial.states)
    if isinstance(given, Filter):
        size = given._sampler.size
        return [search.climb(given, search.run(given, max(size // 4, 2)), [size])]
    found, gap = [], 1.0
    for kind in (ekf(), ukf()):
        if lower is None or records < _TELLING or not budget.allows(records, 0):
            break
        try:
            found.append(tried := search.run(kind, 0))
        except InputError:  # such as for modes or clutter
            break
        if tried.honest and (gap := min(gap, lower.narrowed(tried.rmse))) <= CLOSED:
            break
    if gap < 1 and search.is_beaten_at_a_jump(found):
        gap = 1.0
    if gap <= CLOSED:
        return [found[-1]._replace(settled=~found[-1].settled)]
    if len(found) == 2 and search.ratio(*found) < 1 + _AS_GOOD:  # the EKF costs less
        found.pop()
    found = search.ranked(found)
    if not budget.allows(records, 2 * _LADDER[0], gap):
        return found
    # The bootstrap filter has no bias of a kernel, so it serves unless it is clearly worse.
    kinds = [particle(kind=kind) for kind in ("bootstrap", "regularised")]
    runs = [search.run(kind, _LADDER[0]) for kind in kinds]
    choice = int(search.ratio(*runs) > _CLEARLY_BETTER)
    if gap < 1 and search.ratio(runs[choice], found[0]) > _FAR_BETTER:
        return found
    best = search.climb(kinds[choice], runs[choice], _LADDER[1:], gap)
    if not trial.simulated and not best.settled.all():  # a wrong model starves the particles
        with contextlib.suppress(InputError):  # such as for modes or clutter
            found.append(search.run(ekf(), 0))
    return search.ranked([best, *(each._replace(settled=best.settled) for each in found)])


class _Search:
    """It runs filters on the records of one trial, and holds them against each other."""

    def __init__(self, trial: Trial, columns: Columns, budget: Budget) -> None:
        self.trial, self.columns, self.budget = trial, columns, budget
        self._runs: dict[tuple[str, int], Best] = {}

    def run(self, base: Filter, particles: int) -> Best:
        """Return what this filter finds with so many particles. None runs twice."""
        if (name := (base._sampler.name, particles)) not in self._runs:
            self._runs[name] = self._run(base, particles)
        return self._runs[name]

    def is_beaten_at_a_jump(self, found: list[Best]) -> bool:
        """Return whether particles learn more than these Gaussian filters from a model's branches.

        No derivative shows what a jump tells. So such a filter may meet a bound that is no bound.
        """
        run = self.trial.problem.run_context(self.trial.key)
        with usual_rules():
            shapes = eqx.filter_eval_shape(branches.deciders, run, True)
        if not jax.tree.leaves(shapes) or not self.budget.allows(
            len(self.trial.states), _LADDER[0]
        ):
            return False
        return self.ratio(self.ranked(found)[0], self.run(particle(), _LADDER[0])) > _CLEARLY_BETTER

    def _run(self, base: Filter, particles: int) -> Best:
        # Draws of its own, so that it shares no noise with a smaller filter or with an entrant.
        own = self.trial._replace(key=jax.random.fold_in(self.trial.key, 2 + particles))
        sized = Filter(replace(base._sampler, particles=particles)) if particles else base
        found = estimates("best", sized, own, set())
        self.budget.spend(len(self.trial.states), particles)
        unsettled = np.zeros(len(self.columns.members[self.columns.groups]), bool)
        return Best(sized._sampler, found, unsettled, *self._expected(found), sized._sampler)

    def climb(self, base: Filter, first: Best, rungs: Sequence[int], gap: float = 1.0) -> Best:
        """Run ever larger filters after the `first`, until their estimates settle."""
        ladder = [first]
        for rung in rungs:
            if len(rungs) > 1 and not self.budget.allows(len(self.trial.states), rung, gap):
                break
            found, smaller = self.run(base, rung), ladder[-1].estimates
            ladder.append(found._replace(settled=self._is_near(found, smaller, _SETTLED)))
            moves = _a_step_moves(self.trial, self.columns, found.estimates, smaller)
            if ladder[-1].settled.all() and not moves:
                break
        *others, best = ladder
        cheaper = (x.filter for x in others if self._is_near(best, x.estimates, _AS_GOOD).all())
        return best._replace(as_good=next(cheaper, best.filter))

    def _is_near(self, best: Best, other: Estimates, share: float) -> Bool[np.ndarray, " G"]:
        """Whether the mean square change is within this share of the mean square error."""
        change = self._table(best.estimates.mean - other.mean)
        error, change = self._sizes(self._scale(best), self.errors(best), change)
        return np.isfinite(error) & (change <= share * error)

    def _expected(self, found: Estimates) -> tuple[Rows, bool]:
        """Return a filter's RMS error, and whether it is honest: no larger than it expects.

        If so, the error comes from its own covariance, which has far less Monte Carlo noise.
        """
        real, claimed = self._table(found.mean - self.trial.states), self._claimed(found)
        stick = Yardstick(self.columns, self.columns.mean(claimed), None)
        ratios = stick.ratios(stick.totals(real), stick.totals(claimed))
        honest = all(each.value < _OVERCONFIDENT and each.ends(0.999)[0] <= 1 for each in ratios)
        rmse = np.sqrt(self.columns.mean(claimed if honest else real))
        return rmse[:, : found.mean.shape[2]], honest

    def ranked(self, found: list[Best]) -> list[Best]:
        """Return the filters by their errors, without any Gaussian one that is not finite."""
        usable = [each for each in found if each.particles or np.isfinite(self.errors(each)).all()]
        return sorted(usable, key=lambda each: self.ratio(each, usable[0]))

    def ratio(self, one: Best, other: Best) -> float:
        """Return the geometric mean, over the groups, of two filters' ratio of mean squares."""
        scale = np.sqrt(self._scale(one) * self._scale(other))
        above, below = self._sizes(scale, self.errors(one), self.errors(other))
        return float(np.exp(np.mean(np.nan_to_num(np.log(above / below)))))

    def errors(self, found: Best) -> Table:
        return self._table(found.estimates.mean - self.trial.states)

    def _table(self, differences: np.ndarray) -> Table:
        return self.columns.table(differences**2)

    def _claimed(self, found: Estimates) -> Table:
        assert found.covariance is not None
        return self.columns.table(np.diagonal(found.covariance, axis1=2, axis2=3))

    def _scale(self, found: Best) -> np.ndarray:
        """Return a size for each step's squared error. Either part alone may be nearly zero."""
        both = self.errors(found) + self._claimed(found.estimates)
        return np.nan_to_num(self.columns.mean(both), posinf=1)

    def _sizes(self, scale: np.ndarray, *tables: Table) -> list[np.ndarray]:
        """Return each table's total in each group, with each step in units of its `scale`."""
        return [Yardstick(self.columns, scale, None).totals(each).sum(axis=0) for each in tables]


def _a_step_moves(trial: Trial, columns: Columns, *runs: Estimates) -> bool:
    """A rare peak that the particles miss can spoil one step, and hardly show in the average."""
    large, small = (columns.mean(columns.table((run.mean - trial.states) ** 2)) for run in runs)
    moves = (np.abs(np.sqrt(small / large) - 1) > _STEADY) & (columns.known.sum(axis=0) >= _MANY)
    return bool(moves[1:, columns.groups].any())

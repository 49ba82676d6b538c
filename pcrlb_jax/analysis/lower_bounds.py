"""The search for the largest true lower bound. It tries the cheap ones first."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._util import ERRORS, InputError
from pcrlb_jax.analysis.budget import Budget
from pcrlb_jax.bounds import jobs, runner
from pcrlb_jax.bounds.formulas.choice import Chosen, chosen_bound
from pcrlb_jax.bounds.result import Bound

Rows = Float[np.ndarray, "T+1 n"]
CLOSED = 0.03  # a gap that is not worth narrowing, as a share of the error
_PATHS = {"pooled": 200, "weighted": 2000, "genie": 100}
_FIRST_PARTICLES = 1000
_RESAMPLE_BELOW = (0.5, 0.05)
_GAINS = 0.005  # a bound that adds less than this share is not worth a further run
_BEATEN = 1.15  # a bound over an error on the search's records, past what chance gives
# With any of these faults, a figure may be no bound at all.
_NOT_SMOOTH = ("irregular", "detection_edge")
_UNTRUSTED = (*ERRORS, *_NOT_SMOOTH, "dominated", "disagreeing", "untested_formula", "wide_angle")


class Candidate(NamedTuple):
    """A lower bound, as it came out on the draws of the search."""

    name: str
    chosen: Chosen
    particles: int
    bound: Bound

    @property
    def sure(self) -> Rows:
        """Its RMS error less two standard errors, so that chance alone does not choose it."""
        return np.maximum(np.asarray(self.bound.rmse - 2 * self.bound.stderr, float), 0)


class LowerBounds:
    """The candidates so far. `groups` has a row for each set of components that is judged."""

    def __init__(
        self,
        problem: Problem,
        groups: Bool[np.ndarray, "G n"],
        key: PRNGKeyArray,
        resources: Resources,
        budget: Budget,
    ) -> None:
        self.problem, self.resources, self.budget = problem, resources, budget
        self.candidates: list[Candidate] = []
        self._groups, self._key, self._untried = groups, key, ["pooled", "weighted"]

    def run(self, chosen: Chosen, records: int, particles: int, key: PRNGKeyArray) -> Bound:
        """Compute a bound over so many simulated paths. Its faults are left in its status."""
        job = jobs.simulated(self.problem._replace(records=records), self.resources, chosen)
        self.budget.spend(records, particles)
        return runner.compute(job, key).bound

    def gap(self, rmse: Rows) -> float:
        """Return the share by which the largest bound is below this error, in the worst group."""
        known = [np.asarray(each.bound.rmse, float) for each in self.candidates]
        return 1 - float(self._ratios(np.max([0 * rmse, *known], axis=0), rmse).min())

    def narrowed(self, rmse: Rows) -> float:
        """Return the `gap`, once the bounds without particles have been tried as far as needed.

        One that this real error is clearly below is dropped: the model is not smooth enough for it.
        """
        while True:
            self.candidates = [
                each
                for each in self.candidates
                if not self._ratios(each.sure, rmse).max() > _BEATEN
            ]
            if not self._untried or self.gap(rmse) <= CLOSED:
                return self.gap(rmse)
            name = self._untried.pop(0)
            if self.budget.allows(_PATHS[name], 0):
                self.candidates += self._attempt(name)

    def climb(self, rmse: Rows) -> None:
        """Give the genie-aided bound more and more particles, while that brings it nearer."""
        if (gap := self.narrowed(rmse)) <= CLOSED:
            return
        others, particles, rules, reached = self.candidates, _FIRST_PARTICLES, _RESAMPLE_BELOW, 0.0
        while self.budget.allows(len(rules) * _PATHS["genie"], particles, gap):
            tried = [
                (x, below) for below in rules for x in self._attempt("genie", particles, below)
            ]
            heights = [self._ratios(np.asarray(x.bound.rmse), rmse).mean() for x, _ in tried]
            if not tried or max(heights) <= reached:
                return
            best, below = tried[int(np.argmax(heights))]
            self.candidates = [*others, best]
            if (gap := self.gap(rmse)) <= CLOSED / 2 or max(heights) - reached < _GAINS:
                return
            reached, particles, rules = max(heights), 4 * particles, [below]

    def useful(self, rmse: Rows) -> list[Candidate]:
        """Return the candidates that raise the lower end towards this error, the best first."""
        ranked = sorted(self.candidates, key=lambda each: -self._ratios(each.sure, rmse).mean())
        kept = ranked[:1]
        for each in ranked[1:]:
            old = np.max([other.sure for other in kept], axis=0)
            gains = self._ratios(np.maximum(old, each.sure), rmse) - self._ratios(old, rmse)
            kept += [each] * bool(gains.max() > _GAINS)
        return kept

    def _ratios(self, lower: Rows, upper: Rows) -> Float[np.ndarray, " G"]:
        """Return each group's mean over the steps. What is known exactly has no gap."""
        above, below = (np.square(rows[1:]) @ self._groups.T for rows in (lower, upper))
        return np.sqrt(np.divide(above, below, np.ones_like(below), where=below > 0)).mean(axis=0)

    def _attempt(
        self, name: str, particles: int = 0, below: float | None = None
    ) -> list[Candidate]:
        """Return the bound as a candidate, unless it cannot serve the model."""
        chosen = chosen_bound(name, particles or None, below)
        try:
            bound = self.run(chosen, _PATHS[name], particles, self._key)
        except InputError:
            return []
        if _has_any(bound, _NOT_SMOOTH):  # then the next one would fail too
            self._untried.clear()
        label = f"genie, {particles:,} particles" if particles else name
        return [Candidate(label, chosen, particles, bound)] * (not _has_any(bound, _UNTRUSTED))


def _has_any(bound: Bound, starts: tuple[str, ...]) -> bool:
    return any(np.any(bound.status[kind]) for kind in bound.status.kinds if kind.startswith(starts))

"""Measure the chosen bounds and filter again, on draws that have had no part in the choice."""

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from pcrlb_jax._util import DOUBTS, ERRORS, Groups, InputError, components
from pcrlb_jax.analysis.bracket.result import Bracket
from pcrlb_jax.analysis.comparison.best import Best
from pcrlb_jax.analysis.comparison.errors import Table
from pcrlb_jax.analysis.lower_bounds import Candidate, LowerBounds
from pcrlb_jax.bounds.formulas.filter_error import FilterError
from pcrlb_jax.bounds.result import Bound

Ends = Float[np.ndarray, "2 T+1 n"]  # an RMS error, and its standard error
_FEWEST, _FEW, _MOST = 40, 200, 10**6  # records: fewer than the second only for want of budget
# The other doubts say that a bound is loose or a filter poor, and the bracket itself shows that.
_SPOILING = (
    *("dominated", "disagreeing", "detection_edge", "outside_region", "low_precision"),
    *("coarse_times", "repeated_times"),
)


def measure(
    lower: LowerBounds,
    filters: list[Best],
    errors: Table,
    groups: Groups,
    rtol: float,
    key: PRNGKeyArray,
) -> Bracket:
    """Return the bracket. `errors` are the best filter's squared errors in the search."""
    names, budget = lower.problem.model.names, lower.budget
    members, mean = components.members(names, groups), errors.mean(axis=0)
    useful = lower.useful(filters[0].rmse)
    spreads = [_spread(_in_groups(_ends(each.bound), members), len(names)) for each in useful]
    spreads = [s * each.bound.status.records**0.5 for s, each in zip(spreads, useful, strict=True)]
    spreads.append(_spread(np.stack([mean, errors.std(axis=0) / 2]), len(names)))
    costs = np.array([budget.cost(1, each.particles) for each in (*useful, filters[0])])
    least = [max(_FEWEST, 0 if x.particles else x.bound.status.records) for x in useful] + [_FEWEST]
    counts = _allotted(np.array(spreads), costs, np.array(least), rtol, budget.total - budget.spent)
    keys = jax.random.split(key, len(useful) + 1)

    def again(each: Candidate, count: int, key: PRNGKeyArray) -> Bound:
        return _sound(lower.run(each.chosen, count, each.particles, key))

    bounds = list(map(again, useful, counts, keys))
    best, upper = _upper(lower, filters, counts[-1], keys[-1])
    choice = np.argmax([each.sure for each in useful], axis=0)
    below = np.take_along_axis(np.array([_ends(x) for x in bounds]), choice[None, None], 0)[0]
    spoiling = {kind: words for kind, words in DOUBTS.items() if kind.startswith(_SPOILING)}
    doubts = [words for each in (*bounds, upper) for words in each.status._describe(spoiling)]
    return Bracket(
        times=np.asarray(upper.times),
        names=names,
        groups=groups,
        source=np.array([each.name for each in useful])[choice],
        filter=best.name,
        budget=budget.total,
        spent=budget.spent,
        warnings=tuple(dict.fromkeys(doubts)),
        _ends=np.array([_in_groups(each, members) for each in (below, _ends(upper))]),
    )


def _upper(lower: LowerBounds, filters: list[Best], count: int, key: PRNGKeyArray) -> tuple:
    """Among so many more records a filter may break down. The next best then takes its place."""
    (best, *others), budget = filters, lower.budget
    found = lower.run(FilterError(best.filter), count, best.particles, key)
    if not others or not found.status._describe(ERRORS):
        return best, _sound(found)
    left = (budget.total - budget.spent) / budget.cost(1, others[0].particles)
    return _upper(lower, others, int(np.clip(left, _FEWEST, count)), key)


def _sound(bound: Bound) -> Bound:
    for message in bound.status._describe(ERRORS):
        raise InputError(message)
    return bound


def _allotted(
    spreads: np.ndarray, costs: np.ndarray, least: np.ndarray, rtol: float, left: float
) -> list[int]:
    """Return each run's records: enough for `rtol`, or else those that leave the least variance."""
    wanted = np.clip((spreads / rtol) ** 2, np.maximum(least, _FEW), _MOST)
    if wanted @ costs > left:
        extra = np.minimum(wanted - least, left * spreads / costs**0.5 / (spreads @ costs**0.5))
        wanted = least + extra * np.clip((left - least @ costs) / (extra @ costs or 1), 0, 1)
    return (wanted // _FEWEST * _FEWEST).astype(int).tolist()


def _ends(bound: Bound) -> Ends:
    return np.array([bound.rmse, bound.stderr], float)


def _in_groups(ends: Ends, members: np.ndarray) -> Float[np.ndarray, "2 T+1 n+G"]:
    """A group's standard error is the one that fully correlated components would give."""
    rmse = np.sqrt(ends[0] ** 2 @ members.T)
    return np.stack([rmse, (ends[0] * ends[1]) @ members.T / np.where(rmse > 0, rmse, 1)])


def _spread(ends: Float[np.ndarray, "2 T+1 n+G"], n: int) -> float:
    """Return the worst group's error as a share of its value, on average over the steps."""
    return float(np.nan_to_num(ends[1] / ends[0], posinf=0)[1:, n:].mean(axis=0).max())

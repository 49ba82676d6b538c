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
_MISSED = 2  # times rtol
_ROUGH = 0.25  # a standard error, as a share of its figure, that a few records must have set
_CROSSED = 5  # standard errors
# The other doubts say that a bound is loose or a filter poor, and the bracket itself shows that.
_SPOILING = (
    *("dominated", "disagreeing", "detection_edge", "outside_region", "low_precision"),
    *("coarse_times", "repeated_times", "few_substeps", "noisy_steps"),
    *("undeclared_angle", "wide_angle"),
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
    names, budget, useful = lower.problem.model.names, lower.budget, lower.useful(filters[0].rmse)
    members, n = components.members(names, groups), len(names)

    def spread_of(bound: Bound) -> float:
        return _spread(_in_groups(_ends(bound), members), n) * bound.status.records**0.5

    spreads = [spread_of(each.bound) for each in useful]
    spreads.append(_spread(np.stack([errors.mean(axis=0), errors.std(axis=0) / 2]), n))
    smaller = [each._replace(filter=each.as_good) for each in filters]
    before, (first, second) = budget.spent, jax.random.split(key)
    best, bounds = _once(lower, useful, smaller, spreads, rtol, first)
    spreads = list(map(spread_of, bounds))
    missed = [
        s > _MISSED * rtol * x.status.records**0.5 for s, x in zip(spreads, bounds, strict=True)
    ]
    if any(missed) and budget.total - budget.spent > 2 * (budget.spent - before):
        # Rare records, of which the search met none, set the error. They need the larger filter.
        best, bounds = _once(lower, useful, filters, spreads, rtol, second)
    choice = np.argmax([each.sure for each in useful], axis=0)
    *candidates, upper = map(_ends, bounds)
    below = np.take_along_axis(np.array(candidates), choice[None, None], 0)[0]
    spoiling = {kind: words for kind, words in DOUBTS.items() if kind.startswith(_SPOILING)}
    doubts = [words for each in bounds for words in each.status._describe(spoiling)]
    ends = np.array([_in_groups(each, members) for each in (below, upper)])
    doubts += _rough(ends[..., n:], rtol) or _crossed(ends[..., n:])
    return Bracket(
        times=np.asarray(bounds[-1].times),
        names=names,
        _units=lower.problem.units,
        groups=groups,
        source=np.array([each.name for each in useful])[choice],
        filter=best.name,
        budget=budget.total,
        spent=budget.spent,
        warnings=tuple(dict.fromkeys(doubts)),
        _ends=ends,
    )


def _once(
    lower: LowerBounds,
    useful: list[Candidate],
    filters: list[Best],
    spreads: list[float],
    rtol: float,
    key: PRNGKeyArray,
) -> tuple[Best, list[Bound]]:
    """Return the filter; and the bounds, with its error last. `spreads` are for one record."""
    budget, keys = lower.budget, jax.random.split(key, len(useful) + 1)
    costs = np.array([budget.cost(1, each.particles) for each in (*useful, filters[0])])
    least = np.array(
        [_FEWEST if x.particles else x.bound.status.records for x in useful] + [_FEWEST]
    )
    *counts, count = _allotted(np.array(spreads), costs, least, rtol, budget.total - budget.spent)
    runs = zip(useful, counts, keys, strict=False)
    bounds = [_sound(lower.run(each.chosen, size, each.particles, own)) for each, size, own in runs]
    best, upper = _upper(lower, filters, count, keys[-1])
    return best, [*bounds, upper]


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


def _rough(ends: Float[np.ndarray, "2 2 T+1 G"], rtol: float) -> list[str]:
    """Return a warning if a few records make up most of either end at some step."""
    rough = np.any(ends[:, 1] > max(_ROUGH, _MISSED * rtol) * ends[:, 0], axis=(0, 2))
    if not rough.any():
        return []
    return [
        f"A few records set the error at some steps, first at step {rough.argmax()}. Such "
        "rare records may be missing at other steps too, where both ends are then too low by more "
        "than their standard errors. Give a larger budget, or fewer steps."
    ]


def _crossed(ends: Float[np.ndarray, "2 2 T+1 G"]) -> list[str]:
    """Return a warning if the lower end is above the upper by more than chance gives."""
    (lower, lower_error), (upper, upper_error) = ends
    allowed = _CROSSED * np.hypot(lower_error, upper_error) + 1e-6 * lower
    if not (crossed := np.any(lower - upper > allowed, axis=1)).any():
        return []
    return [
        f"The lower end is above the upper at step {crossed.argmax()}, by more than their errors. "
        "Either f or h has a jump, which no derivative shows, or rare records set the error. Check "
        "it against from_simulation with bound='genie', which needs no derivative."
    ]

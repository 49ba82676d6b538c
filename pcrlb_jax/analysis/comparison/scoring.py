"""From each filter's estimates to a `Comparison`."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pcrlb_jax._checks.problems import undeclared_jumps
from pcrlb_jax._util import DOUBTS, Groups, arrays, listed, low_precision
from pcrlb_jax.analysis.budget import USUAL, Budget
from pcrlb_jax.analysis.comparison import errors, verdict
from pcrlb_jax.analysis.comparison.best import Best, find_best
from pcrlb_jax.analysis.comparison.entrants import Estimates
from pcrlb_jax.analysis.comparison.errors import Columns, Table
from pcrlb_jax.analysis.comparison.ratios import Ratio, Yardstick
from pcrlb_jax.analysis.comparison.result import Comparison
from pcrlb_jax.analysis.comparison.scores import BestScores, Scores
from pcrlb_jax.analysis.comparison.trial import Trial
from pcrlb_jax.analysis.comparison.verdict import Reference
from pcrlb_jax.analysis.lower_bounds import LowerBounds
from pcrlb_jax.bounds.result import Bound
from pcrlb_jax.diagnostics.resolution import too_coarse
from pcrlb_jax.filters import Filter

_MANY_RECORDS = 20
_FIRST_PARTICLES = 8000  # the work of all filters up to the second rung


class _Standard(NamedTuple):
    """All that the filters are held against."""

    groups: Groups
    columns: Columns
    states: Float[np.ndarray, "M T+1 n"]
    variances: Float[np.ndarray, "T+1 n+G"]  # the bound's
    bound_errors: Float[np.ndarray, " G"]  # its standard error, as a share of it
    expected: Float[np.ndarray, "T+1 n+G"]  # the mean square error of a filter that holds the track
    simulated: bool
    best: Table | None = None
    references: tuple[Reference, ...] = ()


def score(
    trial: Trial,
    groups: Groups,
    bound: Bound,
    entrants: dict[str, Estimates],
    search: bool | Filter,
) -> Comparison:
    """Score all entrants, with any `search` for the best. An infinite error is a valid result."""
    with np.errstate(all="ignore"):
        columns, rmse = Columns.of(trial, groups), np.asarray(bound.rmse, float)
        variances = columns.summed(rmse**2)
        shares = np.nan_to_num(columns.summed(rmse * np.nan_to_num(bound.stderr)) / variances)
        shares = shares[1:, columns.groups].mean(axis=0)
        standard = _Standard(
            groups, columns, trial.states, variances, shares, variances, trial.simulated
        )
        best = None
        if search is not False:
            found = _best(search, trial, columns)
            standard, best = _with_best(standard, found)
        standard = _with_real_noise(standard, entrants)
        rows = [_scores(standard, found) for found in entrants.values()]
        overall = columns.overall(np.broadcast_to(variances, columns.known.shape))
    doubts = _not_finite(entrants, columns) + (
        [] if best is None else best.words[~best.converged].tolist()
    )
    doubts += _rounded(trial, bound) + _undeclared(trial, bound, entrants)
    stacked = Scores(*map(np.stack, zip(*rows, strict=True)))
    return Comparison(
        bound, groups, tuple(doubts), tuple(entrants), len(trial.states), overall, stacked, best
    )


def _best(search: bool | Filter, trial: Trial, columns: Columns) -> Best:
    """The budget always covers the first particle filters, so that there is a best one."""
    least = 2 * Budget(0, trial.problem).cost(len(trial.states), _FIRST_PARTICLES)
    budget, lower = Budget(max(2 * USUAL, least), trial.problem), None
    if trial.simulated and not jax.tree.leaves(trial.problem.schedule.own):
        lower = LowerBounds(
            trial.problem, columns.members[columns.groups], trial.key, trial.resources, budget
        )
    return find_best(search, trial, columns, lower, budget)[0]


def _with_best(standard: _Standard, best: Best) -> tuple[_Standard, BestScores]:
    columns, (mean, covariance, _) = standard.columns, best.estimates
    assert covariance is not None
    stick = Yardstick(columns, standard.variances, mean - standard.states)
    table = columns.table((mean - standard.states) ** 2)
    claimed = columns.table(np.diagonal(covariance, axis1=2, axis2=3))
    to_bound, surprise = (
        stick.to_expected(stick.totals(table), below)
        for below in (stick.bound, stick.totals(claimed))
    )
    references = tuple(
        Reference(*each, standard.simulated)
        for each in zip(to_bound, surprise, best.settled, strict=True)
    )
    expected = np.fmax(standard.variances, np.nan_to_num(columns.mean(claimed), posinf=0))
    return standard._replace(expected=expected, best=table, references=references), BestScores(
        filter=np.array(best.name),
        curves=errors.curves(columns, table),
        summary=_summary(columns, table, to_bound),
        converged=np.array([each.converged for each in references]),
        tightness=np.array([each.finding for each in references]),
        words=np.array(list(map(verdict.about_the_bound, standard.groups, references))),
    )


def _with_real_noise(standard: _Standard, entrants: dict[str, Estimates]) -> _Standard:
    """Expect more error of a filter that holds the track, if the model may understate its noise."""
    misfit = any(each.misses_its_claim for each in standard.references)
    if standard.simulated or not (misfit or len(standard.states) < _MANY_RECORDS):
        return standard
    columns, tables = standard.columns, [] if standard.best is None else [standard.best]
    tables += [columns.table((each.mean - standard.states) ** 2) for each in entrants.values()]
    factors = [errors.early_excess(columns, table, standard.expected) for table in tables]
    return standard._replace(expected=standard.expected * np.min(factors, axis=0))


def _scores(standard: _Standard, found: Estimates) -> Scores:
    columns, error = standard.columns, found.mean - standard.states
    stick, table = Yardstick(columns, standard.variances, error), columns.table(error**2)
    totals, blank = stick.totals(table), [None] * len(standard.groups)
    to_bound = stick.to_expected(totals, stick.bound)
    to_best = blank if standard.best is None else stick.ratios(totals, stick.totals(standard.best))
    evidence = (columns.overall(table), to_bound, standard.bound_errors, to_best)
    lost = errors.lost_share(columns, table, standard.expected)

    known = columns.known[..., : error.shape[-1]]
    sums, counts = np.where(known, error, 0).sum(axis=0), known.sum(axis=0)
    bias = columns.summed((sums[1:].sum(axis=0) / counts[1:].sum(axis=0)) ** 2)
    nees, spread = np.full(len(sums), np.nan), None
    if found.covariance is not None:
        parts = errors.nees(columns, error, found, arrays.float_type())
        nees = np.divide(*parts.sum(axis=1))
        [spread] = stick.to_expected(*(stick.by_unit(part[:, 1:, None]) for part in parts))
    findings = list(map(verdict.judge, *evidence, standard.references or blank))
    if not standard.simulated:
        findings = [
            verdict.on_given_records(*each, spread) for each in zip(findings, to_bound, strict=True)
        ]
    by_group = dict(zip(standard.groups, findings, strict=True))
    return Scores(
        curves=errors.curves(columns, table),
        bias=sums / counts,
        nees=nees,
        summary=_summary(columns, table, to_bound),
        group_bias=np.sqrt(bias[columns.groups]),
        to_best=np.array([np.nan if ratio is None else ratio.value for ratio in to_best]),
        mean_nees=np.array(np.nan if spread is None else spread.value**2),
        lost=np.array(lost),
        verdicts=np.array([label for label, _ in findings]),
        explanation=np.array(verdict.explanation(by_group, lost, spread)),
    )


def _summary(columns: Columns, table: Table, ratios: list[Ratio]) -> Float[np.ndarray, "G 4"]:
    return np.column_stack([columns.overall(table), [(r.value, *r.ends()) for r in ratios]])


def _rounded(trial: Trial, bound: Bound) -> list[str]:
    """A linear model's bound is right at any offset, and so does not warn. Its filters are not."""
    steps = np.flatnonzero(too_coarse(trial.states, np.asarray(bound.rmse)).any(axis=0)[1:])
    if not steps.size or bound.status["low_precision"].any():
        return []
    return [low_precision(steps[0] + 1)]


def _undeclared(trial: Trial, bound: Bound, entrants: dict[str, Estimates]) -> list[str]:
    """Return a warning if the truth or an estimate wraps, unless the bound has one already."""
    paths = [trial.states, *(each.mean for each in entrants.values())]
    found = [flags for each in paths if (flags := undeclared_jumps(trial.model, each)) is not None]
    if not found or bound.status._describe({"undeclared_angle": ""}):
        return []
    names = np.array(trial.model.names)[np.any(found, axis=0)].tolist()
    return [DOUBTS["undeclared_angle"].format(names=listed(names))]


def _not_finite(entrants: dict[str, Estimates], columns: Columns) -> list[str]:
    messages = []
    for name, found in entrants.items():
        bad = np.any(~np.isfinite(found.mean) & columns.judged, axis=-1)[:, 1:]
        if bad.any():
            step, record = np.argwhere(bad.T)[0]
            messages.append(
                f"filters[{name!r}] is not finite from step {step + 1} of record {record}, and in "
                f"{bad.any(axis=1).sum()} of {len(bad)} records in all. These count as lost "
                f"tracks with an infinite error. {found.cause}".rstrip()
            )
    return messages

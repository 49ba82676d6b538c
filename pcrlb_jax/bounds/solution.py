"""From the totals of all groups to the bound in each row, and to its error bars."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import call, compiled, diagonal, factor, map_steps
from pcrlb_jax._parallel.segments import Segments
from pcrlb_jax._util import arrays, namespace, row_of
from pcrlb_jax.bounds.figures import Figures, figures
from pcrlb_jax.bounds.formulas.formula import Formula, PooledInput
from pcrlb_jax.bounds.spine import Totals, posterior_bound
from pcrlb_jax.diagnostics.looseness import linearised_variances
from pcrlb_jax.information.prior import prior_covariances
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.jackknife import Sizes, dominated
from pcrlb_jax.recursion.pooling import Pooled, Pooling
from pcrlb_jax.recursion.step import Recursion
from pcrlb_jax.statespace.run_context import RunContext
from pcrlb_jax.statespace.traced import TracedModel

_BRIEF = 10**7  # operations of the recursion, which take milliseconds


class Solution(NamedTuple):
    """The bound as it was computed, whatever errors the records may show."""

    figures: Figures
    faults: dict[str, Bool[Array, " T+1"]]
    replicates: Float[Array, "T+1 replicates n n"] | None
    linearised: Float[Array, "T n"] | None  # the variances by which to judge if it is loose


class Start(NamedTuple):
    """The covariances from which the recursions go on."""

    pooled: Any  # of each jackknife replicate
    own: Any  # of each group's first record


class Solved(NamedTuple):
    """A solution, with its prior's covariance in each replicate, and the faults in that."""

    rows: Solution
    priors: Float[Array, "replicates n n"] | None
    at_start: dict[str, Any]


def records_in(groups: Totals, run: RunContext) -> Float[Array, "members T"]:
    """Return how many records of each group and rerun reach each step."""
    if groups.information is None:
        return groups.observed["count"]
    records = groups.information.records
    return namespace(records).rint(records.reshape(len(records), run.length, -1).sum(axis=2))


def solve(
    groups: Totals, run: RunContext, sizes: Sizes, formula: Formula | None, keep_replicates: bool
) -> Solved:
    """Run the recursion for the bound, and again for each replicate of its error.

    With modes, it follows the likeliest, and serves only to find the faults.
    """
    P, faults, pooled, priors, at_start = None, {}, None, None, {}
    if groups.information is not None:
        priors, at_start = prior_covariances(run, sizes)
        start = diffuse.with_infinite(priors, run.model.diffuse)
        # A formula may read every term. The pooled bound needs no code for a range that is absent.
        full = groups.information.in_full(run.shared.Q_factor, with_range=formula is not None)
        terms, recursion, faults = _pooled(full, start, run, sizes, True)
        P, pooled = recursion.covariances, PooledInput(terms.terms, priors)
    if formula is not None:
        totals, counts = groups.observed["formula"], records_in(groups, run)
        P = formula.covariances(totals, counts, sizes, pooled)
        own = diffuse.finite_part(P)[:, 0]
        usable = jnp.isfinite(own).all(axis=2) & (diagonal(own) >= 0)
        doubts = formula.doubts(totals, counts, sizes) | {"invalid_bound": ~usable.all(axis=1)}
        faults |= {kind: met | faults.get(kind, False) for kind, met in doubts.items()}
    return Solved(_solution(P, faults, sizes, keep_replicates), priors, at_start)


def solver_of_formula(
    empty: Totals, run: RunContext, sizes: Sizes, formula: Formula | None, keep_replicates: bool
) -> Callable[[Totals], Solved]:
    """Return `solve`, which starts to compile now. `empty` shows what one group's totals hold."""

    def arguments(groups: Totals) -> tuple:
        read = {name: x for name, x in groups.observed.items() if name in ("formula", "count")}
        return groups._replace(observed=read), run, sizes, formula, keep_replicates

    members = sizes.groups + sizes.reruns
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((members, *x.shape), x.dtype), empty)
    code = compiled(solve, False, *arguments(shapes))
    return lambda groups: jax.device_get(code(*arguments(groups)))


def solver_in_segments(
    empty: Totals, run: RunContext, sizes: Sizes, keep_replicates: bool
) -> Callable[[Totals], Solved]:
    """Return `solve` for the pooled bound, with code that serves any number of steps.

    That code starts to compile now. `empty` shows what one group's totals hold.
    """
    model, members = run.model, sizes.groups + sizes.reruns
    operations = members * (model.n + model.m) ** 3
    segments, first = Segments.of(run.length, model.n, operations), run.at_rows(np.zeros(1, int))
    sampled = model.findings.prior.sampled
    priors, at_start = jax.device_get(
        call(prior_covariances, False, first, sizes) if sampled else prior_covariances(first, sizes)
    )
    own: Any = np.broadcast_to(priors[0], (sizes.groups, model.n, model.n))
    start = Start._make(diffuse.with_infinite(P, model.diffuse) for P in (priors, own))

    def arguments(groups: Totals, index: int) -> tuple:
        steps, modes = segments.rows(index), model.mode_count
        rows = (modes * steps[:, None] + np.arange(modes)).ravel()
        take = lambda rows: lambda x: x[:, np.minimum(rows, x.shape[1] - 1)]  # noqa: E731
        firsts = jax.tree.map(take(steps), groups.observed.get("first terms"))
        return jax.tree.map(take(rows), groups.information), firsts, run.at_rows(steps), sizes

    blank = jax.tree.map(lambda x: arrays.zeros(members, *x.shape), empty)
    example = start, *arguments(blank, 0), keep_replicates
    brief = segments.size * operations < _BRIEF and segments.are_short
    # A collapse is rare and slow to compile, so its code waits until it is needed.
    usual = compiled(_solve_segment, False, *example, False, brief=brief)

    def in_turn(groups: Totals, code: Callable, may_collapse: bool) -> Iterator[Solution]:
        before = start
        for index in range(segments.number):
            found, before = code(before, *arguments(groups, index), keep_replicates, may_collapse)
            yield found

    def solved(groups: Totals) -> Solved:
        rows = segments.joined(in_turn(groups, usual, False))
        if rows.faults["collapsed"].any():
            code = compiled(_solve_segment, False, *example, True)
            rows = segments.joined(in_turn(groups, code, True))
        return Solved(rows, priors, at_start)

    return solved


def _solve_segment(
    start: Start,
    information: Any,
    firsts: Any,
    run: RunContext,
    sizes: Sizes,
    keep_replicates: bool,
    may_collapse: bool,
) -> tuple[Solution, Start]:
    _, recursion, faults = _pooled(information, start.pooled, run, sizes, may_collapse)
    linearised, own = None, start.own
    if firsts is not None:
        firsts = row_of(firsts, slice(sizes.groups))
        linearised, own = linearised_variances(firsts, own, run.steps.k[0])
    found = _solution(recursion.covariances, faults, sizes, keep_replicates)
    return found._replace(linearised=linearised), Start(recursion.last, own)


def _solution(P: Any, faults: dict[str, Array], sizes: Sizes, keep_replicates: bool) -> Solution:
    return Solution(
        figures(P, sizes), faults, diffuse.as_array(P) if keep_replicates else None, None
    )


def _pooled(
    groups: Any, start: Any, run: RunContext, sizes: Sizes, may_collapse: bool
) -> tuple[Pooled, Recursion, dict[str, Bool[Array, " T+1"]]]:
    """Return the pooled terms, the recursion from `start`, and the faults that those show."""
    model, shared = run.model, run.shared
    null = shared.Q_factor and shared.Q_factor.null
    pooling = Pooling(sizes, model.mode_count, shared.Q, null, may_collapse)
    groups = groups.in_full(shared.Q_factor, with_range=False)
    pooled, recursion = posterior_bound(start, groups, pooling)
    faults = _of_recursion(pooled, recursion, pooling.by_step(groups), model, sizes)
    return pooled, recursion, {kind: jnp.pad(met, (1, 0)) for kind, met in faults.items()}


def _of_recursion(
    pooled: Pooled, recursion: Recursion, groups: Any, model: TracedModel, sizes: Sizes
) -> dict[str, Bool[Array, " T"]]:
    """Return the faults that pooling and the recursion show. `groups` has axes (T, K, groups)."""
    found = {kind: met.any(axis=1) for kind, met in pooled.faults.items()}
    found["low_precision"] = recursion.imprecise[1:]
    if model.findings.transition.estimator == "hessian":
        later = diffuse.finite_part(recursion.covariances)[1:]
        valid = map_steps(lambda P: jax.vmap(factor)(P).valid, later)
        found["indefinite"] |= ~(valid & jnp.isfinite(recursion.rounding[1:])).all(axis=1)
    groups = pooled.in_likeliest_mode(groups)
    is_dominated = jax.vmap(partial(dominated, sizes=sizes))
    if not model.findings.transition.additive:
        found["dominated_transition"] = is_dominated(groups.W, groups.records)
    if not model.findings.measurement.additive:
        found["dominated_measurement"] = is_dominated(groups.I, groups.records)
    return found

"""From the evidence of all groups to the bound, its error bars and its status."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import diagonal, factor, lanes, safe_sqrt
from pcrlb_jax._util import KINDS, poison, spoiled, tabulate
from pcrlb_jax.bounds.reduction import Totals
from pcrlb_jax.diagnostics import fit
from pcrlb_jax.diagnostics.filter_health import STARVED, FilterHealth, unpack
from pcrlb_jax.diagnostics.resolution import too_coarse
from pcrlb_jax.information.prior import starts
from pcrlb_jax.recursion.covariance_form import (
    ROUNDING_ALLOWED,
    Terms,
    collapses,
    inverse,
    pcrlb_step,
)
from pcrlb_jax.recursion.jackknife import Sizes, dominated, groups_left, standard_error, variants
from pcrlb_jax.recursion.pooling import by_step, variant_terms
from pcrlb_jax.recursion.statistics import InformationStatistics
from pcrlb_jax.statespace.kernels import Additive
from pcrlb_jax.statespace.run_context import RunContext


class Estimate(NamedTuple):
    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    faults: Int[Array, "T+1 kinds"]
    ess: Float[Array, " T+1"]
    records: Int[Array, " T+1"]
    tally: FilterHealth  # T + 1 rows, for each run
    check: fit.Verdict | None
    variants: Float[Array, "T+1 variants n n"] | None
    start: Float[Array, "variants n n"]
    sound: Float[Array, " T+1"]


def estimate(
    groups: Totals,
    audited: Float[Array, "T+1 kinds"] | None,
    run: RunContext,
    sizes: Sizes,
    records: Int[Array, ""],
    known: dict[str, Array],
    keep_variants: bool,
    may_collapse: bool,
) -> Estimate:
    """Pool first and invert after: once for the bound, and again for each variant of its error.

    `records` counts them: more than `sizes` does, if further paths were drawn since the code was
    compiled. `known` holds the faults found before the computation, and `audited` the audit's.
    With modes, this recursion follows the likeliest, and serves only to find the faults.
    """
    model, shared, chosen = run.model, run.shared, variants(sizes)

    def step(
        P: Array, row: tuple[InformationStatistics, Array | None, Array | None]
    ) -> tuple[Array, tuple]:
        members, each, found = _terms(*row, sizes)
        P, error = pcrlb_step(P, each, may_collapse)
        found["low_precision"] = ~(error[0] < ROUNDING_ALLOWED)
        if model._transition.traits.estimator == "hessian":
            found["indefinite"] |= ~(jax.vmap(factor)(P).valid & jnp.isfinite(error)).all()
        if not isinstance(model._transition, Additive):
            found["dominated_transition"] = dominated(members.W, members.records, sizes)
        if not isinstance(model._measurement, Additive):
            found["dominated_measurement"] = dominated(members.I, members.records, sizes)
        stderr = standard_error(safe_sqrt(diagonal(P)), sizes)
        return P, (P[0], stderr, tabulate(found), kept(P))

    def kept(P: Array) -> Array:
        return P[: len(P) * keep_variants]

    rows = (
        by_step(groups.sums, model._mode_count),
        shared.Q,
        shared.process and shared.process.null,
    )
    counts = jnp.rint(rows[0].records.sum(axis=1).T)
    start, at_start = starts(run, sizes, chosen)
    stderr = jnp.zeros(len(model.names))
    if shared.prior is None:
        stderr = standard_error(safe_sqrt(diagonal(start)), sizes)
    first = (start[0], stderr, tabulate(at_start), kept(start))
    later = lanes.scan(step, start, rows, ahead=math.inf)  # the terms are no larger than the sums
    covariance, stderr, found, each = map(_with_first_row, first, later)
    total = groups.tally[: sizes.groups].sum(axis=0)
    total = _with_first_row(jnp.zeros_like(total[0]), total)
    repeats = sizes.runs // sizes.records
    runs = _with_first_row(records * repeats, counts[: sizes.groups].sum(axis=0))
    tally = unpack(total / runs[:, None], run)
    alone = jnp.pad(groups_left(counts, sizes) < min(sizes.groups, 2), (1, 0))
    unknown = known["unknown_error"] | (alone & tally.magnitude.any(axis=1))

    rmse = safe_sqrt(diagonal(covariance))
    coarse = too_coarse(tally.magnitude, rmse)
    check, misfits = None, {}
    if groups.scores is not None:
        lost = tally.faults[1:, KINDS.index("lost_track")]
        check, misfits = fit.decide(groups.scores, lost, sizes)
    known = known | misfits | {"low_precision": coarse, "unknown_error": unknown}
    known |= _of_features(groups, run, sizes, tally, covariance, runs // repeats)
    found += shared.faults + tabulate(known)
    found += 0 if audited is None else audited
    faults = jnp.minimum(unpack(total, run).faults + records * found, records)
    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    sound = poison(spoiled(faults), (model, run.steps) if run.traced else ())[:, None]
    return Estimate(
        covariance=sound[..., None] * covariance,
        information=sound[..., None] * jax.vmap(inverse)(covariance),
        rmse=sound * rmse,
        stderr=jnp.where(unknown[:, None], jnp.nan, sound * stderr),
        faults=faults.astype(jnp.int32),
        ess=jnp.where(jnp.arange(len(rmse)) == 0, sizes.particles, tally.ess[:, 0]),
        records=runs.astype(jnp.int32) // repeats,
        tally=tally,
        check=check,
        variants=sound[..., None, None] * each if keep_variants else None,
        start=start,
        sound=sound[:, 0],
    )


def _of_features(
    groups: Totals, run: RunContext, sizes: Sizes, tally: FilterHealth, P: Array, records: Array
) -> dict[str, Array]:
    """The faults of outputs, unknown parameters and sensors that only all records show."""
    model, found, detections = run.model, {}, groups.sums.detections
    if groups.slopes is not None:
        found["nonfinite_output"] = ~jnp.isfinite(groups.slopes[: sizes.groups]).all(axis=(0, 2, 3))
    if model._held and sizes.particles:
        thin = tally.spread < STARVED * diagonal(P)[:, -model._held :]
        found["starved_parameters"] = thin.any(axis=1) & tally.magnitude.any(axis=1)
    if model._detector and detections and sizes.particles and not model._cluttered:
        seen = records @ tally.measured[:, model._detector.masks(run.m).argmax(axis=1)]
        chances = detections.chances[: sizes.groups].reshape(-1, len(seen))
        counts = groups.sums.records[: sizes.groups].ravel() * (sizes.records / sizes.runs)
        at_end = jnp.arange(len(P)) == len(P) - 1
        found["detection_rate"] = at_end & fit.rate_differs(seen, chances, counts)
    return found


def _terms(
    members: InformationStatistics, Q: Array | None, null: Array | None, sizes: Sizes
) -> tuple[InformationStatistics, Terms, dict[str, Array]]:
    """One step's sums and each variant's terms, in its likeliest mode; and the faults of any."""

    def in_mode(
        members: InformationStatistics,
    ) -> tuple[InformationStatistics, Terms, dict[str, Array]]:
        each, _, found = variant_terms(members, Q, null, sizes)
        return members, each, found | {"collapsed": collapses(each.rigid[0])}

    if len(members.records) == 1:
        return in_mode(jax.tree.map(lambda x: x[0], members))
    *each, found = jax.vmap(in_mode)(members)
    likeliest = jnp.argmax(members.records.sum(axis=1))
    members, terms = jax.tree.map(lambda x: x[likeliest], each)
    return members, terms, jax.tree.map(jnp.any, found)


def _with_first_row(first: Array, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows])

"""From the evidence of all groups to the bound, its error bars and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax import _fit, _lanes
from pcrlb_jax._evidence import Evidence
from pcrlb_jax._information import Sums, common_range, pool, pooled_terms, shared_terms
from pcrlb_jax._kernels import Additive
from pcrlb_jax._linalg import Factor, diagonal, factor, rounding, safe_sqrt
from pcrlb_jax._prior import starts
from pcrlb_jax._recursion import Terms, advance, collapses, inverse
from pcrlb_jax._setting import Setting
from pcrlb_jax._status import KINDS, poison, spoiled, tabulate
from pcrlb_jax._tally import Tally, unpack
from pcrlb_jax._uncertainty import (
    Sizes,
    dominated,
    groups_left,
    standard_error,
    still_running,
    usable,
    variants,
)

_ROUNDING_ALLOWED = 0.005  # as a share of a variance, in one step of the recursion
_GRID_ALLOWED = 0.1  # the spacing of floats at the state, as a share of the bound


class Estimate(NamedTuple):
    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    faults: Int[Array, "T+1 kinds"]
    ess: Float[Array, " T+1"]
    records: Int[Array, " T+1"]
    tally: Tally  # T + 1 rows, for each run
    check: _fit.Verdict | None
    variants: Float[Array, "T+1 variants n n"] | None


def estimate(
    groups: Evidence,
    audited: Float[Array, "T+1 kinds"] | None,
    setting: Setting,
    sizes: Sizes,
    records: Int[Array, ""],
    known: dict[str, Array],
    keep_variants: bool,
    may_collapse: bool,
) -> Estimate:
    """Pool first and invert after: once for the bound, and again for each variant of its error.

    `records` counts them: more than `sizes` does, if further paths were drawn since the code was
    compiled. `known` holds the faults found before the computation, and `audited` the audit's.
    """
    model, shared, chosen = setting.model, setting.shared, variants(sizes)

    def step(P: Array, row: tuple[Sums, Array | None, Factor | None]) -> tuple[Array, tuple]:
        members, Q, process = row
        running = still_running(chosen, members.records)
        each, found = _terms(usable(members, sizes), Q, process, running)
        P, error = advance(P, each, may_collapse)
        found |= {
            "collapsed": collapses(each.rigid[0]),
            "low_precision": ~(error[0] < _ROUNDING_ALLOWED),
        }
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

    rows = (jax.tree.map(lambda x: x.swapaxes(0, 1), groups.sums), shared.Q, shared.process)
    start, at_start = starts(setting, sizes, chosen)
    stderr = jnp.zeros(len(model.names))
    if shared.prior is None:
        stderr = standard_error(safe_sqrt(diagonal(start)), sizes)
    first = (start[0], stderr, tabulate(at_start), kept(start))
    covariance, stderr, found, each = map(_with_first_row, first, _lanes.scan(step, start, rows))
    total = groups.tally[: sizes.groups].sum(axis=0)
    total = _with_first_row(jnp.zeros_like(total[0]), total)
    repeats = sizes.runs // sizes.records
    runs = _with_first_row(records * repeats, groups.sums.records[: sizes.groups].sum(axis=0))
    tally = unpack(total / runs[:, None], setting)
    alone = jnp.pad(groups_left(groups.sums.records, sizes) < min(sizes.groups, 2), (1, 0))
    unknown = known["unknown_error"] | (alone & tally.magnitude.any(axis=1))

    rmse = safe_sqrt(diagonal(covariance))
    coarse = (rounding(rmse.dtype) * tally.magnitude > _GRID_ALLOWED * rmse) & (rmse > 0)
    check, misfits = None, {}
    if groups.scores is not None:
        lost = tally.faults[1:, KINDS.index("lost_track")]
        check, misfits = _fit.decide(groups.scores, lost, sizes)
    known = known | misfits | {"low_precision": coarse.any(axis=1), "unknown_error": unknown}
    found += shared.faults + tabulate(known)
    found += 0 if audited is None else audited
    faults = jnp.minimum(unpack(total, setting).faults + records * found, records)
    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    sound = poison(spoiled(faults), (model, setting.steps) if setting.traced else ())[:, None]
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
    )


def _terms(
    members: Sums, Q: Array | None, process: Factor | None, chosen: Float[Array, "variants K"]
) -> tuple[Terms, dict[str, Array]]:
    """Each variant's terms at one step, and the faults that pooling shows."""
    if Q is not None and process is not None:
        return jax.vmap(shared_terms, (0, None))(pool(members, process.null, chosen), Q), {}
    span, mixed = common_range(members)
    each, definite = jax.vmap(pooled_terms, (0, None))(pool(members, span.null, chosen), span.root)
    return each, {"mixed_Q": mixed, "indefinite": ~definite.all()}


def _with_first_row(first: Array, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows])

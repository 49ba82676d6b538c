"""From the evidence of all groups to the bound, its error bars and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax import _lanes
from pcrlb_jax._evidence import Evidence, Tally, unpack
from pcrlb_jax._information import Sums, pool, terms
from pcrlb_jax._linalg import Factor, diagonal, rounding, safe_sqrt
from pcrlb_jax._recursion import advance, collapses, inverse
from pcrlb_jax._setting import Setting
from pcrlb_jax._status import spoiled, tabulate
from pcrlb_jax._uncertainty import Sizes, standard_error, usable, variants

_ROUNDING_ALLOWED = 0.005  # as a share of a variance, in one step of the recursion
_GRID_ALLOWED = 0.1  # the spacing of floats at the state, as a share of the bound


class Estimate(NamedTuple):
    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    faults: Int[Array, "T+1 kinds"]
    ess: Float[Array, " T+1"]
    tally: Tally  # T + 1 rows, for each run


def estimate(
    groups: Evidence, setting: Setting, sizes: Sizes, known: dict[str, Array], may_collapse: bool
) -> Estimate:
    """Pool first and invert after: once for the bound, and again for each variant of its error.

    `known` holds the faults that were found before the computation.
    """
    shared, chosen = setting.shared, variants(sizes)

    def step(P: Array, row: tuple[Sums, Array, Factor]) -> tuple[Array, tuple]:
        members, Q, process = row
        pooled = pool(usable(members, sizes), process.null, chosen)
        each = jax.vmap(lambda total: terms(total, Q, process, setting.same_Q))(pooled)
        P, error = advance(P, each, may_collapse)
        stderr = standard_error(safe_sqrt(diagonal(P)), sizes)
        return P, (P[0], stderr, error[0], collapses(pooled.rigid[0]))

    rows = (jax.tree.map(lambda x: x.swapaxes(0, 1), groups.sums), shared.Q, shared.process)
    start = jnp.broadcast_to(shared.prior, (len(chosen), *shared.prior.shape))
    covariance, *rest = _lanes.scan(step, start, rows)
    covariance = jnp.concatenate([shared.prior[None], covariance])
    stderr, error, collapsed, total = map(
        _with_prior_row, (*rest, groups.tally[: sizes.groups].sum(axis=0))
    )
    tally = unpack(total / sizes.runs, setting)

    rmse = safe_sqrt(diagonal(covariance))
    coarse = (rounding(rmse.dtype) * tally.magnitude > _GRID_ALLOWED * rmse) & (rmse > 0)
    found = {
        "collapsed": collapsed,
        "low_precision": ~(error < _ROUNDING_ALLOWED) | coarse.any(axis=1),
    }
    everywhere = sizes.records * (shared.faults + tabulate(found | known))
    faults = jnp.minimum(unpack(total, setting).faults, sizes.records) + everywhere
    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    failed = spoiled(faults)[:, None]
    return Estimate(
        covariance=jnp.where(failed[..., None], jnp.nan, covariance),
        information=jnp.where(failed[..., None], jnp.nan, jax.vmap(inverse)(covariance)),
        rmse=jnp.where(failed, jnp.nan, rmse),
        stderr=jnp.where(failed | known["unknown_error"][:, None], jnp.nan, stderr),
        faults=faults.astype(jnp.int32),
        ess=jnp.where(jnp.arange(len(rmse)) == 0, sizes.particles, tally.ess[:, 0]),
        tally=tally,
    )


def _with_prior_row(rows: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows])

"""From the sums of all groups to the terms of each variant of the bound."""

import jax
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix
from pcrlb_jax.recursion.covariance_form import Terms
from pcrlb_jax.recursion.jackknife import Sizes, still_running, usable, variants
from pcrlb_jax.recursion.statistics import (
    InformationStatistics,
    SensorInformation,
    common_range,
    pool,
    pooled_terms,
    shared_terms,
)


def by_step(sums: InformationStatistics, modes: int) -> InformationStatistics:
    """From axes (members, T × K) to (T, K, members)."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, modes, len(x), *x.shape[2:]), sums)


def variant_terms(
    members: InformationStatistics, Q: Matrix | None, null: Matrix | None, sizes: Sizes
) -> tuple[Terms, SensorInformation | None, dict[str, Array]]:
    """At one step and in one mode; and the faults that pooling shows. `Q` is given if shared."""
    chosen: Float[Array, "variants members"] = still_running(variants(sizes), members.records)
    members = usable(members, sizes)
    if Q is not None and null is not None:
        pooled = pool(members, null, chosen)
        return jax.vmap(shared_terms, (0, None))(pooled, Q), pooled.detections, {}
    span, mixed = common_range(members)
    pooled = pool(members, span.null, chosen)
    each, definite = jax.vmap(pooled_terms, (0, None))(pooled, span.root)
    return each, pooled.detections, {"mixed_Q": mixed, "indefinite": ~definite.all()}

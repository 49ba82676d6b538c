"""The recursion's start: the inverse of the prior's information."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Matrix, factor, gram, lanes, symmetric
from pcrlb_jax.information.expectations import chance, curvature
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.statespace.run_context import PARTICLES, RunContext

_DRAWS = 2**18


def starts(
    run: RunContext, sizes: Sizes, chosen: Float[Array, "variants members"]
) -> tuple[Float[Array, "variants n n"], dict[str, Bool[Array, ""]]]:
    """For each variant of the bound, and the faults found.

    Without a closed form, each group has draws of its own, so that their error joins `stderr`.
    """
    known, prior, traits = run.shared.prior, run.model.prior, run.model._prior_traits
    if known is not None:
        return jnp.broadcast_to(known, (len(chosen), *known.shape)), {}
    seed = lanes.branch(run.shared.seeds[PARTICLES], 0)

    def information(randomness: Array) -> Matrix:
        x = prior._draw(randomness)
        found = curvature(lambda dx: prior._log_density(x + dx, None), traits.estimator, len(x))
        return found[0][0] * chance(prior._log_odds(randomness, None))

    def of_group(ids: Array) -> Matrix:
        randomness = lanes.join(traits.randomness(seed, ids, prior._size))
        return jax.vmap(information)(randomness).mean(axis=0)

    ids = jnp.arange(_DRAWS // sizes.groups * sizes.groups).reshape(sizes.groups, -1)
    groups = jax.lax.map(of_group, ids)
    members = groups[jnp.arange(chosen.shape[1]) % sizes.groups]
    pooled = jnp.tensordot(chosen / chosen.sum(axis=1, keepdims=True), members, 1)
    parts = jax.vmap(factor)(symmetric(pooled))
    return gram(parts.whiten), {
        "invalid_prior": ~jnp.isfinite(groups).all(),
        "indefinite": jnp.any(~parts.valid | parts.singular),
    }

"""Four ways to choose N parents by weight. The weights sum to one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Seed, backend, uniform

Weights = Float[Array, " N"]
Indices = Int[Array, " N"]

_TICKS = 2**30


def systematic(weights: Weights, offset: Float[Array, ""]) -> Indices:
    """The parent of each of N evenly spaced points, the first at `offset` of a space."""
    return _by_counting(weights, lambda edges: jnp.ceil(edges - offset.astype(edges.dtype)))


def stratified(weights: Weights, offsets: Float[Array, " N"]) -> Indices:
    """The parent of one point in each of N equal strata, at that stratum's offset."""

    def points_before(edges: Float[Array, " N"]) -> Float[Array, " N"]:
        stratum = jnp.floor(edges)
        offset = offsets.at[stratum.astype(jnp.int32)].get(mode="clip")
        return stratum + (offset < edges - stratum)

    return _by_counting(weights, points_before)


def multinomial(weights: Weights, points: Float[Array, " N"]) -> Indices:
    """The parent of each of N independent points in [0, 1)."""
    reached = _reached(weights)
    ticks = jnp.minimum(
        (points.astype(weights.dtype) * reached[-1]).astype(jnp.int32), reached[-1] - 1
    )
    return jnp.searchsorted(reached, ticks, side="right").astype(jnp.int32)


def residual(weights: Weights, points: Float[Array, " N"]) -> Indices:
    """The whole copies that each particle is due, and multinomial draws for the fractions."""
    size = len(weights)
    copies = jnp.floor(size * weights)
    fractions, ends = size * weights - copies, backend().cumsum(copies.astype(jnp.int32))
    # With no fractions left, no draw is used.
    drawn = multinomial(jnp.where(fractions.any(), fractions / fractions.sum(), weights), points)
    return jnp.where(jnp.arange(size) < ends[-1], backend().count_reached(ends), drawn)


SCHEMES = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}


def resample(scheme: str, weights: Weights, seed: Seed) -> Indices:
    ids = 0 if scheme == "systematic" else jnp.arange(len(weights), dtype=jnp.uint32)
    return SCHEMES[scheme](jax.lax.stop_gradient(weights), uniform(seed, ids))


def inherited(weights: Weights, chosen: Indices) -> Weights:
    """The equal weights of a resample, which keep the slopes of the logs of the old ones.

    Without those slopes, autodiff would miss that the choice itself moves with the parameters,
    and stay biased however many particles ran (Ścibior and Wood, 2021).
    """
    fixed = jax.lax.stop_gradient(weights)[chosen]
    ones = 1 + (weights[chosen] - fixed) / fixed
    return ones / ones.sum()


def _reached(weights: Weights) -> Indices:
    """Integer sums are exact in any order, so a particle of zero weight gets no share at all."""
    return backend().cumsum((weights * _TICKS).astype(jnp.int32))


def _by_counting(weights: Weights, points_before: Callable[[Array], Array]) -> Indices:
    """Sorted points need no search. `points_before` counts those below each of N edges."""
    size, reached = len(weights), _reached(weights)
    counts = points_before(reached * (size / reached[-1].astype(weights.dtype))).astype(jnp.int32)
    # A point's parent is the number of particles whose share ends at or before that point.
    return backend().count_reached(jnp.where(reached == reached[-1], size, jnp.maximum(counts, 0)))

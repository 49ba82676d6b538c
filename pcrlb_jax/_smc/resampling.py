"""Resampling without a search."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._lanes import cumsum

_TICKS = 2**30


def systematic(weights: Float[Array, " N"], offset: Float[Array, ""]) -> Int[Array, " N"]:
    """The parent of each of N evenly spaced points, the first `offset` of a space from the start.

    `weights` sum to one, and `offset` is in [0, 1).
    """
    size = len(weights)
    # Integer sums are exact in any order, so a particle of zero weight gets no share at all.
    reached = cumsum((weights * _TICKS).astype(jnp.int32))
    edges = reached * (size / reached[-1].astype(weights.dtype))
    points_before = jnp.ceil(edges - offset.astype(weights.dtype)).astype(jnp.int32)
    points_before = jnp.where(reached == reached[-1], size, jnp.maximum(points_before, 0))
    # A point's parent is the number of particles whose share ends at or before that point.
    ends = (
        jnp.zeros(size, jnp.int32)
        .at[points_before]
        .add(1, mode="drop", wrap_negative_indices=False)
    )
    return cumsum(ends)

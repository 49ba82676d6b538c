"""Do the sensors detect as often as the model says?"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_FALSE_ALARM = 1e-4
_MATTERS = 0.02  # a difference in the share of detections; the particles' own error is below it


def rate_differs(
    detections: Float[Array, " S"], chances: Float[Array, "rows S"], records: Float[Array, " rows"]
) -> Bool[Array, ""]:
    """By Bernstein's inequality. Each row has the predicted chances of so many records."""
    gap = jnp.abs(detections - records @ chances)
    variance = jnp.maximum(records @ (chances * (1 - chances)), 0)
    rarity = math.log(2 * len(detections) / _FALSE_ALARM)
    by_chance = jnp.sqrt(2 * variance * rarity) + 2 * rarity / 3
    return jnp.any((gap > by_chance) & (gap > _MATTERS * records.sum()))

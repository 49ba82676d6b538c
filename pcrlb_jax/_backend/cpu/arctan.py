"""An arctangent that vectorises. XLA's calls the C library once per element on a CPU."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend.elementwise import operation

# Chebyshev fits to (atan(t) / t - 1) / t² as a polynomial in t², on |t| ≤ tan(π/8), highest power
# first, from mpmath.chebyfit. Each is good to the last bit of its type.
_COEFFICIENTS = {
    "float32": (-0.0645192821, 0.107437315, -0.142639556, 0.199995405, -0.333333318),
    "float64": (
        -0.01917688711906226,
        0.03923165829558719,
        -0.0508544973794026,
        0.0585814891280221,
        -0.06664511447381948,
        0.07692183190826087,
        -0.09090904578123903,
        0.11111111015256361,
        -0.14285714284666542,
        0.1999999999999552,
        -0.3333333333333333,
    ),
}


def supports(dtype: jnp.dtype) -> bool:
    """Return whether `arctan2` has coefficients for this type."""
    return dtype.name in _COEFFICIENTS


def _by_series(y: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    height, width = jnp.abs(y), jnp.abs(x)
    low, high = jnp.minimum(height, width), jnp.maximum(height, width)
    # Fold the first octant about π/8, by tan(a - π/4) = (tan a - 1) / (tan a + 1).
    upper = low > math.tan(math.pi / 8) * high
    half = jnp.where(high > 1, 0.5, 1.0).astype(low.dtype)  # keeps low + high from overflowing
    top = jnp.where(upper, half * (low - high), low)
    t = top / jnp.where(upper, half * low + half * high, high)
    series = 0.0
    for coefficient in _COEFFICIENTS[t.dtype.name]:
        series = series * (t * t) + coefficient
    angle = t + t * (t * t) * series
    angle = jnp.where(upper, math.pi / 4 + angle, angle)
    angle = jnp.where(low == high, jnp.where(high == 0, 0, math.pi / 4).astype(t.dtype), angle)
    angle = jnp.where(height > width, math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)


arctan2 = operation(
    "vector arctan2",
    _by_series,
    lambda change, _, y, x: change * (x / (x * x + y * y)),
    lambda change, _, y, x: change * (-y / (x * x + y * y)),
)
"""Act as `jnp.arctan2`, to within a few units in the last place."""

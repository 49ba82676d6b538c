"""A sine and a cosine that vectorise in float64. XLA's call the C library once per element.

They are good to three units in the last place for angles up to 1e13. A larger angle, whose
neighbours are already a thousandth of a radian away, gives some point on the unit circle.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float64

Values = Float64[Array, "..."]

# π/2 in pieces, after Cody and Waite (1980). The first three have few bits, so their products with
# a whole number of 24 bits are exact.
_QUARTER_TURN = (1.5707963109016418, 1.5893254712295857e-08, 6.123232939436859e-17)
_QUARTER_TURN_REST = 1.0562999066987428e-23
_SPLIT = 2.0**24
_REACH = 0.8  # a little over π/4
# From mpmath.chebyfit in a², highest power first: (sin(a) / a - 1) / a², and (cos(a) - 1) / a².
_SINE = (
    *(-7.584263996034166e-13, 1.605848950955874e-10, -2.5052105961377e-08),
    *(2.7557319218542833e-06, -0.0001984126984126402, 0.008333333333333331, -0.16666666666666666),
)
_COSINE = (
    *(-1.136386615384583e-11, 2.0875815217557377e-09, -2.755731510594113e-07),
    *(2.4801587292340917e-05, -0.0013888888888879001, 0.04166666666666663, -0.5),
)


@jax.custom_jvp
def sin(x: Values) -> Values:
    """Act as `jnp.sin`."""
    return _sine(x, 0)


@jax.custom_jvp
def cos(x: Values) -> Values:
    """Act as `jnp.cos`."""
    return _sine(x, 1)


sin.defjvps(lambda change, _, x: change * cos(x))
cos.defjvps(lambda change, _, x: -change * sin(x))


@functools.partial(jax.jit, static_argnums=1)
def _sine(x: Values, quarters: int) -> Values:
    """The sine of the angle that is so many quarter turns past `x`."""
    turns, angle = jnp.rint(x * (2 / math.pi)), x
    many = jnp.rint(turns * (1 / _SPLIT)) * _SPLIT
    for piece in _QUARTER_TURN:
        angle = angle - many * piece - (turns - many) * piece
    angle = jnp.clip(angle - turns * _QUARTER_TURN_REST, -_REACH, _REACH)
    # Counted again from the angle. XLA may compute `turns` twice, and round a tie both ways.
    turns = jnp.rint((x - angle) * (2 / math.pi))
    square, quadrant = (
        angle * angle,
        (turns - 4 * jnp.floor(turns / 4)).astype(jnp.int32) + quarters,
    )
    sine, cosine = (1 + square * _series(each, square) for each in (_SINE, _COSINE))
    value = jnp.where(quadrant & 1, cosine, angle * sine)
    return jnp.where(quadrant & 2, -value, value)


def _series(coefficients: tuple[float, ...], x: Values) -> Values:
    return functools.reduce(lambda total, term: total * x + term, coefficients)  # pyright: ignore

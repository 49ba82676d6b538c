"""Motion in a plane, with the state `[x, vx, y, vy]`."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def white_acceleration(dt: Float[Array, ""]) -> Float[Array, "4 4"]:
    """The covariance that white acceleration of unit intensity builds up over `dt`."""
    return jnp.kron(jnp.eye(2), jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))

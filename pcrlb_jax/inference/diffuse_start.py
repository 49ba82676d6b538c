"""A Gaussian filter's update while it knows nothing of some directions of the state.

The state is `mean + root u + D δ`, where δ has a flat prior. A measurement fixes by least squares
whatever part of δ it sees, and only the rest of its innovation is left for u (de Jong, 1991).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, Scalar, diagonal
from pcrlb_jax.inference.square_roots import solve_lower, triangular
from pcrlb_jax.recursion.diffuse import eliminate, out_of_sight


class Revealed(NamedTuple):
    """What one measurement shows of δ. The 2n rows are for the new state, and then the old one."""

    estimate: Float[Array, " n"]  # of the part that it sees, in units of that estimate's error
    in_innovation: Float[Array, "m n"]  # the effect of one such unit; its columns are orthonormal
    in_states: Float[Array, "2n n"]
    left: Float[Array, "2n n"]  # the directions that stay unknown
    log_scale: Scalar  # of those units, for the likelihood
    log_volume: Scalar  # of its effects on the measurement, which the likelihood is divided by
    error: Scalar  # the relative one, that rounding may have left in what it sees


def revealed(
    F: Matrix,
    H: Float[Array, "m n"],
    D: Matrix,
    root: Float[Array, "m m"],
    miss: Float[Array, " m"],
) -> Revealed:
    """`root` is that of the innovation's covariance without δ, and `miss` is whitened by it."""
    moved = eliminate(F, D, D)
    seen = eliminate(H, moved.rows, jnp.vstack([moved.rows, moved.carried]))
    effects = jax.vmap(solve_lower, (None, 1))(root, seen.rows)
    scale = triangular(jnp.hstack([effects, jnp.diag(~seen.pivoted)]))
    rows = jnp.vstack([effects.T, seen.carried * seen.pivoted])
    in_innovation, in_states = jnp.split(jax.vmap(solve_lower, (None, 0))(scale, rows), [len(H)])
    left, log_scale = seen.carried * ~seen.pivoted, jnp.log(diagonal(scale)).sum()
    left = left.at[: len(D)].set(out_of_sight(H, left[: len(D)]))
    volume = triangular(jnp.hstack([seen.rows.T, jnp.diag(~seen.pivoted)]))
    logs = log_scale, jnp.log(diagonal(volume)).sum()
    return Revealed(miss @ in_innovation, in_innovation, in_states, left, *logs, seen.error)

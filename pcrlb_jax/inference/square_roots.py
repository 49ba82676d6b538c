"""Square roots of covariances, which hold their digits and may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, backend


def joint_root(outputs: Float[Array, "k columns"], inputs: Matrix) -> Float[Array, "k+n k+n"]:
    """Return the root of a function's value and its argument, which share the first n columns."""
    return triangular(
        jnp.vstack([outputs, jnp.pad(inputs, ((0, 0), (0, outputs.shape[1] - len(inputs))))])
    )


def triangular(rows: Float[Array, "k columns"]) -> Float[Array, "k k"]:
    """Return the Cholesky factor of `rows @ rows.T`, even if singular, by Gram-Schmidt."""
    order = jnp.arange(len(rows))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        direction = _unit(rest[index])
        column = jnp.where(order >= index, jnp.sum(rest * direction, axis=1), 0)
        return rest - column[:, None] * direction, column

    return jax.lax.scan(eliminate, rows, order, unroll=backend().unrolls(len(rows)))[1].T


@jax.custom_jvp
def _unit(row: Float[Array, " columns"]) -> Float[Array, " columns"]:
    return row * _inverse_norm(row)


@_unit.defjvp
def _unit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Autodiff would cube the inverse norm, which overflows float32 for a norm under 1e-13."""
    unit, change = _unit(*primals), tangents[0] * _inverse_norm(*primals)
    return unit, change - unit * (unit @ change)


def _inverse_norm(row: Float[Array, " columns"]) -> Float[Array, ""]:
    return jax.lax.rsqrt(jnp.where(row @ row == 0, 1, row @ row))


def solve_lower(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """Solve a triangular system, without LAPACK, which can deadlock on a batch."""

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        value = rest[index] / matrix[index, index]
        return rest - value * matrix[:, index], value

    order = jnp.arange(len(vector))
    return jax.lax.scan(substitute, vector, order, unroll=backend().unrolls(len(order)))[1]

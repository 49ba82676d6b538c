"""From the terms (F, Q, C, I) to covariances. Nothing here knows of particles.

    J⁺ = I + (Q + F (J + C)⁻¹ Fᵀ)⁻¹

is carried as P = J⁻¹. It inverts neither Q nor P, and subtracts no two large matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import (
    Matrix,
    backend,
    diagonal,
    factor,
    gram,
    product,
    solved,
    symmetric,
    units,
)
from pcrlb_jax._util import rounding

ROUNDING_ALLOWED = 0.005  # as a share of a variance, in one step

Solve = Callable[[Matrix, Array], Array]


class Terms(NamedTuple):
    F: Matrix
    Q: Matrix
    C: Matrix
    rigid: Matrix  # C is infinite on this matrix's range
    I: Matrix


def pcrlb_step(
    P: Float[Array, "variants n n"],
    terms: Terms,
    may_collapse: bool,
    solve: Solve = solved,
) -> tuple[Float[Array, "variants n n"], Float[Array, " variants"]]:
    """One step for each variant of the terms, and the relative error that rounding may add."""
    if may_collapse:
        P = conditioned(P, terms.rigid)

    def half(P: Array, second: Array) -> tuple[Array, Array]:
        P = jnp.where(second, terms.Q + product(product(terms.F, P), terms.F.mT), P)
        return jax.vmap(partial(information_update, solve=solve))(
            P, jnp.where(second, terms.I, terms.C)
        )

    # Update by C, then predict and update by I: as a loop, so that the update compiles once.
    P, errors = jax.lax.scan(
        half, P, jnp.array([False, True]), unroll=backend().unrolls(P.shape[-1])
    )
    return P, errors[0] + errors[1]


def collapses(rigid: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    return (rigid > 0).any()


def conditioned(P: Float[Array, "B n n"], rigid: Float[Array, "B n n"]) -> Float[Array, "B n n"]:
    """`condition` for each of a batch, if any of them collapses."""
    return backend().cond(collapses(rigid), lambda: jax.vmap(condition)(P, rigid), lambda: P)


def information_update(
    P: Matrix, information: Matrix, solve: Solve
) -> tuple[Matrix, Float[Array, ""]]:
    """(P⁻¹ + information)⁻¹, computed as (1 + P information)⁻¹ P in P's own units."""
    n, scale = len(P), units(P)
    scales = jnp.outer(scale, scale)
    known = diagonal(P) == 0
    P, information = P / scales, jnp.where(known | known[:, None], 0, information * scales)
    identity = jnp.eye(n, dtype=P.dtype)
    both = solve(identity + product(P, information), jnp.hstack([P, identity]))
    result, shrink = symmetric(both[:, :n]), both[:, n:]
    # First-order effect on the variances of one rounding in each entry of the two arguments.
    variances = diagonal(result)
    from_P = (jnp.abs(shrink) @ ~known) ** 2 / jnp.where(known, 1, jnp.abs(variances))
    error = rounding(P.dtype) * (from_P.max() + jnp.abs(variances) @ diagonal(information))
    return result * scales, jax.lax.stop_gradient(jnp.where(variances.min() < 0, jnp.inf, error))


def condition(P: Matrix, rigid: Matrix) -> Matrix:
    """The limit of `information_update` for infinite information on the range of `rigid`."""
    return noise_free_update(P, rigid)[0]


def noise_free_update(P: Matrix, rigid: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Measure a vector of covariance P without noise, on the range of `rigid`.

    It returns the new covariance; the share of the old mean that stays; and as rows, what was
    measured: whitened where P has variance, and as it is where P has none.
    """
    rows = factor(rigid).root.T
    extent = jax.lax.stop_gradient(jnp.abs(rows) @ jnp.where(diagonal(P) > 0, units(P), 0))
    parts = factor(rows @ P @ rows.T, jnp.where(extent > 0, extent, 1))
    keep = jnp.eye(len(P), dtype=P.dtype) - P @ gram(parts.whiten @ rows)
    result = symmetric(keep @ P @ keep.T)
    # What rounding leaves of a variance must not be conditioned on later as if it were real.
    gone = diagonal(result) <= 16 * rounding(P.dtype) * diagonal(P)
    return jnp.where(gone | gone[:, None], 0, result), keep, parts.whiten @ rows, parts.null @ rows


def inverse(P: Matrix) -> Matrix:
    """The limit of (P + ε)⁻¹, which is infinite where P knows a direction exactly."""
    parts = factor(P)
    exact = gram(parts.null)
    limit = jnp.where(exact != 0, jnp.copysign(jnp.inf, exact), gram(parts.whiten))
    return jnp.where(jnp.isfinite(P), limit, jnp.nan)

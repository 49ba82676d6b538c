"""Add information to a covariance, without inverting it. The information may be infinite."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, backend, diagonal, factor, gram, product, symmetric, units
from pcrlb_jax._util import rounding

ROUNDING_ALLOWED = 0.005  # as a share of a variance, in one step
Solve = Callable[[Matrix, Array], Array]


def information_update(
    P: Matrix, information: Matrix, solve: Solve
) -> tuple[Matrix, Float[Array, ""]]:
    """Return (P⁻¹ + information)⁻¹, and the relative error that rounding may add to a variance."""
    covariance, _, error = update_with_gain(P, information, solve)
    return covariance, error


def update_with_gain(
    P: Matrix, information: Matrix, solve: Solve
) -> tuple[Matrix, Matrix, Float[Array, ""]]:
    """Return the results of `information_update`, and between them A = (1 + P information)⁻¹.

    The covariance is A P, found in P's own units. A Kalman filter's A is 1 − K H.
    """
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
    error = jax.lax.stop_gradient(jnp.where(variances.min() < 0, jnp.inf, error))
    return result * scales, shrink * scale[:, None] / scale, error


def update_predict_update(
    P: Array, first: Array, predict: Callable[[Array], Array], second: Array, solve: Solve
) -> tuple[Float[Array, "B n n"], Float[Array, " B"]]:
    """Apply `information_update` to B covariances, before and after `predict`, and add the errors.

    It is written as a loop, so that the update compiles only once.
    """

    def half(P: Array, is_second: Array) -> tuple[Array, Array]:
        P, information = jnp.where(is_second, predict(P), P), jnp.where(is_second, second, first)
        return jax.vmap(partial(information_update, solve=solve))(P, information)

    unroll = backend().unrolls(P.shape[-1])
    P, errors = jax.lax.scan(half, P, jnp.array([False, True]), unroll=unroll)
    return P, errors[0] + errors[1]


class NoiseFreeUpdate(NamedTuple):
    """A measurement without noise: the limit of `information_update` for infinite information."""

    covariance: Matrix
    keep: Matrix  # the share of the old mean that stays
    whitened: Matrix  # rows of what was measured, where P has variance
    known: Matrix  # rows of what was measured, where P has none


def noise_free_update(P: Matrix, span: Matrix) -> NoiseFreeUpdate:
    """Measure a vector of covariance P without noise, on the range of `span`."""
    rows = factor(span).root.T
    extent = jax.lax.stop_gradient(jnp.abs(rows) @ jnp.where(diagonal(P) > 0, units(P), 0))
    parts = factor(rows @ P @ rows.T, jnp.where(extent > 0, extent, 1))
    keep = jnp.eye(len(P), dtype=P.dtype) - P @ gram(parts.whiten @ rows)
    result = symmetric(keep @ P @ keep.T)
    # What rounding leaves of a variance must not be conditioned on later as if it were real.
    gone = diagonal(result) <= 16 * rounding(P.dtype) * diagonal(P)
    result = jnp.where(gone | gone[:, None], 0, result)
    return NoiseFreeUpdate(result, keep, parts.whiten @ rows, parts.null @ rows)


def null_space_component(D: Matrix, F: Matrix, null: Matrix) -> Matrix:
    """Return a matrix whose range is where `D` leaves the range of Q by more than rounding."""
    D, F, null = jax.lax.stop_gradient((D, F, null))
    eps = rounding(D.dtype)
    outside = product(null, D)
    noise = product(jnp.abs(null), eps**0.5 * jnp.abs(D) + 32 * eps * jnp.abs(F))
    outside = jnp.where(jnp.abs(outside) > noise, outside, 0)
    size = jnp.abs(outside).sum(axis=1, keepdims=True)  # rows have different units
    outside = outside / jnp.where(size > 0, size, 1)
    return product(outside.T, outside)


def inverse(P: Matrix) -> Matrix:
    """Return the limit of (P + ε)⁻¹, which is infinite where P knows a direction exactly."""
    parts = factor(P)
    exact = gram(parts.null)
    limit = jnp.where(exact != 0, jnp.copysign(jnp.inf, exact), gram(parts.whiten))
    return jnp.where(jnp.isfinite(P), limit, jnp.nan)

"""Distributions."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax import _arrays
from pcrlb_jax._errors import InputError
from pcrlb_jax._linalg import factor


class Gaussian(eqx.Module):
    """A normal distribution on vectors of shape `(n,)`.

    Args:
        mean: shape `(n,)`, or a number for n = 1.
        cov: a variance, n variances or an `(n, n)` matrix. It may be singular.

    Example:
        >>> prior = pcrlb.Gaussian([0.0, 1.0], [100.0, 4.0])
        >>> prior.sample(jax.random.key(0)).shape
        (2,)
    """

    mean: _arrays.Numbers
    cov: _arrays.Numbers

    def __init__(self, mean: Any, cov: Any) -> None:
        name = "The prior Gaussian's"
        centre = _arrays.floats(f"{name} mean", mean)
        if centre.ndim > 1 or centre.size == 0:
            raise InputError(f"{name} mean has shape {centre.shape}. Give a vector of shape (n,).")
        _arrays.require_finite(f"{name} mean", centre)
        self.mean = centre.reshape(-1)
        self.cov = _arrays.covariance(f"{name} cov", cov, centre.size)

    @property
    def _matrix(self) -> Float[Array, "n n"]:
        return _arrays.as_matrix(self.cov, len(self.mean))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        """One draw."""
        return self.mean + factor(self._matrix).root @ jax.random.normal(key, self.mean.shape)

    def log_prob(self, value: Float[Array, " n"]) -> Float[Array, ""]:
        """The log density at `value`. A singular Gaussian has none, and gives NaN."""
        parts = factor(self._matrix)
        residual = parts.whiten @ (jnp.asarray(value) - self.mean)
        log_scale = jnp.linalg.slogdet(parts.root)[1] + len(self.mean) * math.log(2 * math.pi) / 2
        return jnp.where(parts.singular, jnp.nan, -residual @ residual / 2 - log_scale)

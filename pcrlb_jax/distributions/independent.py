"""Distributions with independent components. Each parameter is a number, or one per component."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import diagonal_factor, gram
from pcrlb_jax._util import InputError, Numbers
from pcrlb_jax._util import arrays as _arrays
from pcrlb_jax.distributions.base import (
    Analytic,
    Distribution,
    Fisher,
    Mask,
    Value,
    masked,
    per,
    working,
)


def _vectors(family: str, **given: Any) -> list[Numbers]:
    """The parameters, each with shape `(m,)`."""
    arrays = {
        name: _arrays.vector(
            f"{family}'s {name}", value, least=None if name == "loc" else 0, strict=name == "df"
        )
        for name, value in given.items()
    }
    sizes = {array.size for array in arrays.values()} - {1}
    if len(sizes) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"{family}'s shapes differ: {shapes}. Give a number, or one for each component."
        )
    return [_arrays.spread_to(array, (max(sizes, default=1),)) for array in arrays.values()]


def _not_negative(numbers: Numbers) -> Array:
    """Traced numbers cannot be refused, so they spoil the result, and `status` reports it."""
    return jnp.where(jax.lax.stop_gradient(numbers) >= 0, working(numbers), jnp.nan)


class _Located(Distribution):
    """`loc + scale * standard draws`."""

    loc: Numbers
    scale: Numbers

    def sample(self, key: PRNGKeyArray) -> Value:
        """One draw."""
        return working(self.loc) + self._scale * self._standard_draws(key)

    @abc.abstractmethod
    def _standard_draws(self, key: PRNGKeyArray) -> Value: ...

    @abc.abstractmethod
    def _standard_log_densities(self, z: Value) -> Value: ...

    @property
    def _size(self) -> int:
        return len(self.loc)

    @property
    def _scale(self) -> Value:
        return _not_negative(self.scale)

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        z = (value - working(self.loc)) * (1 / self._scale)
        return masked(self._standard_log_densities(z) - jnp.log(self._scale), measured).sum()


class StudentT(_Located, Analytic):
    """Student's t in each component: heavy tails, as from outliers.

    Args:
        df: the degrees of freedom, above zero.
        loc: the centre.
        scale: the width. The variance is `scale² df / (df - 2)`.

    Example:
        >>> print(f"{pcrlb.StudentT(1, 0.0, 1.0).log_prob(0.0):.4f}")  # -log π
        -1.1447
    """

    _smooth = True

    df: Numbers

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        self.df, self.loc, self.scale = _vectors("StudentT", df=df, loc=loc, scale=scale)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return working(self.loc), self._scale, _not_negative(self.df)

    @property
    def _variances(self) -> Value:
        _, scale, df = self._parameters
        return jnp.where(df > 2, scale**2 * df / (df - 2), jnp.inf)

    def _covariance(self, draws: int) -> Array:
        """Where the variance is infinite, that of the Gaussian which is as informative."""
        _, scale, df = self._parameters
        return jnp.where(df > 2, self._variances, scale**2 * (df + 3) / (df + 1))

    def _standard_draws(self, key: PRNGKeyArray) -> Value:
        # Bailey's polar method, which needs no rejection.
        df, (radial, turn) = self._parameters[2], jax.random.uniform(key, (2, self._size))
        return jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log1p(-radial))) * jnp.cos(math.pi * turn)

    def _standard_log_densities(self, z: Value) -> Value:
        df = self._parameters[2]
        height = -special.betaln(0.5, df / 2) - jnp.log(df) / 2
        return height - (df + 1) / 2 * jnp.log1p(z**2 / df)

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        _, scale, df = (masked(part, measured, 1) for part in self._parameters)
        widening, stiffening = per(jacobians[1], scale, measured), masked(jacobians[2], measured)
        trigammas = special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)
        about_df = trigammas / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        both = (widening.T * (-2 / ((df + 1) * (df + 3)))) @ stiffening
        shape = (widening.T * (2 * df / (df + 3))) @ widening + both + both.T
        noise = diagonal_factor(scale**2 * (df + 3) / (df + 1))
        shape += (stiffening.T * about_df) @ stiffening
        return Fisher(masked(jacobians[0], measured), noise, shape)


class Laplace(_Located, Analytic):
    """The density `exp(-|value - loc| / scale) / (2 scale)` in each component.

    Args:
        loc: the centre.
        scale: the width. The variance is `2 scale²`.

    Example:
        >>> print(pcrlb.Laplace([0.0, 1.0], 0.5).log_prob([0.0, 2.0]))
        -2.0
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = _vectors("Laplace", loc=loc, scale=scale)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return working(self.loc), self._scale

    @property
    def _variances(self) -> Value:
        return 2 * self._scale**2

    def _standard_draws(self, key: PRNGKeyArray) -> Value:
        return jax.random.laplace(key, (self._size,))

    def _standard_log_densities(self, z: Value) -> Value:
        return -jnp.abs(z) - math.log(2)

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        noise = diagonal_factor(masked(self._scale**2, measured, 1))
        shape = gram(per(jacobians[1], self._scale, measured))
        return Fisher(masked(jacobians[0], measured), noise, shape)


class Rayleigh(_Located):
    """`loc` plus a Rayleigh draw, in each component.

    Its information about `loc` is infinite, so a bound in which `loc` moves comes with a warning.

    Args:
        loc: the least value.
        scale: the mode's distance from `loc`. The variance is `(2 - π / 2) scale²`.

    Example:
        >>> print(pcrlb.Rayleigh(0.0, 1.0).log_prob(1.0), pcrlb.Rayleigh(0.0, 1.0).log_prob(-1.0))
        -0.5 -inf
    """

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = _vectors("Rayleigh", loc=loc, scale=scale)

    @property
    def _centre(self) -> Value:
        return working(self.loc) + self._scale

    def _mean(self, draws: int) -> Value:
        return working(self.loc) + math.sqrt(math.pi / 2) * self._scale

    def _covariance(self, draws: int) -> Array:
        return (2 - math.pi / 2) * self._scale**2

    def _standard_draws(self, key: PRNGKeyArray) -> Value:
        # A uniform draw may be exactly zero, and the density there is zero too.
        uniform = jnp.maximum(
            jax.random.uniform(key, (self._size,)), jnp.finfo(_arrays.float_type()).eps / 4
        )
        return jnp.sqrt(-2 * jnp.log1p(-uniform))

    def _standard_log_densities(self, z: Value) -> Value:
        return jnp.where(z <= 0, -jnp.inf, jnp.log(jnp.where(z <= 0, 1, z)) - z**2 / 2)


class Poisson(Analytic):
    """Counts, in each component. It serves for measurements alone.

    Args:
        rate: the mean count.

    Example:
        >>> print(pcrlb.Poisson([1.0, 2.0]).log_prob([0, 0]).round(6))
        -3.0
    """

    _smooth = True

    rate: Numbers

    def __init__(self, rate: Any) -> None:
        [self.rate] = _vectors("Poisson", rate=rate)

    def sample(self, key: PRNGKeyArray) -> Int[Array, " m"]:
        """One draw."""
        return jax.random.poisson(key, jax.lax.stop_gradient(self.rate))

    @property
    def _size(self) -> int:
        return len(self.rate)

    @property
    def _discrete(self) -> bool:
        return True

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return (self._variances,)

    @property
    def _variances(self) -> Value:
        return _not_negative(self.rate)

    def _draw(self, randomness: Array) -> Value:
        return jnp.where(jnp.isfinite(self._variances), super()._draw(randomness), jnp.nan)

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        rate = self._variances
        each = value * jnp.log(jnp.where(value == 0, 1, rate)) - rate - special.gammaln(value + 1)
        is_count = (value >= 0) & (value == jnp.rint(value))
        return masked(jnp.where(is_count, each, -jnp.inf), measured).sum()

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        # A rate that stays at zero, as for a sensor that is off, tells nothing.
        off = (self._variances == 0) & jnp.all(jacobians[0] == 0, axis=1)
        noise = diagonal_factor(masked(jnp.where(off, 1, self._variances), measured, 1))
        n = jacobians[0].shape[1]
        return Fisher(masked(jacobians[0], measured), noise, jnp.zeros((n, n)))

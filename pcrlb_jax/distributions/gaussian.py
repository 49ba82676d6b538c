"""Gaussians and their mixtures."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import Factor, diagonal, diagonal_factor, factor, gram
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.distributions.base import (
    Analytic,
    Distribution,
    Fisher,
    Mask,
    Value,
    key_of,
    masked,
    per,
    working,
)

_NONE = np.array(False)


class Factored(Analytic):
    """A Gaussian whose covariance the state does not change, so that it was factored beforehand.

    The factor is that of the measured components. The density leaves out `log_peak`.
    """

    _smooth = True

    mean: Value
    noise: Factor
    variances: Value | None = None

    def sample(self, key: PRNGKeyArray) -> Value:
        return self._draw(jax.random.normal(key, self.mean.shape))

    @property
    def _size(self) -> int:
        return len(self.mean)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return (self.mean,)

    @property
    def _variances(self) -> Value:
        return jnp.sum(self.noise.root**2, axis=1) if self.variances is None else self.variances

    def _draw(self, randomness: Value) -> Value:
        if randomness.dtype == jnp.uint32:
            return super()._draw(randomness)
        return self.mean + self.noise.coloured(randomness.astype(self.mean.dtype))

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        whitened = self.noise.whitened(masked(value - self.mean, measured))
        return -0.5 * (whitened @ whitened)

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        n = jacobians[0].shape[1]
        return Fisher(masked(jacobians[0], measured), self.noise, jnp.zeros((n, n)))


def log_peak(noise: Factor, measured: Mask) -> Float[Array, ""]:
    """Return a Gaussian's log density at its mean. A singular one has none, and gives NaN."""
    heights = jnp.log(diagonal(noise.whiten)) - math.log(2 * math.pi) / 2
    return jnp.where(noise.singular, jnp.nan, masked(heights, measured).sum())


def marginal(cov: Float[Array, "m m"], measured: Mask) -> Float[Array, "m m"]:
    """Return the covariance of the measured components, and the identity elsewhere."""
    if measured is None:
        return cov
    return jnp.where(measured[:, None] & measured, cov, jnp.eye(len(cov)))


class Gaussian(Analytic):
    """A normal distribution on vectors of shape `(n,)`.

    Args:
        mean: shape `(n,)`, or one number for all components.
        cov: a variance, n variances or an `(n, n)` matrix. It may be singular. In a prior, an
            infinite variance says that nothing is known of that component.

    Example:
        >>> prior = pcrlb.Gaussian([0.0, 1.0], [100.0, 4.0])
        >>> prior.sample(jax.random.key(0)).shape
        (2,)
    """

    _smooth = True

    mean: arrays.Numbers
    cov: arrays.Numbers
    # The infinite variances, which stay known here once the numbers are traced.
    _infinite: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def __init__(self, mean: Any, cov: Any) -> None:
        name = "The prior or noise Gaussian's"
        centre = arrays.vector(f"{name} mean", mean)
        self.cov, infinite = arrays.floats(f"{name} cov", cov), infinite_variances(cov)
        finite = without_variances(self.cov, infinite)
        arrays.covariance(f"{name} cov", finite, centre.size if centre.ndim else None)
        self.mean = arrays.spread_to(centre, (centre.shape or self.cov.shape or (1,))[:1])
        self._infinite = tuple(np.flatnonzero(np.broadcast_to(infinite, self.mean.shape)).tolist())

    @arrays.usual_rules()
    def sample(self, key: PRNGKeyArray) -> Value:
        """Return one random draw."""
        if self._infinite:
            raise InputError("This Gaussian has an infinite variance, and cannot be drawn from.")
        return self._draw(jax.random.normal(key, self.mean.shape))

    @property
    def _size(self) -> int:
        return len(self.mean)

    @property
    def _matrix(self) -> Float[Array, "n n"]:
        return arrays.as_matrix(self.cov, self._size)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return working(self.mean), self._matrix if self.cov.ndim == 2 else self._variances

    @property
    def _variances(self) -> Value:
        cov = working(self.cov)
        return diagonal(cov) if cov.ndim == 2 else jnp.broadcast_to(cov, self.mean.shape)

    def _covariance(self, draws: int) -> Array:
        return self._parameters[1]

    def _factored(self, measured: Mask) -> Factored:
        return _factored(working(self.mean), working(self.cov), measured)

    def _draw(self, randomness: Value) -> Value:
        return self._factored(None)._draw(randomness)

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        return _whole_log_density(self._factored(measured), value, measured)

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        noise = self._factored(measured).noise

        def relative(change: Float[Array, "m m"]) -> Array:
            change = masked(masked(change, measured).T, measured)
            return noise.whiten @ change @ noise.whiten.T

        if self.cov.ndim == 2:
            shape = sum(map(gram, jax.vmap(relative, -1, -1)(jacobians[1])), jnp.zeros(())) / 2
        else:
            shape = gram(per(jacobians[1], self._variances, measured)) / 2
        return Fisher(masked(jacobians[0], measured), noise, shape)


def infinite_variances(cov: Any) -> Bool[np.ndarray, "*n"]:
    """Return which variances are known to be infinite. Those of a traced array are not known."""
    if not arrays.is_traced(cov):
        cov = arrays.floats("cov", cov)
        square = cov.ndim == 2 and cov.shape[0] == cov.shape[1]
        return np.isposinf(np.diag(cov) if square else cov) if cov.ndim < 2 or square else _NONE
    if isinstance(cov, list | tuple):
        return np.array([isinstance(each, float) and each == math.inf for each in cov])
    return _NONE


def without_variances(cov: arrays.Numbers, chosen: Bool[np.ndarray, "*n"]) -> arrays.Numbers:
    """Return a covariance in which the chosen components have no variance and no correlation."""
    if not chosen.any():
        return cov
    gone = chosen[:, None] | chosen if cov.ndim == 2 else chosen
    return cov.__array_namespace__().where(gone, 0, cov)


class AffineGaussian(Gaussian):
    """`mean + gain @ z`, for a standard normal z. Unlike a factor of `cov`, the gain is smooth."""

    gain: Float[Array, "n n"] = eqx.field(kw_only=True)

    def __init__(self, mean: Value, cov: Array, gain: Float[Array, "rows columns"]) -> None:
        super().__init__(mean, cov)
        self.gain = jnp.pad(gain, [(0, self._size - side) for side in gain.shape])

    def _draw(self, randomness: Value) -> Value:
        if randomness.dtype == jnp.uint32:
            return Distribution._draw(self, randomness)
        return working(self.mean) + self.gain @ randomness.astype(self.gain.dtype)


def _factored(mean: Value, cov: Array, measured: Mask) -> Factored:
    """It is NaN if `cov` is no covariance."""
    if cov.ndim < 2 or cov.size == 1:
        variances = jnp.broadcast_to(cov.ravel(), mean.shape)
        return Factored(mean, diagonal_factor(masked(variances, measured, 1)))
    noise = factor(marginal(cov, measured))
    root, whiten = (jnp.where(noise.valid, part, jnp.nan) for part in (noise.root, noise.whiten))
    return Factored(mean, noise._replace(root=root, whiten=whiten))


def matched(law: Distribution, measured: Mask, draws: int) -> Factored:
    """Return the Gaussian with the same mean and covariance."""
    if isinstance(law, Factored):
        return law
    return _factored(law._mean(draws), law._covariance(draws), measured)


def _whole_log_density(gaussian: Factored, value: Value, measured: Mask) -> Float[Array, ""]:
    return gaussian._log_density(value, measured) + log_peak(gaussian.noise, measured)


class GaussianMixture(Distribution):
    """A draw from one of K Gaussians, chosen at random.

    Args:
        weights: the K probabilities.
        means: shape `(K, n)`, or `(K,)` for n = 1.
        covs: for each Gaussian a variance, n variances or a matrix: `(K,)`, `(K, n)`, `(K, n, n)`.

    Example:
        >>> glint = pcrlb.GaussianMixture([0.9, 0.1], [0.0, 0.0], [1.0, 100.0])
        >>> print(f"{glint.log_prob(0.0):.4f}")
        -1.0132
    """

    _smooth = True

    weights: arrays.Numbers
    means: arrays.Numbers
    covs: arrays.Numbers

    def __init__(self, weights: Any, means: Any, covs: Any) -> None:
        name = "GaussianMixture's"
        self.weights = arrays.vector(f"{name} weights", weights, least=0).reshape(-1)
        if isinstance(self.weights, np.ndarray) and abs(self.weights.sum() - 1) > 1e-5:
            raise InputError(f"{name} weights sum to {self.weights.sum():g}. Make them sum to 1.")
        count = len(self.weights)
        centres, self.covs = (
            arrays.without_column(arrays.floats(f"{name} means", means), 2),
            arrays.floats(f"{name} covs", covs),
        )
        if centres.ndim > 2 or not centres.shape[:1] == self.covs.shape[:1] == (count,):
            raise InputError(
                f"{name} means have shape {centres.shape} and its covs {self.covs.shape}, but it "
                f"has {count} weights. Give one mean and one covariance for each weight."
            )
        arrays.require_finite(f"{name} means", centres)
        self.means = centres.reshape(count, -1)
        for index in range(count):
            arrays.covariance(f"{name} covs[{index}]", self.covs[index], self._size)

    @arrays.usual_rules()
    def sample(self, key: PRNGKeyArray) -> Value:
        """Return one random draw."""
        normals = jax.random.normal(jax.random.split(key)[1], (self._size,))
        draws = jnp.stack([part._draw(normals) for part in self._parts(None)])
        chosen = draws[self._choice(key)]
        return jnp.where(jnp.isnan(self._log_weights.sum()), jnp.nan, chosen)

    def _choice(self, key: PRNGKeyArray) -> Int[Array, ""]:
        return jax.random.categorical(jax.random.split(key)[0], self._log_weights)

    def _log_odds(self, randomness: Array, measured: Mask) -> Float[Array, ""]:
        return self._log_weights[self._choice(key_of(randomness))]

    @property
    def _odds(self) -> list[Array]:
        return [working(self.weights)]

    def _ingredients(self, randomness: Array) -> Any:
        return self.weights, self.means, self.covs

    @property
    def _size(self) -> int:
        return self.means.shape[1]

    @property
    def _log_weights(self) -> Float[Array, " K"]:
        weights = working(self.weights)
        # A weight of zero must not spoil the derivatives of the rest.
        logs = jnp.log(jnp.where(weights == 0, 1, weights)) - jnp.log(weights.sum())
        return jnp.where(weights == 0, -jnp.inf, logs)

    @property
    def _centre(self) -> Value:
        return working(self.means)[jnp.argmax(self.weights)]

    def _mean(self, draws: int) -> Value:
        return jnp.exp(self._log_weights) @ working(self.means)

    def _covariance(self, draws: int) -> Array:
        shares, offsets = jnp.exp(self._log_weights), working(self.means) - self._mean(draws)
        within = jnp.stack([arrays.as_matrix(cov, self._size) for cov in self.covs])
        return jnp.tensordot(shares, within + offsets[:, :, None] * offsets[:, None], 1)

    def _parts(self, measured: Mask) -> list[Factored]:
        pairs = zip(working(self.means), working(self.covs), strict=True)
        return [_factored(mean, cov, measured) for mean, cov in pairs]

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        each = [_whole_log_density(part, value, measured) for part in self._parts(measured)]
        return jax.nn.logsumexp(self._log_weights + jnp.stack(each))

"""Models of one number."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._util import InputError
from pcrlb_jax.distributions import Gaussian, Rayleigh
from pcrlb_jax.statespace.constructors import additive, general
from pcrlb_jax.statespace.kernels import Step
from pcrlb_jax.statespace.model import Model

_GROWTH_Q, _GROWTH_R = 5e-3, 1e-3


def growth(noise: str = "gaussian") -> Model:
    """The non-stationary growth model: Example 2 of Tulsyan, Huang, Gopaluni and Forbes (2013).

    `x' = x / 2 + 25 x / (1 + x²) + 8 cos(1.2 (k - 1)) + v` and `y = x'² / 20 + w`, with variances
    0.005 for `v`, 0.001 for `w` and 0.01 for the prior. The paper runs 30 steps.

    Args:
        noise: the distribution of `w`: "gaussian", or "rayleigh" with the same variance and a
            positive mean. Rayleigh noise has infinite information, so its bound warns.

    Example:
        >>> pcrlb.simulate(pcrlb.models.growth(), steps=30, sequences=5)[1].shape
        (5, 30, 1)
    """
    prior = Gaussian([0.0], 0.01)
    if noise == "gaussian":
        return additive(_grow, _square, Q=_GROWTH_Q, R=_GROWTH_R, prior=prior)
    if noise == "rayleigh":
        return general(_grown, _square_with_rayleigh, prior=prior)
    raise InputError(f"noise is {noise!r}. Choose 'gaussian' or 'rayleigh'.")


def stochastic_volatility(mu: float = -1.02, rho: float = 0.9702, sigma: float = 0.178) -> Model:
    """A return `y ~ N(0, exp(x))`, whose log variance follows `x' = mu + rho (x - mu) + sigma v`.

    The prior is the stationary distribution.

    Args:
        mu: the mean log variance.
        rho: its persistence, between -1 and 1.
        sigma: the standard deviation of its shocks.

    Example:
        >>> model = pcrlb.models.stochastic_volatility()
        >>> bound = pcrlb.from_simulation(model, steps=99, sequences=2)
        >>> print(f"{bound.covariance[-1, 0, 0]:.7f}")
        0.1920776
    """
    if isinstance(rho, int | float) and not -1 < rho < 1:
        raise InputError(f"rho is {rho}. Give a number strictly between -1 and 1.")
    return general(
        _revert,
        _return,
        prior=Gaussian(mu, sigma**2 / (1 - rho**2)),
        params={"mu": mu, "rho": rho, "sigma": sigma},
        names=["log_variance"],
    )


def local_level(
    Q: float = 1.0, R: float = 1.0, prior_mean: float = 0.0, prior_variance: float = 1.0
) -> Model:
    """A random walk in noise: `x' = x + v`, `y = x' + w`.

    Args:
        Q: the variance that the level gains in one unit of time.
        R: the variance of a measurement.
        prior_mean: the level's mean at the prior's time.
        prior_variance: its variance then.

    Example:
        >>> bound = pcrlb.from_measurements(pcrlb.models.local_level(), [0.3])
        >>> print(f"{bound.covariance[1, 0, 0]:.4f}")
        0.6667
    """
    prior = Gaussian(prior_mean, prior_variance)
    return additive(_same, _same, Q=_drift, R=R, prior=prior, params={"Q": Q}, names=["level"])


def _grow(x: Float[Array, "1"], step: Step) -> Float[Array, "1"]:
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (step.k - 1))


def _square(x: Float[Array, "1"], step: Step) -> Float[Array, "1"]:
    return x**2 / 20


def _grown(x: Float[Array, "1"], step: Step) -> Gaussian:
    return Gaussian(_grow(x, step), _GROWTH_Q)


def _square_with_rayleigh(x: Float[Array, "1"], step: Step) -> Rayleigh:
    return Rayleigh(_square(x, step), math.sqrt(_GROWTH_R / (2 - math.pi / 2)))


def _revert(x: Float[Array, "1"], step: Step) -> Gaussian:
    mu, rho, sigma = (step.params[name] for name in ("mu", "rho", "sigma"))
    return Gaussian(mu + rho * (x - mu), sigma**2)


def _return(x: Float[Array, "1"], step: Step) -> Gaussian:
    return Gaussian(0.0, jnp.exp(x))


def _same(x: Float[Array, "1"], step: Step) -> Float[Array, "1"]:
    return x


def _drift(step: Step) -> Float[Array, ""]:
    return step.params["Q"] * step.dt

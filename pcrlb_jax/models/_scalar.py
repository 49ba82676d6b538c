"""Models of one number."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax import Gaussian, InputError, Model, Step, additive


def growth(noise: str = "gaussian") -> Model:
    """The non-stationary growth model: Example 2 of Tulsyan, Huang, Gopaluni and Forbes (2013).

    `x' = x / 2 + 25 x / (1 + x²) + 8 cos(1.2 (k - 1)) + v` and `y = x'² / 20 + w`, with variances
    0.005 for `v`, 0.001 for `w` and 0.01 for the prior. The paper runs 30 steps.

    Args:
        noise: the distribution of `w`.

    Example:
        >>> pcrlb.simulate(pcrlb.models.growth(), steps=30, sequences=5)[1].shape
        (5, 30, 1)
    """
    if noise != "gaussian":
        raise InputError(f"noise is {noise!r}. Choose 'gaussian'.")
    return additive(_grow, _square, Q=5e-3, R=1e-3, prior=Gaussian([0.0], 0.01))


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


def _same(x: Float[Array, "1"], step: Step) -> Float[Array, "1"]:
    return x


def _drift(step: Step) -> Float[Array, ""]:
    return step.params["Q"] * step.dt

"""A distribution as a smooth function of a noise that has a density, however singular it is."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, Scalar, gram
from pcrlb_jax._util import as_matrix
from pcrlb_jax.distributions.base import (
    Analytic,
    Distribution,
    Parametric,
    Value,
    fisher,
    key_of,
    working,
)
from pcrlb_jax.distributions.gaussian import AffineGaussian, Factored, Gaussian
from pcrlb_jax.distributions.joint import Joint, Point
from pcrlb_jax.distributions.transformed import Transformed

Noise = Float[Array, " q"]


class Reparametrised(NamedTuple):
    """`function(draw(randomness))` is the distribution's own draw from that randomness."""

    function: Callable[[Noise], Value]
    draw: Callable[[Array], Noise]
    log_density: Callable[[Noise], Scalar]  # up to a constant
    mean: Noise
    covariance: Float[Array, "q q"]  # as `equivalent_covariance` gives it


def reparametrised(law: Distribution, draws: int) -> Reparametrised:
    """Return the distribution's noise and its function. Moments may come from so many `draws`."""
    if isinstance(law, Factored | AffineGaussian):
        normal = (lambda z: -0.5 * (z @ z)), jnp.zeros(law._size), jnp.eye(law._size)
        return Reparametrised(law._draw, working, *normal)
    if isinstance(law, Transformed):
        moments = law.noise._mean(draws), equivalent_covariance(law.noise, draws)
        noise = (lambda words: law._noise_of(key_of(words))), partial(_log_density, law.noise)
        return Reparametrised(law.function, *noise, *moments)
    if isinstance(law, Joint) and isinstance(constant := law.parts[-1], Point):
        moving = reparametrised(law.parts[0], draws)
        if isinstance(law.parts[0], Transformed):
            return moving._replace(
                function=lambda v: jnp.concatenate([moving.function(v), constant.mean]),
                draw=lambda words: moving.draw(next(law._with_words(words))[1]),
            )
    centre = law._mean(draws)
    return Reparametrised(
        function=lambda v: centre + v,
        draw=lambda randomness: law._draw(randomness) - centre,
        log_density=lambda v: _log_density(law, centre + v),
        mean=jnp.zeros_like(centre),
        covariance=equivalent_covariance(law, draws),
    )


def equivalent_covariance(law: Distribution, draws: int) -> Matrix:
    """Return the covariance of the Gaussian that tells as much about its location.

    Without a closed form it is the distribution's own covariance, perhaps from so many `draws`.
    """
    if isinstance(law, Parametric) and not isinstance(law, Gaussian | Factored):
        return gram(fisher(lambda _: law, jnp.zeros(law._size), None).noise.root.T)
    if isinstance(law, Factored):
        return gram(law.noise.root.T)
    return as_matrix(law._covariance(draws), law._size)


def _log_density(law: Distribution, value: Value) -> Scalar:
    """Components without noise do not count, in a family that can tell which they are."""
    return law._log_density(value, law._variances != 0 if isinstance(law, Analytic) else None)

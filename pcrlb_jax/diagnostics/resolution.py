"""Whether floats are spaced finely enough for what is known of a state or a measurement."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import diagonal
from pcrlb_jax._util import Numbers, float_type, rounding
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

_GRID_ALLOWED = 0.1  # the spacing of floats at a value, as a share of its standard deviation


def least_deviation(value: Numbers) -> Numbers:
    """The smallest standard deviation that the working precision resolves at this value."""
    return rounding(float_type()) / _GRID_ALLOWED * abs(value)


def too_coarse(value: Numbers, deviation: Numbers) -> Bool[Array, "*rows"]:
    """In any component. One that is known exactly has nothing to resolve."""
    return ((deviation < least_deviation(value)) & (deviation > 0)).any(axis=-1)  # pyright: ignore


def blurs_gaussian(
    mean: State, covariance: Float[Array, "n n"], context: StepContext
) -> Bool[Array, ""]:
    """Whether rounding spoils this step of a Gaussian filter."""
    return too_coarse(mean, jnp.sqrt(diagonal(covariance))) | _blurs_measurement(context)


def blurs_particles(
    model: Model, mean: State, covariance: Float[Array, "n n"], context: StepContext
) -> Bool[Array, ""]:
    """Likewise for a particle filter.

    Its spread alone cannot tell. A starved cloud has none in any precision, and rounding itself
    widens that of a cloud which it has spoiled. So the model's own noises decide.
    """
    found = _blurs_measurement(context) | _sensor_is_finer(model, mean, context)
    if context.process is None:
        return found
    noise = jnp.sum(context.process.root**2, axis=1)
    return found | too_coarse(mean, jnp.sqrt((noise > 0) * (noise + diagonal(covariance))))


def _blurs_measurement(context: StepContext) -> Bool[Array, ""] | bool:
    return context.variances is not None and too_coarse(context.y, jnp.sqrt(context.variances))


def _sensor_is_finer(model: Model, x: State, context: StepContext) -> Bool[Array, ""]:
    """Whether one measurement fixes some component of `x` more finely than floats resolve.

    A second difference of the log-likelihood is 1 over a step of one standard deviation.
    """
    steps = jnp.diag(least_deviation(x))
    fits = jax.vmap(lambda x: model._log_likelihood(x, context))(
        jnp.vstack([x, x + steps, x - steps])
    )
    bends = 2 * fits[0] - fits[1:].reshape(2, -1).sum(axis=0)
    # Far from the measurement the terms are large, and so is their own rounding.
    return jnp.any(jnp.isfinite(bends) & (bends > 1 + 10 * least_deviation(fits[0])))

"""Whether floats are spaced finely enough for what is known of a state or a measurement."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcrlb_jax._backend import Matrix, diagonal
from pcrlb_jax._util import Numbers, float_type, rounding
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.step_context import StepContext

_GRID_ALLOWED = 0.1  # the spacing of floats at a value, as a share of its standard deviation


def _least_deviation(value: Numbers) -> Numbers:
    """Return the smallest standard deviation that the working precision resolves at this value."""
    return rounding(float_type()) / _GRID_ALLOWED * abs(value)


def too_coarse(value: Numbers, deviation: Numbers) -> Bool[Array, "*rows"]:
    """Return whether floats fail to resolve any component, other than one that is exact."""
    return ((deviation < _least_deviation(value)) & (deviation > 0)).any(axis=-1)  # pyright: ignore


def blurs_gaussian(context: StepContext, mean: State, covariance: Matrix) -> Bool[Array, ""]:
    """Return whether rounding spoils this step of a Gaussian filter."""
    deviations = jnp.sqrt(diagonal(covariance))
    return too_coarse(mean, deviations) | _blurs_measurement(context.measurement)


def blurs_particles(context: StepContext, mean: State, covariance: Matrix) -> Bool[Array, ""]:
    """Return whether rounding spoils this step of a particle filter.

    Its spread alone cannot tell. An impoverished cloud has none in any precision, and rounding
    widens that of a cloud which it has spoiled. So the model's own noises decide.
    """
    found = _blurs_measurement(context.measurement) | _sensor_is_finer(context.measurement, mean)
    if context.transition.noise is None:
        return found
    noise = jnp.sum(context.transition.noise.root**2, axis=1)
    return found | too_coarse(mean, jnp.sqrt((noise > 0) * (noise + diagonal(covariance))))


def _blurs_measurement(sensor: Measurement) -> Bool[Array, ""] | bool:
    return sensor.variances is not None and too_coarse(sensor.y, jnp.sqrt(sensor.variances))


def _sensor_is_finer(sensor: Measurement, x: State) -> Bool[Array, ""]:
    """Whether one measurement fixes some component of `x` more finely than floats resolve.

    A second difference of the log-likelihood is 1 over a step of one standard deviation.
    """
    steps = jnp.diag(_least_deviation(x))
    fits = jax.vmap(sensor.log_likelihood)(jnp.vstack([x, x + steps, x - steps]))
    bends = 2 * fits[0] - fits[1:].reshape(2, -1).sum(axis=0)
    # Far from the measurement the terms are large, and so is their own rounding.
    return jnp.any(jnp.isfinite(bends) & (bends > 1 + 10 * _least_deviation(fits[0])))

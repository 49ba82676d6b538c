"""Gaussian noise whose covariance may be a function of the state."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Named
from pcrlb_jax._util import arrays
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.statespace.kernels import State, Step, require_shape, returned


def takes_state(noise: Any) -> bool:
    """Return whether Q or R is a function of `(x, step)`: one that needs two arguments."""
    try:
        parameters = inspect.signature(noise).parameters.values()
    except (TypeError, ValueError):
        return False
    by_place = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(each.default is each.empty for each in by_place) == 2


class StateDependent(eqx.Module):
    """`function(x, step)` plus Gaussian noise. It serves as the function of a `Density`."""

    function: Callable[[State, Step], Any]
    noise: Any  # a `Named` covariance, or a function
    name: str = eqx.field(static=True)
    noise_name: str = eqx.field(static=True)
    reads_state: bool = eqx.field(static=True, default=True)  # if not, that function takes the step

    def value(self, x: State, step: Step) -> Array:
        """Return the function's value as a vector."""
        value = jnp.atleast_1d(returned(self.name, self.function(x, step)))
        require_shape(self.name, value.shape, x.shape if self.noise_name == "Q" else None)
        return value

    def cov(self, x: State, step: Step, size: int) -> Any:
        """Return the noise's covariance: a variance, so many variances or a matrix."""
        if isinstance(self.noise, Named):
            return self.noise.value
        found = self.noise(x, step) if self.reads_state else self.noise(step)
        return arrays.covariance(self.noise_name, returned(self.noise_name, found), size)

    def __call__(self, x: State, step: Step) -> Gaussian:
        mean = self.value(x, step)
        return Gaussian(mean, self.cov(x, step, mean.size))

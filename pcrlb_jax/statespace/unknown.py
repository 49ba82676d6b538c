"""Unknown parameters, as components of the state that follow the others and never change."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcrlb_jax._util import named_params
from pcrlb_jax.distributions import Distribution, Point, jointly, side_by_side
from pcrlb_jax.statespace.kernels import Additive, Density, Kernel, State, Step, require_shape


class Unknown(NamedTuple):
    """Which parameters are unknown, and where they lie in the joint state."""

    states: int  # the components before the parameters
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of each parameter, by name

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(entry for name, shape in self.shapes for entry in entries(name, shape))

    def split(self, joint: State, step: Step) -> tuple[State, Step]:
        """Return the state and the step, as the user's functions know them."""
        values, start = {}, self.states
        for name, shape in self.shapes:
            values[name] = joint[start : (start := start + math.prod(shape))].reshape(shape)
        params = named_params.replaced(step.params, values)
        return joint[: self.states], step._replace(params=params)

    def reading(self, kernel: Kernel, moves: bool) -> Kernel:
        """Return the kernel for the joint state. One that `moves` it carries the parameters on."""
        if not (isinstance(kernel, Additive) and eqx.is_array(kernel.noise)):
            return Density(_Law(kernel, self, moves), kernel.name)
        noise = kernel.noise
        if moves:
            noise = side_by_side([(self.states, noise), (len(self.names), 0.0)])
        mean = _Mean(dataclasses.replace(kernel, noise=None), self, moves)
        return dataclasses.replace(kernel, function=mean, noise=noise)


def entries(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each entry of an array."""
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


class _Mean(eqx.Module):
    kernel: Additive  # without its noise
    unknown: Unknown = eqx.field(static=True)
    moves: bool = eqx.field(static=True)

    def __call__(self, joint: State, step: Step) -> Array:
        x, step = self.unknown.split(joint, step)
        mean = self.kernel.mean(x, step)
        if not self.moves:
            return mean
        require_shape(self.kernel.name, mean.shape, x.shape)
        return jnp.concatenate([mean, joint[len(x) :]])


class _Law(eqx.Module):
    kernel: Kernel
    unknown: Unknown = eqx.field(static=True)
    moves: bool = eqx.field(static=True)

    def __call__(self, joint: State, step: Step) -> Distribution:
        x, step = self.unknown.split(joint, step)
        law = self.kernel(x, step)
        if not self.moves:
            return law
        require_shape(self.kernel.name, (law._size,), x.shape)
        return jointly([law, Point(joint[len(x) :])])

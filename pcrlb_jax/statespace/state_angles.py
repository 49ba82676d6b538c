"""Angles in the state: the moments of a sample on the circle, and a motion that wraps unbidden.

The states stay as `f` makes them, wrapped or not. It is their differences that are wrapped.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Bool

from pcrlb_jax._backend import Matrix, WeightedSample, expect, move
from pcrlb_jax._tracing import programs
from pcrlb_jax._util.angles import TURN, Angles, turned, wrapped
from pcrlb_jax.distributions import Distribution
from pcrlb_jax.statespace.kernels import State, Step
from pcrlb_jax.statespace.traced import TracedModel

_WRAPPING = ("rem", "atan2", "round", "floor", "ceil")
_PROBES = np.linspace(-math.pi - 0.5, TURN + 0.5, 128)


def resultant(sample: WeightedSample, angles: Angles) -> tuple[State, State]:
    """Return the mean sine and cosine of each angle. Other components count as the angle zero."""

    def at(x: State) -> tuple[State, State]:
        own = jnp.where(np.isin(range(len(x)), angles), x, 0)
        return jnp.sin(own), jnp.cos(own)

    return expect(at, sample.weights, sample.states)


def unwrapped(sample: WeightedSample, angles: Angles) -> WeightedSample:
    """Return the sample with each angle turned to within π of its circular mean."""
    if not angles:
        return sample
    centre = jnp.arctan2(*resultant(jax.lax.stop_gradient(sample), angles))
    return sample._replace(states=move(lambda x: turned(x, centre, angles), sample.states))


def circular_moments(sample: WeightedSample, angles: Angles) -> tuple[State, Matrix]:
    """Return the mean, with its angles between -π and π, and the covariance about it."""
    mean, covariance = unwrapped(sample, angles).moments()
    return wrapped(mean, angles), covariance


def may_wrap(eqn: Any) -> bool:
    """Return whether an operation of a traced program is of a kind that wraps angles."""
    numbers = (atom.val for atom in eqn.invars if isinstance(atom, Literal))
    inner = (each for x in programs.inner_programs(eqn) for each in programs.body_of(x).eqns)
    return (
        programs.kind_of(eqn.primitive) in _WRAPPING
        or any(np.isclose(np.abs(np.asarray(x)), TURN) for x in numbers if np.ndim(x) == 0)
        or any(map(may_wrap, inner))
    )


def undeclared_angles(model: TracedModel, step: Step) -> Bool[Array, " n"]:
    """Return the components that the motion wraps, though they are not declared as angles.

    Each is swept through more than a turn, and its next value must jump by 2π and by nothing else.
    """
    model, step = jax.lax.stop_gradient((model, step))
    centre, step = model.prior._centre, model.with_params(step)

    def after(chosen: Bool[Array, " n"], value: Array) -> Array:
        moved = model.transition(jnp.where(chosen, value, centre), step)._centre
        return jnp.where(chosen, moved, 0).sum()

    sweeps = jax.vmap(jax.vmap(after, (None, 0)), (0, None))
    sizes = jnp.abs(jnp.diff(sweeps(jnp.eye(model.n, dtype=bool), jnp.asarray(_PROBES.copy()))))
    jumps = jnp.abs(sizes - TURN) < 0.3
    found = jumps.any(axis=1) & jnp.all(jumps | (sizes < 0.5), axis=1)
    return found & ~np.isin(range(model.n), model.state_angles)


def log_density_on_circle(law: Distribution, x: State, angles: Angles) -> Array:
    """Return the log density of a state, whose angles may be whole turns from the bulk."""
    return law._log_density(turned(x, law._centre, angles) if angles else x, None)

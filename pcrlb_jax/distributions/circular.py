"""Moments of a distribution on the circle, such as a von Mises.

Its stated `variance` is by custom the circular one, 1 - |E exp(iθ)|, which is about half of the
variance of the angle. And its draws wrap, so that those on either side of ±π lie far apart.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._util import is_traced
from pcrlb_jax.distributions.base import Value, working

LogTerms = Callable[[Value], Array]  # of a log density: one for each component, or one for all
Flags = Bool[Array, " m"] | bool

_TURN = 2 * math.pi


def spans_a_turn(support: Any) -> bool:
    """Return whether a support, as NumPyro declares it, is from -π to π."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    ends = [getattr(support, end, math.inf) for end in ("lower_bound", "upper_bound")]
    return not is_traced(ends) and np.allclose(ends[0], -math.pi) and np.allclose(ends[1], math.pi)


def repeats(terms: LogTerms, value: Value) -> Bool[Array, " m"]:
    """Return in which components a log density is the same a turn away, but not within it."""
    shifts = _TURN * jnp.array([1, -1, 0.5, 0.25])[:, None, None]
    start = terms(value)
    # Independent components can all move at once.
    directions = jnp.ones((1, value.size)) if start.size == value.size else jnp.eye(value.size)
    moved = jax.vmap(jax.vmap(terms))(value + shifts * directions)
    whole, part = jnp.split(jnp.abs(moved - start).reshape(len(shifts), -1), 2)
    return whole.max(axis=0) < 1e-3 * part.max(axis=0)


def unwrapped(draws: Float[Array, "count m"], circular: Flags) -> Float[Array, "count m"]:
    """Return the draws with each angle turned to within π of the circular mean."""
    centre = jnp.arctan2(jnp.sin(draws).sum(axis=0), jnp.cos(draws).sum(axis=0))
    turns = jnp.rint(jax.lax.stop_gradient(draws - centre) / _TURN)
    return draws - jnp.where(circular, _TURN * turns, 0)


def variances(terms: LogTerms, mean: Value, nodes: int, circular: Flags) -> Value:
    """Return each independent angle's variance, by the trapezoidal rule in logit(offset / π).

    The nodes crowd towards the mean, so that they resolve a peak there of any width. A component
    that is no angle stays at its mean, so that it spoils no gradient.
    """
    shares = 1 / (1 + np.exp(-np.linspace(-18, 8, nodes // 2)))
    offsets = working(math.pi * np.concatenate([shares, -shares]))[:, None]
    widths = working(np.tile(np.log(shares * (1 - shares)), 2))[:, None]
    angles = mean + offsets
    angles = jnp.where(circular, angles - _TURN * jnp.rint(angles / _TURN), mean)
    weights = jax.nn.softmax(jax.vmap(terms)(angles) + widths, axis=0)
    return jnp.sum(weights * offsets**2, axis=0)

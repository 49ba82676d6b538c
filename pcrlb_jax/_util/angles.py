"""Vectors of which some components are angles, and so the same a whole turn away."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

Angles = tuple[int, ...]  # their indices
TURN = 2 * math.pi

_SLACK = 0.5  # radians, by which noise and motion may blur a jump or its ends


def turns(offset: Any, angles: Angles) -> Any:
    """Return the whole turns in a difference of two vectors."""
    xp = np if isinstance(offset, np.ndarray) else jnp
    whole = TURN * xp.rint(offset * (1 / TURN))
    return xp.where(xp.array([index in angles for index in range(offset.shape[-1])]), whole, 0)


def wrapped(value: Any, angles: Angles) -> Any:
    """Return a vector with its angles between -π and π."""
    return value - turns(value, angles) if angles else value


def turned(value: Any, centre: Any, angles: Angles) -> Any:
    """Return a vector with its angles turned to within π of those of `centre`."""
    return value - turns(value - centre, angles) if angles else value


def jumps_by_a_turn(paths: Float[np.ndarray, "M rows n"]) -> Bool[np.ndarray, "M rows-1 n"]:
    """Return where a component jumps by 2π that stays within one turn, and is otherwise smooth."""
    sizes = np.abs(np.diff(paths, axis=1))
    jumps = np.abs(sizes - TURN) < _SLACK
    outside = (paths < -math.pi - _SLACK) | (paths > TURN + _SLACK)
    rough = ~jumps & (sizes > math.pi / 2)
    return jumps & ~outside.any(axis=(0, 1)) & ~rough.any(axis=(0, 1))

"""What the ready-made models share, such as motion in a plane with the state `[x, vx, y, vy]`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._util import InputError
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.statespace.kernels import Step

NAMES = ("x", "vx", "y", "vy")
UNITS = {"x": "m", "vx": "m/s", "y": "m", "vy": "m/s", "time": "s"}


def white_acceleration(dt: Float[Array, ""]) -> Float[Array, "4 4"]:
    """Return the covariance that white acceleration of unit intensity builds up over `dt`."""
    return jnp.kron(jnp.eye(2), jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))


def coast(state: Float[Array, "4"], step: Step) -> Float[Array, "4"]:
    """Return the state (x, vx, y, vy) after a step at constant velocity."""
    x, vx, y, vy = state
    return jnp.array([x + step.dt * vx, vx, y + step.dt * vy, vy])


def coasting_noise(step: Step) -> Float[Array, "4 4"]:
    """Return the Q of white acceleration with the intensity `params["q"]`."""
    return step.params["q"] * white_acceleration(step.dt)


def shape_of(value: Any) -> tuple[int, ...]:
    """Return a value's shape, even that of a list which holds traced numbers."""
    return np.shape(jax.tree.map(lambda leaf: np.empty(np.shape(leaf)), value))


def sensor_positions(step: Step, count: int | None = None) -> Float[Array, "K 2"]:
    """Return where so many sensors stand, from this step's row of `inputs`."""
    u = step.u
    if u is None or u.shape[1:] not in ((), (2,)) or u.size % 2 or count not in (None, u.size // 2):
        found = "is missing" if u is None else f"has rows of shape {u.shape}"
        whose = "anchors'" if count is None else f"{count} sensors'"
        raise InputError(f"inputs {found}. Give the {whose} (x, y) for each step.")
    return u.reshape(-1, 2)


def input_row(step: Step, usual: Any, meaning: str) -> Float[Array, " k"]:
    """Return this step's row of `inputs`, which has as many entries as the `usual` one, or that."""
    usual = jnp.atleast_1d(jnp.asarray(usual, float))
    if step.u is not None and step.u.size != usual.size:
        raise InputError(f"inputs has rows of shape {step.u.shape}. Give {meaning} for each step.")
    return usual if step.u is None else step.u.ravel().astype(float)


def gaussian_prior(mean: Any, variance: Any, names: Sequence[str]) -> Gaussian:
    """Return the Gaussian prior of these components, or refuse its mean."""
    if (shape := shape_of(mean)) != (len(names),):
        raise InputError(f"prior_mean has shape {shape}. Give [{', '.join(names)}].")
    return Gaussian(mean, variance)

"""What `with_detection` adds to a model: its sensors, their chances, and their clutter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.statespace.kernels import State, Step

NEVER = 1e-12  # a smaller chance counts as none, or the derivative of its inverse would overflow
Masks = Bool[np.ndarray, "S m"]  # each sensor's components


class Clutter(eqx.Module):
    """False measurements: a Poisson number in each scan, spread evenly."""

    density: Any  # one for each sensor, or a function of the step
    region: Any  # None; the lowest and highest measurement, (2, m); or a function of the step
    candidates: int | None = eqx.field(static=True)  # rows in a simulated scan

    def densities(self, step: Step, sensors: int) -> Float[Array, " S"]:
        """Return the false measurements in a unit volume, for each sensor; NaN if negative."""
        found = self.density(step) if callable(self.density) else self.density
        found = _for_each_sensor("clutter", found, sensors)
        return jnp.where(found >= 0, found, jnp.nan)

    def corners(self, step: Step, m: int) -> Float[Array, "2 m"]:
        """Return the lowest and the highest measurement of the region."""
        found = self.region(step) if callable(self.region) else self.region
        corners = jnp.asarray(found, arrays.float_type())
        if corners.shape not in ((2, m), (2,) if m == 1 else None):
            raise InputError(
                f"region has shape {corners.shape}. Give shape {(2, m)}: the lowest measurement, "
                "and the highest."
            )
        return corners.reshape(2, m)

    def expected(self, step: Step, masks: Masks) -> Float[Array, " S"]:
        """Return how many false measurements each sensor makes in its region."""
        low, high = self.corners(step, masks.shape[1])
        sides = jnp.where(high > low, high - low, jnp.nan)
        return self.densities(step, len(masks)) * jnp.where(masks, sides, 1).prod(axis=1)


def _for_each_sensor(name: str, value: Any, sensors: int) -> Float[Array, " S"]:
    array = jnp.asarray(value, arrays.float_type())
    if array.shape not in ((), (1,), (sensors,)):
        raise InputError(
            f"{name} has shape {array.shape}, but sensors lists {sensors}. Give one number, or one "
            "for each sensor, and say in sensors which components each one measures."
        )
    return jnp.broadcast_to(array, (sensors,))


class Detector(eqx.Module):
    """S sensors, each of which detects all of its components or none."""

    probability: Any  # one for each sensor, or a function of the state and the step
    sensors: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)  # None: one, with all
    clutter: Clutter | None = None

    @property
    def count(self) -> int:
        return len(self.sensors) if self.sensors else 1

    def masks(self, m: int) -> Masks:
        """Return which of the m components each sensor has, unless they do not fit."""
        sensors = self.sensors or (tuple(range(m)),)
        if sorted(index for sensor in sensors for index in sensor) != list(range(m)):
            raise InputError(
                f"sensors is {list(map(list, sensors))}, but the measurement has shape {(m,)}. "
                f"Give each index from 0 to {m - 1} to exactly one sensor."
            )
        return np.array([np.isin(range(m), sensor) for sensor in sensors])

    def chances(self, x: State, step: Step) -> Float[Array, " S"]:
        """Return each sensor's probability of detection, or NaN for what is no probability."""
        found = self.probability(x, step) if callable(self.probability) else self.probability
        found = _for_each_sensor("probability", found, self.count)
        fixed = jax.lax.stop_gradient(found)
        found = jnp.where((fixed > 0) & (fixed < NEVER), 0, found)
        return jnp.where((fixed >= 0) & (fixed <= 1), found, jnp.nan)

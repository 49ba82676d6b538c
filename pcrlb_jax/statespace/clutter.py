"""False measurements: a Poisson number in each scan, spread evenly. docs/method.md derives this."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from pcrlb_jax._backend import log_of
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.statespace.kernels import Step

Masks = Bool[np.ndarray, "S m"]  # each sensor's components

_NODES = np.arange(-28, 32.1, 0.5)  # of log v; the trapezoid rule's error is then about 1e-8


class Clutter(eqx.Module):
    density: Any  # one for each sensor, or a function of the step
    region: Any  # None; the lowest and highest measurement, (2, m); or a function of the step
    candidates: int | None = eqx.field(static=True)  # rows in a simulated scan

    def densities(self, step: Step, sensors: int) -> Float[Array, " S"]:
        found = self.density(step) if callable(self.density) else self.density
        found = for_each_sensor("clutter", found, sensors)
        return jnp.where(found >= 0, found, jnp.nan)

    def corners(self, step: Step, m: int) -> Float[Array, "2 m"]:
        found = self.region(step) if callable(self.region) else self.region
        corners = jnp.asarray(found, arrays.float_type())
        if corners.shape not in ((2, m), (2,) if m == 1 else None):
            raise InputError(
                f"region has shape {corners.shape}. Give shape {(2, m)}: the lowest measurement, "
                "and the highest."
            )
        return corners.reshape(2, m)

    def expected(self, step: Step, masks: Masks) -> Float[Array, " S"]:
        """How many false measurements each sensor makes in its region."""
        low, high = self.corners(step, masks.shape[1])
        sides = jnp.where(high > low, high - low, jnp.nan)
        return self.densities(step, len(masks)) * jnp.where(masks, sides, 1).prod(axis=1)


def for_each_sensor(name: str, value: Any, sensors: int) -> Float[Array, " S"]:
    array = jnp.asarray(value, arrays.float_type())
    if array.shape not in ((), (1,), (sensors,)):
        raise InputError(
            f"{name} has shape {array.shape}, but sensors lists {sensors}. Give one number, or one "
            "for each sensor, and say in sensors which components each one measures."
        )
    return jnp.broadcast_to(array, (sensors,))


class Returns(NamedTuple):
    """One scan's candidates."""

    values: Float[Array, "K m"]
    present: Bool[Array, "S K"]
    density: Float[Array, " S"]
    log_crowding: Float[Array, " S"]  # of c, the clutter expected within the noise's own volume

    @property
    def crowding(self) -> Float[Array, " S"]:
        return jnp.where(self.density == 0, 0, jnp.exp(self.log_crowding))


def log_ratio(
    squared_misses: Float[Array, " K"], chance: Float[Array, ""], returns: Returns, sensor: int
) -> Float[Array, ""]:
    """Of one sensor's scan: its likelihood, over that of clutter alone.

    Without clutter that would be infinite, so a constant factor is left out.
    """
    present, cluttered = returns.present[sensor], returns.density[sensor] != 0
    scale = jnp.where(cluttered, returns.log_crowding[sensor], 0)
    logs = jnp.append(-squared_misses / 2 - scale, 0)
    weights = jnp.append(chance * present, (1 - chance) * (cluttered | ~present.any()))
    top = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max())
    total = jnp.sum(weights * jnp.exp(jnp.where(weights > 0, logs - top, 0)))
    return top + log_of(total)


def reduction(
    chance: Float[Array, " N"], crowding: Float[Array, ""], size: int
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """The factors of Hᵀ R⁻¹ H and of ∇Pd ∇Pdᵀ in the information of one sensor's scan.

    The second is zero where the chance is 0 or 1, since its slope must be.
    """
    # Copies, since JAX remembers the precision in which it first saw an array.
    v, weights, A, B, B0, D = (jnp.asarray(x.copy()) for x in _integrals(size))
    certain, divisor = (chance == 0) | (chance == 1), jnp.where(chance == 0, 1, chance)
    odds = (1 - divisor) / divisor
    kept = jnp.exp(-crowding * (odds[:, None] * v + A))
    beyond = kept[:, -1] / jnp.where(certain, 1, odds)
    pattern = (kept @ (weights * (B0 + crowding * (1 - D) ** 2)) + beyond) / divisor
    return chance * (kept @ (weights * B)), jnp.where(certain, 0, pattern)


@functools.cache
def _integrals(size: int) -> tuple[np.ndarray, ...]:
    """Constants of a measurement's dimension: integrals over its whitened radius, at each v."""
    v, radius = np.exp(_NODES), np.linspace(0, 14, 8001)
    s, step = radius**2 / 2, radius[1]
    volume = radius ** (size - 1) * step / (2 ** (size / 2 - 1) * math.gamma(size / 2))
    volume[0] /= 2
    height = np.exp(-s)
    loss = np.expm1(-v[:, None] * height)
    B, B0, D = (
        (1 + loss) @ (volume * factor) for factor in (height**2 * 2 * s / size, height**2, height)
    )
    weights = v * (_NODES[1] - _NODES[0])
    weights[-1] /= 2
    return v, weights, -loss @ volume, B / (weights @ B), B0 / (weights @ B0), D


def scatter(
    key: PRNGKeyArray,
    y: Float[Array, " m"],
    corners: Float[Array, "2 m"],
    expected: Float[Array, " S"],
    masks: Masks,
    rows: int,
) -> tuple[Float[Array, "K m"], Bool[Array, ""]]:
    """A scan that hides `y`, which is NaN if missed, among clutter; and whether it overflows."""
    keys, owner = jax.random.split(key, 3), masks.argmax(axis=0)
    counts = jax.random.poisson(keys[0], jax.lax.stop_gradient(expected))[owner] + ~jnp.isnan(y)
    place = jnp.floor(jax.random.uniform(keys[1], (len(masks),))[owner] * counts)
    false = corners[0] + jax.random.uniform(keys[2], (rows, len(y))) * (corners[1] - corners[0])
    order = jnp.arange(rows)[:, None]
    scan = jnp.where((order == place) & ~jnp.isnan(y), y, false)
    return jnp.where(order < counts, scan, jnp.nan), (counts > rows).any()

"""Sensors that detect the target only some of the time, perhaps among clutter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Factor, diagonal, factor, log_of
from pcrlb_jax._util import InputError
from pcrlb_jax.distributions import log_peak, marginal
from pcrlb_jax.statespace.clutter import Clutter, Masks, Returns, for_each_sensor, log_ratio
from pcrlb_jax.statespace.kernels import State, Step

NEVER = 1e-12  # a smaller chance counts as none, or the slope of its inverse would overflow


class SensorScan(NamedTuple):
    """What one step holds for the sensors, whatever the state."""

    detected: Bool[Array, " S"]  # some candidate, if there is clutter
    partial: Bool[Array, ""]  # a measurement lacks some of its sensor's components
    # Only an additive kernel has these.
    noises: Factor | None  # of each sensor's R, and then of the whole
    variances: Float[Array, " m"] | None
    returns: Returns | None


class Detector(eqx.Module):
    probability: Any  # one for each sensor, or a function of the state and the step
    sensors: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)  # None: one, with all
    clutter: Clutter | None = None

    @property
    def count(self) -> int:
        return len(self.sensors) if self.sensors else 1

    def masks(self, m: int) -> Masks:
        sensors = self.sensors or (tuple(range(m)),)
        if sorted(index for sensor in sensors for index in sensor) != list(range(m)):
            raise InputError(
                f"sensors is {list(map(list, sensors))}, but the measurement has shape {(m,)}. "
                f"Give each index from 0 to {m - 1} to exactly one sensor."
            )
        return np.array([np.isin(range(m), sensor) for sensor in sensors])

    def chances(self, x: State, step: Step) -> Float[Array, " S"]:
        """NaN for what is no probability."""
        found = self.probability(x, step) if callable(self.probability) else self.probability
        found = for_each_sensor("probability", found, self.count)
        fixed = jax.lax.stop_gradient(found)
        found = jnp.where((fixed > 0) & (fixed < NEVER), 0, found)
        return jnp.where((fixed >= 0) & (fixed <= 1), found, jnp.nan)

    def scan(
        self, step: Step, y: Float[Array, "*K m"], R: Float[Array, "m m"] | None
    ) -> SensorScan:
        y = jnp.atleast_2d(y)
        masks = self.masks(y.shape[1])
        given = jnp.sum(~jnp.isnan(y) & masks[:, None], axis=2)
        present, partial = given > 0, jnp.any(given % masks.sum(axis=1)[:, None] != 0)
        if R is None:
            return SensorScan(present.any(axis=1), partial, None, None, None)
        looks = jnp.vstack([masks, np.ones_like(masks[0])])
        noises, returns = jax.vmap(lambda look: factor(marginal(R, look)))(looks), None
        if self.clutter is not None:
            density = self.clutter.densities(step, self.count)
            peaks = jax.vmap(log_peak)(noises, looks)[:-1]
            crowding = jnp.log(jnp.where(density == 0, 1, density)) - peaks
            returns = Returns(jnp.where(jnp.isnan(y), 0, y), present, density, crowding)
        return SensorScan(present.any(axis=1), partial, noises, diagonal(R), returns)


def log_chance(chances: Float[Array, " S"], scan: SensorScan) -> Float[Array, ""]:
    """Of the sensors' detections and misses, where there is no clutter."""
    return log_of(jnp.where(scan.detected, chances, 1 - chances)).sum()


def log_association(
    chances: Float[Array, " S"],
    mean: Float[Array, " m"],
    scan: SensorScan,
    masks: Masks,
    wrap: Callable,
) -> Float[Array, ""]:
    """Of all the candidates, any one of which may be the target's, over that of clutter alone."""
    assert scan.returns is not None and scan.noises is not None
    misses, total = wrap(scan.returns.values - mean), jnp.zeros(())
    for sensor, mask in enumerate(masks):
        whiten, own = scan.noises.whiten[sensor], np.flatnonzero(mask)
        # By columns: a product of matrices for each particle is far slower.
        squares = sum(sum(whiten[i, j] * misses[:, j] for j in own) ** 2 for i in own)
        total += log_ratio(jnp.asarray(squares), chances[sensor], scan.returns, sensor)
    return total

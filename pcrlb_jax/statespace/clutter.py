"""The measurement among false ones: a Poisson number in each scan, spread evenly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import RandomStream, WeightedSample, log_of
from pcrlb_jax._util import row_of
from pcrlb_jax._util.angles import turned
from pcrlb_jax.distributions import Mask, Value, log_peak, masked
from pcrlb_jax.statespace.detection import MissedDetections
from pcrlb_jax.statespace.kernels import Additive, State, Step
from pcrlb_jax.statespace.measurement import Report
from pcrlb_jax.statespace.traced import TracedModel


class Cluttered(MissedDetections):
    """Any one of a scan's K candidates may be the target's. The field `y` is not used."""

    candidates: Float[Array, "K m"]
    present: Bool[Array, "S K"]
    density: Float[Array, " S"]
    log_crowding: Float[Array, " S"]  # of c, the clutter expected within the noise's own volume

    @classmethod
    def at(
        cls, model: TracedModel, step: Step, y: Float[Array, "*K m"], scheduled: Mask = None
    ) -> "Cluttered":
        y = jnp.atleast_2d(y)
        scan = MissedDetections.at(model, step, y, scheduled)
        assert model.clutter is not None and scan.noises is not None
        density = model.clutter.densities(model.with_params(step), len(scan.masks))
        density = masked(density, scan.looks)
        peaks = jax.vmap(log_peak)(row_of(scan.noises, np.s_[:-1]), jnp.asarray(scan.masks))
        crowding = jnp.log(jnp.where(density == 0, 1, density)) - peaks
        present = jnp.any(~jnp.isnan(y) & scan.masks[:, None], axis=2)
        own: Any = {"present": present, "density": density, "log_crowding": crowding}
        return cls(**vars(scan), **own, candidates=jnp.where(jnp.isnan(y), 0, y))

    @property
    def given(self) -> Float[Array, "K m"]:
        return jnp.where(self.present[self.masks.argmax(axis=0)].T, self.candidates, jnp.nan)

    @property
    def crowding(self) -> Float[Array, " S"]:
        return jnp.where(self.density == 0, 0, jnp.exp(self.log_crowding))

    def given_detections(self, predicted: WeightedSample) -> WeightedSample:
        return predicted

    def log_likelihood(self, x: State) -> Float[Array, ""]:
        """Return that of all the candidates, over that of clutter alone."""
        assert isinstance(self.model.measurement, Additive) and self.noises is not None
        mean = self.model.measurement.mean(x, self.model.with_params(self.step))
        misses, total = self.model.wrap(self.candidates - mean), jnp.zeros(())
        for sensor, (mask, chance) in enumerate(zip(self.masks, self.chances(x), strict=True)):
            whiten, own = self.noises.whiten[sensor], np.flatnonzero(mask)
            # By columns: a product of matrices for each particle is far slower.
            squares = sum(sum(whiten[i, j] * misses[:, j] for j in own) ** 2 for i in own)
            total += self._log_ratio(jnp.asarray(squares), chance, sensor)
        return total

    def _log_ratio(self, squared_misses: Array, chance: Array, sensor: int) -> Float[Array, ""]:
        """Without clutter one sensor's ratio would be infinite, so a constant is then left out."""
        present, cluttered = self.present[sensor], self.density[sensor] != 0
        scale = jnp.where(cluttered, self.log_crowding[sensor], 0)
        logs = jnp.append(-squared_misses / 2 - scale, 0)
        weights = jnp.append(chance * present, (1 - chance) * (cluttered | ~present.any()))
        top = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max())
        return top + log_of(jnp.sum(weights * jnp.exp(jnp.where(weights > 0, logs - top, 0))))

    def report(self, x: State, y: Value, stream: RandomStream, rows: int) -> Report:
        clutter, step = self.model.clutter, self.model.with_params(self.step)
        assert clutter is not None
        y, ingredients, _ = super().report(x, y, stream, rows)
        low, high = clutter.corners(step, len(y))
        expected = masked(clutter.expected(step, self.masks), self.looks)
        keys, owner = jax.random.split(self._keys(stream)[1], 3), self.masks.argmax(axis=0)
        counts = jax.random.poisson(keys[0], jax.lax.stop_gradient(expected))[owner] + ~jnp.isnan(y)
        place = jnp.floor(jax.random.uniform(keys[1], (len(self.masks),))[owner] * counts)
        false = low + jax.random.uniform(keys[2], (rows, len(y))) * (high - low)
        order = jnp.arange(rows)[:, None]
        scan = jnp.where((order == place) & ~jnp.isnan(y), y, false)
        scan = self.model.wrap(jnp.where(order < counts, scan, jnp.nan))
        within = turned(y, (low + high) / 2, self.model.angles)
        outside = ((within < low) | (within > high)) & (expected @ self.masks > 0)
        faults = {"too_many_candidates": (counts > rows).any(), "outside_region": outside.any()}
        return Report(scan, (ingredients, expected), faults)

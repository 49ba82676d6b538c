"""The measurement of sensors that detect the target only some of the time."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import (
    Factor,
    RandomStream,
    WeightedSample,
    diagonal,
    factor,
    log_of,
    map_particles,
    softmax_or,
)
from pcrlb_jax._util import row_of
from pcrlb_jax.distributions import Mask, Value, key_of, marginal, masked
from pcrlb_jax.statespace.kernels import Additive, Purpose, State, Step
from pcrlb_jax.statespace.measurement import Measurement, Report
from pcrlb_jax.statespace.sensors import Masks
from pcrlb_jax.statespace.traced import TracedModel


class MissedDetections(Measurement):
    """NaN in `y` means a miss, which tells of the state if its chance depends on that."""

    detected: Bool[Array, " S"]  # among clutter, whether the sensor has any candidate
    partial: Bool[Array, ""]  # a measurement lacks some of its sensor's components
    looks: Bool[Array, " S"] | None  # None if all sensors do
    # Only additive noise has these.
    noises: Factor | None  # of each sensor's R, and then of the whole
    all_variances: Value | None

    @classmethod
    def at(
        cls, model: TracedModel, step: Step, y: Float[Array, "*K m"], scheduled: Mask = None
    ) -> "MissedDetections":
        assert model.detector is not None
        masks, noises, variances = model.detector.masks(model.m), None, None
        counts = jnp.sum(~jnp.isnan(jnp.atleast_2d(y)) & masks[:, None], axis=2)
        partial = jnp.any(counts % masks.sum(axis=1)[:, None] != 0)
        looks = None if scheduled is None else jnp.any(masks & scheduled, axis=1)
        if scheduled is not None and looks is not None:
            partial |= jnp.any((looks @ masks) != scheduled)
        if isinstance(model.measurement, Additive):
            R = model.measurement.matrix(model.with_params(step), model.m)
            parts = jnp.vstack([masks, masks.any(axis=0)])
            noises, variances = jax.vmap(lambda part: factor(marginal(R, part)))(parts), diagonal(R)
        plain = Measurement.at(model, step, y if y.ndim == 1 else jnp.full(model.m, jnp.nan))
        scan: Any = {"detected": counts.any(axis=1), "partial": partial, "noises": noises}
        return MissedDetections(**vars(plain), **scan, looks=looks, all_variances=variances)

    @property
    def masks(self) -> Masks:
        assert self.model.detector is not None
        return self.model.detector.masks(self.model.m)

    @property
    def scheduled(self) -> Mask:
        return None if self.looks is None else self.looks @ self.masks

    @property
    def may_rule_out(self) -> bool:
        return True

    def chances(self, x: State) -> Float[Array, " S"]:
        """Return each sensor's probability of detection, which is 0 unless it looks."""
        return masked(self.model.chances(x, self.step), self.looks)

    def log_chance(self, x: State) -> Float[Array, ""]:
        """Return the log probability of the detections and the misses."""
        chances = self.chances(x)
        return log_of(jnp.where(self.detected, chances, 1 - chances)).sum()

    def log_likelihood(self, x: State) -> Float[Array, ""]:
        return super().log_likelihood(x) + self.log_chance(x)

    def detecting(self, sensor: Int[Array, ""] | int = -1) -> Measurement:
        parts = jnp.vstack([self.masks, self.masks.any(axis=0)])
        measured, noise = row_of((parts, self.noises), sensor)
        return Measurement(self.model, self.step, self.y, measured, noise, self.all_variances)

    def given_detections(self, predicted: WeightedSample) -> WeightedSample:
        if not self.model.findings.detection_varies:
            return predicted
        logs = map_particles(self.log_chance, predicted.states).to_array()
        weights = softmax_or(logs + log_of(predicted.weights), predicted.weights)
        return predicted._replace(weights=weights)

    def report(self, x: State, y: Value, stream: RandomStream, rows: int) -> Report:
        chances = self.chances(x)
        seen = jax.random.uniform(self._keys(stream)[0], chances.shape, jnp.float32) < chances
        reported = jnp.where(seen[self.masks.argmax(axis=0)], y, jnp.nan)
        return Report(reported, (masked(y, self.scheduled), chances), {})

    def _keys(self, stream: RandomStream) -> PRNGKeyArray:
        return jax.random.split(key_of(stream.branch(Purpose.DETECTIONS).keys().at(0)))

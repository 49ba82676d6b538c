"""Where each measurement falls among draws from its one-step prediction.

If the model and the filter are right, its rank is uniform and independent of earlier ones, whatever
the distribution. A rank's normal quantile is its score.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import (
    RandomStream,
    WeightedSample,
    backend,
    expect,
    map_particles,
    uniform_draws,
)
from pcrlb_jax._util import arrays, rounding
from pcrlb_jax.distributions import Value
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.inference.resampling import resampled_indices
from pcrlb_jax.information.statistic import Statistic
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import PARTICLES, Record, RunContext

_DRAWS = 128
_GAUSSIAN_WIDTH = 0.858  # `root_width` to the fourth, in standard deviations
_COARSE = 0.5  # the spacing of floats at a measurement, as a share of its prediction's width


class Rank(NamedTuple):
    """Where one measurement falls among draws from its prediction."""

    below: Value  # the share of draws
    equal: Value
    miss: Value  # the measurement, less the prediction's centre
    root_width: Value  # the mean fourth root of two draws' distance, whatever the tails


class Scores(NamedTuple):
    """Of one record; or summed over records. Each is zero where nothing was judged."""

    judged: Float[Array, "*T m"]  # how many
    score: Float[Array, "*T m"]
    square: Float[Array, "*T m"]
    lagged: Float[Array, "*T m"]  # the score times this component's previous one
    miss: Float[Array, "*T m"]
    width: Float[Array, "*T m"]
    distance: Float[Array, "*T m"]  # log(1 + (miss / width)²), which no outlier dominates
    overturned: Float[Array, "*T m"]  # an angle lies beyond a whole turn


class ModelFit(Statistic):
    """The `Scores` of a particle filter's records, stacked."""

    weighted: bool = eqx.field(static=True)  # the predicted particles may have uneven weights

    def empty(self, run: RunContext) -> Any:
        return arrays.zeros(run.length, len(Scores._fields), run.model.m)

    def from_step(self, samples: StepSamples) -> Rank:
        model, measurement, seed = samples.model, samples.measurement, samples.stream.seed
        particles = samples.predicted.states.size
        ids = np.arange(min(particles, _DRAWS))
        chosen = ids * (particles // len(ids)) + ids * (particles % len(ids)) // len(ids)
        if self.weighted or model.findings.detection_varies:
            weights = measurement.given_detections(samples.predicted).weights
            chosen = resampled_indices("systematic", weights, seed)[chosen]
        states = samples.predicted.states.take(jnp.asarray(chosen))

        def predict(x: State, randomness: Array) -> list[Array]:
            law = measurement(x)
            return [law._draw(randomness), law._centre]

        fresh = RandomStream(seed, jnp.asarray(particles + ids))  # past the particles' own ids
        randomness = measurement.traits.randomness(fresh, model.m)
        draws, centres = map_particles(predict, states, randomness)
        # Angles have no order until the circle is cut. The cut must not depend on the measurement.
        origin = centres.at(0) if model.angles else 0

        def compare(draw: Array, centre: Array, other: Array) -> Rank:
            apart = jnp.abs(model.wrap(draw - other))
            y, draw, centre = (model.wrap(each - origin) for each in (measurement.y, draw, centre))
            below, equal = (draw < y).astype(y.dtype), (draw == y).astype(y.dtype)
            return Rank(below, equal, y - centre, jnp.sqrt(jnp.sqrt(apart)))

        # Neighbours are often siblings, so each draw is set beside a distant one.
        others = draws.take(jnp.asarray(np.roll(ids, len(ids) // 2)))
        evenly = jnp.full(len(ids), 1 / len(ids))
        return jax.lax.stop_gradient(expect(compare, evenly, draws, centres, others))

    def first_carry(self, run: RunContext) -> Any:
        """Each component's latest score."""
        return arrays.zeros(run.model.m)

    def from_record(self, rows: Rank, record: Record, prior: WeightedSample, terms: Any) -> Any:
        return self.from_segment(rows, record, prior, terms, None)[0]

    def from_segment(
        self, rows: Rank, record: Record, prior: WeightedSample, terms: Any, carry: Any
    ) -> tuple[Any, Any]:
        model = record.run.model
        rows, y = jax.lax.stop_gradient((rows, record.contexts.measurement.y))
        latest = self.first_carry(record.run) if carry is None else carry
        discrete, draws = model.findings.measurement.discrete, min(prior.states.size, _DRAWS)
        width = rows.root_width**4 / _GAUSSIAN_WIDTH + discrete
        # Spreading a rank over its cell, and over its ties, makes it exactly uniform.
        seed, cells = record.run.seeds(PARTICLES, record.id)[0], jnp.arange(width.size)
        cells += record.run.before * model.m
        jitter = uniform_draws(seed, cells.reshape(width.shape)).astype(width.dtype)
        share = (draws * rows.below + jitter * (draws * rows.equal + 1)) / (draws + 1)
        signed = jnp.clip(2 * share - 1, -0.999999, 0.999999).astype(jnp.float32)  # compiles faster
        [score] = backend().store([math.sqrt(2) * jax.lax.erf_inv(signed).astype(width.dtype)])

        judged = record.contexts.measurement.measured & jnp.isfinite(rows.miss + width)
        judged &= rounding(width.dtype) * jnp.abs(y) < _COARSE * width
        if not discrete:  # a record of zeros only marks what was measured
            judged &= jnp.any(y != 0, axis=0) if record.blank is None else ~record.blank
        previous = _latest(score, judged, latest)
        overturned = (jnp.abs(y) > 2.2 * math.pi) & np.isin(range(model.m), model.angles)
        powers = jnp.ones_like(score), score, score**2, score * previous[:-1]
        scores = Scores(*powers, rows.miss, width, jnp.log1p((rows.miss / width) ** 2), overturned)
        total = record.total(jnp.where(judged[:, None], jnp.stack(scores, axis=1), 0))
        return total, previous[-1]


def blank_components(y: Float[np.ndarray, "M T m"]) -> Bool[np.ndarray, "M T m"]:
    """Flag each record's components that hold nothing but zeros and gaps."""
    return np.broadcast_to(~((y > 0) | (y < 0)).any(axis=1, keepdims=True), y.shape)


def _latest(
    score: Float[Array, "T m"], judged: Bool[Array, "T m"], first: Value
) -> Float[Array, "T+1 m"]:
    """Each component's latest judged score before each step, and after the last; or `first`."""
    rows = jnp.where(judged, jnp.arange(1, len(score) + 1, dtype=jnp.int32)[:, None], 0)
    latest = jnp.pad(jax.lax.cummax(rows), ((1, 0), (0, 0)))
    return jnp.take_along_axis(arrays.prepended(first, score), latest, 0, mode="promise_in_bounds")

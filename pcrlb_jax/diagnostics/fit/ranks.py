"""Where each measurement falls among draws from its one-step prediction.

If the model and the filter are right, its rank is uniform and independent of earlier ones, whatever
the distribution. A rank's normal quantile is its score.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from pcrlb_jax._backend import lanes
from pcrlb_jax._util import rounding
from pcrlb_jax.inference.resampling import resample
from pcrlb_jax.inference.samples import FilterStepInfo, given_detections
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Measurement, Model, StepContext

_DRAWS = 128
_GAUSSIAN_WIDTH = 0.858  # `root_width` to the fourth, in standard deviations
_COARSE = 0.5  # the spacing of floats at a measurement, as a share of its prediction's width


def _draws_of(particles: int) -> int:
    return min(particles, _DRAWS)


class Rank(NamedTuple):
    below: Measurement  # the share of draws
    equal: Measurement
    miss: Measurement  # the measurement, less the prediction's centre
    root_width: Measurement  # the mean fourth root of two draws' distance, whatever the tails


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


def rank(model: Model, cloud: FilterStepInfo, context: StepContext, weighted: bool) -> Rank:
    """`weighted` says whether the predicted particles may have uneven weights."""
    particles, seed = len(cloud.resampled_indices), cloud.seed
    ids = np.arange(_draws_of(particles))
    chosen = ids * (particles // len(ids)) + ids * (particles % len(ids)) // len(ids)
    if weighted or model._features.detection_varies:
        weights = given_detections(model, context, cloud.prediction)
        chosen = resample("systematic", weights, seed)[chosen]
    states = lanes.take(cloud.prediction.states, jnp.asarray(chosen))

    def predict(x: State, randomness: Array) -> list[Array]:
        law = model._seen(x, context)
        return [law._draw(randomness), law._centre]

    # Ids past the particles' own give fresh draws.
    randomness = model._measurement.traits.randomness(
        seed, jnp.asarray(particles + ids), len(context.y)
    )
    draws, centres = lanes.each(predict, states, randomness)
    # Angles have no order until the circle is cut. The cut must not depend on the measurement.
    origin = centres.at(0) if model.angles else 0

    def compare(draw: Array, centre: Array, other: Array) -> list[Array]:
        apart = jnp.abs(model._wrap(draw - other))
        y, draw, centre = (model._wrap(value - origin) for value in (context.y, draw, centre))
        below, equal = (draw < y).astype(y.dtype), (draw == y).astype(y.dtype)
        return [below, equal, y - centre, jnp.sqrt(jnp.sqrt(apart))]

    # Neighbours are often siblings, so each draw is set beside a distant one.
    others = lanes.take(draws, jnp.asarray(np.roll(ids, len(ids) // 2)))
    evenly = jnp.full(len(ids), 1 / len(ids))
    return Rank(*lanes.averages(lanes.terms(compare, evenly, draws, centres, others), evenly))


def scores(
    model: Model, ranks: Rank, contexts: StepContext, particles: int, seed: UInt32[Array, "2"]
) -> Scores:
    """From a record's T rows of ranks."""
    draws = _draws_of(particles)
    width = ranks.root_width**4 / _GAUSSIAN_WIDTH + model._measurement.traits.discrete
    # Spreading a rank over its cell, and over its ties, makes it exactly uniform.
    jitter = lanes.uniform(seed, jnp.arange(width.size).reshape(width.shape)).astype(width.dtype)
    share = (draws * ranks.below + jitter * (draws * ranks.equal + 1)) / (draws + 1)
    signed = jnp.clip(2 * share - 1, -0.999999, 0.999999).astype(jnp.float32)  # quicker to compile
    score = math.sqrt(2) * jax.lax.erf_inv(signed).astype(width.dtype)
    judged = contexts.measured & jnp.isfinite(ranks.miss + width)
    judged &= rounding(width.dtype) * jnp.abs(contexts.y) < _COARSE * width
    if not model._measurement.traits.discrete:  # a record of zeros only marks what was measured
        judged &= jnp.any(contexts.y != 0, axis=0)
    lagged = score * _previous(score, judged)
    is_angle = jnp.array([index in model.angles for index in range(width.shape[1])])
    found = (score, score**2, lagged, ranks.miss, width, jnp.log1p((ranks.miss / width) ** 2))
    overturned = is_angle & (jnp.abs(contexts.y) > 2.2 * math.pi)
    return Scores(*(jnp.where(judged, x, 0.0) for x in (jnp.ones_like(score), *found, overturned)))


def _previous(score: Float[Array, "T m"], judged: Bool[Array, "T m"]) -> Float[Array, "T m"]:
    """Each component's latest judged score before each step, or zero if there is none."""
    latest = jax.lax.cummax(jnp.where(judged, jnp.arange(1, len(score) + 1)[:, None], 0))
    ahead = ((1, 0), (0, 0))
    return jnp.take_along_axis(jnp.pad(score, ahead), jnp.pad(latest[:-1], ahead), axis=0)

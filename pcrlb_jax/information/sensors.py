"""The information in one scan of sensors that may miss the target. docs/method.md derives it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Batch, Matrix, Seed, lanes
from pcrlb_jax._util import rounding
from pcrlb_jax.information import expectations
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.recursion.statistics import SensorInformation
from pcrlb_jax.statespace.clutter import reduction
from pcrlb_jax.statespace.detection import NEVER
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

_HALVINGS = 20
_JUMP = 0.02  # in a probability, over a millionth of the distance between two states
_DEPENDENCE = 1e-3  # in a log density


def expected_fisher_information(
    model: Model,
    context: StepContext,
    sample: WeightedSample,
    earlier: State,
    seed: Seed,
    ids: Array,
) -> tuple[Matrix, SensorInformation, bool, dict[str, Any]]:
    """I, and its parts; whether any state could change them; and the faults found.

    `earlier` is some state of the step before, so that even one path shows an edge that it crosses.
    """
    assert model._detector is not None and context.scan is not None
    weights, count, returns = sample.weights, model._detector.count, context.scan.returns
    chance = model._strictly(lambda x: model._chances(x, context.step))
    chances, slopes = lanes.each(lambda x: (chance(x), jax.jacfwd(chance)(x)), sample.states)
    each = _rows(chances).T  # one column serves all states, if they do not differ
    certain = (each == 0) | (each == 1)
    gains, surprise = each, jnp.where(certain, 0, 1 / jnp.where(certain, 1, each * (1 - each)))
    pattern, varies = _of_pattern(surprise, slopes, weights), [chances.differs]

    def of_sensor(sensor: Array, gain: Float[Array, " N"]) -> Matrix:
        total, own = gain[0], sample
        if chances.differs:
            total = gain @ weights
            shares = jnp.where(total < NEVER, 1, gain) / jnp.where(total < NEVER, 1, total)
            own = WeightedSample(sample.states, shares * weights)
        I, differs = expectations.expected_fisher_information(
            model, model._looking(context, sensor), own, seed, ids
        )
        varies.append(differs)
        return total * I

    overall = pattern
    if returns is not None:
        sizes = model._detector.masks(len(context.y)).sum(axis=1).tolist()
        # The last column is for an estimator who is told that the target was detected.
        and_certain = jnp.column_stack([each, jnp.ones(count)])
        found = map(reduction, and_certain, returns.crowding, sizes)
        kept, surprise = map(jnp.stack, zip(*found, strict=True))
        gains = jnp.vstack([each * kept[:, -1:], kept[:, :-1]])
        overall = _of_pattern(surprise[:, :-1], slopes, weights)
    parts = jax.vmap(of_sensor)(jnp.arange(len(gains)) % count, gains)
    means = each @ weights if chances.differs else each[:, 0]
    detections = SensorInformation(means, parts[:count], pattern)
    faults = {
        "dependent_sensors": count > 1 and _dependent(model, context, sample.states.at(0)),
        "detection_edge": chances.differs
        and _has_edge(model, context, sample.states, each, earlier),
    }
    return overall + parts[-count:].sum(axis=0), detections, any(varies), faults


def _rows(batch: Batch) -> Array:
    return lanes.join(batch) if batch.differs else batch.at(0)[None]


def _of_pattern(surprise: Float[Array, "S N"], slopes: Batch, weights: Array) -> Matrix:
    """What a detection or a miss tells in itself, since its chance depends on the state."""
    rows = _rows(slopes)
    if len(rows) == surprise.shape[1] == 1:
        weights = jnp.ones(1)
    rows = jnp.broadcast_to(rows, (len(weights), *rows.shape[1:]))
    return jnp.einsum("sp,psi,psj->ij", surprise * weights, rows, rows)


def _dependent(model: Model, context: StepContext, x: State) -> Bool[Array, ""]:
    """Whether the density of all sensors differs from the product of theirs, at a few draws."""
    assert model._detector is not None
    law = model._measurement(jax.lax.stop_gradient(x), model._with_params(context.step))
    masks = jnp.asarray(model._detector.masks(law._size))

    def excess(y: Array) -> Array:
        whole, each = law._log_density(y, None), jax.vmap(law._log_density, (None, 0))(y, masks)
        return jnp.abs(whole - each.sum()) - 64 * rounding(y.dtype) * jnp.abs(each).sum()

    return jnp.any(jax.vmap(excess)(law._fixed_draws(4)) > _DEPENDENCE)


def _has_edge(
    model: Model, context: StepContext, states: Batch, each: Float[Array, "S N"], earlier: State
) -> Bool[Array, ""]:
    """Close in on the steepest place between the likeliest detection and the least likely."""
    each = jnp.column_stack([each, model._chances(earlier, context.step)])

    def of_sensor(sensor: Array, chances: Float[Array, " N+1"]) -> Bool[Array, ""]:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            (low, high), heights = ends
            middle = (low + high) / 2
            height = jax.lax.stop_gradient(model._chances(middle, context.step)[sensor])
            moves = jnp.arange(2) == (height > heights.mean())
            return jnp.where(moves[:, None], middle, ends[0]), jnp.where(moves, height, heights)

        places = jnp.stack([chances.argmin(), chances.argmax()])
        found = lanes.join(lanes.take(states, places % states.size))
        found = jnp.where((places == states.size)[:, None], earlier, found)
        ends = jax.lax.stop_gradient((found, chances[places]))
        heights = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]
        return heights[1] - heights[0] > _JUMP

    return jax.vmap(of_sensor)(jnp.arange(len(each)), each).any()

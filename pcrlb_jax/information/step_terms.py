"""The terms of one step, from one cloud of particles or paths."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Matrix, lanes
from pcrlb_jax.inference.resampling import inherited, resample
from pcrlb_jax.inference.samples import (
    FRESH_MEASUREMENTS,
    FRESH_PARENTS,
    FRESH_STATES,
    FilterStepInfo,
    Options,
)
from pcrlb_jax.inference.smoother import over_pairs, smoothed
from pcrlb_jax.information import expectations, sensors
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.recursion.statistics import SensorInformation, TransitionInformation
from pcrlb_jax.statespace.kernels import State, Step
from pcrlb_jax.statespace.model import Model, StepContext

# The weight of all states in every mode. It decides only the terms of a mode that no state is in.
_TRACE = 1e-12

Members = Int[Array, " N"] | None  # each state's mode, if it is known


class Observed(NamedTuple):
    """If the model has modes, the first four have a row for each."""

    motion: TransitionInformation
    I: Matrix
    detections: SensorInformation | None
    shares: Float[Array, " K"] | None  # of the modes
    nonlinear: Any  # the terms may change with the state
    faults: dict[str, Any]

    @property
    def from_f(self) -> list[Array]:
        return [self.motion.centre, self.motion.C, *jax.tree.leaves(self.motion.noise)]


def of_cloud(
    model: Model, options: Options, cloud: FilterStepInfo, context: StepContext
) -> Observed:
    route = _at_the_record if options.at_record else _at_the_states
    return route(model, options.pairs, cloud, context)


def _at_the_states(
    model: Model, pairs: str, cloud: FilterStepInfo, context: StepContext
) -> Observed:
    """The paper's Algorithm 3, for any noise: what smoothed and predicted states would tell."""
    before, ids = parents_of(model, pairs, cloud, context), jnp.arange(len(cloud.resampled_indices))
    after = WeightedSample(cloud.prediction.states, cloud.prediction.weights)
    modes = cloud.modes, cloud.prediction.modes
    return conditional(model, context, before, cloud.typical, after, cloud.seed, ids, modes)


def parents_of(
    model: Model, pairs: str, cloud: FilterStepInfo, context: StepContext
) -> WeightedSample:
    """Of x_{k-1} given y_{1:k}."""
    parents, weights, _ = smoothed(model, context, cloud, pairs)
    if not model._transition.traits.sampled:
        return WeightedSample(parents, weights)
    # N draws count in full, however uneven the weights.
    chosen = resample("systematic", weights, lanes.branch(cloud.seed, FRESH_PARENTS))
    return WeightedSample(lanes.take(parents, chosen), inherited(weights, chosen))


def conditional(
    model: Model,
    context: StepContext,
    before: WeightedSample,
    typical: Array,
    after: WeightedSample,
    seed: Array,
    ids: Array,
    modes: tuple[Members, Members] = (None, None),
) -> Observed:
    """From the states alone. `modes` are those that lead from `before`, and to `after`."""
    if model._modes is None:
        return in_one_mode(model, context, before, typical, after, seed, ids)

    def in_mode(own: Model, context: StepContext) -> Observed:
        (old, share), (new, _) = map(partial(_among, own), (before, after), modes)
        found = in_one_mode(own, context, old, jnp.argmax(old.weights), new, seed, ids)
        return found._replace(shares=share)

    found = model._by_mode(in_mode, context)
    anywhere = jax.tree.map(jnp.any, (found.nonlinear, found.faults))
    return found._replace(nonlinear=anywhere[0], faults=anywhere[1])


def _among(
    model: Model, sample: WeightedSample, modes: Members
) -> tuple[WeightedSample, Float[Array, ""]]:
    """The states in the model's current mode, and their share."""
    assert model._modes is not None
    inside = 1 / model._modes.count if modes is None else (modes == model._modes.current) + _TRACE
    weights = sample.weights * inside
    return WeightedSample(sample.states, weights / weights.sum()), weights.sum()


def in_one_mode(
    model: Model,
    context: StepContext,
    before: WeightedSample,
    typical: Array,
    after: WeightedSample,
    seed: Array,
    ids: Array,
) -> Observed:
    seeds = (lanes.branch(seed, purpose) for purpose in (FRESH_STATES, FRESH_MEASUREMENTS))
    motion, bends = expectations.transition_information(
        model, context, before, typical, next(seeds), ids
    )
    if context.scan is None:
        I, varies = expectations.expected_fisher_information(
            model, context, after, next(seeds), ids
        )
        return Observed(motion, I, None, None, bends or varies, {})
    earlier = before.states.at(0)
    I, detections, varies, faults = sensors.expected_fisher_information(
        model, context, after, earlier, next(seeds), ids
    )
    return Observed(motion, I, detections, None, bends or varies, faults)


def _at_the_record(
    model: Model, pairs: str, cloud: FilterStepInfo, context: StepContext
) -> Observed:
    """The paper's Algorithm 2: derivatives at the smoothed pairs, and at the measurement made."""
    seed = lanes.branch(cloud.seed, FRESH_STATES)
    typical = cloud.pairs.origins.at(cloud.typical)
    centre, still = expectations.pathwise_slope(model, context, typical, seed)
    mean = partial(expectations.blocks_of_pairs, model, context, centre)
    blocks, few = over_pairs(model, context, cloud, pairs, mean)
    I = expectations.observed_information(
        model, context, WeightedSample(cloud.pairs.children, cloud.pairs.weights)
    )
    I = jnp.where(cloud.pairs.best == -jnp.inf, 0, I)  # reported as a lost track
    motion = expectations.from_blocks(model, blocks, centre, still)
    return Observed(motion, I, None, None, True, {"few_pairs": few})


def output_slope(model: Model, step: Step, sample: WeightedSample) -> Float[Array, "g n"] | None:
    """The mean Jacobian of the model's outputs."""
    if not model._outputs:
        return None

    def values(x: State) -> Array:
        return jnp.concatenate([jnp.ravel(value) for value in model._output_values(x, step)])

    slope = jax.jacfwd(model._strictly(values))
    return expectations.mean(lambda x: [slope(x)], sample.weights, sample.states)[0]


def output_slopes(
    model: Model, steps: Step, first: WeightedSample, later: Float[Array, "T g n"] | None
) -> Float[Array, "T+1 g n"] | None:
    """With the prior's row, from the `first` states."""
    if later is None:
        return None
    step = jax.tree.map(lambda rows: rows[0], steps)
    step = step._replace(k=step.k - 1, t=step.t - step.dt, dt=0 * step.dt)
    return jnp.concatenate([jnp.asarray(output_slope(model, step, first))[None], later])

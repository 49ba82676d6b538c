"""The bootstrap filter, which is the paper's Algorithm 1: predict, weigh, resample.

Each particle keeps its parent, so that the weighted pairs sample p(x_{k-1}, x_k | y_{1:k}). The
paper's Section IV-B reaches that density at a cost of N², as `pairs=` does here. Every other
particle filter is a subclass with an `update` of its own.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from pcrlb_jax._backend import Particles, RandomStream, Seed, WeightedSample, Weights
from pcrlb_jax.inference.filtering import Sampler, Start, StepSamples
from pcrlb_jax.inference.resampling import Resampler
from pcrlb_jax.inference.samples import FilterStepInfo, PredictiveSample, TwoSliceSample, reweight
from pcrlb_jax.inference.smoother import smoothed_sample
from pcrlb_jax.statespace.run_context import PARTICLES, Record
from pcrlb_jax.statespace.step_context import StepContext


class FilterState(NamedTuple):
    """All that a filter keeps between two steps."""

    states: Particles
    weights: Weights | None  # None if all are equal, and not differentiated
    extra: Any = None  # a subclass's own


class BootstrapFilter(Sampler):
    """The filter of Gordon, Salmond and Smith (1993)."""

    name: ClassVar[str] = "bootstrap"
    follows_modes: ClassVar[bool] = True
    keeps_transition: ClassVar[bool] = True  # its density between a parent and a child still holds

    particles: int = eqx.field(static=True)
    resampler: Resampler
    pairing: str = eqx.field(static=True, default="ancestor")

    @property
    def size(self) -> int:
        return self.particles

    @property
    def weighs_moves(self) -> bool:
        """Whether it reads the transition's density, and does not only draw from it."""
        return self.pairing != "ancestor"

    @property
    def has_loops(self) -> bool:
        """Whether a step loops: over pairs, or over moves, which are what rules out a gradient."""
        return self.pairing != "ancestor" or not self.differentiable

    def init(self, record: Record) -> Start:
        """Draw the particles from the prior."""
        seeds = record.run.seeds(PARTICLES, record.id)
        states = record.run.draw_prior(RandomStream.of(seeds[0], self.size))
        stream = RandomStream.of(seeds[1], self.size)
        weights = self.resampler.first_weights(stream, record.run.traced)
        return Start(WeightedSample.evenly(states), FilterState(states, weights), seeds[1:])

    def step(
        self, state: FilterState, context: StepContext, row: Seed
    ) -> tuple[FilterState, FilterStepInfo]:
        """Go from a sample of p(x_{k-1} | y_{1:k-1}) to one of p(x_k | y_{1:k})."""
        prediction = self.predict(state, context, RandomStream.of(row, self.size))
        return self.resample(prediction, self.update(prediction, context))

    def simplified(self, state: FilterState) -> FilterState:
        return state._replace(weights=self.resampler.carried(state.weights))

    def predict(
        self, state: FilterState, context: StepContext, stream: RandomStream
    ) -> PredictiveSample:
        """Move each particle through the transition."""
        states = context.transition.propagate(state.states, stream)
        weights = context.transition.corrected(state.weights, state.states, states)
        active = self.resampler.active(weights, stream)
        return PredictiveSample(state.states, states, weights, active, stream)

    def update(self, prediction: PredictiveSample, context: StepContext) -> TwoSliceSample:
        """Weigh each predicted particle, and with it its parent, by the likelihood."""
        parents, states, _, active, _ = prediction
        logs = context.measurement.log_likelihoods(states)
        return reweight(parents, states, logs, active, prediction.log_ratios, context.measurement)

    def resample(
        self, prediction: PredictiveSample, pairs: TwoSliceSample
    ) -> tuple[FilterState, FilterStepInfo]:
        """Draw the next step's parents by weight."""
        keeps_weights = prediction.unequal_weights is not None
        resample = self.resampler(pairs.weights, prediction.stream, keeps_weights)
        state = FilterState(pairs.children.take(resample.indices), resample.weights)
        return state, FilterStepInfo(prediction, pairs, resample, self.pairing)

    def samples(self, info: FilterStepInfo, context: StepContext) -> StepSamples:
        """Return the samples of a step. By default, the smoothed one is the weighted parents."""
        prediction, pairs = info.prediction, info.pairs
        return StepSamples(
            context,
            previous=WeightedSample(prediction.parents, prediction.weights),
            predicted=WeightedSample(prediction.states, prediction.weights),
            filtered=pairs.filtered,
            smoothed=smoothed_sample(info, context.transition)[0],
            parents=pairs.parents,
            typical=info.typical,
            stream=prediction.stream,
            info=info,
        )

"""The regularised filter, with progressive correction (Musso, Oudjane and Le Gland, 2001).

Resampled particles are parted by a Gaussian kernel, and shrunk so that the cloud keeps its mean
and covariance (Liu and West, 2001). The kernel narrows as N grows, and its bias with it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from pcrlb_jax._backend import (
    Particles,
    RandomStream,
    Scalar,
    Seed,
    WeightedSample,
    backend,
    factor,
    map_particles,
    move,
)
from pcrlb_jax._util.angles import Angles, wrapped
from pcrlb_jax.inference.bootstrap import BootstrapFilter, FilterState
from pcrlb_jax.inference.samples import (
    FilterStepInfo,
    Logs,
    PredictiveSample,
    TwoSliceSample,
    reweight,
)
from pcrlb_jax.statespace.kernels import Purpose, State
from pcrlb_jax.statespace.state_angles import circular_moments, unwrapped
from pcrlb_jax.statespace.step_context import StepContext

_FULL_WIDTH = 0.25  # the share of particles that must be lost for the whole bandwidth to apply
_IMPOVERISHED = 0.15  # a measurement that leaves a smaller share of the particles is tempered
_LEFT = 0.5  # the share that one tempering step leaves
_MOST_STEPS = 100
_SMALLEST_POWER = 60.0  # as minus its logarithm
_BISECTIONS = 10


class _Tempering(NamedTuple):
    both: Particles  # each parent, followed by its child
    log_likelihoods: Logs
    log_ratios: Logs  # -inf for a particle that is not active
    rest: Scalar  # the power of the likelihood that is yet to be applied
    log_evidence: Scalar
    steps: Int[Array, ""]
    unfinished: Any

    def logs(self, power: Scalar) -> Logs:
        return self.log_ratios + power * self.log_likelihoods

    def possible(self) -> Scalar:
        """Return the effective size of the particles that some power would keep."""
        logs = jnp.where(self.log_likelihoods > -jnp.inf, self.log_ratios, -jnp.inf)
        return backend().effective_size(logs)

    def checked(self) -> "_Tempering":
        too_strong = backend().effective_size(self.logs(self.rest)) < _LEFT * self.possible()
        return self._replace(unfinished=self.unfinished & (self.steps < _MOST_STEPS) & too_strong)

    def next_power(self) -> Scalar:
        """Return about the largest that leaves enough particles, by bisection of its logarithm."""
        least = _LEFT * self.possible()

        def halve(level: Array, weakening: Scalar) -> Scalar:
            trial = weakening - _SMALLEST_POWER * 0.5 ** (level + 1.0)
            left = backend().effective_size(self.logs(self.rest * jnp.exp(-trial)))
            return jnp.where(left < least, weakening, trial)

        start, unroll = jnp.full_like(self.rest, _SMALLEST_POWER), backend().side_by_side
        return self.rest * jnp.exp(-jax.lax.fori_loop(0, _BISECTIONS, halve, start, unroll=unroll))


class RegularisedFilter(BootstrapFilter):
    """A bootstrap filter that resists sample impoverishment."""

    name: ClassVar[str] = "regularised"
    differentiable: ClassVar[bool] = False
    keeps_transition: ClassVar[bool] = False

    def step(
        self, state: FilterState, context: StepContext, row: Seed
    ) -> tuple[FilterState, FilterStepInfo]:
        """Part the resampled copies, as widely as resampling has cost variety."""
        state, info = super().step(state, context, row)
        count = self.resampler.count(self.size)
        lost = jnp.where(info.resample.due, 1 - 1 / (count * info.pairs.concentration), 0)
        width = self._bandwidth(context) * jnp.sqrt(jnp.clip(lost / _FULL_WIDTH, 0, 1))
        fit = context.measurement.log_likelihood
        stream = info.prediction.stream.branch(Purpose.JITTER)
        states = _jitter(
            state.states, info.pairs.filtered, width, fit, stream, context.model.state_angles
        )
        return state._replace(states=states), info

    def update(self, prediction: PredictiveSample, context: StepContext) -> TwoSliceSample:
        """Temper a measurement that is so sharp that it would leave few particles."""
        (parents, states, _, active, _), ratios = prediction, prediction.log_ratios
        logs, one = context.measurement.log_likelihoods(states), jnp.ones(())
        pairs = reweight(parents, states, logs, active, ratios, context.measurement)
        ratios = jnp.where(active, 0.0 if ratios is None else ratios, -jnp.inf)
        start = _Tempering(states, logs, ratios, one, 0 * one, jnp.array(0), None)
        # Records side by side all take the branch, so one that has no need must prolong no loop.
        needed = 1 / pairs.concentration < _IMPOVERISHED * start.possible()
        tempered = partial(self._tempered, prediction, context, start._replace(unfinished=needed))
        return backend().cond(needed, tempered, lambda: pairs)

    def _tempered(
        self, prediction: PredictiveSample, context: StepContext, start: _Tempering
    ) -> TwoSliceSample:
        n, width, (parents, states, *_) = context.model.n, self._bandwidth(context), prediction
        angles = context.model.state_angles
        of_both = (*angles, *(n + index for index in angles))

        def fit(pair: Array) -> Scalar:
            return context.measurement.log_likelihood(pair[n:])

        def advance(now: _Tempering) -> _Tempering:
            logs = now.logs(power := now.next_power())
            weights, log_mean, _ = backend().normalised(logs, backend().largest(logs))
            stream = prediction.stream.branch(Purpose.SELECTION).turn(now.steps)
            copies = now.both.take(self.resampler.draw(weights, stream))
            both = _jitter(copies, WeightedSample(now.both, weights), width, fit, stream, of_both)
            equal = jnp.where(self.resampler.places(prediction.stream), 0.0, -jnp.inf)
            progress = now.rest - power, now.log_evidence + log_mean, now.steps + 1, now.unfinished
            return _Tempering(both, map_particles(fit, both).to_array(), equal, *progress).checked()

        both = move(lambda x, parent: jnp.concatenate([parent, x]), states, parents)
        start = start._replace(both=both).checked()
        end = jax.lax.while_loop(lambda now: now.unfinished, advance, start)
        ends = move(lambda pair: pair[:n], end.both), move(lambda pair: pair[n:], end.both)
        logs, active = end.rest * end.log_likelihoods, end.log_ratios > -jnp.inf
        pairs = reweight(*ends, logs, active, end.log_ratios, context.measurement)
        # Tempering can walk the cloud to any outlier, so the distance counts against the fit.
        mean, covariance = circular_moments(WeightedSample(states, prediction.weights), angles)
        walked = wrapped(unwrapped(pairs.filtered, angles).mean() - mean, angles)
        walked = factor(covariance).whiten @ walked
        best = backend().largest(end.log_likelihoods) - walked @ walked / 2
        return pairs._replace(log_evidence=end.log_evidence + pairs.log_evidence, best=best)

    def _bandwidth(self, context: StepContext) -> Scalar:
        """Silverman's, which is the best for a Gaussian cloud, in its standard deviations."""
        n = context.model.n
        return jnp.asarray(4 / ((n + 2) * self.resampler.count(self.size))) ** (1 / (n + 4))


def _jitter(
    copies: Particles,
    source: WeightedSample,
    width: Scalar,
    fit: Callable,
    stream: RandomStream,
    angles: Angles,
) -> Particles:
    """`copies` were drawn from `source`. None moves to where its log-likelihood `fit` is -inf."""
    mean, covariance = circular_moments(source, angles)
    parts = factor(covariance)
    # A direction that gets no noise is not shrunk either.
    shrink, spread = (1 - jnp.sqrt(1 - width**2)) * parts.root @ parts.whiten, width * parts.root

    def one(x: State, normals: State) -> State:
        moved = x + (spread @ normals.astype(x.dtype) - shrink @ wrapped(x - mean, angles))
        return jnp.where(jnp.isfinite(fit(moved)), moved, x)

    return move(one, copies, stream.normals(len(mean)))

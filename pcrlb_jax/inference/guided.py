"""Three filters that look at the measurement before they place their particles."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import (
    Particles,
    RandomStream,
    backend,
    log_of,
    map_particles,
    softmax_or,
    uniform_draws,
)
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.proposals import (
    DEFENSIVE,
    candidate,
    guide_for,
    predictive_log_likelihood,
    proposed,
    unnormalised,
)
from pcrlb_jax.inference.samples import PredictiveSample, TwoSliceSample, reweight
from pcrlb_jax.statespace.kernels import Proposal, Purpose, State, Traits
from pcrlb_jax.statespace.state_angles import log_density_on_circle
from pcrlb_jax.statespace.step_context import StepContext

_MOVES = 2


class AuxiliaryFilter(BootstrapFilter):
    """It first chooses the parents that look towards the measurement (Pitt and Shephard, 1999)."""

    name: ClassVar[str] = "auxiliary"
    follows_modes: ClassVar[bool] = False

    def update(self, prediction: PredictiveSample, context: StepContext) -> TwoSliceSample:
        before, stream = prediction.weights, prediction.stream.branch(Purpose.SELECTION)
        logs = map_particles(partial(predictive_log_likelihood, context), prediction.parents)
        ahead = softmax_or(jax.lax.stop_gradient(logs.to_array() + jnp.log(before)), before)
        odds = jax.lax.stop_gradient((1 - DEFENSIVE) * ahead + DEFENSIVE * before)  # it only steers
        ancestors = self.resampler.draw(odds, stream)
        parents = prediction.parents.take(ancestors)
        children = context.transition.propagate(parents, stream)
        logs = context.measurement.log_likelihoods(children)
        active = self.resampler.places(prediction.stream)
        ratios = log_of(before[ancestors] / odds[ancestors])
        pairs = reweight(parents, children, logs, active, ratios, context.measurement)
        return pairs._replace(ancestor_indices=ancestors)


class GuidedFilter(BootstrapFilter):
    """It draws each child from a proposal that knows the measurement: a user's, or a linearised."""

    name: ClassVar[str] = "guided"
    follows_modes: ClassVar[bool] = False

    proposal: Proposal | None = None

    @property
    def weighs_moves(self) -> bool:
        return True

    def update(self, prediction: PredictiveSample, context: StepContext) -> TwoSliceSample:
        def one(parent: State, blind: State, randomness: Array, coin: Array) -> tuple:
            guide = guide_for(context, self.proposal, parent)
            found = candidate(context, guide, proposed(guide, blind, randomness, coin))
            # A child that was dragged far from its parent does not explain the measurement.
            height = partial(log_density_on_circle, guide.law, angles=context.model.state_angles)
            strain = height(blind) - height(found.child)
            return *found, found.log_likelihood - jnp.where(strain > 0, strain, 0)

        parents, active = prediction.parents, prediction.active
        draws = self._draws(context, prediction.stream.branch(Purpose.PROPOSALS))
        children, *logs = map_particles(one, parents, prediction.states, *draws)
        logs, ratios, plausible = map(Particles.to_array, logs)
        flawed = jnp.isnan(ratios)
        logs = jnp.where(flawed | (ratios == -jnp.inf), -jnp.inf, logs)
        ratios = jnp.where(flawed, -jnp.inf, ratios) + log_of(parents.size * prediction.weights)
        return reweight(parents, children, logs, active, ratios, context.measurement)._replace(
            best=backend().largest(jnp.where(active & ~flawed, plausible, -jnp.inf)),
            faults=self._faults(prediction, context, flawed),
        )

    def _draws(self, context: StepContext, stream: RandomStream) -> tuple[Particles, Particles]:
        """Return the last two arguments of `proposed`, for each particle."""
        traits = self.proposal.traits if self.proposal else Traits()
        return traits.randomness(stream, context.model.n), Particles.from_array(stream.uniforms())

    def _faults(self, prediction: PredictiveSample, context: StepContext, flawed: Array) -> dict:
        guide = guide_for(context, self.proposal, prediction.parents.at(0))
        found = unnormalised(guide, prediction.stream.branch(Purpose.PROPOSALS).seed)
        found = found if self.proposal is None else found | flawed.any()
        return {} if found is False else {"invalid_proposal": found}


class ResampleMoveFilter(GuidedFilter):
    """It resamples, and parts the copies by Metropolis-Hastings (Gilks and Berzuini, 2001)."""

    name: ClassVar[str] = "resample-move"
    differentiable: ClassVar[bool] = False

    def update(self, prediction: PredictiveSample, context: StepContext) -> TwoSliceSample:
        pairs, stream = BootstrapFilter.update(self, prediction, context), prediction.stream
        ancestors = self.resampler.draw(pairs.weights, stream.branch(Purpose.SELECTION))
        parents = pairs.parents.take(ancestors)

        def one(
            parent: State, child: State, blind: State, z: Array, coin: Array, u: Array
        ) -> tuple:
            guide = guide_for(context, self.proposal, parent)
            old = candidate(context, guide, child)
            new = candidate(context, guide, proposed(guide, blind, z, coin))
            gain = (new.log_likelihood + new.log_ratio) - (old.log_likelihood + old.log_ratio)
            return jnp.where(jnp.log(u) < gain, new.child, child), jnp.isnan(new.log_ratio)

        def sweep(children: Particles, index: Array) -> tuple[Particles, Array]:
            own = stream.branch(Purpose.PROPOSALS).turn(index)
            blind = context.transition.propagate(parents, own.branch(Purpose.SELECTION))
            u = Particles.from_array(uniform_draws(own.seed, self.size + own.ids))
            moved, bad = map_particles(one, parents, children, blind, *self._draws(context, own), u)
            return moved, bad.to_array().any()

        children, flawed = jax.lax.scan(sweep, pairs.children.take(ancestors), jnp.arange(_MOVES))
        places = self.resampler.places(stream)
        return pairs._replace(
            parents=parents,
            children=children,
            weights=places / places.sum().astype(float),
            ancestor_indices=ancestors,
            faults=self._faults(prediction, context, flawed),
        )

"""The transition at one step: p(x' | x), or with modes, p(x', mode' | x, mode)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from pcrlb_jax._backend import Factor, Particles, RandomStream, factor, move
from pcrlb_jax._util import row_of
from pcrlb_jax.distributions import Distribution, Factored
from pcrlb_jax.statespace.kernels import Additive, Purpose, State, Step, Traits
from pcrlb_jax.statespace.modes import next_modes
from pcrlb_jax.statespace.traced import TracedModel


class Transition(eqx.Module):
    """Call it with a state, for the distribution of the next."""

    model: TracedModel
    step: Step
    noise: Factor | None  # of Q, if the noise is additive
    definite: bool = eqx.field(static=True)  # Q is known not to be singular

    @classmethod
    def at(cls, model: TracedModel, step: Step, noise: Factor | None, definite: bool) -> Self:
        """Bind the model to a step. Q is factored, unless its `noise` is given."""
        if noise is None and isinstance(model.transition, Additive):
            noise = factor(model.process_noise(step))
        return cls(model, step, model.findings.transition.structured(noise), definite)

    def __call__(self, x: State) -> Distribution:
        kernel, step = self.model.transition, self.model.with_params(self.step)
        if isinstance(kernel, Additive) and self.noise is not None:
            return Factored(kernel.mean(x, step), self.noise)
        return kernel(x, step)

    @property
    def traits(self) -> Traits:
        return self.model.findings.transition

    @property
    def noises(self) -> Factor | None:
        """Q's factor; or with modes, a stack of each mode's."""
        return self.noise

    @property
    def singular(self) -> Bool[Array, ""] | None:
        """Whether an additive noise's Q is singular; or None if it is known not to be."""
        return None if self.definite or self.noise is None else self.noise.singular

    def mean_function(self) -> Callable[[State], State]:
        """Return f, of an additive transition, ready to be differentiated."""
        return self.model.strictly(lambda x: self(x)._centre)

    def propagate(self, parents: Particles, stream: RandomStream) -> Particles:
        """Return a draw of each parent's next state."""
        randomness = self.traits.randomness(stream, self.model.n)
        return move(lambda x, z: self(x)._draw(z), parents, randomness)

    def corrected(self, weights: Any, parents: Particles, children: Particles) -> Any:
        """Return the parents' weights, with the gradient of any discrete choice in `propagate`."""
        return weights


class SwitchingTransition(Transition):
    """A particle's label is its mode, which switches first and then decides the motion."""

    each_noise: Factor | None = None

    @classmethod
    def at(cls, model: TracedModel, step: Step, noise: Factor | None, definite: bool) -> Self:
        def noise_in(mode: Array) -> Factor | None:
            return Transition.at(replace(model, mode=mode), step, None, False).noise

        each = jax.vmap(noise_in)(jnp.arange(model.mode_count))
        first = each and row_of(each, 0)._replace(valid=each.valid.all())
        return cls(model, step, first, False, each)

    @property
    def noises(self) -> Factor | None:
        return self.each_noise

    def in_mode(self, mode: Int[Array, ""]) -> Transition:
        model, noise = replace(self.model, mode=mode), row_of(self.each_noise, mode)
        return Transition(model, self.step, noise, False)

    def by_mode(self, function: Callable[[Transition], Any]) -> Any:
        """Return the function's results for each mode's own transition, stacked."""
        modes = jnp.arange(self.model.mode_count)
        return jax.vmap(lambda mode: function(self.in_mode(mode)))(modes)

    def propagate(self, parents: Particles, stream: RandomStream) -> Particles:
        assert self.model.modes is not None and parents.labels is not None
        uniforms = stream.branch(Purpose.MODES).uniforms()
        modes = next_modes(self.model.modes.chain, parents.labels, uniforms)
        each = self.by_mode(lambda own: own.propagate(parents, stream).to_array())
        chosen = jax.lax.select_n(jnp.broadcast_to(modes[:, None], each.shape[1:]), *each)
        return Particles.from_array(chosen, modes)

    def corrected(self, weights: Any, parents: Particles, children: Particles) -> Any:
        if weights is None or self.model.modes is None:
            return weights
        switches = self.model.modes.switch_weights(parents.labels, children.labels)
        return switches * weights / (switches @ weights)

"""The one loop over a record, which is one sequence of measurements or of true states."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Particles, RandomStream, WeightedSample
from pcrlb_jax._util import without_gradient
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.state_angles import unwrapped
from pcrlb_jax.statespace.step_context import StepContext
from pcrlb_jax.statespace.traced import TracedModel

_NO_GRADIENT = (
    "The {} filter cannot be differentiated: autodiff misses how its moves depend on the "
    "parameters. Choose the bootstrap, auxiliary or guided filter."
)


class StepSamples(NamedTuple):
    """What is known of the states before and after step k."""

    context: StepContext
    previous: WeightedSample  # x_{k-1} given y_{1:k-1}
    predicted: WeightedSample  # x_k given y_{1:k-1}
    filtered: WeightedSample  # x_k given y_{1:k}
    smoothed: WeightedSample  # x_{k-1} given y_{1:k}
    parents: Particles  # the state from which each filtered one came
    typical: Int[Array, ""]  # the index of some particle in the bulk
    stream: RandomStream  # for further draws, with an id for each particle
    info: Any = None  # a filter's own account of its step; None for states that are known

    @staticmethod
    def of(
        context: StepContext, before: WeightedSample, after: WeightedSample, stream: RandomStream
    ) -> "StepSamples":
        """Return the samples of states that no measurement has weighed."""
        first = jnp.array(0)
        return StepSamples(context, before, after, after, before, before.states, first, stream)

    @property
    def model(self) -> TracedModel:
        return self.context.model

    @property
    def measurement(self) -> Measurement:
        return self.context.measurement

    @property
    def pair(self) -> Float[Array, "2 n"]:
        """A typical state, and the one that followed it."""
        return jnp.stack([each.at(self.typical) for each in (self.parents, self.filtered.states)])


class Start(NamedTuple):
    """How a sampler begins a record."""

    prior: WeightedSample
    state: Any
    rows: Any  # what each of the T steps gets, such as a seed


class Sampler(eqx.Module):
    """Anything that gives weighted samples of a record's states, one step after another."""

    name: ClassVar[str] = ""  # as `filter=` spells it
    differentiable: ClassVar[bool] = True
    follows_modes: ClassVar[bool] = False
    has_particles: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of states in its samples of one record, as far as memory is concerned."""

    def record(self, run: RunContext, index: Array, own: Any, data: Any, real: Array) -> Record:
        """Return a record, from its `own` times and inputs and its measurements, the `data`."""
        return run.record(index, own, data)._replace(real=real)

    @abc.abstractmethod
    def init(self, record: Record) -> Start:
        """Begin a record."""

    @abc.abstractmethod
    def step(self, state: Any, context: StepContext, row: Any) -> tuple[Any, Any]:
        """Take one step, with its `row` from `init`. Return the next state, and what was found."""

    def simplified(self, state: Any) -> Any:
        """Return one of its own states, with constants where a loop would hide them from XLA."""
        return state

    def resume(self, record: Record, carry: list[Array]) -> Start:
        """Begin a segment of a record. Unless it is the first, go on from the one before it."""
        start = self.init(record)
        leaves, structure = jax.tree.flatten(start.state)
        carry = [_like(leaf, kept) for leaf, kept in zip(leaves, carry, strict=True)]
        return start._replace(state=structure.unflatten(record.continued(leaves, carry)))

    def carry(self, state: Any) -> list[Array]:
        """Return what `resume` needs of the last state, as arrays that the host can keep."""
        return [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state)]

    def samples(self, info: Any, context: StepContext) -> StepSamples:
        """Return the samples of a step, from what `step` has found."""
        return info

    def estimate(self, sample: WeightedSample, model: TracedModel) -> State:
        """Return the mean of one of its samples."""
        return unwrapped(sample, model.state_angles).mean()

    def guarded(self, tree: Any) -> Any:
        """Return the same values, which refuse a gradient if this sampler would get it wrong."""
        reason = _NO_GRADIENT.format(self.name)
        return tree if self.differentiable else without_gradient(tree, reason)


def run_filter(
    sampler: Sampler, record: Record, summarise: Callable[[StepSamples], Any], carry: Any = None
) -> tuple[WeightedSample, Any, Any]:
    """Return the sample of the prior, the sampler's last state, and `summarise` of every step."""

    def step(state: Any, context: StepContext, row: Any) -> tuple[Any, Any]:
        state, info = sampler.step(sampler.simplified(state), context, row)
        return state, summarise(sampler.samples(info, context))

    sampler, record = sampler.guarded((sampler, record))
    prior, state, rows = sampler.init(record) if carry is None else sampler.resume(record, carry)
    return prior, *record.scan(step, state, rows, sampler.has_particles)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _like(leaf: Any, kept: Array) -> Array:
    return jax.random.wrap_key_data(kept, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else kept

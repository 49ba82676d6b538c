"""The one loop of all particle filters: predict, update, resample."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped, UInt32

from pcrlb_jax._backend import Batch, Seed, lanes
from pcrlb_jax._util import without_gradient
from pcrlb_jax.inference import regularised, updates
from pcrlb_jax.inference.resampling import Indices, Weights, inherited, resample
from pcrlb_jax.inference.samples import (
    FilterStepInfo,
    Options,
    PredictiveSample,
    comb,
    first_modes,
    switch_and_propagate,
)
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.modes import luck

Summary = TypeVar("Summary")

# Each kind's update, and what it does to its particles once they are resampled.
FILTERS = {
    "bootstrap": (updates.bootstrap, None),
    "auxiliary": (updates.auxiliary, None),
    "guided": (updates.guided, None),
    "regularised": (regularised.update, regularised.refresh),
    "resample-move": (updates.resample_move, None),
}
_WITHOUT_GRADIENT = ("regularised", "resample-move")
_NO_GRADIENT = (
    "The {} filter cannot be differentiated: autodiff misses how its moves depend on the "
    "parameters. Choose the bootstrap, auxiliary or guided filter."
)


class Particles(NamedTuple):
    """All that a filter keeps between two steps."""

    states: Batch
    carried: Weights | None  # None if all are equal, and not differentiated
    modes: Indices | None


def run_filter(
    model: Model,
    contexts: StepContext,
    first: Batch,
    seeds: UInt32[Array, "T 2"],
    options: Options,
    thinning: Int[Array, ""],
    summarise: Callable[[FilterStepInfo, StepContext], Summary],
    differentiable: bool,
) -> Summary:
    """Filter one record from the particles `first`, and keep only `summarise` of each step.

    Only one in `thinning` particles, a power of two, is given weight. That acts as a smaller
    filter, and needs no second compilation.
    """
    if differentiable:
        model, contexts, first = guarded(options, (model, contexts, first))

    def step(particles: Particles, row: tuple[StepContext, Array]) -> tuple[Particles, Summary]:
        particles, cloud = filter_step(model, row[0], particles, row[1], options, thinning)
        return particles, summarise(cloud, row[0])

    start = begin(model, first, seeds[0], options, thinning, differentiable)
    return lanes.scan(step, start, (contexts, seeds), differentiable)


def guarded(options: Options, tree: Any) -> Any:
    """The same values, which refuse to be differentiated if this filter would get it wrong."""
    if options.filter not in _WITHOUT_GRADIENT:
        return tree
    return without_gradient(tree, _NO_GRADIENT.format(options.filter))


def begin(
    model: Model, first: Batch, seed: Seed, options: Options, thinning: Array, differentiable: bool
) -> Particles:
    equal = jnp.full(first.size, 1 / first.size)
    carried = equal if differentiable else None
    if options.resample_below is not None:
        carried = _among(comb(first.size, thinning, seed), equal)
    return Particles(first.spread(), carried, first_modes(model, first.size))


def filter_step(
    model: Model,
    context: StepContext,
    particles: Particles,
    seed: Array,
    options: Options,
    thinning: Array,
) -> tuple[Particles, FilterStepInfo]:
    (parents, carried, before), (update, refresh) = particles, FILTERS[options.filter]
    size, always = parents.size, options.resample_below is None
    ids = jnp.arange(size, dtype=jnp.uint32)
    states, modes = switch_and_propagate(model, context, parents, before, seed, ids)
    if model._modes is not None and carried is not None:
        carried = _among(luck(model._modes.chain, before, modes), carried)
    prediction = PredictiveSample(parents, states, carried, always, thinning, seed, modes)
    pairs = update(model, context, prediction, options.resampling)
    cloud = FilterStepInfo(prediction, pairs, resample(options.resampling, pairs.weights, seed))
    resampled_indices, due = cloud.resampled_indices, True
    heirs = inherited(pairs.weights, resampled_indices)
    if options.resample_below is None:
        carried = None if carried is None else heirs
    else:
        due = thinning / (size * (pairs.weights @ pairs.weights)) < options.resample_below
        resampled_indices = jnp.where(
            due, resampled_indices, jnp.arange(size, dtype=resampled_indices.dtype)
        )
        carried = jnp.where(due, _among(prediction.comb, heirs), pairs.weights)
    survivors = lanes.take(pairs.children, resampled_indices)
    if refresh is not None:
        survivors = refresh(model, context, cloud, survivors, due)
    return Particles(
        survivors, carried, jax.tree.map(lambda x: x[resampled_indices], cloud.modes)
    ), cloud


def _among(counted: Shaped[Array, " N"], weights: Weights) -> Weights:
    return counted * weights / (counted @ weights)

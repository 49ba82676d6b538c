"""The one loop of all particle filters: predict, update, resample."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from pcrlb_jax import _lanes
from pcrlb_jax._errors import without_gradient
from pcrlb_jax._lanes import Batch
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._smc import regularised, updates
from pcrlb_jax._smc.cloud import Cloud, Options, Prediction, comb, propagate
from pcrlb_jax._smc.resampling import Weights, inherited, resample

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


def run_filter(
    model: Model,
    stages: Stage,
    first: Batch,
    seeds: UInt32[Array, "T 2"],
    options: Options,
    thinning: Int[Array, ""],
    summarise: Callable[[Cloud, Stage], Summary],
    differentiable: bool,
) -> Summary:
    """Filter one record from the particles `first`, and keep only `summarise` of each step.

    Only one in `thinning` particles, a power of two, is given weight. That acts as a smaller
    filter, and needs no second compilation.
    """
    size, (update, refresh) = first.size, FILTERS[options.filter]
    always = options.resample_below is None
    if differentiable and options.filter in _WITHOUT_GRADIENT:
        reason = _NO_GRADIENT.format(options.filter)
        model, stages, first = without_gradient((model, stages, first), reason)

    def advance(carry: tuple[Batch, Weights | None], row: tuple[Stage, Array]) -> tuple:
        (parents, carried), (stage, seed) = carry, row
        states = propagate(model, stage, parents, seed)
        prediction = Prediction(parents, states, carried, always, thinning, seed)
        pairs = update(model, stage, prediction, options.resampling)
        cloud = Cloud(prediction, pairs, resample(options.resampling, pairs.weights, seed))
        chosen, due = cloud.chosen, True
        heirs = inherited(pairs.weights, chosen)
        if options.resample_below is None:
            carried = heirs if differentiable else None
        else:
            due = thinning / (size * (pairs.weights @ pairs.weights)) < options.resample_below
            chosen = jnp.where(due, chosen, jnp.arange(size, dtype=chosen.dtype))
            carried = jnp.where(due, _among(prediction.comb, heirs), pairs.weights)
        survivors = _lanes.take(pairs.children, chosen)
        if refresh is not None:
            survivors = refresh(model, stage, cloud, survivors, due)
        return (survivors, carried), summarise(cloud, stage)

    equal = jnp.full(size, 1 / size)
    carried = equal if differentiable else None
    carried = carried if always else _among(comb(size, thinning, seeds[0]), equal)
    start = first.spread(), carried
    return _lanes.scan(_lanes.recomputed(advance, differentiable), start, (stages, seeds))


def _among(counted: Bool[Array, " N"], weights: Weights) -> Weights:
    return counted * weights / (counted @ weights)

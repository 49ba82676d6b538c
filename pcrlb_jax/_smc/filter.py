"""The bootstrap particle filter: the paper's Algorithm 1."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from pcrlb_jax import _lanes
from pcrlb_jax._arrays import Numbers
from pcrlb_jax._errors import without_gradient
from pcrlb_jax._lanes import Batch
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._smc.resampling import Weights, resample

Summary = TypeVar("Summary")

# What a step's seed is branched for.
SHUFFLE, FRESH_STATES, FRESH_MEASUREMENTS, FRESH_PARENTS = range(4)

_NO_GRADIENT = (
    "from_measurements and the filter cannot be differentiated: plain autodiff through resampling "
    "is biased, however many particles run. Differentiate from_simulation or from_states."
)


class Options(NamedTuple):
    particles: int
    resampling: str
    resample_below: Numbers | None  # a share of the particles; None to resample at every step
    pairs: str
    at_record: bool = False  # information is taken at the pairs and measurements themselves


class Cloud(NamedTuple):
    """Ancestor pairs at step k.

    Under `weights`, they sample p(x_{k-1}, x_k | y_{1:k}). Under `before`, they sample the same
    given y_{1:k-1}, so that the children are the prediction.
    """

    parents: Batch
    children: Batch
    before: Weights
    weights: Weights
    chosen: Int[Array, " N"]  # a resample of the pairs
    best: Float[Array, ""]  # the largest log-likelihood of a child; -inf if none is possible
    evidence: Float[Array, ""]  # log p(y_k | y_{1:k-1}), with the model's log-likelihood
    seed: UInt32[Array, "2"]

    @property
    def typical(self) -> Int[Array, ""]:
        """A pair drawn by weight."""
        return self.chosen[len(self.chosen) // 2]


def run_filter(
    model: Model,
    stages: Stage,
    first: Batch,
    seeds: UInt32[Array, "T 2"],
    options: Options,
    thinning: Int[Array, ""],
    summarise: Callable[[Cloud, Stage], Summary],
) -> Summary:
    """Filter one record from the particles `first`, and keep only `summarise` of each step.

    Only one in `thinning` particles, a power of two, is given weight. That acts as a smaller
    filter, and needs no second compilation.
    """
    size, always = first.size, options.resample_below is None
    ids, equal = jnp.arange(size, dtype=jnp.uint32), jnp.full(size, 1 / size)

    def comb(seed: Array) -> Array:
        # It moves at random, so that it picks a systematic resample of its own.
        return (ids ^ seed[0]) & (thinning - 1).astype(jnp.uint32) == 0

    def advance(carry: tuple[Batch, Weights | None], row: tuple[Stage, Array]) -> tuple:
        (parents, carried), (stage, seed) = carry, row
        randomness = model._transition.traits.randomness(seed, ids, len(model.names))
        children = _lanes.each(lambda x, z: model._next(x, stage)._draw(z), parents, randomness)
        fits = _lanes.join(_lanes.each(lambda x: model._log_likelihood(x, stage), children))
        counted = comb(seed) if carried is None else carried > 0
        fits = jnp.where(counted, without_gradient(fits, _NO_GRADIENT), -jnp.inf)
        best = top = _lanes.largest(fits)
        if stage.sensor is None:  # where no particle is possible, the prediction stands
            fits = jnp.where(counted & (best == -jnp.inf), 0, fits)
            top = jnp.where(best == -jnp.inf, 0, best)
        if carried is not None:
            fits = fits + jnp.log(size * carried)
            top = _lanes.largest(fits)
        weights = _lanes.exp_below(fits, top)
        total = weights.sum()
        weights = weights * (1 / total)
        evidence = jnp.where(best == -jnp.inf, best, top + jnp.log(total / size))
        chosen = resample(options.resampling, weights, seed)
        before = equal if carried is None else carried
        cloud = Cloud(parents, children, before, weights, chosen, best, evidence, seed)
        if options.resample_below is not None:
            due = thinning / (size * (weights @ weights)) < options.resample_below
            chosen = jnp.where(due, chosen, ids.astype(chosen.dtype))
            carried = jnp.where(due, evenly(comb(seed)), weights)
        return (_lanes.take(children, chosen), carried), summarise(cloud, stage)

    def evenly(counted: Array) -> Weights:
        return counted / counted.sum().astype(equal.dtype)

    start = Batch(first.filled(), first.shape, size), None if always else evenly(comb(seeds[0]))
    return _lanes.scan(advance, start, (stages, seeds))

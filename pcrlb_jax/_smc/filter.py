"""The bootstrap particle filter."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from pcrlb_jax import _lanes
from pcrlb_jax._errors import InputError
from pcrlb_jax._lanes import Batch
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._smc.resampling import systematic

Summary = TypeVar("Summary")


class Cloud(NamedTuple):
    """Ancestor pairs at step k.

    Under `weights`, they sample p(x_{k-1}, x_k | y_{1:k}); under equal weights, the children
    sample the prediction p(x_k | y_{1:k-1}).
    """

    parents: Batch
    children: Batch
    weights: Float[Array, " N"]
    typical: Int[Array, ""]  # a pair drawn by weight
    best: Float[Array, ""]  # the largest log-likelihood of a child


@jax.custom_jvp
def _refuse_gradients(log_weights: Float[Array, " N"]) -> Float[Array, " N"]:
    return log_weights


@_refuse_gradients.defjvp
def _refusal(*_: tuple) -> NoReturn:
    raise InputError(
        "from_measurements cannot be differentiated: plain autodiff through resampling is biased, "
        "however many particles run. Differentiate from_simulation or from_states."
    )


def run_filter(
    model: Model,
    stages: Stage,
    first: Batch,
    seeds: UInt32[Array, "T 2"],
    thinning: Int[Array, ""],
    summarise: Callable[[Cloud, Stage], Summary],
) -> Summary:
    """Filter one record from the particles `first`, and keep only `summarise` of each step.

    Only one in `thinning` particles, a power of two, is given weight. That acts as a smaller
    filter, and needs no second compilation.
    """
    ids = jnp.arange(first.size, dtype=jnp.uint32)

    def advance(parents: Batch, row: tuple[Stage, Array]) -> tuple[Batch, Summary]:
        stage, seed = row
        noise = _lanes.normal(seed, ids, len(model.names))
        children = _lanes.each(lambda x, z: model._propagate(x, z, stage), parents, noise)
        log_weights = _lanes.join(_lanes.each(lambda x: model._log_likelihood(x, stage), children))
        # The comb moves at random, so that it picks a systematic resample of its own.
        teeth = (ids ^ seed[0]) & (thinning - 1).astype(jnp.uint32) == 0
        log_weights = jnp.where(teeth, _refuse_gradients(log_weights), -jnp.inf)
        best = _lanes.largest(log_weights)
        weights = jnp.exp(log_weights - best)
        weights = weights * (1 / weights.sum())
        chosen = systematic(weights, _lanes.uniform(seed))
        cloud = Cloud(parents, children, weights, chosen[len(chosen) // 2], best)
        return _lanes.take(children, chosen), summarise(cloud, stage)

    return _lanes.scan(advance, Batch(first.filled(), first.shape, first.size), (stages, seeds))

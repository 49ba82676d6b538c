"""The one-step smoother: means under p(x_{k-1}, x_k | y_{1:k}), by the paper's Section IV-B.

A step whose process noise is singular has no density to weigh other pairs by. There each child
keeps its own parent, which is the limit as the missing noise goes to zero.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax import _lanes
from pcrlb_jax._kernels import State
from pcrlb_jax._lanes import Batch
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._noise import Factored, key_of
from pcrlb_jax._smc.filter import SHUFFLE, Cloud
from pcrlb_jax._smc.resampling import Weights

PAIRS = ("ancestor", "full", "diagonal")
Means = TypeVar("Means")
Mean = Callable[[Batch, Batch, Weights], Means]

_BLOCK = 32  # children that meet all the parents at once
_FEW = 5  # effective pairs


def over_pairs(
    model: Model, stage: Stage, cloud: Cloud, pairs: str, mean: Mean[Means]
) -> tuple[Means, Any]:
    """`mean(parents, children, weights)`, which is linear in the weights; and if too few count."""
    if pairs == "ancestor":
        return mean(cloud.parents, cloud.children, cloud.weights), False
    if pairs == "full":
        return _full(_parentage(model, stage, cloud), cloud, mean), False
    children, weights = _diagonal(_parentage(model, stage, cloud), cloud)
    return mean(cloud.parents, children, weights), weights @ weights > 1 / _FEW


def _parentage(model: Model, stage: Stage, cloud: Cloud) -> Callable[[State], Weights]:
    """For a child, the probability that each parent gave it; or NaN where there is no density."""
    process, given, log_before = stage.process, cloud.parents, jnp.log(cloud.before)
    if process is not None:  # so that f runs once for each parent, and not for each pair
        given = _lanes.each(lambda x: model._next(x, stage)._centre, given)
        log_before = jnp.where(process.singular, jnp.nan, log_before)

    def chances(child: State) -> Weights:
        def log_density(x: State) -> Array:
            law = model._next(x, stage) if process is None else Factored(x, process)
            return law._log_density(child, None)

        logs = log_before + _lanes.join(_lanes.each(log_density, given))
        odds = _lanes.exp_below(logs, _lanes.largest(logs))
        return odds * (1 / odds.sum())

    return chances


def _full(chances: Callable[[State], Weights], cloud: Cloud, mean: Mean[Means]) -> Means:
    size = cloud.parents.size

    def of_child(index: Int[Array, ""]) -> Means:
        weights = chances(cloud.children.at(index))
        weights = jnp.where(jnp.isnan(weights[0]), jnp.arange(size) == index, weights)
        return mean(cloud.parents, _lanes.one_of(cloud.children, index), weights)

    def add(total: Means, indices: Int[Array, " B"]) -> tuple[Means, None]:
        shares = jnp.where(indices < size, cloud.weights[indices % size], 0)
        means = jax.vmap(of_child)(indices % size)
        return jax.tree.map(
            lambda old, new: old + jnp.tensordot(shares, new, 1), total, means
        ), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_child, jnp.array(0)))
    return jax.lax.scan(add, zero, _blocks(size))[0]


def _diagonal(chances: Callable[[State], Weights], cloud: Cloud) -> tuple[Batch, Weights]:
    """Each parent with one resampled child.

    The weights take the two for independent draws, so the children are shuffled. In their own
    order, each would too often sit beside its real parent.
    """
    size, own = cloud.parents.size, jnp.arange(cloud.parents.size)
    key = key_of(_lanes.branch(cloud.seed, SHUFFLE))
    partners = jax.random.permutation(key, cloud.chosen)

    def weight(index: Int[Array, ""]) -> Float[Array, ""]:
        return chances(cloud.children.at(partners[index]))[index]

    weights = jax.lax.map(jax.vmap(weight), _blocks(size) % size).ravel()[:size]
    weights = weights / weights.sum()
    usable = ~jnp.isnan(weights[0])
    children = _lanes.take(cloud.children, jnp.where(usable, partners, own))
    return children, jnp.where(usable, weights, cloud.weights)


def _blocks(size: int) -> Int[Array, "blocks B"]:
    """The indices below `size`, and more to fill the last block."""
    count = -(-size // _BLOCK)
    return jnp.arange(count * -(-size // count)).reshape(count, -1)

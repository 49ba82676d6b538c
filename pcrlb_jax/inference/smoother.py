"""The one-step smoother: means under p(x_{k-1}, x_k | y_{1:k}), by the paper's Section IV-B.

A step whose process noise is singular has no density to weigh other pairs by. There each child
keeps its own parent, which is the limit as the missing noise goes to zero.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Batch, backend, lanes, log_of
from pcrlb_jax.distributions import Factored, key_of
from pcrlb_jax.inference.resampling import Weights, inherited
from pcrlb_jax.inference.samples import SHUFFLE, FilterStepInfo, PredictiveSample
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

PAIRS = ("ancestor", "full", "diagonal")
Means = TypeVar("Means")
Mean = Callable[[Batch, Batch, Weights], Means]

_BLOCK = 32  # children that meet all the parents at once
_FEW = 5  # effective pairs


def over_pairs(
    model: Model, context: StepContext, cloud: FilterStepInfo, pairs: str, mean: Mean[Means]
) -> tuple[Means, Any]:
    """`mean(parents, children, weights)`, which is linear in the weights; and if too few count."""
    if pairs == "ancestor":
        return mean(*cloud.pairs[:3]), False
    chances = _parentage(model, context, cloud.prediction)
    if pairs == "full":
        return _full(chances, cloud, mean), False
    children, weights = _diagonal(chances, cloud)
    return mean(cloud.prediction.parents, children, weights), weights @ weights > 1 / _FEW


def smoothed(
    model: Model, context: StepContext, cloud: FilterStepInfo, pairs: str
) -> tuple[Batch, Weights, Any]:
    """A weighted sample of x_{k-1} given y_{1:k}; and if too few pairs count."""
    weights, few = over_pairs(model, context, cloud, pairs, lambda _, __, weights: weights)
    return cloud.pairs.origins if pairs == "ancestor" else cloud.prediction.parents, weights, few


def _lineage(cloud: FilterStepInfo) -> Int[Array, " N"]:
    return (
        jnp.arange(len(cloud.resampled_indices))
        if cloud.pairs.ancestor_indices is None
        else cloud.pairs.ancestor_indices
    )


def _parentage(
    model: Model, context: StepContext, prediction: PredictiveSample
) -> Callable[[State], Weights]:
    """For a child, the probability that each parent gave it; or NaN where there is no density."""
    process, given, log_before = context.process, prediction.parents, log_of(prediction.weights)
    if process is not None:  # so that f runs once for each parent, and not for each pair
        given = lanes.each(lambda x: model._next(x, context)._centre, given)
        log_before = jnp.where(process.singular, jnp.nan, log_before)

    def chances(child: State) -> Weights:
        def log_density(x: State) -> Array:
            law = model._next(x, context) if process is None else Factored(x, process)
            return law._log_density(child, None)

        logs = log_before + lanes.join(lanes.each(log_density, given))
        return backend().normalised(logs, backend().largest(logs))[0]

    return chances


def _full(chances: Callable[[State], Weights], cloud: FilterStepInfo, mean: Mean[Means]) -> Means:
    parents, children, size = (
        cloud.prediction.parents,
        cloud.pairs.children,
        len(cloud.resampled_indices),
    )

    def of_child(index: Int[Array, ""]) -> Means:
        weights = chances(children.at(index))
        weights = jnp.where(
            jnp.isnan(weights[0]), jnp.arange(size) == _lineage(cloud)[index], weights
        )
        return mean(parents, lanes.one_of(children, index), weights)

    def add(total: Means, indices: Int[Array, " B"]) -> tuple[Means, None]:
        shares = jnp.where(indices < size, cloud.pairs.weights[indices % size], 0)
        means = jax.vmap(of_child)(indices % size)
        return jax.tree.map(
            lambda old, new: old + jnp.tensordot(shares, new, 1), total, means
        ), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_child, jnp.array(0)))
    return jax.lax.scan(add, zero, _blocks(size))[0]


def _diagonal(chances: Callable[[State], Weights], cloud: FilterStepInfo) -> tuple[Batch, Weights]:
    """Each parent with one resampled child.

    The weights take the two for independent draws, so the children are shuffled. In their own
    order, each would too often sit beside its real parent.
    """
    size, pairs = len(cloud.resampled_indices), cloud.pairs
    key = key_of(lanes.branch(cloud.seed, SHUFFLE))
    partners = jax.random.permutation(key, cloud.resampled_indices)

    def weight(index: Int[Array, ""]) -> Float[Array, ""]:
        return chances(pairs.children.at(partners[index]))[index]

    weights = jax.lax.map(jax.vmap(weight), _blocks(size) % size).ravel()[:size]
    weights *= inherited(pairs.weights, partners)
    weights = weights / weights.sum()
    usable = ~jnp.isnan(weights[0])
    own, shares = _heirs(cloud)
    children = lanes.take(pairs.children, jnp.where(usable, partners, own))
    return children, jnp.where(usable, weights, shares)


def _heirs(cloud: FilterStepInfo) -> tuple[Int[Array, " N"], Weights]:
    """For each parent, one of its own children, and the weight of them all."""
    own, (ancestor_indices, weights) = (
        jnp.arange(len(cloud.resampled_indices)),
        (cloud.pairs.ancestor_indices, cloud.pairs.weights),
    )
    if ancestor_indices is None:
        return own, weights
    return jnp.zeros_like(own).at[ancestor_indices].max(own), jnp.zeros_like(weights).at[
        ancestor_indices
    ].add(weights)


def _blocks(size: int) -> Int[Array, "blocks B"]:
    """The indices below `size`, and more to fill the last block."""
    count = -(-size // _BLOCK)
    return jnp.arange(count * -(-size // count)).reshape(count, -1)

"""The one-step smoother: means under p(x_{k-1}, x_k | y_{1:k}), by the paper's Section IV-B.

A step whose process noise is singular has no density to weigh other pairs by. There each child
keeps its own parent, which is the limit as the missing noise goes to zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import (
    Particles,
    WeightedSample,
    Weights,
    backend,
    branch_seed,
    log_of,
    map_particles,
)
from pcrlb_jax.distributions import Factored, key_of
from pcrlb_jax.inference.resampling import Indices, resampled_weights
from pcrlb_jax.inference.samples import FilterStepInfo, PredictiveSample, TwoSliceSample
from pcrlb_jax.statespace.kernels import Purpose, State
from pcrlb_jax.statespace.state_angles import log_density_on_circle
from pcrlb_jax.statespace.transition import Transition

PAIRS = ("ancestor", "full", "diagonal")
Mean = Callable[[Particles, Particles, Weights], Any]
_BLOCK = 32  # children that meet all the parents at once
_FEW = 5  # effective pairs


def over_pairs(info: FilterStepInfo, transition: Transition, mean: Mean) -> tuple[Any, Any]:
    """Return `mean(parents, children, weights)`, linear in the weights; and if too few count."""
    if info.pairing == "ancestor":
        return mean(info.pairs.parents, info.pairs.children, info.pairs.weights), False
    backward = _backward_kernel(transition, info.prediction)
    if info.pairing == "full":
        return _full(backward, info, mean), False
    children, weights = _diagonal(backward, info)
    return mean(info.prediction.parents, children, weights), weights @ weights > 1 / _FEW


def smoothed_sample(info: FilterStepInfo, transition: Transition) -> tuple[WeightedSample, Any]:
    """Return a sample of x_{k-1} given y_{1:k}, and whether too few pairs count."""
    weights, few = over_pairs(info, transition, lambda _, __, weights: weights)
    source = info.pairs if info.pairing == "ancestor" else info.prediction
    return WeightedSample(source.parents, weights), few


def _backward_kernel(transition: Transition, prediction: PredictiveSample) -> Callable:
    """For a child, it gives the probability of each parent; or NaN where there is no density."""
    noise, given, log_before = transition.noise, prediction.parents, log_of(prediction.weights)
    if noise is not None:  # so that f runs once for each parent, and not for each pair
        given = map_particles(lambda x: transition(x)._centre, given)
        log_before = jnp.where(noise.singular, jnp.nan, log_before)

    def backward(child: State) -> Weights:
        def log_density(x: State) -> Array:
            law = transition(x) if noise is None else Factored(x, noise)
            return log_density_on_circle(law, child, transition.model.state_angles)

        logs = log_before + map_particles(log_density, given).to_array()
        return backend().normalised(logs, backend().largest(logs))[0]

    return backward


def _ancestors(pairs: TwoSliceSample) -> Indices:
    own = pairs.ancestor_indices
    return jnp.arange(len(pairs.weights)) if own is None else own


def _full(backward: Callable[[State], Weights], info: FilterStepInfo, mean: Mean) -> Any:
    pairs, size = info.pairs, len(info.pairs.weights)

    def of_child(index: Int[Array, ""]) -> Any:
        weights, own = backward(pairs.children.at(index)), _ancestors(pairs)[index]
        weights = jnp.where(jnp.isnan(weights[0]), jnp.arange(size) == own, weights)
        return mean(info.prediction.parents, pairs.children.copies_of(index), weights)

    def add(total: Any, indices: Int[Array, " B"]) -> tuple[Any, None]:
        shares = jnp.where(indices < size, pairs.weights[indices % size], 0)
        means = jax.vmap(of_child)(indices % size)
        return jax.tree.map(lambda a, b: a + jnp.tensordot(shares, b, 1), total, means), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_child, jnp.array(0)))
    return jax.lax.scan(add, zero, _blocks(size))[0]


def _diagonal(backward: Callable, info: FilterStepInfo) -> tuple[Particles, Weights]:
    """Pair each parent with one resampled child.

    The weights take the two for independent draws, so the children are shuffled. In their own
    order, each would too often sit beside its real parent.
    """
    pairs, size = info.pairs, len(info.pairs.weights)
    key = key_of(branch_seed(info.prediction.stream.seed, Purpose.SHUFFLE))
    partners = jax.random.permutation(key, info.resample.drawn)

    def weight(index: Int[Array, ""]) -> Float[Array, ""]:
        return backward(pairs.children.at(partners[index]))[index]

    weights = jax.lax.map(jax.vmap(weight), _blocks(size) % size).ravel()[:size]
    weights *= resampled_weights(pairs.weights, partners)
    weights = weights / weights.sum()
    # Without a density, each parent gets one of its own children, and the weight of them all.
    own, shares, usable = jnp.arange(size), pairs.weights, ~jnp.isnan(weights[0])
    if (ancestors := pairs.ancestor_indices) is not None:
        own = jnp.zeros_like(own).at[ancestors].max(own)
        shares = jnp.zeros_like(shares).at[ancestors].add(shares)
    return pairs.children.take(jnp.where(usable, partners, own)), jnp.where(usable, weights, shares)


def _blocks(size: int) -> Int[Array, "blocks B"]:
    """Return the indices below `size`, and more to fill the last block."""
    count = -(-size // _BLOCK)
    return jnp.arange(count * -(-size // count)).reshape(count, -1)

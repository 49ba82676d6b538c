"""From a prediction and a measurement to weighted pairs of states, in four ways."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import Batch, backend, lanes, log_of
from pcrlb_jax.inference.proposals import (
    DEFENSIVE,
    chances,
    judged,
    outlook,
    proposal,
    proposed,
    unnormalised,
)
from pcrlb_jax.inference.resampling import resample
from pcrlb_jax.inference.samples import (
    PROPOSALS,
    SELECTION,
    PredictiveSample,
    TwoSliceSample,
    evenly,
    log_likelihoods_of,
    propagate,
    reweight,
)
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

_MOVES = 2


def bootstrap(
    model: Model, context: StepContext, prediction: PredictiveSample, _: str
) -> TwoSliceSample:
    """Weigh the predicted particles: the paper's Algorithm 1."""
    parents, states = prediction.parents, prediction.states
    log_likelihoods = log_likelihoods_of(model, context, states)
    return reweight(
        parents, states, log_likelihoods, prediction.counted, prediction.log_shares, context
    )


def auxiliary(
    model: Model, context: StepContext, prediction: PredictiveSample, resampling: str
) -> TwoSliceSample:
    """Choose the parents that look towards the measurement first (Pitt and Shephard, 1999)."""
    before, seed = prediction.weights, lanes.branch(prediction.seed, SELECTION)
    logs = lanes.join(lanes.each(lambda x: outlook(model, context, x), prediction.parents))
    logs = jax.lax.stop_gradient(logs + jnp.log(before))  # it only steers
    top = backend().largest(logs)
    ahead = jnp.where(top > -jnp.inf, backend().normalised(logs, top)[0], before)
    odds = jax.lax.stop_gradient((1 - DEFENSIVE) * ahead + DEFENSIVE * before)
    ancestor_indices = resample(resampling, odds, seed)
    origins = lanes.take(prediction.parents, ancestor_indices)
    children = propagate(model, context, origins, seed)
    log_likelihoods, log_shares = (
        log_likelihoods_of(model, context, children),
        log_of(before[ancestor_indices] / odds[ancestor_indices]),
    )
    pairs = reweight(origins, children, log_likelihoods, prediction.comb, log_shares, context)
    return pairs._replace(ancestor_indices=ancestor_indices)


def guided(
    model: Model, context: StepContext, prediction: PredictiveSample, _: str
) -> TwoSliceSample:
    """Draw each child from a proposal that knows the measurement."""

    def one(parent: State, blind: State, randomness: Array, coin: Array) -> tuple:
        guide = proposal(model, context, parent)
        found = judged(model, context, guide, proposed(guide, blind, randomness, coin))
        # A child that was dragged far from its parent does not explain the measurement.
        strain = guide.law._log_density(blind, None) - guide.law._log_density(found.child, None)
        return *found, found.fit - jnp.where(strain > 0, strain, 0)

    parents, counted = prediction.parents, prediction.counted
    luck = chances(model, lanes.branch(prediction.seed, PROPOSALS), parents.size)
    children, *logs = lanes.each(one, parents, prediction.states, *luck)
    log_likelihoods, log_shares, plausible = map(lanes.join, logs)
    flawed = jnp.isnan(log_shares)
    log_likelihoods = jnp.where(flawed | (log_shares == -jnp.inf), -jnp.inf, log_likelihoods)
    log_shares = jnp.where(flawed, -jnp.inf, log_shares) + log_of(parents.size * prediction.weights)
    return reweight(parents, children, log_likelihoods, counted, log_shares, context)._replace(
        best=backend().largest(jnp.where(counted & ~flawed, plausible, -jnp.inf)),
        flawed=_flawed(model, context, prediction, flawed),
    )


def resample_move(
    model: Model, context: StepContext, prediction: PredictiveSample, resampling: str
) -> TwoSliceSample:
    """Resample, and part the copies by Metropolis-Hastings steps (Gilks and Berzuini, 2001)."""
    pairs = bootstrap(model, context, prediction, resampling)
    ancestor_indices = resample(resampling, pairs.weights, lanes.branch(prediction.seed, SELECTION))
    origins, size = lanes.take(pairs.origins, ancestor_indices), len(ancestor_indices)

    def one(parent: State, child: State, blind: State, luck: Array, coin: Array, u: Array) -> tuple:
        guide = proposal(model, context, parent)
        old = judged(model, context, guide, child)
        new = judged(model, context, guide, proposed(guide, blind, luck, coin))
        gain = (new.fit + new.log_share) - (old.fit + old.log_share)
        return jnp.where(jnp.log(u) < gain, new.child, child), jnp.isnan(new.log_share)

    def move(children: Batch, index: Array) -> tuple[Batch, Array]:
        seed = lanes.threefry(lanes.branch(prediction.seed, PROPOSALS), 0, index)
        blind = propagate(model, context, origins, lanes.branch(seed, SELECTION))
        u = lanes.split(lanes.uniform(seed, size + jnp.arange(size)))
        moved, flawed = lanes.each(one, origins, children, blind, *chances(model, seed, size), u)
        return moved.spread(), lanes.join(flawed).any()

    children, flawed = jax.lax.scan(
        move, lanes.take(pairs.children, ancestor_indices), jnp.arange(_MOVES)
    )
    return pairs._replace(
        origins=origins,
        children=children,
        weights=evenly(prediction.comb),
        ancestor_indices=ancestor_indices,
        flawed=_flawed(model, context, prediction, flawed),
    )


def _flawed(
    model: Model, context: StepContext, prediction: PredictiveSample, spoiled: Array
) -> Any:
    seed = lanes.branch(prediction.seed, PROPOSALS)
    found = unnormalised(model, context, prediction.parents.at(0), seed)
    return found if model._proposal is None else found | spoiled.any()

"""From a prediction and a measurement to weighted pairs of states, in four ways."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import backend, lanes
from pcrlb_jax._backend.lanes import Batch
from pcrlb_jax._backend.linalg import log_of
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
    Pairs,
    Prediction,
    evenly,
    fits_of,
    propagate,
    weigh,
)
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, Stage

_MOVES = 2


def bootstrap(model: Model, stage: Stage, prediction: Prediction, _: str) -> Pairs:
    """Weigh the predicted particles: the paper's Algorithm 1."""
    parents, states = prediction.parents, prediction.states
    fits = fits_of(model, stage, states)
    return weigh(parents, states, fits, prediction.counted, prediction.log_shares, stage)


def auxiliary(model: Model, stage: Stage, prediction: Prediction, resampling: str) -> Pairs:
    """Choose the parents that look towards the measurement first (Pitt and Shephard, 1999)."""
    before, seed = prediction.weights, lanes.branch(prediction.seed, SELECTION)
    logs = lanes.join(lanes.each(lambda x: outlook(model, stage, x), prediction.parents))
    logs = jax.lax.stop_gradient(logs + jnp.log(before))  # it only steers
    top = backend().largest(logs)
    ahead = jnp.where(top > -jnp.inf, backend().normalised(logs, top)[0], before)
    odds = jax.lax.stop_gradient((1 - DEFENSIVE) * ahead + DEFENSIVE * before)
    lineage = resample(resampling, odds, seed)
    origins = lanes.take(prediction.parents, lineage)
    children = propagate(model, stage, origins, seed)
    fits, log_shares = fits_of(model, stage, children), log_of(before[lineage] / odds[lineage])
    pairs = weigh(origins, children, fits, prediction.comb, log_shares, stage)
    return pairs._replace(lineage=lineage)


def guided(model: Model, stage: Stage, prediction: Prediction, _: str) -> Pairs:
    """Draw each child from a proposal that knows the measurement."""

    def one(parent: State, blind: State, randomness: Array, coin: Array) -> tuple:
        guide = proposal(model, stage, parent)
        found = judged(model, stage, guide, proposed(guide, blind, randomness, coin))
        # A child that was dragged far from its parent does not explain the measurement.
        strain = guide.law._log_density(blind, None) - guide.law._log_density(found.child, None)
        return *found, found.fit - jnp.where(strain > 0, strain, 0)

    parents, counted = prediction.parents, prediction.counted
    luck = chances(model, lanes.branch(prediction.seed, PROPOSALS), parents.size)
    children, *logs = lanes.each(one, parents, prediction.states, *luck)
    fits, log_shares, plausible = map(lanes.join, logs)
    flawed = jnp.isnan(log_shares)
    fits = jnp.where(flawed | (log_shares == -jnp.inf), -jnp.inf, fits)
    log_shares = jnp.where(flawed, -jnp.inf, log_shares) + log_of(parents.size * prediction.weights)
    return weigh(parents, children, fits, counted, log_shares, stage)._replace(
        best=backend().largest(jnp.where(counted & ~flawed, plausible, -jnp.inf)),
        flawed=_flawed(model, stage, prediction, flawed),
    )


def resample_move(model: Model, stage: Stage, prediction: Prediction, resampling: str) -> Pairs:
    """Resample, and part the copies by Metropolis-Hastings steps (Gilks and Berzuini, 2001)."""
    pairs = bootstrap(model, stage, prediction, resampling)
    lineage = resample(resampling, pairs.weights, lanes.branch(prediction.seed, SELECTION))
    origins, size = lanes.take(pairs.origins, lineage), len(lineage)

    def one(parent: State, child: State, blind: State, luck: Array, coin: Array, u: Array) -> tuple:
        guide = proposal(model, stage, parent)
        old = judged(model, stage, guide, child)
        new = judged(model, stage, guide, proposed(guide, blind, luck, coin))
        gain = (new.fit + new.log_share) - (old.fit + old.log_share)
        return jnp.where(jnp.log(u) < gain, new.child, child), jnp.isnan(new.log_share)

    def move(children: Batch, index: Array) -> tuple[Batch, Array]:
        seed = lanes.threefry(lanes.branch(prediction.seed, PROPOSALS), 0, index)
        blind = propagate(model, stage, origins, lanes.branch(seed, SELECTION))
        u = lanes.split(lanes.uniform(seed, size + jnp.arange(size)))
        moved, flawed = lanes.each(one, origins, children, blind, *chances(model, seed, size), u)
        return moved.spread(), lanes.join(flawed).any()

    children, flawed = jax.lax.scan(move, lanes.take(pairs.children, lineage), jnp.arange(_MOVES))
    return pairs._replace(
        origins=origins,
        children=children,
        weights=evenly(prediction.comb),
        lineage=lineage,
        flawed=_flawed(model, stage, prediction, flawed),
    )


def _flawed(model: Model, stage: Stage, prediction: Prediction, spoiled: Array) -> Any:
    seed = lanes.branch(prediction.seed, PROPOSALS)
    found = unnormalised(model, stage, prediction.parents.at(0), seed)
    return found if model._proposal is None else found | spoiled.any()

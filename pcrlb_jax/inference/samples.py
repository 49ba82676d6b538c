"""What the parts of the filter hand to each other, and how particles are weighed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from pcrlb_jax._backend import Batch, Matrix, Seed, backend, lanes, log_of
from pcrlb_jax._util import Numbers
from pcrlb_jax.inference.resampling import Indices, Weights
from pcrlb_jax.statespace.detection import log_chance
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.modes import following

Logs = Float[Array, " N"]
Scalar = Float[Array, ""]

# What a step's seed is branched for.
SHUFFLE, FRESH_STATES, FRESH_MEASUREMENTS, FRESH_PARENTS, SELECTION, PROPOSALS, JITTER = range(7)
MODES, DETECTIONS = range(7, 9)


class Options(NamedTuple):
    filter: str
    particles: int
    resampling: str
    resample_below: Numbers | None  # a share of the particles; None to resample at every step
    pairs: str
    at_record: bool = False  # information is taken at the pairs and measurements themselves


class PredictiveSample(NamedTuple):
    """Under `weights`, these sample x_{k-1} and x_k given y_{1:k-1}, whichever filter runs."""

    parents: Batch
    states: Batch  # each drawn from its parent's transition
    carried: Weights | None  # None if all are equal, and not differentiated
    resampled: bool  # at every step, so that the comb says which of them count
    thinning: Int[Array, ""]
    seed: UInt32[Array, "2"]
    modes: Indices | None = None  # in which each state was drawn

    @property
    def weights(self) -> Weights:
        size = self.states.size
        return jnp.full(size, 1 / size) if self.carried is None else self.carried

    @property
    def log_shares(self) -> Logs | None:
        """Of each particle's weight over an equal one."""
        return None if self.carried is None else log_of(self.states.size * self.carried)

    @property
    def comb(self) -> Bool[Array, " N"]:
        return comb(self.states.size, self.thinning, self.seed)

    @property
    def counted(self) -> Bool[Array, " N"]:
        return self.comb if self.resampled else self.weights > 0


class TwoSliceSample(NamedTuple):
    """Under `weights`, these sample p(x_{k-1}, x_k | y_{1:k})."""

    origins: Batch
    children: Batch
    weights: Weights
    evidence: Float[Array, ""]  # log p(y_k | y_{1:k-1}), with the model's log-likelihood
    best: Float[Array, ""]  # the largest log-likelihood of a plausible child; -inf if there is none
    concentration: Float[Array, ""]  # one over the effective sample size
    ancestor_indices: Indices | None = None  # each origin's place among the parents, if not its own
    flawed: Any = False  # the proposal is not usable


class FilterStepInfo(NamedTuple):
    """One step of a filter."""

    prediction: PredictiveSample
    pairs: TwoSliceSample
    resampled_indices: Indices  # a resample of the pairs

    @property
    def seed(self) -> UInt32[Array, "2"]:
        return self.prediction.seed

    @property
    def modes(self) -> Indices | None:
        """Of the pairs."""
        modes, ancestor_indices = self.prediction.modes, self.pairs.ancestor_indices
        return modes if modes is None or ancestor_indices is None else modes[ancestor_indices]

    @property
    def typical(self) -> Int[Array, ""]:
        """A pair drawn by weight."""
        return self.resampled_indices[len(self.resampled_indices) // 2]


def comb(size: int, thinning: Int[Array, ""], seed: Seed) -> Bool[Array, " N"]:
    """One in `thinning` particles. It moves at random, so that it is a systematic resample."""
    return (jnp.arange(size, dtype=jnp.uint32) ^ seed[0]) & (thinning - 1).astype(jnp.uint32) == 0


def evenly(counted: Bool[Array, " N"]) -> Weights:
    return counted / counted.sum().astype(float)


def propagate(
    model: Model,
    context: StepContext,
    parents: Batch,
    seed: Seed,
    ids: Int[Array, " N"] | None = None,
) -> Batch:
    """A draw from each parent's transition."""
    ids = jnp.arange(parents.size, dtype=jnp.uint32) if ids is None else ids
    randomness = model._transition.traits.randomness(seed, ids, len(model.names))
    return lanes.each(lambda x, z: model._next(x, context)._draw(z), parents, randomness)


def first_modes(model: Model, size: int) -> Indices | None:
    return None if model._modes is None else jnp.full(size, model._modes.count, jnp.int32)


def switch_and_propagate(
    model: Model,
    context: StepContext,
    parents: Batch,
    modes: Indices | None,
    seed: Seed,
    ids: Array,
) -> tuple[Batch, Indices | None]:
    """Likewise, in each parent's next mode if the model has any; and those modes."""
    if model._modes is None or modes is None:
        return propagate(model, context, parents, seed, ids), None
    modes = following(model._modes.chain, modes, lanes.uniform(lanes.branch(seed, MODES), ids))

    def draws(own: Model, context: StepContext) -> Float[Array, "N n"]:
        return lanes.join(propagate(own, context, parents, seed, ids))

    each = model._by_mode(draws, context)
    return lanes.split(
        jax.lax.select_n(jnp.broadcast_to(modes[:, None], each[0].shape), *each)
    ), modes


def log_likelihoods_of(model: Model, context: StepContext, states: Batch) -> Logs:
    return lanes.join(lanes.each(lambda x: model._log_likelihood(x, context), states))


def given_detections(model: Model, context: StepContext, prediction: PredictiveSample) -> Weights:
    """The predicted weights, once it is known which sensors detected but not what they saw."""
    scan, weights = context.scan, prediction.weights
    if scan is None or model._cluttered or not model._features.detection_varies:
        return weights
    logs = lanes.each(
        lambda x: log_chance(model._chances(x, context.step), scan), prediction.states
    )
    logs = lanes.join(logs) + log_of(weights)
    top = backend().largest(logs)
    return jnp.where(top > -jnp.inf, backend().normalised(logs, top)[0], weights)


def reweight(
    origins: Batch,
    children: Batch,
    log_likelihoods: Logs,
    counted: Bool[Array, " N"],
    log_shares: Logs | None,
    context: StepContext,
) -> TwoSliceSample:
    """Weigh each counted pair by its child's log-likelihood and by its share so far."""
    log_likelihoods = jnp.where(counted, log_likelihoods, -jnp.inf)
    best = top = backend().largest(log_likelihoods)
    if context.may_rule_out:  # where no particle is possible, the prediction stands
        log_likelihoods = jnp.where(counted & (best == -jnp.inf), 0, log_likelihoods)
        top = jnp.where(best == -jnp.inf, 0, best)
    if log_shares is not None:
        log_likelihoods = log_likelihoods + log_shares
        top = backend().largest(log_likelihoods)
    weights, log_mean, concentration = backend().normalised(log_likelihoods, top)
    evidence = jnp.where(best == -jnp.inf, best, log_mean)
    return TwoSliceSample(origins, children, weights, evidence, best, concentration)


def moments(states: Batch, weights: Weights) -> tuple[State, Matrix]:
    [mean] = lanes.averages([states], weights)
    squares = lanes.terms(lambda x: jnp.outer(x - mean, x - mean), weights, states)
    return mean, lanes.averages([squares], weights)[0]

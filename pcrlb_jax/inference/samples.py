"""What the parts of a particle filter's step hand to each other, and how particles are weighed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._backend import (
    Particles,
    RandomStream,
    Scalar,
    WeightedSample,
    Weights,
    backend,
    log_of,
)
from pcrlb_jax.inference.resampling import Indices, Resample
from pcrlb_jax.statespace.measurement import Measurement

Logs = Float[Array, " N"]


class PredictiveSample(NamedTuple):
    """Under `weights`, these sample x_{k-1} and x_k given y_{1:k-1}, whichever filter runs."""

    parents: Particles
    states: Particles  # each drawn from its parent's transition
    unequal_weights: Weights | None  # None if all are equal, and not differentiated
    active: Bool[Array, " N"]  # the particles that may get weight
    stream: RandomStream

    @property
    def weights(self) -> Weights:
        size = self.states.size
        return jnp.full(size, 1 / size) if self.unequal_weights is None else self.unequal_weights

    @property
    def log_ratios(self) -> Logs | None:
        """The log of each weight over an equal one."""
        return None if self.unequal_weights is None else log_of(self.states.size * self.weights)


class TwoSliceSample(NamedTuple):
    """Under `weights`, these sample p(x_{k-1}, x_k | y_{1:k})."""

    parents: Particles
    children: Particles
    weights: Weights
    log_evidence: Scalar  # log p(y_k | y_{1:k-1}), less the measurement's `log_constant`
    best: Scalar  # the largest log-likelihood of a plausible child; -inf if there is none
    concentration: Scalar  # one over the effective sample size
    faults: dict[str, Any]  # of the filter's own making
    ancestor_indices: Indices | None = None  # of the parents in the prediction, if they have moved

    @property
    def filtered(self) -> WeightedSample:
        return WeightedSample(self.children, self.weights)


class FilterStepInfo(NamedTuple):
    """All that one step of a particle filter has found."""

    prediction: PredictiveSample
    pairs: TwoSliceSample
    resample: Resample
    pairing: str  # how the smoother is to pair states

    @property
    def typical(self) -> Int[Array, ""]:
        """A pair drawn by weight."""
        return self.resample.drawn[self.prediction.states.size // 2]


def reweight(
    parents: Particles,
    children: Particles,
    log_likelihoods: Logs,
    active: Bool[Array, " N"],
    log_ratios: Logs | None,
    measurement: Measurement,
) -> TwoSliceSample:
    """Weigh each active pair by its child's likelihood, and by its weight so far."""
    logs = jnp.where(active, log_likelihoods, -jnp.inf)
    best = top = backend().largest(logs)
    if measurement.may_rule_out:  # where no particle is possible, the prediction stands
        logs = jnp.where(active & (best == -jnp.inf), 0, logs)
        top = jnp.where(best == -jnp.inf, 0, best)
    if log_ratios is not None:
        logs = logs + log_ratios
        top = backend().largest(logs)
    weights, log_mean, concentration = backend().normalised(logs, top)
    log_evidence = jnp.where(best == -jnp.inf, best, log_mean)
    return TwoSliceSample(parents, children, weights, log_evidence, best, concentration, {})

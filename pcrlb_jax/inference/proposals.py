"""Where to put a particle's child once the measurement is known.

A proposal only steers. The weights use the model's own densities, so a poor one costs accuracy
for each particle, and does not change what the filter converges to.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Matrix, RandomStream, Scalar, Seed
from pcrlb_jax._util.angles import Angles, turned
from pcrlb_jax.distributions import (
    Distribution,
    Factored,
    Foreign,
    Gaussian,
    Transformed,
    log_peak,
    matched,
)
from pcrlb_jax.statespace.kernels import Proposal, State
from pcrlb_jax.statespace.measurement import FEW_DRAWS
from pcrlb_jax.statespace.state_angles import log_density_on_circle
from pcrlb_jax.statespace.step_context import StepContext

# This share of the draws ignores the measurement. It caps every weight at ten times the
# bootstrap's, where a linearisation misses a tail or a second peak (Hesterberg, 1995).
DEFENSIVE = 0.1
_BRIDGE = 512  # draws, to test a density's constant
_UNROLLED = 8  # measurement components


class Linearised(NamedTuple):
    """p(child | parent, y) for the Gaussian model that is nearest at the parent's prediction."""

    law: Distribution  # the true transition
    motion: Factored
    sensor: Factored
    jacobian: Float[Array, "m n"]  # whitened, like the residual
    residual: Float[Array, " m"]
    shift: State
    root: Matrix
    log_evidence: Scalar  # of y given the parent, less the sensor's peak

    def draw(self, normals: State) -> State:
        return self.motion.mean + self.shift + self.root @ normals.astype(self.shift.dtype)

    def log_ratio(self, child: State, angles: Angles) -> Scalar:
        """Of this density to the transition's. For Gaussian motion it holds for a singular Q."""
        child = turned(child, self.motion.mean, angles)
        miss = self.residual - self.jacobian @ (child - self.motion.mean)
        ratio = -0.5 * (miss @ miss) - self.log_evidence
        if isinstance(self.law, Factored | Gaussian):
            return ratio
        gaussian = self.motion._log_density(child, None) + log_peak(self.motion.noise, None)
        return ratio + gaussian - self.law._log_density(child, None)

    @property
    def applies(self) -> Bool[Array, ""]:
        finite = jnp.isfinite(self.log_evidence + self.shift.sum())
        has_ratio = isinstance(self.law, Factored | Gaussian) or ~self.motion.noise.singular
        return finite & has_ratio


def _linearised(context: StepContext, parent: State) -> Linearised:
    """Linearise the model at the parent's prediction, and condition it on the measurement."""
    law, measurement = context.transition(parent), context.measurement
    motion = matched(law, None, FEW_DRAWS)
    sensor, jacobian, residual = measurement.linearised(motion.mean)

    def absorb(belief: tuple[State, Matrix, Scalar], row: tuple[State, Scalar]) -> tuple:
        """Potter's square-root update, for one measurement of unit variance."""
        (shift, root, log_evidence), seen = belief, row[0] @ belief[1]
        share, gain, miss = 1 / (1 + seen @ seen), root @ seen, row[1] - row[0] @ shift
        root -= jnp.outer(gain, share / (1 + jnp.sqrt(share)) * seen)
        log_evidence += (jnp.log(share) - share * miss**2) / 2
        return (shift + share * miss * gain, root, log_evidence), None

    belief = (jnp.zeros_like(parent), motion.noise.root, jnp.zeros((), parent.dtype))
    if len(residual) > _UNROLLED:
        belief = jax.lax.scan(absorb, belief, (jacobian, residual))[0]
    else:
        for row in zip(jacobian, residual, strict=True):
            belief = absorb(belief, row)[0]
    return Linearised(law, motion, sensor, jacobian, residual, *belief)


def predictive_log_likelihood(context: StepContext, parent: State) -> Scalar:
    """Return log p(y | parent) roughly, and up to a constant."""
    found, measurement = _linearised(context, parent), context.measurement
    peak = log_peak(found.sensor.noise, measurement.measured) if measurement.noise is None else 0
    return jnp.where(jnp.isfinite(found.log_evidence + peak), found.log_evidence + peak, -jnp.inf)


class _Users(NamedTuple):
    law: Distribution
    own: Distribution
    peak: Scalar | float  # what `law` leaves out of its density
    applies: Bool[Array, ""]

    def draw(self, randomness: Array) -> State:
        return self.own._draw(randomness)

    def log_ratio(self, child: State, angles: Angles) -> Scalar:
        own, true = (log_density_on_circle(law, child, angles) for law in (self.own, self.law))
        return own - true - self.peak


Guide = Linearised | _Users


def guide_for(context: StepContext, proposal: Proposal | None, parent: State) -> Guide:
    """Return the user's proposal for this parent's child, or else the linearised one."""
    if proposal is None:
        return _linearised(context, parent)
    noise, measurement = context.transition.noise, context.measurement
    y = jnp.where(measurement.measured, measurement.y, jnp.nan)
    own = proposal(parent, y, context.model.with_params(context.step))
    # A step without any noise has no density, and needs no proposal.
    still = context.step.dt == 0 if noise is None else jnp.all(noise.root == 0)
    peak = 0.0 if noise is None else log_peak(noise, None)
    return _Users(context.transition(parent), own, peak, measurement.measured.any() & ~still)


def unnormalised(guide: Guide, seed: Seed) -> Any:
    """Return whether a user's density leaves out its constant, which the mixture needs."""
    laws = [guide.law, guide.own] if isinstance(guide, _Users) else [guide.law]
    found = [_lacks_constant(law, seed) for law in laws if isinstance(law, Foreign | Transformed)]
    return bool(found) and guide.applies & jnp.any(jnp.array(found))


def _lacks_constant(law: Distribution, seed: Seed) -> Bool[Array, ""]:
    """By a geometric bridge to a Gaussian (Meng and Wong, 1996), whose variance is finite."""
    near = matched(law, None, _BRIDGE)
    keys = RandomStream.of(seed, _BRIDGE).keys().to_array()

    def half_ratio(value: State) -> Scalar:
        gaussian = near._log_density(value, None) + log_peak(near.noise, None)
        return (law._log_density(value, None) - gaussian) / 2

    ratios = jax.vmap(jax.vmap(half_ratio))(
        jnp.stack([jax.vmap(p._draw)(keys) for p in (near, law)])
    )
    terms = jnp.exp(jnp.stack([ratios[0], -ratios[1]]))
    means = terms.mean(axis=1)
    error = jnp.sum(terms.std(axis=1) / means) / math.sqrt(_BRIDGE)
    return jnp.abs(jnp.log(means[0] / means[1])) > 0.05 + 8 * error


class Candidate(NamedTuple):
    """A proposed child, with the two factors of its weight."""

    child: State
    log_likelihood: Scalar
    log_ratio: Scalar  # of the transition's density over that of the defensive mixture


def candidate(context: StepContext, guide: Guide, child: State) -> Candidate:
    """Weigh a child that was drawn from the defensive mixture."""
    ratio = jnp.where(guide.applies, guide.log_ratio(child, context.model.state_angles), 0)
    ratio += math.log(1 / DEFENSIVE - 1)
    mixture = jnp.maximum(ratio, 0) + jnp.log1p(jnp.exp(-jnp.abs(ratio))) + math.log(DEFENSIVE)
    fit = context.measurement.log_likelihood(child)
    # Only the predicted particles can show a fault of the model. This one may lie anywhere.
    return Candidate(child, jnp.where(jnp.isnan(fit), -jnp.inf, fit), -mixture)


def proposed(guide: Guide, blind: State, randomness: Array, coin: Scalar) -> State:
    """Return a draw from the defensive mixture. `blind` is one from the transition."""
    return jnp.where(guide.applies & (coin >= DEFENSIVE), guide.draw(randomness), blind)

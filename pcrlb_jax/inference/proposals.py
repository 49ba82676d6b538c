"""Where to put a particle's child once the measurement is known.

A proposal only steers. The weights use the model's own densities, so a poor one costs accuracy
for each particle, and does not change what the filter converges to.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Batch, Matrix, Seed, lanes
from pcrlb_jax.distributions import (
    Distribution,
    Factored,
    Foreign,
    Gaussian,
    Transformed,
    log_peak,
    masked,
    matched,
)
from pcrlb_jax.inference.samples import Scalar
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

# This share of the draws ignores the measurement. It caps every weight at ten times the
# bootstrap's, where a linearisation misses a tail or a second peak (Hesterberg, 1995).
DEFENSIVE = 0.1
_DRAWS = 16  # for the moments of a distribution that does not state them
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
    log_fit: Scalar  # of y given the parent, less the sensor's peak

    def draw(self, normals: State) -> State:
        return self.motion.mean + self.shift + self.root @ normals.astype(self.shift.dtype)

    def log_ratio(self, child: State) -> Scalar:
        """Of this density to the transition's. For Gaussian motion it holds for a singular Q."""
        miss = self.residual - self.jacobian @ (child - self.motion.mean)
        ratio = -0.5 * (miss @ miss) - self.log_fit
        if isinstance(self.law, Factored | Gaussian):
            return ratio
        gaussian = self.motion._log_density(child, None) + log_peak(self.motion.noise, None)
        return ratio + gaussian - self.law._log_density(child, None)

    @property
    def applies(self) -> Bool[Array, ""]:
        finite = jnp.isfinite(self.log_fit + self.shift.sum())
        has_ratio = isinstance(self.law, Factored | Gaussian) or ~self.motion.noise.singular
        return finite & has_ratio


def linearised(model: Model, context: StepContext, parent: State) -> Linearised:
    law = model._next(parent, context)
    motion = matched(law, None, _DRAWS)
    sensor = matched(model._seen(motion.mean, context), context.measured, _DRAWS)
    H = jax.jacfwd(lambda x: model._seen(x, context)._mean(_DRAWS))(motion.mean)
    jacobian, residual = (
        sensor.noise.whiten @ masked(rows, context.measured)
        for rows in (H, model._wrap(context.y - sensor.mean))
    )

    def absorb(belief: tuple[State, Matrix, Scalar], row: tuple[State, Scalar]) -> tuple:
        """Potter's square-root update, for one measurement of unit variance."""
        (shift, root, log_fit), seen = belief, row[0] @ belief[1]
        share, gain, miss = 1 / (1 + seen @ seen), root @ seen, row[1] - row[0] @ shift
        root -= jnp.outer(gain, share / (1 + jnp.sqrt(share)) * seen)
        log_fit += (jnp.log(share) - share * miss**2) / 2
        return (shift + share * miss * gain, root, log_fit), None

    belief = (jnp.zeros_like(parent), motion.noise.root, jnp.zeros((), parent.dtype))
    if len(residual) > _UNROLLED:
        belief = jax.lax.scan(absorb, belief, (jacobian, residual))[0]
    else:
        for row in zip(jacobian, residual, strict=True):
            belief = absorb(belief, row)[0]
    return Linearised(law, motion, sensor, jacobian, residual, *belief)


def outlook(model: Model, context: StepContext, parent: State) -> Scalar:
    """Roughly log p(y | parent), up to a constant."""
    found = linearised(model, context, parent)
    peak = log_peak(found.sensor.noise, context.measured) if context.sensor is None else 0
    return jnp.where(jnp.isfinite(found.log_fit + peak), found.log_fit + peak, -jnp.inf)


class _Users(NamedTuple):
    law: Distribution
    own: Distribution
    peak: Scalar | float  # what `law` leaves out of its density
    applies: Bool[Array, ""]

    def draw(self, randomness: Array) -> State:
        return self.own._draw(randomness)

    def log_ratio(self, child: State) -> Scalar:
        return self.own._log_density(child, None) - self.law._log_density(child, None) - self.peak


def proposal(model: Model, context: StepContext, parent: State) -> Linearised | _Users:
    if model._proposal is None:
        return linearised(model, context, parent)
    law, y = model._next(parent, context), jnp.where(context.measured, context.y, jnp.nan)
    own = model._proposal(parent, y, model._with_params(context.step))
    peak = 0.0 if context.process is None else log_peak(context.process, None)
    return _Users(law, own, peak, context.measured.any() & ~_may_be_still(context))


def _may_be_still(context: StepContext) -> Bool[Array, ""]:
    """A step without any noise has no density, and needs no proposal."""
    return context.step.dt == 0 if context.process is None else jnp.all(context.process.root == 0)


def unnormalised(model: Model, context: StepContext, parent: State, seed: Seed) -> Any:
    """Whether a user's density leaves out its constant, which the defensive mixture needs."""
    guide = proposal(model, context, parent)
    laws = [guide.law, guide.own] if isinstance(guide, _Users) else [guide.law]
    found = [_lacks_constant(law, seed) for law in laws if isinstance(law, Foreign | Transformed)]
    return bool(found) and guide.applies & jnp.any(jnp.array(found))


def _lacks_constant(law: Distribution, seed: Seed) -> Bool[Array, ""]:
    """By a geometric bridge to a Gaussian (Meng and Wong, 1996), whose variance is finite."""
    near = matched(law, None, _BRIDGE)
    keys = lanes.join(lanes.keys(seed, jnp.arange(_BRIDGE)))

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
    child: State
    fit: Scalar  # its log-likelihood
    log_share: Scalar  # of the transition's density over that of the defensive mixture


def judged(
    model: Model, context: StepContext, guide: Linearised | _Users, child: State
) -> Candidate:
    ratio = jnp.where(guide.applies, guide.log_ratio(child), 0) + math.log(1 / DEFENSIVE - 1)
    mixture = jnp.maximum(ratio, 0) + jnp.log1p(jnp.exp(-jnp.abs(ratio))) + math.log(DEFENSIVE)
    fit = model._log_likelihood(child, context)
    # Only the predicted particles can show a fault of the model. This one may lie anywhere.
    return Candidate(child, jnp.where(jnp.isnan(fit), -jnp.inf, fit), -mixture)


def proposed(guide: Linearised | _Users, blind: State, randomness: Array, coin: Scalar) -> State:
    """A draw from the defensive mixture. `blind` is one from the transition."""
    return jnp.where(guide.applies & (coin >= DEFENSIVE), guide.draw(randomness), blind)


def chances(model: Model, seed: Seed, size: int) -> tuple[Batch, Batch]:
    """The last two arguments of `proposed`, for each particle."""
    ids, n = jnp.arange(size, dtype=jnp.uint32), len(model.names)
    draw = lanes.normal if model._proposal is None else model._proposal.traits.randomness
    return draw(seed, ids, n), lanes.split(lanes.uniform(seed, ids))

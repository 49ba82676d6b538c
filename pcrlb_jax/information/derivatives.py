"""The terms of any noise, from the score or the Hessian of its log density.

By default the derivative is taken at fresh draws from each state, which estimates the same as a
closed form. The paper's Algorithm 2 takes it at the filter's own pairs and the measured `y`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import (
    Matrix,
    Particles,
    RandomStream,
    Seed,
    WeightedSample,
    Weights,
    branch_seed,
    expect,
)
from pcrlb_jax.distributions import Distribution, score_function_weight
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.inference.resampling import resampled_indices, resampled_weights
from pcrlb_jax.inference.samples import FilterStepInfo
from pcrlb_jax.inference.smoother import over_pairs
from pcrlb_jax.information.means import (
    MeasurementInformation,
    NoiseMeans,
    StepInformation,
    TransitionInformation,
)
from pcrlb_jax.statespace.kernels import Purpose, State, Step
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.state_angles import log_density_on_circle
from pcrlb_jax.statespace.transition import Transition


def curvature(
    log_density: Callable[..., Array], estimator: str, *sizes: int
) -> tuple[tuple[Array, ...], ...]:
    """Return one draw's information about some shifts, at zero, with a block for each two."""
    zeros, each = [jnp.zeros(size) for size in sizes], tuple(range(len(sizes)))
    if estimator == "hessian":
        blocks = jax.tree.map(jnp.negative, jax.hessian(log_density, each)(*zeros))
    else:
        scores = jax.jacfwd(log_density, each)(*zeros)
        blocks = tuple(tuple(jnp.outer(a, b) for b in scores) for a in scores)
    # Where there is no density, a derivative may still look finite.
    finite = jnp.isfinite(log_density(*zeros))
    return jax.tree.map(lambda block: jnp.where(finite, block, jnp.nan), blocks)


def expect_on_support(function: Callable[..., Any], weights: Weights, *particles: Particles) -> Any:
    """Act as `expect`, but a particle of zero weight may lie outside a density's support."""

    def kept(weight: Array, *args: Array) -> Any:
        return jax.tree.map(lambda value: jnp.where(weight == 0, 0, value), function(*args))

    return expect(kept, weights, Particles.from_array(weights), *particles)


def measurement_from_draws(
    measurement: Measurement, predicted: WeightedSample, stream: RandomStream
) -> MeasurementInformation:
    """Return I, from one fresh measurement of each state."""

    def at(x: State, randomness: Array) -> Matrix:
        law, measured = measurement(x), measurement.measured
        y = law._draw(randomness)
        I = _about_state(measurement, x, lambda law: law._log_density_near(y, measured, randomness))
        return I * score_function_weight(law._log_odds(randomness, measured), log=True)

    fresh = stream.branch(Purpose.FRESH_MEASUREMENTS)
    randomness = measurement.traits.randomness(fresh, measurement.model.m)
    I = expect_on_support(at, predicted.weights, predicted.states, randomness)
    return MeasurementInformation(I, True, {})


def transition_from_draws(samples: StepSamples) -> TransitionInformation:
    """Return the transition's terms, from one fresh successor of each smoothed state."""
    transition, (parents, weights) = samples.context.transition, samples.smoothed
    if isinstance(
        samples.info, FilterStepInfo
    ):  # after a resample, N draws count in full however uneven the weights
        seed = branch_seed(samples.stream.seed, Purpose.FRESH_PARENTS)
        indices = resampled_indices("systematic", weights, seed)
        parents, weights = parents.take(indices), resampled_weights(weights, indices)
    stream = samples.stream.branch(Purpose.FRESH_STATES)
    centre, still = _pathwise_jacobian(transition, parents.at(samples.typical), stream.seed)

    def at(x: State, randomness: Array) -> list[Matrix]:
        def log_density(law: Distribution, value: State) -> Array:
            return law._log_density_near(value, None, randomness)

        law = transition(x)
        weight = score_function_weight(law._log_odds(randomness, None), log=True)
        blocks = _blocks(transition, x, law._draw(randomness), centre, log_density)
        return [weight * block for block in blocks]

    randomness = transition.traits.randomness(stream, transition.model.n)
    blocks = expect_on_support(at, weights, parents, randomness)
    return _from_blocks(transition, blocks, centre, still)


def observed_information(samples: StepSamples) -> StepInformation:
    """Return all the terms by the paper's Algorithm 2, from a particle filter's step."""
    (transition, measurement), measured = samples.context, samples.measurement.measured
    seed = branch_seed(samples.stream.seed, Purpose.FRESH_STATES)
    centre, still = _pathwise_jacobian(transition, samples.parents.at(samples.typical), seed)

    def at_pair(x: State, after: State) -> list[Matrix]:
        density = partial(log_density_on_circle, angles=transition.model.state_angles)
        return _blocks(transition, x, after, centre, density)

    def mean(parents: Particles, children: Particles, weights: Weights) -> list[Matrix]:
        return expect_on_support(at_pair, weights, parents, children)

    def at_state(x: State) -> Matrix:
        law = measurement(x)
        y = jnp.where(measured, measurement.y_near(law), law._centre)
        return _about_state(measurement, x, lambda law: law._log_density(y, measured))

    blocks, few = over_pairs(samples.info, transition, mean)
    I = expect_on_support(at_state, samples.filtered.weights, samples.filtered.states)
    I = jnp.where(samples.info.pairs.best == -jnp.inf, 0, I)  # reported as a lost track
    of_y = MeasurementInformation(I, True, {"few_pairs": few})
    return StepInformation(_from_blocks(transition, blocks, centre, still), of_y)


def _about_state(measurement: Measurement, x: State, log_density: Callable) -> Matrix:
    shifted = measurement.model.strictly(lambda dx: log_density(measurement(x + dx)))
    [[information]] = curvature(shifted, measurement.traits.estimator, len(x))
    return jnp.where(measurement.measured.any(), information, 0)


def _blocks(
    transition: Transition, x: State, after: State, centre: Matrix, log_density: Callable
) -> list[Matrix]:
    """Return W, B and C. The new state follows the old along `centre`, so nothing large cancels."""

    def shifted(dx: State, extra: State) -> Array:
        return log_density(transition(x + dx), after + centre @ dx + extra)

    strict, estimator = transition.model.strictly(shifted), transition.traits.estimator
    (C, _), (cross, W) = curvature(strict, estimator, len(x), len(x))
    return [W, -cross, C]


def _pathwise_jacobian(transition: Transition, x: State, seed: Seed) -> tuple[Matrix, Array]:
    """Return ∂x'/∂x at a fixed draw; and whether this step takes no time and adds no noise."""
    two = transition.traits.randomness(RandomStream.of(seed, 2), len(x)).to_array()

    def draws(x: State) -> tuple[State, Array]:
        both = jax.vmap(transition(x)._draw)(two)
        return both[0], both

    jacobian, both = jax.lax.stop_gradient(jax.jacfwd(draws, has_aux=True)(x))
    still = takes_no_step(transition.step, both)
    return jnp.where(jnp.isfinite(jacobian) | still, jacobian, 0), still


def takes_no_step(step: Step, draws: Float[Array, "draws n"]) -> Bool[Array, ""]:
    """Return whether a step takes no time and adds no noise, and so needs no density."""
    return (step.dt == 0) & jnp.all(draws == draws[0])


def _from_blocks(
    transition: Transition, blocks: list[Matrix], centre: Matrix, still: Array
) -> TransitionInformation:
    n, (W, B, C) = len(centre), (jnp.where(still, 0, block) for block in blocks)
    noisy = ~still & (jnp.arange(n) < n - transition.model.unknowns)
    noise = NoiseMeans(W, B, jnp.diag(noisy).astype(C.dtype), jnp.sum(~noisy).astype(C.dtype))
    return TransitionInformation(centre, None, C, jnp.zeros_like(C), noise, True)

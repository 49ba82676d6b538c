"""The information in one step, averaged over one cloud of particles or paths.

Each part has three routes: a closed form at each state; the score or Hessian at fresh draws from
each state, which estimates the same; or the score or Hessian at given values, as in the paper.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Batch, Matrix, Seed, backend, gram, lanes
from pcrlb_jax.distributions import Fisher, fisher
from pcrlb_jax.inference.resampling import Weights
from pcrlb_jax.recursion.statistics import Noise, TransitionInformation, null_space_component
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext


class WeightedSample(NamedTuple):
    states: Batch
    weights: Weights

    @staticmethod
    def evenly(states: Batch) -> "WeightedSample":
        return WeightedSample(states, jnp.full(states.size, 1 / states.size))


def curvature(
    log_density: Callable[..., Array], estimator: str, *sizes: int
) -> tuple[tuple[Array, ...], ...]:
    """One draw's information about some shifts, at zero, with a block for each two of them."""
    zeros, each = [jnp.zeros(size) for size in sizes], tuple(range(len(sizes)))
    if estimator == "hessian":
        blocks = jax.tree.map(jnp.negative, jax.hessian(log_density, each)(*zeros))
    else:
        scores = jax.jacfwd(log_density, each)(*zeros)
        blocks = tuple(tuple(jnp.outer(a, b) for b in scores) for a in scores)
    # Where there is no density, a derivative may still look finite.
    finite = jnp.isfinite(log_density(*zeros))
    return jax.tree.map(lambda block: jnp.where(finite, block, jnp.nan), blocks)


def chance(log_odds: Float[Array, ""]) -> Float[Array, ""]:
    """One, with the slope of `log_odds`.

    A discrete draw does not move with the parameters, but its probability does. Weighing its term
    by this makes the gradient right in expectation.
    """
    return 1 + jnp.where(jnp.isfinite(log_odds), log_odds - jax.lax.stop_gradient(log_odds), 0)


def mean(function: Callable[..., list[Array]], weights: Weights, *batches: Batch) -> list[Array]:
    """A particle of zero weight may lie outside a density's support, and counts for nothing."""

    def kept(weight: Array, *args: Array) -> list[Array]:
        return [jnp.where(weight == 0, 0, value) for value in function(*args)]

    return lanes.averages(lanes.terms(kept, weights, lanes.split(weights), *batches), weights)


def expected_fisher_information(
    model: Model, context: StepContext, sample: WeightedSample, seed: Seed, ids: Array
) -> tuple[Matrix, bool]:
    """I, from the states alone; and whether any state could change it."""
    traits, n = model._measurement.traits, len(model.names)

    def exact(x: State) -> tuple[Array, Matrix]:
        found = fisher(model._strictly(lambda x: model._seen(x, context)), x, context.measured)
        # A factor that the stage holds is checked once, and not for each particle.
        shape = found.shape if context.sensor is not None else _unless_singular(found.shape, found)
        return found.noise.whiten @ found.jacobian, shape

    def drawn(x: State, randomness: Array) -> list[Matrix]:
        law = model._seen(x, context)
        y = law._draw(randomness)

        def log_density(dx: State) -> Array:
            return model._seen(x + dx, context)._log_density_near(y, context.measured, randomness)

        found = curvature(model._strictly(log_density), traits.estimator, n)[0][0]
        return [_if_measured(found * chance(law._log_odds(randomness, context.measured)), context)]

    if traits.sampled:
        randomness = traits.randomness(seed, ids, len(context.y))
        return mean(drawn, sample.weights, sample.states, randomness)[0], True
    rows, shape = lanes.terms(exact, sample.weights, sample.states)
    parts = lanes.averages([lanes.grams(rows, sample.weights), shape], sample.weights)
    return parts[0] + parts[1], rows.differs or shape.differs


def observed_information(model: Model, context: StepContext, posterior: WeightedSample) -> Matrix:
    """I, at the measurement that was made."""

    def at(x: State) -> list[Matrix]:
        law = model._seen(x, context)
        y = jnp.where(context.measured, model._y_near(law, context), law._centre)

        def log_density(dx: State) -> Array:
            return model._seen(x + dx, context)._log_density(y, context.measured)

        estimator = model._measurement.traits.estimator
        found = curvature(model._strictly(log_density), estimator, len(x))[0][0]
        return [_if_measured(found, context)]

    return mean(at, posterior.weights, posterior.states)[0]


def _unless_singular(information: Matrix, found: Fisher) -> Matrix:
    return jnp.where(found.noise.singular, jnp.nan, information)


def _if_measured(information: Matrix, context: StepContext) -> Matrix:
    return jnp.where(context.measured.any(), information, 0)


def transition_information(
    model: Model,
    context: StepContext,
    sample: WeightedSample,
    typical: Int[Array, ""],
    seed: Seed,
    ids: Array,
) -> tuple[TransitionInformation, bool]:
    """The transition's terms, from the old states alone; and whether any state could change them.

    They are taken about a typical state's slope: near enough to the mean that C keeps its digits.
    """
    traits, parents = model._transition.traits, sample.states
    if context.process is not None:
        return _moved_additively(model, context, sample, typical)
    if not traits.sampled:
        return _moved_exactly(model, context, sample, typical)
    randomness = traits.randomness(seed, ids, len(model.names))
    centre, still = pathwise_slope(model, context, parents.at(typical), seed)

    def drawn(x: State, randomness: Array) -> list[Matrix]:
        def log_density(law: Any, value: State) -> Array:
            return law._log_density_near(value, None, randomness)

        law = model._next(x, context)
        blocks = _blocks(model, context, x, law._draw(randomness), centre, log_density)
        return [block * chance(law._log_odds(randomness, None)) for block in blocks]

    return from_blocks(model, mean(drawn, sample.weights, parents, randomness), centre, still), True


def blocks_of_pairs(
    model: Model,
    context: StepContext,
    centre: Matrix,
    parents: Batch,
    children: Batch,
    weights: Weights,
) -> list[Matrix]:
    """W, B and C at given pairs of states."""

    def at(x: State, after: State) -> list[Matrix]:
        return _blocks(model, context, x, after, centre, lambda law, v: law._log_density(v, None))

    return mean(at, weights, parents, children)


def _blocks(
    model: Model,
    context: StepContext,
    x: State,
    after: State,
    centre: Matrix,
    log_density: Callable,
) -> list[Matrix]:
    """W, B and C. The new state follows the old along `centre`, so that nothing large cancels."""

    def shifted(dx: State, extra: State) -> Array:
        return log_density(model._next(x + dx, context), after + centre @ dx + extra)

    estimator = model._transition.traits.estimator
    (C, _), (cross, W) = curvature(model._strictly(shifted), estimator, len(x), len(x))
    return [W, -cross, C]


def pathwise_slope(
    model: Model, context: StepContext, x: State, seed: Seed
) -> tuple[Matrix, Array]:
    """∂x'/∂x at a fixed draw; and whether this step takes no time and adds no noise."""
    two = lanes.join(model._transition.traits.randomness(seed, jnp.arange(2), len(x)))

    def draws(x: State) -> tuple[State, Array]:
        both = jax.vmap(model._next(x, context)._draw)(two)
        return both[0], both

    slope, both = jax.lax.stop_gradient(jax.jacfwd(draws, has_aux=True)(x))
    still = (context.step.dt == 0) & jnp.all(both[0] == both[1])
    return jnp.where(jnp.isfinite(slope) | still, slope, 0), still


def from_blocks(
    model: Model, blocks: list[Matrix], centre: Matrix, still: Array
) -> TransitionInformation:
    n = len(centre)
    W, B, C = (jnp.where(still, 0, block) for block in blocks)
    noisy = ~still & (jnp.arange(n) < n - model._held)
    noise = Noise(W, B, jnp.diag(noisy).astype(C.dtype), jnp.sum(~noisy).astype(C.dtype))
    return TransitionInformation(centre, None, C, jnp.zeros_like(C), noise)


def _moved_additively(
    model: Model, context: StepContext, sample: WeightedSample, typical: Int[Array, ""]
) -> tuple[TransitionInformation, bool]:
    process = context.process
    assert process is not None
    f = model._strictly(lambda x: model._next(x, context)._centre)
    if context.singular is None or backend().unrolls(len(process.null)):
        slopes = lanes.terms(jax.jacfwd(f), sample.weights, sample.states)
    else:
        slopes = lanes.each(jax.jacfwd(f), sample.states)
    centre, deviations = lanes.about(slopes, typical)
    relative = lanes.terms(lambda D: process.whiten @ D, sample.weights, deviations)
    D, C = lanes.averages([deviations, lanes.grams(relative, sample.weights)], sample.weights)
    rigid = _rigid(slopes, centre, context.singular, process.null, sample.weights)
    return TransitionInformation(centre, D, C, rigid, None), slopes.differs


def _moved_exactly(
    model: Model, context: StepContext, sample: WeightedSample, typical: Int[Array, ""]
) -> tuple[TransitionInformation, bool]:
    law = model._strictly(lambda x: model._next(x, context))
    found = lanes.each(lambda x: fisher(law, x, None), sample.states)
    centre, deviations = lanes.about(found.jacobian, typical)

    def terms(D: Matrix, shape: Matrix, root: Matrix, whiten: Matrix, null: Matrix) -> list[Array]:
        nullity = jnp.any(null != 0, axis=1).astype(D.dtype).sum()
        relative = whiten @ D
        return [gram(relative) + shape, gram(whiten), whiten.T @ relative, gram(root.T), nullity]

    each = lanes.terms(terms, sample.weights, deviations, found.shape, *found.noise[:3])
    C, W, B, Q, nullity = lanes.averages(each, sample.weights)
    rigid = _rigid(found.jacobian, centre, nullity > 0, found.noise.null, sample.weights)
    varies = found.jacobian.differs or any(batch.differs for batch in each)
    return TransitionInformation(centre, None, C, rigid, Noise(W, B, Q, nullity)), varies


def _rigid(
    slopes: Batch, centre: Matrix, singular: Array | None, nulls: Batch | Matrix, weights: Weights
) -> Matrix:
    """Only its range counts, so it has no derivative."""
    slopes, centre, nulls, weights = jax.lax.stop_gradient((slopes, centre, nulls, weights))

    def one(slope: Matrix, null: Any = nulls) -> Matrix:
        return null_space_component(slope - centre, centre, null)

    def escapes() -> Matrix:
        if backend().unrolls(len(centre)):  # it runs at every step, and so must be cheap
            own = [nulls] if isinstance(nulls, Batch) else []
            each = lanes.terms(one, weights, slopes, *own)
            return lanes.averages([each], weights)[0]
        D = lanes.join(slopes) - centre
        null, axis = (lanes.join(nulls), 0) if isinstance(nulls, Batch) else (nulls, None)
        each = jax.vmap(null_space_component, (0, None, axis))(D, centre, null)
        return jnp.tensordot(weights, each, 1)

    none = jnp.zeros_like(centre)
    if singular is None or not slopes.differs:
        return none
    return backend().cond(singular, escapes, lambda: none)

"""The regularised filter, with progressive correction (Musso, Oudjane and Le Gland, 2001).

Resampled particles are parted by a Gaussian kernel, and shrunk so that the cloud keeps its mean
and covariance (Liu and West, 2001). The kernel narrows as N grows, and its bias with it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from pcrlb_jax._backend import Batch, Seed, backend, factor, lanes
from pcrlb_jax.inference.resampling import Indices, Weights, resample
from pcrlb_jax.inference.samples import (
    JITTER,
    SELECTION,
    FilterStepInfo,
    Logs,
    PredictiveSample,
    Scalar,
    TwoSliceSample,
    log_likelihoods_of,
    moments,
    reweight,
)
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

_FULL_WIDTH = 0.25  # the share of particles that must be lost for the whole bandwidth to apply
_STARVED = 0.15  # a measurement that leaves a smaller share of the particles is taken in doses
_LEFT = 0.5  # the share that one dose leaves
_MOST_DOSES = 100
_SMALLEST_DOSE = 60.0  # as minus its logarithm
_BISECTIONS = 10


def refresh(
    model: Model, context: StepContext, cloud: FilterStepInfo, survivors: Batch, due: Any
) -> Batch:
    """Part the copies, as widely as resampling has cost variety."""
    pairs, particles = cloud.pairs, survivors.size / cloud.prediction.thinning
    lost = jnp.where(due, 1 - 1 / (particles * pairs.concentration), 0)
    width = _bandwidth(particles, len(model.names)) * jnp.sqrt(jnp.clip(lost / _FULL_WIDTH, 0, 1))
    fit, seed = lambda x: model._log_likelihood(x, context), lanes.branch(cloud.seed, JITTER)
    return _jitter(survivors, pairs.children, pairs.weights, width, fit, seed)


class _Course(NamedTuple):
    both: Batch  # each origin, followed by its child
    log_likelihoods: Logs
    log_shares: Logs  # -inf for a particle that does not count
    rest: Scalar  # the power of the likelihood that is yet to be applied
    evidence: Scalar
    doses: Int[Array, ""]
    ancestor_indices: Indices | None  # among the predicted particles, if their modes need it
    unfinished: Bool[Array, ""]


def update(
    model: Model, context: StepContext, prediction: PredictiveSample, resampling: str
) -> TwoSliceSample:
    """As the bootstrap's, unless the measurement is so sharp that it would leave few particles."""
    log_likelihoods = log_likelihoods_of(model, context, prediction.states)
    counted, log_shares = prediction.counted, prediction.log_shares
    pairs = reweight(
        prediction.parents, prediction.states, log_likelihoods, counted, log_shares, context
    )
    log_shares = jnp.where(counted, 0 if log_shares is None else log_shares, -jnp.inf)
    # Where the likelihood is zero, no dose is small enough to keep a particle.
    possible = jnp.where(log_likelihoods > -jnp.inf, log_shares, -jnp.inf)
    starved = 1 / pairs.concentration < _STARVED * backend().effective_size(possible)

    ancestor_indices = (
        None if prediction.modes is None else jnp.arange(len(log_likelihoods), dtype=jnp.int32)
    )
    pairs = pairs._replace(ancestor_indices=ancestor_indices)

    def in_doses() -> tuple:
        start = log_likelihoods, log_shares, ancestor_indices, starved
        return _arrays_of(_in_doses(model, context, prediction, *start, resampling))

    origins, children, *rest = backend().cond(starved, in_doses, lambda: _arrays_of(pairs))
    shape = pairs.children.shape
    return TwoSliceSample(
        Batch(origins, shape, len(log_likelihoods)),
        Batch(children, shape, len(log_likelihoods)),
        *rest,
    )


def _arrays_of(pairs: TwoSliceSample) -> tuple:
    return pairs.origins.filled(), pairs.children.filled(), *pairs[2:7]


def _in_doses(
    model: Model,
    context: StepContext,
    prediction: PredictiveSample,
    log_likelihoods: Logs,
    log_shares: Logs,
    ancestor_indices: Indices | None,
    starved: Bool[Array, ""],
    scheme: str,
) -> TwoSliceSample:
    """Records side by side all come here, so one that is not `starved` must prolong no loop."""
    n, size = len(model.names), len(log_likelihoods)
    width = _bandwidth(size / prediction.thinning, n)

    def fit(pair: Array) -> Scalar:
        return model._log_likelihood(pair[n:], context)

    def judged(course: _Course) -> _Course:
        more = (course.doses < _MOST_DOSES) & _too_strong(course)(course.rest)
        return course._replace(unfinished=course.unfinished & more)

    def advance(course: _Course) -> _Course:
        dose = _dose(course)
        logs = course.log_shares + dose * course.log_likelihoods
        weights, log_mean, _ = backend().normalised(logs, backend().largest(logs))
        seed = lanes.threefry(lanes.branch(prediction.seed, SELECTION), 0, course.doses)
        resampled_indices = resample(scheme, weights, seed)
        copies = lanes.take(course.both, resampled_indices)
        both = _jitter(copies, course.both, weights, width, fit, seed)
        log_likelihoods, even = (
            lanes.join(lanes.each(fit, both)),
            jnp.where(prediction.comb, 0, -jnp.inf),
        )
        rest, evidence = course.rest - dose, course.evidence + log_mean
        ancestor_indices = jax.tree.map(
            lambda places: places[resampled_indices], course.ancestor_indices
        )
        return judged(
            _Course(
                both,
                log_likelihoods,
                even,
                rest,
                evidence,
                course.doses + 1,
                ancestor_indices,
                course.unfinished,
            )
        )

    both = lanes.each(lambda *x: jnp.concatenate(x), prediction.parents, prediction.states)
    one = jnp.ones((), log_likelihoods.dtype)
    start = _Course(
        both.spread(),
        log_likelihoods,
        log_shares,
        one,
        0 * one,
        jnp.array(0),
        ancestor_indices,
        starved,
    )
    end = jax.lax.while_loop(lambda course: course.unfinished, advance, judged(start))
    origins, children = lanes.each(lambda pair: (pair[:n], pair[n:]), end.both)
    counted = end.log_shares > -jnp.inf
    pairs = reweight(
        origins, children, end.rest * end.log_likelihoods, counted, end.log_shares, context
    )
    # Doses can walk the cloud to any outlier, so the distance walked counts against the fit.
    mean, covariance = moments(prediction.states, prediction.weights)
    walked = factor(covariance).whiten @ (lanes.averages([children], pairs.weights)[0] - mean)
    best = backend().largest(end.log_likelihoods) - walked @ walked / 2
    return pairs._replace(
        evidence=end.evidence + pairs.evidence, best=best, ancestor_indices=end.ancestor_indices
    )


def _too_strong(course: _Course) -> Callable[[Scalar], Bool[Array, ""]]:
    """A test of whether a dose would leave too few of the present particles."""
    now = backend().effective_size(
        jnp.where(course.log_likelihoods > -jnp.inf, course.log_shares, -jnp.inf)
    )
    return lambda dose: (
        backend().effective_size(course.log_shares + dose * course.log_likelihoods) < _LEFT * now
    )


def _dose(course: _Course) -> Scalar:
    """About the largest that leaves enough particles, by bisection of its logarithm."""
    too_strong = _too_strong(course)

    def halve(level: Array, weakening: Scalar) -> Scalar:
        trial = weakening - _SMALLEST_DOSE * 0.5 ** (level + 1.0)
        return jnp.where(too_strong(course.rest * jnp.exp(-trial)), weakening, trial)

    start, unroll = jnp.full_like(course.rest, _SMALLEST_DOSE), backend().side_by_side
    return course.rest * jnp.exp(-jax.lax.fori_loop(0, _BISECTIONS, halve, start, unroll=unroll))


def _bandwidth(particles: Scalar, n: int) -> Scalar:
    """Silverman's, which is the best for a Gaussian cloud, in its standard deviations."""
    return (4 / ((n + 2) * particles)) ** (1 / (n + 4))


def _jitter(
    copies: Batch,
    source: Batch,
    weights: Weights,
    width: Scalar,
    fit: Callable[[Array], Scalar],
    seed: Seed,
) -> Batch:
    """`copies` were drawn from the weighted `source`. None moves to where `fit` is impossible."""
    mean, covariance = moments(source, weights)
    parts = factor(covariance)
    # A direction that gets no noise is not shrunk either.
    shrink, spread = (1 - jnp.sqrt(1 - width**2)) * parts.root @ parts.whiten, width * parts.root

    def one(x: State, normals: State) -> State:
        moved = x + (spread @ normals.astype(x.dtype) - shrink @ (x - mean))
        return jnp.where(jnp.isfinite(fit(moved)), moved, x)

    ids = jnp.arange(copies.size, dtype=jnp.uint32)
    moved = lanes.each(one, copies, lanes.normal(seed, ids, len(mean)))
    return moved.spread()

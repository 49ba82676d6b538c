"""Take the Jacobians of the motion at some of a filter's particles, chosen by weight.

A Jacobian of n components costs about n times as much as a particle's own step. The mean over an
evenly spaced subsample is unbiased, and the jackknife over the groups sees the noise that it adds.
The recursion would turn much noise into a bias, so all runs together always keep many states.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pcrlb_jax._backend import (
    LARGEST_UNROLLED,
    Seed,
    WeightedSample,
    backend,
    branch_seed,
    uniform_draws,
)
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.inference.resampling import Indices, resampled_indices, resampled_weights
from pcrlb_jax.statespace.kernels import Purpose

_FEWEST = 32  # states in a step of one run
_FEWEST_IN_ALL = 8192  # states in a step of all runs
_MANY_RUNS = 32


def subsample_size(particles: int, n: int, runs: int) -> int:
    """Return at how many particles each of so many runs takes a Jacobian of n components."""
    enough = max(_FEWEST, particles // n, -(-_FEWEST_IN_ALL // runs))
    if n > LARGEST_UNROLLED:
        return enough if 2 * enough <= particles else particles
    # A small state saves less. That pays only from four components on, and only if the choice of
    # records is most of the error.
    return enough if 4 * enough <= particles and runs >= _MANY_RUNS else particles


def subsampled(samples: StepSamples, runs: int) -> StepSamples:
    """Return a step of one of so many runs with fewer smoothed states, if that is worth it."""
    particles = samples.smoothed.states.size
    if (count := subsample_size(particles, samples.model.n, runs)) == particles:
        return samples
    (states, weights), info = samples.smoothed, samples.info
    seed, resample = branch_seed(samples.stream.seed, Purpose.SUBSAMPLE), info.resample.drawn
    if info.pairing != "ancestor":  # then the filter has resampled by other weights
        resample = resampled_indices("systematic", weights, seed)
    indices = _evenly_spaced(resample, count, seed)
    drawn = WeightedSample.evenly(states.take(indices))
    if info.prediction.unequal_weights is not None:  # a gradient may pass through the weights
        drawn = drawn._replace(weights=resampled_weights(weights, indices))
    return samples._replace(smoothed=drawn, typical=np.array(count // 2))  # a known place


def _evenly_spaced(resample: Indices, count: int, seed: Seed) -> Int[Array, " count"]:
    """Every place of the resample has the same chance to be among those that are taken."""
    size = len(resample)
    first = jnp.minimum(uniform_draws(seed, 1) * size, size - 1).astype(jnp.int32)
    [first] = backend().store([first])  # or XLA would draw it again for each place
    places = first + (np.arange(count) * size // count).astype(np.int32)
    return backend().take(resample, jnp.where(places < size, places, places - size))

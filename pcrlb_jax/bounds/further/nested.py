"""Simulate a cloud of paths for each of many mode sequences.

In a nonlinear model, a step's terms depend on where all earlier modes have led. Sums that are
pooled by the present mode alone can then give half the bound.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pcrlb_jax._backend import Batch, lanes, limits
from pcrlb_jax._util import arrays
from pcrlb_jax.bounds.further.history import COPIES, Nested
from pcrlb_jax.bounds.further.sequences import BATCH, PARENTS, drawn_modes
from pcrlb_jax.inference.samples import MODES, propagate
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.information.step_terms import in_one_mode, output_slope, output_slopes
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.recursion.pooling import variant_terms
from pcrlb_jax.recursion.statistics import sums
from pcrlb_jax.statespace.model import StepContext
from pcrlb_jax.statespace.run_context import STATES, RunContext, finite, stage_faults

_SEQUENCES, _PATHS = 1024, 64  # at least; the second for each of the first


def counts(sizes: Sizes) -> tuple[int, int]:
    """Of batches of sequences, and of paths for each. Both grow with the paths asked for."""
    growth = math.sqrt(max(sizes.records / (_SEQUENCES * _PATHS), 1))
    for_each_group = math.ceil(growth * _SEQUENCES / (BATCH * sizes.groups))
    return sizes.groups * for_each_group, math.ceil(growth * _PATHS)


def require_room(run: RunContext, batches: int) -> None:
    steps, n = len(run.steps.k), len(run.model.names)
    size = COPIES * batches * BATCH * steps * n * n * arrays.float_type().itemsize
    what = f"Keeping {batches * BATCH:,} mode sequences of {steps:,} steps"
    limits.require_memory(what, size, "Use fewer steps.", True)


def simulate(run: RunContext, batches: int, paths: int) -> tuple[Nested, dict[str, Any]]:
    """And the faults in each row."""
    model, contexts, ids = run.model, run.contexts(), np.arange(paths)
    assert model._modes is not None
    chain, seed = model._modes.chain, lanes.branch(run.shared.seeds[STATES], MODES)

    halves = np.tile([ids < paths // 2, ids >= paths // 2], (2, 1))
    counted = np.vstack([np.ones((BATCH - len(halves), paths)), halves])

    def step(
        weights: Array, states: Batch, row: tuple[StepContext, Array, Array]
    ) -> tuple[Batch, tuple]:
        context, seed, mode = row
        own, context = model._in_mode(mode), context.in_mode(mode)
        before, after = (
            WeightedSample(x, weights) for x in (states, propagate(own, context, states, seed))
        )
        found = in_one_mode(own, context, before, jnp.array(0), after, seed, jnp.asarray(ids))
        motion, I, process = jax.tree.map(
            lambda x: x[None], (found.motion, found.I, context.process)
        )
        cloud = sums(motion, I, process, jnp.ones(1), same_Q=False)
        terms = jax.tree.map(lambda x: x[0], variant_terms(cloud, None, None, Sizes(1, 1, 0))[0])
        slope = output_slope(own, context.step, after)
        faults = stage_faults(own, context, found.from_f, found.I)
        faults["nonfinite_output"] = slope is not None and ~finite(slope)
        return after.states.spread(), (terms, found.detections, slope, faults)

    def sequence(index: Int[Array, ""], modes: Int[Array, " T"], weights: Array) -> tuple:
        seeds = run.seeds(STATES, index + 1)
        first = run.draw_prior(seeds[0], jnp.asarray(ids)).spread()
        loop = lanes.recomputed(partial(step, weights), run.traced)
        *found, slopes, faults = jax.lax.scan(loop, first, (contexts, seeds[1:], modes))[1]
        return (
            *found,
            output_slopes(model, contexts.step, WeightedSample(first, weights), slopes),
            faults,
        )

    def batch(index: Int[Array, ""]) -> tuple:
        modes, chances = drawn_modes(chain, lanes.threefry(seed, 0, index), len(contexts.y))
        weights = jnp.asarray(counted / counted.sum(axis=1, keepdims=True))
        return *jax.vmap(sequence)(index * BATCH + jnp.array(PARENTS), modes.T, weights), chances.T

    found = jax.lax.map(lanes.recomputed(batch, run.traced), jnp.arange(batches))
    terms, detections, slopes, faults, chances = jax.tree.map(
        lambda x: jax.lax.collapse(x, 0, 2).swapaxes(0, 1), found
    )
    faults = {kind: jnp.pad(met.any(axis=1), (1, 0)) for kind, met in faults.items()}
    return Nested(terms, detections, slopes, chances), faults

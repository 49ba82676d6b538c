"""Simulate a cloud of paths for each of many mode sequences.

In a nonlinear model, a step's terms depend on where all earlier modes have led. Sums that are
pooled by the present mode alone can then give half the bound.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pcrlb_jax._backend import (
    Particles,
    RandomStream,
    WeightedSample,
    Weights,
    branch_seed,
    limits,
    recomputed,
    threefry,
)
from pcrlb_jax._util import all_finite, arrays, row_of
from pcrlb_jax.bounds.further.history import COPIES, Nested
from pcrlb_jax.bounds.further.sequences import BATCH, PARENTS, drawn_modes
from pcrlb_jax.diagnostics.filter_health import step_faults
from pcrlb_jax.inference.filtering import Sampler, Start, StepSamples, run_filter
from pcrlb_jax.information.statistic import OutputJacobians
from pcrlb_jax.information.terms import information_terms
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.recursion.pooling import Pooling
from pcrlb_jax.statespace.kernels import Purpose
from pcrlb_jax.statespace.run_context import STATES, Record, RunContext

_SEQUENCES, _PATHS = 1024, 64  # at least; the second for each of the first


def counts(sizes: Sizes) -> tuple[int, int]:
    """Return the batches of sequences, and the paths for each. Both grow with those asked for."""
    growth = math.sqrt(max(sizes.records / (_SEQUENCES * _PATHS), 1))
    for_each_group = math.ceil(growth * _SEQUENCES / (BATCH * sizes.groups))
    return sizes.groups * for_each_group, math.ceil(growth * _PATHS)


def require_room(run: RunContext, batches: int) -> None:
    """Refuse so many batches of sequences if their terms would not fit in memory."""
    steps, n = run.length, run.model.n
    size = COPIES * batches * BATCH * steps * n * n * arrays.float_type().itemsize
    what = f"Keeping {batches * BATCH:,} mode sequences of {steps:,} steps"
    limits.require_memory(what, size, "Use fewer steps.", True)


class _AlongModes(Sampler):
    """A cloud of weighted paths that all follow one sequence of modes."""

    modes: Int[Array, " T"]
    weights: Weights

    @property
    def size(self) -> int:
        return len(self.weights)

    def init(self, record: Record) -> Start:
        seeds = record.run.seeds(STATES, record.id)
        first = record.run.draw_prior(RandomStream.of(seeds[0], self.size))
        return Start(WeightedSample(first, self.weights), first, (seeds[1:], self.modes))

    def step(self, state: Particles, context: Any, row: Any) -> tuple[Particles, StepSamples]:
        seed, mode = row
        context = context._replace(transition=context.transition.in_mode(mode))
        moved = context.transition.propagate(state, stream := RandomStream.of(seed, self.size))
        before, after = (WeightedSample(x, self.weights) for x in (state, moved))
        return moved, StepSamples.of(context, before, after, stream)


def simulate(run: RunContext, batches: int, paths: int) -> tuple[Nested, dict[str, Any]]:
    """Return the terms along each sequence of so many batches, and the faults in each row."""
    assert run.model.modes is not None
    chain, seed = run.model.modes.chain, branch_seed(run.shared.seeds[STATES], Purpose.MODES)
    ids, shared, outputs = np.arange(paths), run.record(), OutputJacobians()
    halves = np.tile([ids < paths // 2, ids >= paths // 2], (2, 1))
    counted = np.vstack([np.ones((BATCH - len(halves), paths)), halves])

    def summarise(samples: StepSamples) -> tuple:
        found, context = information_terms(samples), samples.context
        jacobian = outputs.from_step(samples) if run.model.outputs else None
        faults = step_faults(context, found.from_f, found.from_h)
        faults["nonfinite_output"] = jacobian is not None and ~all_finite(jacobian)
        return found.statistics(context.transition.noise, jnp.ones(()), False), jacobian, faults

    def sequence(index: Int[Array, ""], sampler: _AlongModes) -> tuple:
        record = shared._replace(id=index + 1)
        prior, _, (statistics, jacobians, faults) = run_filter(sampler, record, summarise)
        pooled = Pooling(Sizes(1, 1, 0)).merge(row_of(statistics, None))
        if jacobians is not None:
            jacobians = outputs.from_record(jacobians, record, prior, None)
        return row_of(pooled.terms, np.s_[:, 0]), statistics.sensors, jacobians, faults

    def batch(index: Int[Array, ""]) -> tuple:
        modes, chances = drawn_modes(chain, threefry(seed, 0, index), run.length)
        samplers = _AlongModes(modes.T, jnp.asarray(counted / counted.sum(axis=1, keepdims=True)))
        return *jax.vmap(sequence)(index * BATCH + jnp.array(PARENTS), samplers), chances.T

    found = jax.lax.map(recomputed(batch, run.traced), jnp.arange(batches))
    terms, sensors, jacobians, faults, chances = jax.tree.map(
        lambda x: jax.lax.collapse(x, 0, 2).swapaxes(0, 1), found
    )
    faults = {kind: jnp.pad(met.any(axis=1), (1, 0)) for kind, met in faults.items()}
    return Nested(terms, sensors, jacobians, chances), faults

"""What a block of records adds to a bound: information sums, and a tally of how it went."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax import _arrays, _lanes
from pcrlb_jax._batching import Block
from pcrlb_jax._compile import on_cpu
from pcrlb_jax._information import Moments, Sums, moments, pool, sums
from pcrlb_jax._linalg import Factor, slack
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._setting import PARTICLES, Setting, stage_faults
from pcrlb_jax._simulate import draw_states
from pcrlb_jax._smc.filter import Cloud, run_filter
from pcrlb_jax._status import KINDS, tabulate
from pcrlb_jax._uncertainty import Sizes

# A particle on the true state fails the lost-track test with probability below exp(-this).
_SURPRISE = 20
_FILLS_A_CORE = 400  # particles


class Tally(NamedTuple):
    """Diagnostics of each step, which add up over records."""

    faults: Float[Array, "T kinds"]
    magnitude: Float[Array, "T n"]  # of the state, or zero if the bound does not depend on it
    ess: Float[Array, "T 1"]
    squares: Float[Array, "T m"]  # of the standardised innovations
    measured: Float[Array, "T m"]


class Evidence(NamedTuple):
    sums: Sums  # T rows
    tally: Float[Array, "T columns"]  # a Tally's fields, side by side


class _Clouds(NamedTuple):
    """For each cloud of particles or paths in a block: T rows, and the records it stands for."""

    moments: Moments
    tally: Tally
    process: Factor
    records: Array


def _widths(setting: Setting) -> list[int]:
    return [len(KINDS), len(setting.model.names), 1, setting.m, setting.m]


def unpack(tally: Float[Array, "rows columns"], setting: Setting) -> Tally:
    return Tally(*jnp.split(tally, np.cumsum(_widths(setting))[:-1], axis=1))


def empty(setting: Setting) -> Evidence:
    """The evidence of no records."""
    length, n = len(setting.steps.k), len(setting.model.names)

    def zeros(*shape: int) -> Any:
        return np.zeros((length, *shape), _arrays.float_type())

    matrices = [zeros(n, n)] * (len(Sums._fields) - 1)
    return Evidence(Sums(zeros(), *matrices), zeros(sum(_widths(setting))))


def add_records(total: Evidence, block: Block, setting: Setting, sizes: Sizes) -> Evidence:
    """Filter a block of measured records: the paper's Algorithms 1 and 3."""
    model, particles = setting.model, sizes.particles
    thinning = jnp.where(block.rerun, sizes.thinning, 1)

    def record(row: tuple[Array, Array, Array, Array | None]) -> _Clouds:
        index, real, y, inputs = row
        stages, seeds = setting.stages(inputs, y), setting.seeds(PARTICLES, index)
        first = setting.draw_prior(seeds[0], jnp.arange(particles))
        seen = run_filter(model, stages, first, seeds[1:], thinning, partial(_observe, model))
        return _Clouds(seen.moments, jax.vmap(_judge)(seen, stages), stages.process, real)

    rows = (block.ids, block.real, *block.data)
    if on_cpu() and particles >= _FILLS_A_CORE:
        clouds = _lanes.scan(lambda _, row: (None, record(row)), None, rows)
    else:
        clouds = jax.vmap(record)(rows)
    return _merge(total, clouds, setting)


def add_paths(total: Evidence, block: Block, setting: Setting) -> Evidence:
    """Add a block of true paths, which are simulated if the block has none."""

    def cloud(index: Array, states: Array | None, inputs: Array | None, real: Array) -> _Clouds:
        stages = setting.stages(inputs)
        states = draw_states(setting, stages, index) if states is None else states.swapaxes(0, 1)
        weights = jnp.where(real.any(), real / jnp.maximum(real.sum(), 1), 1 / len(real))

        def step(_: None, row: tuple[Stage, Array, Array]) -> tuple[None, tuple]:
            stage, before, after = row[0], *map(_lanes.split, row[1:])
            found, nonlinear = moments(
                setting.model, stage, before, weights, jnp.array(0), after, weights
            )
            return None, (found, nonlinear, weights @ jnp.abs(row[2]))

        def judge(stage: Stage, found: Moments, nonlinear: Array, size: Array) -> Tally:
            faults = stage_faults(stage, (found.centre, found.spread, size), found.I)
            return Tally(
                tabulate(faults), nonlinear * size, jnp.zeros(1), *[jnp.zeros(setting.m)] * 2
            )

        seen = _lanes.scan(step, None, (stages, states[:-1], states[1:]))
        return _Clouds(seen[0], jax.vmap(judge)(stages, *seen), stages.process, real.sum())

    # Paths that share their inputs form one cloud; otherwise each is a cloud of one.
    states, inputs = block.data
    if inputs is None:
        clouds = jax.tree.map(lambda x: x[None], cloud(block.ids, states, None, block.real))
    else:
        index, states, real = jax.tree.map(lambda x: x[:, None], (block.ids, states, block.real))
        clouds = jax.vmap(cloud)(index, states, inputs, real)
    return _merge(total, clouds, setting)


class _Observation(NamedTuple):
    """What is kept of a filter's step. The means are over the predicted particles."""

    moments: Moments
    nonlinear: bool
    state: Float[Array, " n"]
    residual: Float[Array, " m"]
    squared_residual: Float[Array, " m"]
    squared_weights: Float[Array, ""]
    best: Float[Array, ""]


def _observe(model: Model, cloud: Cloud, stage: Stage) -> _Observation:
    parents, children, weights, typical, best = cloud
    equal = jnp.full_like(weights, 1 / len(weights))
    found, nonlinear = moments(model, stage, parents, weights, typical, children, equal)

    def powers(x: Array) -> list[Array]:
        residual = model._residual(x, stage)
        return [residual, residual**2]

    state, residual, squared = _lanes.averages([children, *_lanes.each(powers, children)], equal)
    return _Observation(found, nonlinear, state, residual, squared, weights @ weights, best)


def _judge(seen: _Observation, stage: Stage) -> Tally:
    # Weights that h has spoiled spoil the moments of F too.
    weighted = jnp.where(jnp.isfinite(seen.best), seen.moments.spread, 0)
    faults = stage_faults(stage, (seen.state, weighted), (seen.moments.I, seen.best))
    # The chi-squared tail bound of Laurent and Massart.
    freedom = stage.measured.sum()
    limit = freedom + 2 * jnp.sqrt(freedom * _SURPRISE) + 2 * _SURPRISE
    faults["lost_track"] = -2 * seen.best > limit
    variance = jnp.maximum(seen.squared_residual - seen.residual**2, 0) + stage.variances
    magnitude, ess = seen.nonlinear * jnp.abs(seen.state), 1 / seen.squared_weights[None]
    return Tally(tabulate(faults), magnitude, ess, seen.residual**2 / variance, stage.measured)


def _merge(total: Evidence, clouds: _Clouds, setting: Setting) -> Evidence:
    found, tally, process, counts = clouds
    first, counts = setting.shared.process, counts.astype(found.I.dtype)
    if not setting.same_Q:
        mixed = _escapes(process, first) | _escapes(first, process)
        tally = tally._replace(faults=tally.faults + tabulate({"mixed_Q": mixed}))
    added = jax.vmap(sums)(found, process, counts)
    members = jax.tree.map(lambda new, old: jnp.concatenate([new, old[None]]), added, total.sums)
    pooled = jax.vmap(pool, (1, 0, None), 1)(members, first.null, jnp.ones((1, len(counts) + 1)))
    columns = jax.lax.stop_gradient(jnp.concatenate(tally, axis=-1))
    return Evidence(
        jax.tree.map(lambda x: x[0], pooled), total.tally + jnp.tensordot(counts, columns, 1)
    )


def _escapes(one: Factor, other: Factor) -> Bool[Array, "clouds T"]:
    """Whether the other covariance has noise where the one has none."""
    allowed = slack(one.null.dtype) * (
        jnp.abs(one.null) @ jnp.abs(other.root).sum(axis=-1, keepdims=True)
    )
    return jnp.any(jnp.abs(one.null @ other.root) > allowed, axis=(-2, -1))

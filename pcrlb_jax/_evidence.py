"""What a block of records adds to a bound: information sums, and a tally of how it went."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax import _arrays, _fit, _lanes, _moments
from pcrlb_jax._information import Motion, Sums, common_range, pool, sums
from pcrlb_jax._linalg import Factor, Matrix
from pcrlb_jax._model import Model, Stage
from pcrlb_jax._moments import Sample
from pcrlb_jax._scale.layout import Block, map_records
from pcrlb_jax._schedule import Own
from pcrlb_jax._setting import PARTICLES, Setting, stage_faults
from pcrlb_jax._simulate import draw_states
from pcrlb_jax._smc.cloud import (
    FRESH_MEASUREMENTS,
    FRESH_PARENTS,
    FRESH_STATES,
    Cloud,
    Options,
)
from pcrlb_jax._smc.filter import run_filter
from pcrlb_jax._smc.resampling import inherited, resample
from pcrlb_jax._smc.smoother import over_pairs, smoothed
from pcrlb_jax._status import tabulate
from pcrlb_jax._tally import Tally, Watch, judge, watch, widths
from pcrlb_jax._uncertainty import Sizes

_DRAWS = 2**15  # at each step, over all true paths, where information is estimated from draws

Live = Bool[Array, "B T"]  # the steps up to each record's end


class Evidence(NamedTuple):
    sums: Sums  # T rows
    tally: Float[Array, "T columns"]  # a Tally's fields, side by side
    pairs: Float[Array, "T 2 n"] | None  # states of the first record, if the model needs an audit
    scores: Float[Array, "T fields m"] | None  # of measured records: their `_fit.Scores`, stacked


class _Terms(NamedTuple):
    motion: Motion
    I: Matrix
    nonlinear: Any  # the terms may change with the state

    @property
    def from_f(self) -> list[Array]:
        return [self.motion.centre, self.motion.C, *jax.tree.leaves(self.motion.noise)]


class Clouds(NamedTuple):
    """For each cloud of particles or paths in a block: T rows, and the records it stands for."""

    terms: _Terms
    tally: Tally
    pairs: Float[Array, "T 2 n"] | None
    process: Factor | None
    records: Array
    scores: Float[Array, "T fields m"] | None = None


def empty(setting: Setting, measured: bool = False) -> Evidence:
    """The evidence of no records."""
    length, n = len(setting.steps.k), len(setting.model.names)

    def zeros(*shape: int) -> Any:
        return np.broadcast_to(_arrays.float_type().type(0), (length, *shape))

    extent = (None, None) if setting.same_Q else (zeros(n, n), zeros())
    total = Sums._make([zeros(), *[zeros(n, n)] * 6, *extent])
    pairs = zeros(2, n) if setting.model._sampled else None
    scores = zeros(len(_fit.Scores._fields), setting.m) if measured else None
    return Evidence(total, zeros(sum(widths(setting))), pairs, scores)


def add_records(
    total: Evidence, block: Block, setting: Setting, sizes: Sizes, options: Options
) -> Evidence:
    """Filter a block of measured records."""
    model, thinning = setting.model, jnp.where(block.rerun, sizes.thinning, 1)
    observe = partial(_observe, model, options)

    def tally(terms: _Terms, seen: Watch, few: Array, stage: Stage) -> Tally:
        found = judge(model, seen, stage, terms.from_f, terms.I, {"few_pairs": few})
        return found._replace(magnitude=terms.nonlinear * found.magnitude)

    def record(index: Array, real: Array, y: Array, own: Own) -> Clouds:
        index = index if own.index is None else own.index
        stages, seeds = setting.stages(own, y), setting.seeds(PARTICLES, index)
        # Two starved filters could agree on one shared particle, unless a group has several
        # records. There, sharing keeps the noise out of the bias estimate.
        fresh = block.rerun & (sizes.records == sizes.groups)
        ids = jnp.arange(options.particles) + fresh * options.particles
        first = setting.draw_prior(seeds[0], ids)
        terms, seen, few, ranks = run_filter(
            model, stages, first, seeds[1:], options, thinning, observe, setting.traced
        )
        tallies = jax.vmap(tally)(terms, seen, few, stages)
        scores = _fit.scores(model, ranks, stages, options.particles, seeds[0])
        return Clouds(terms, tallies, seen.pair, stages.process, real, jnp.stack(scores, axis=1))

    clouds = map_records(record, options.particles, block.ids, block.real, *block.data)
    return merge(total, clouds, setting, block.data[1].live)


def _observe(model: Model, options: Options, cloud: Cloud, stage: Stage) -> tuple:
    """The terms, and the diagnostics: a `Watch`, whether pairs are few, and a rank."""
    if options.at_record:
        terms, few = _at_the_record(model, options.pairs, cloud, stage)
    else:
        terms, few = _at_the_states(model, options.pairs, cloud, stage), False
    rank = _fit.rank(model, cloud, stage, options.resample_below is not None)
    return terms, *jax.lax.stop_gradient((watch(model, cloud, stage), few, rank))


def _at_the_states(model: Model, pairs: str, cloud: Cloud, stage: Stage) -> _Terms:
    """The paper's Algorithm 3, for any noise: what smoothed and predicted states would tell."""
    parents, weights, _ = smoothed(model, stage, cloud, pairs)
    before, typical, ids = Sample(parents, weights), cloud.typical, jnp.arange(len(weights))
    if model._transition.traits.sampled:  # N draws count in full, however uneven the weights
        chosen = resample("systematic", weights, _lanes.branch(cloud.seed, FRESH_PARENTS))
        before = Sample(_lanes.take(parents, chosen), inherited(weights, chosen))
    after = Sample(cloud.prediction.states, cloud.prediction.weights)
    return conditional(model, stage, before, typical, after, cloud.seed, ids)


def conditional(
    model: Model,
    stage: Stage,
    before: Sample,
    typical: Array,
    after: Sample,
    seed: Array,
    ids: Array,
) -> _Terms:
    seeds = (_lanes.branch(seed, purpose) for purpose in (FRESH_STATES, FRESH_MEASUREMENTS))
    motion, bends = _moments.moved(model, stage, before, typical, next(seeds), ids)
    I, varies = _moments.sensed(model, stage, after, next(seeds), ids)
    return _Terms(motion, I, bends or varies)


def _at_the_record(model: Model, pairs: str, cloud: Cloud, stage: Stage) -> tuple[_Terms, Any]:
    """The paper's Algorithm 2: derivatives at the smoothed pairs, and at the measurement made."""
    seed = _lanes.branch(cloud.seed, FRESH_STATES)
    typical = cloud.pairs.origins.at(cloud.typical)
    centre, still = _moments.pathwise_slope(model, stage, typical, seed)
    mean = partial(_moments.blocks_of_pairs, model, stage, centre)
    blocks, few = over_pairs(model, stage, cloud, pairs, mean)
    I = _moments.sensed_in_record(model, stage, Sample(cloud.pairs.children, cloud.pairs.weights))
    I = jnp.where(cloud.pairs.best == -jnp.inf, 0, I)  # reported as a lost track
    return _Terms(_moments.from_blocks(blocks, centre, still), I, True), few


def draws_per_path(model: Model, paths: int) -> int:
    sampled = model._transition.traits.sampled or model._measurement.traits.sampled
    return -(-_DRAWS // paths) if sampled else 1


def add_paths(total: Evidence, block: Block, setting: Setting, repeats: int) -> Evidence:
    """Add a block of true paths, which are simulated if the block has none.

    Each state stands `repeats` times in its cloud, with fresh draws for each.
    """
    model = setting.model

    def cloud(index: Array, states: Array | None, own: Own, real: Array) -> Clouds:
        stages = setting.stages(own)
        states = draw_states(setting, stages, index) if states is None else states.swapaxes(0, 1)
        shares = jnp.where(real.any(), real / jnp.maximum(real.sum(), 1), 1 / len(real))
        weights = jnp.repeat(shares / repeats, repeats)
        ids = (index[:, None] * repeats + jnp.arange(repeats)).ravel()

        def step(_: None, row: tuple[Stage, Array, Array, Array]) -> tuple[None, tuple]:
            stage, seed, *ends = row
            before, after = (Sample(_lanes.split(jnp.repeat(x, repeats, 0)), weights) for x in ends)
            terms = conditional(model, stage, before, jnp.array(0), after, seed, ids)
            return None, (terms, shares @ jnp.abs(ends[1]))

        def tally(stage: Stage, terms: _Terms, size: Array) -> Tally:
            faults = tabulate(stage_faults(model, stage, (terms.from_f, size), terms.I))
            return Tally(faults, terms.nonlinear * size, jnp.zeros(1), *[jnp.zeros(setting.m)] * 2)

        rows = (stages, setting.seeds(PARTICLES)[1:], states[:-1], states[1:])
        terms, sizes = _lanes.scan(_lanes.recomputed(step, setting.traced), None, rows)
        pairs = jnp.stack([states[:-1, 0], states[1:, 0]], axis=1)
        tallies = jax.vmap(tally)(stages, terms, sizes)
        return Clouds(terms, tallies, pairs, stages.process, real.sum())

    # Paths that share their steps form one cloud; otherwise each is a cloud of one.
    states, own = block.data
    if not own.changes_steps:
        clouds = jax.tree.map(lambda x: x[None], cloud(block.ids, states, own, block.real))
    else:
        index, states, real = jax.tree.map(lambda x: x[:, None], (block.ids, states, block.real))
        clouds = jax.vmap(cloud)(index, states, own, real)
    return merge(total, clouds, setting, None)


def merge(total: Evidence, clouds: Clouds, setting: Setting, live: Live | None) -> Evidence:
    terms = clouds.terms
    counts = jnp.broadcast_to(clouds.records[:, None], terms.I.shape[:2]).astype(terms.I.dtype)
    added = sums(terms.motion, terms.I, clouds.process, counts, setting.same_Q)
    columns = jax.lax.stop_gradient(jnp.concatenate(clouds.tally, axis=-1))
    if live is not None:
        added, columns = _until_the_end((added, columns), live)
    members = jax.tree.map(lambda new, old: jnp.concatenate([new, old[None]]), added, total.sums)
    pairs = total.pairs
    if pairs is not None and clouds.pairs is not None:
        pairs = jnp.where(total.sums.records[0] == 0, clouds.pairs[0], pairs)
    tally = total.tally + jnp.tensordot(counts[:, 0], columns, 1)
    scores = total.scores
    if scores is not None and clouds.scores is not None:
        scores += jnp.tensordot(counts[:, 0], jax.lax.stop_gradient(clouds.scores), 1)
    return Evidence(_pooled(members, setting), tally, pairs, scores)


def combine(parts: Evidence, setting: Setting) -> Evidence:
    """One group's evidence from several processes, as one. Pairs come from the first."""
    tally, scores = jax.tree.map(lambda x: x.sum(axis=0), (parts.tally, parts.scores))
    pairs = None if parts.pairs is None else parts.pairs[0]
    return Evidence(_pooled(parts.sums, setting), tally, pairs, scores)


def _pooled(members: Sums, setting: Setting) -> Sums:
    shared, everyone = setting.shared.process, jnp.ones((1, len(members.records)))
    span = jax.vmap(common_range, 1)(members)[0] if shared is None else shared
    pooled = jax.vmap(pool, (1, 0, None), 1)(members, span.null, everyone)
    return jax.tree.map(lambda x: x[0], pooled)


def _until_the_end(tree: Any, live: Live) -> Any:
    """Zeros after each record's end, where its particles run on and may overflow."""
    return jax.tree.map(lambda rows: jnp.where(live.T, rows.T, 0).T, tree)

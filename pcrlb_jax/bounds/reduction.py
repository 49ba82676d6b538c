"""What a block of records adds to a bound: information sums, and a tally of how it went."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Factor, lanes
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._parallel.layout import Block, map_records
from pcrlb_jax._util import arrays
from pcrlb_jax.analysis.simulation import draw_states
from pcrlb_jax.diagnostics import fit
from pcrlb_jax.diagnostics.filter_health import (
    FilterHealth,
    Watch,
    judge,
    lost_in_clutter,
    watch,
    widths,
    without_particles,
)
from pcrlb_jax.inference.particle_filter import run_filter
from pcrlb_jax.inference.samples import FilterStepInfo, Options
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.information.step_terms import (
    Observed,
    conditional,
    of_cloud,
    output_slope,
    output_slopes,
)
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.recursion.statistics import (
    InformationStatistics,
    SensorInformation,
    common_range,
    pool,
    sums,
)
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.modes import luck
from pcrlb_jax.statespace.run_context import PARTICLES, RunContext, stage_faults

_DRAWS = 2**15  # at each step, over all true paths, where information is estimated from draws

Live = Bool[Array, "B T"]  # the steps up to each record's end


class Totals(NamedTuple):
    sums: InformationStatistics  # T rows; or with modes, K for each step
    tally: Float[Array, "T columns"]  # a Tally's fields, side by side
    pairs: Float[Array, "T 2 n"] | None  # states of the first record, if the model needs an audit
    scores: Float[Array, "T fields m"] | None  # of measured records: their `fit.Scores`, stacked
    slopes: Float[Array, "T+1 g n"] | None  # of the outputs, summed over the records


class Clouds(NamedTuple):
    """For each cloud of particles or paths in a block: T rows, and the records it stands for."""

    terms: Observed
    tally: FilterHealth
    pairs: Float[Array, "T 2 n"] | None
    process: Factor | None
    records: Array
    slopes: Float[Array, "T+1 g n"] | None
    scores: Float[Array, "T fields m"] | None = None


def empty(run: RunContext, measured: bool = False) -> Totals:
    """The evidence of no records."""
    model, length, n = run.model, len(run.steps.k), len(run.model.names)
    rows, outputs = length * model._mode_count, len(model._features.outputs)

    def zeros(*shape: int) -> Any:
        return np.broadcast_to(arrays.float_type().type(0), shape)

    square, detections = zeros(rows, n, n), None
    if model._detector is not None:
        count = model._detector.count
        detections = SensorInformation(zeros(rows, count), zeros(rows, count, n, n), square)
    extent = (None, None) if run.same_Q else (square, zeros(rows))
    judged = measured and not model._cluttered  # a scan of candidates has no rank
    return Totals(
        InformationStatistics._make([zeros(rows), *[square] * 6, *extent, detections]),
        zeros(length, sum(widths(run))),
        zeros(length, 2, n) if model._sampled else None,
        zeros(length, len(fit.Scores._fields), run.m) if judged else None,
        zeros(length + 1, outputs, n) if outputs else None,
    )


def add_records(
    total: Totals, block: Block, run: RunContext, sizes: Sizes, options: Options
) -> Totals:
    """Filter a block of measured records."""
    model, thinning = run.model, jnp.where(block.rerun, sizes.thinning, 1)

    def observe(cloud: FilterStepInfo, context: StepContext) -> tuple:
        terms = of_cloud(model, options, cloud, context)
        slope = output_slope(
            model, context.step, WeightedSample(cloud.pairs.children, cloud.pairs.weights)
        )
        rank = fit.rank(model, cloud, context, options.resample_below is not None)
        return terms, slope, *jax.lax.stop_gradient((watch(model, cloud, context), rank))

    def tally(
        terms: Observed, seen: Watch, context: StepContext, lost: dict[str, Array]
    ) -> FilterHealth:
        found = judge(model, seen, context, terms.from_f, terms.I, terms.faults | lost)
        return found._replace(magnitude=terms.nonlinear * found.magnitude)

    def record(index: Array, real: Array, y: Array, own: PerRecordInputs) -> Clouds:
        index = index if own.index is None else own.index
        contexts, seeds = run.contexts(own, y), run.seeds(PARTICLES, index)
        # Two starved filters could agree on one shared particle, unless a group has several
        # records. There, sharing keeps the noise out of the bias estimate.
        fresh = block.rerun & (sizes.records == sizes.groups)
        ids = jnp.arange(options.particles) + fresh * options.particles
        first = run.draw_prior(seeds[0], ids)
        terms, slopes, seen, ranks = run_filter(
            model, contexts, first, seeds[1:], options, thinning, observe, run.traced
        )
        tallies = jax.vmap(tally)(terms, seen, contexts, lost_in_clutter(seen, contexts))
        slopes = output_slopes(model, contexts.step, WeightedSample.evenly(first), slopes)
        scores = jnp.stack(fit.scores(model, ranks, contexts, options.particles, seeds[0]), axis=1)
        return Clouds(terms, tallies, seen.pair, contexts.processes, real, slopes, scores)

    clouds = map_records(record, options.particles, block.ids, block.real, *block.data)
    return merge(total, clouds, run, block.data[1].live)


def draws_per_path(model: Model, paths: int) -> int:
    sampled = model._transition.traits.sampled or model._measurement.traits.sampled
    return -(-_DRAWS // paths) if sampled else 1


def add_paths(total: Totals, block: Block, run: RunContext, repeats: int) -> Totals:
    """Add a block of true paths, which are simulated if the block has none.

    Each state stands `repeats` times in its cloud, with fresh draws for each.
    """
    model = run.model

    def cloud(index: Array, states: Array | None, own: PerRecordInputs, real: Array) -> Clouds:
        contexts = run.contexts(own)
        if states is None:
            states, modes = draw_states(run, contexts, index)
        else:
            states, modes = states.swapaxes(0, 1), None
        shares = jnp.where(real.any(), real / jnp.maximum(real.sum(), 1), 1 / len(real))
        ids = (index[:, None] * repeats + jnp.arange(repeats)).ravel()
        lucks, switches = None, None
        if model._modes is not None and modes is not None:
            lucks = jnp.cumprod(luck(model._modes.chain, modes[:-1], modes[1:]), axis=0)
            switches = jnp.repeat(modes[1:], repeats, 1)

        def sample(x: Array, lucky: Array | None = None) -> WeightedSample:
            weights = jnp.repeat((shares if lucky is None else shares * lucky) / repeats, repeats)
            return WeightedSample(lanes.split(jnp.repeat(x, repeats, 0)), weights)

        def step(_: None, row: tuple) -> tuple[None, tuple]:
            context, seed, lucky, mode, *ends = row
            before, after = (sample(x, lucky) for x in ends)
            terms = conditional(
                model, context, before, jnp.array(0), after, seed, ids, (mode, mode)
            )
            return None, (
                terms,
                output_slope(model, context.step, after),
                shares @ jnp.abs(ends[1]),
            )

        def tally(context: StepContext, terms: Observed, size: Array) -> FilterHealth:
            faults = terms.faults | stage_faults(model, context, (terms.from_f, size), terms.I)
            return without_particles(run, faults, terms.nonlinear * size)

        rows = (contexts, run.seeds(PARTICLES)[1:], lucks, switches, states[:-1], states[1:])
        terms, slopes, sizes = lanes.scan(step, None, rows, run.traced)
        pairs = jnp.stack([states[:-1, 0], states[1:, 0]], axis=1)
        tallies = jax.vmap(tally)(contexts, terms, sizes)
        slopes = output_slopes(model, contexts.step, sample(states[0]), slopes)
        return Clouds(terms, tallies, pairs, contexts.processes, real.sum(), slopes)

    # Paths that share their steps form one cloud; otherwise each is a cloud of one.
    states, own = block.data
    if not own.changes_steps:
        clouds = jax.tree.map(lambda x: x[None], cloud(block.ids, states, own, block.real))
    else:
        index, states, real = jax.tree.map(lambda x: x[:, None], (block.ids, states, block.real))
        clouds = jax.vmap(cloud)(index, states, own, real)
    return merge(total, clouds, run, None)


def merge(total: Totals, clouds: Clouds, run: RunContext, live: Live | None) -> Totals:
    added, counts = _sums(clouds, run), clouds.records.astype(total.tally.dtype)
    columns, slopes = jax.lax.stop_gradient(jnp.concatenate(clouds.tally, axis=-1)), clouds.slopes
    if live is not None:
        added = _until_the_end(added, jnp.repeat(live, run.model._mode_count, axis=1))
        columns = _until_the_end(columns, live)
        slopes = _until_the_end(slopes, jnp.pad(live, ((0, 0), (1, 0)), constant_values=True))
    members = jax.tree.map(lambda new, old: jnp.concatenate([new, old[None]]), added, total.sums)
    pairs = total.pairs
    if pairs is not None and clouds.pairs is not None:
        pairs = jnp.where(total.sums.records[0] == 0, clouds.pairs[0], pairs)
    scores = None if total.scores is None else jax.lax.stop_gradient(clouds.scores)
    tally, scores, slopes = jax.tree.map(
        lambda old, new: old + jnp.tensordot(counts, new, 1),
        (total.tally, total.scores, total.slopes),
        (columns, scores, slopes),
    )
    return Totals(_pooled(members, run), tally, pairs, scores, slopes)


def _sums(clouds: Clouds, run: RunContext) -> InformationStatistics:
    terms, parts = clouds.terms, (*clouds.terms[:3], clouds.process)
    counts = jnp.broadcast_to(clouds.records[:, None], terms.I.shape[:2]).astype(terms.I.dtype)
    if terms.shares is not None:
        parts, counts = jax.tree.map(
            lambda x: x.reshape(len(x), -1, *x.shape[3:]), (parts, counts[..., None] * terms.shares)
        )
    motion, I, detections, process = parts
    return sums(motion, I, process, counts, run.same_Q)._replace(detections=detections)


def combine(parts: Totals, run: RunContext) -> Totals:
    """One group's evidence from several processes, as one. Pairs come from the first."""
    added = jax.tree.map(lambda x: x.sum(axis=0), (parts.tally, parts.scores, parts.slopes))
    pairs = None if parts.pairs is None else parts.pairs[0]
    return Totals(_pooled(parts.sums, run), added[0], pairs, *added[1:])


def _pooled(members: InformationStatistics, run: RunContext) -> InformationStatistics:
    shared, everyone = run.shared.process, jnp.ones((1, len(members.records)))
    span = jax.vmap(common_range, 1)(members)[0] if shared is None else shared
    pooled = jax.vmap(pool, (1, 0, None), 1)(members, span.null, everyone)
    return jax.tree.map(lambda x: x[0], pooled)


def _until_the_end(tree: Any, live: Live) -> Any:
    """Zeros after each record's end, where its particles run on and may overflow."""
    return jax.tree.map(lambda rows: jnp.where(live.T, rows.T, 0).T, tree)

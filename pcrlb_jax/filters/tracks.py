"""Run a filter of any kind over all records, and keep its estimates."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax._backend import call
from pcrlb_jax._checks import footprint
from pcrlb_jax._checks.methods import Method, require_support
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._parallel.layout import Block, Load, group_count, map_records
from pcrlb_jax._parallel.reduce import ChunkedReduce, Task
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._util import KINDS, Numbers, Status, arrays, poison, spoiled, tabulate
from pcrlb_jax.diagnostics.culprit import Rerun
from pcrlb_jax.diagnostics.filter_health import Watch, judge, judge_beliefs, lost_in_clutter, watch
from pcrlb_jax.diagnostics.regularity import check_regularity
from pcrlb_jax.diagnostics.resolution import blurs_gaussian, blurs_particles
from pcrlb_jax.distributions import log_peak
from pcrlb_jax.inference.kalman import Beliefs, Scheme, first_belief, run_kalman
from pcrlb_jax.inference.particle_filter import run_filter
from pcrlb_jax.inference.samples import FilterStepInfo, Options, moments
from pcrlb_jax.inference.smoother import smoothed
from pcrlb_jax.statespace.model import StepContext
from pcrlb_jax.statespace.run_context import PARTICLES, RunContext, setting_for


class _Track(NamedTuple):
    mean: Float[Array, "T+1 n"]
    covariance: Float[Array, "T+1 n n"]
    log_likelihood: Float[Array, ""]
    ess: Float[Array, " T+1"]
    faults: Float[Array, "T+1 kinds"]
    pairs: Float[Array, "T 2 n"]  # for the audit


class _Rows(NamedTuple):
    """What a filter gives for one record: means and covariances, and T rows of the rest."""

    start: tuple[Array, Array]
    smoothed: tuple[Array, Array] | None
    filtered: tuple[Array, Array]
    evidence: Float[Array, " T"]
    faults: Float[Array, "T kinds"]
    ess: Float[Array, " T"]
    pairs: Float[Array, "T 2 n"] | None


def particles_of(method: Method) -> int:
    return method.particles if isinstance(method, Options) else 1


def run_tracks(
    problem: Problem,
    records: Numbers,
    method: Method,
    key: PRNGKeyArray,
    smooth: bool,
    resources: Resources,
) -> tuple[list[Array], Status, Rerun]:
    """Each record's mean, covariance, log-likelihood and ess; what went wrong; and its cause."""
    require_support(problem.model, method)
    footprint.of_tracks(problem, particles_of(method))
    run = setting_for(problem, key, (records, method), arrays.may_have_gaps(records))
    plan, count = problem.schedule, len(records)
    rows, n, groups = len(plan.times), len(problem.model.names), group_count(count)
    shapes = [(rows, n), (rows, n, n), (), (rows,), (rows, len(KINDS)), (rows - 1, 2, n)]
    members = -(-count // groups)
    task = Task(
        _add_tracks,
        _Track._make(np.zeros((members, *shape), arrays.float_type()) for shape in shapes),
        (run, method, smooth, groups),
        (records, plan.own),
        records=count,
        reruns=0,
        load=Load.of(
            particles_of(method), rows, n, problem.m, math.prod(records.shape[2:]), own_terms=True
        ),
        traced=run.traced,
    )
    tracks = ChunkedReduce(task, resources).run(count)
    args = (tracks, run, count, plan.faults, plan.own.live, isinstance(method, Options))
    *fields, faults = call(_finish, run.traced, *args)
    rerun = Rerun(problem, run, range(count), records, method)
    return fields, Status(faults, KINDS, count, method.filter), rerun


def _add_tracks(
    total: _Track, block: Block, run: RunContext, method: Method, smooth: bool, groups: int
) -> _Track:
    """Filter a block of records, and put each in its place in the group."""

    def record(index: Array, y: Array, own: PerRecordInputs) -> _Track:
        contexts = run.contexts(own, y)
        if isinstance(method, Options):
            rows = _by_particles(run, contexts, index, method, smooth)
        else:
            rows = _by_gaussians(run, contexts, method)
        pieces = jax.tree.map(lambda row: row[None], rows.start), rows.filtered
        if smooth:
            pieces = rows.smoothed, jax.tree.map(lambda each: each[-1:], rows.filtered)
        mean, covariance = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
        blurs = partial(blurs_particles, run.model)
        blurs = blurs if isinstance(method, Options) else blurs_gaussian
        blurred = jax.vmap(blurs)(*jax.lax.stop_gradient(rows.filtered), contexts)
        faults, evidence = rows.faults + tabulate({"low_precision": blurred}), rows.evidence
        if own.live is not None:
            faults, evidence = faults * own.live[:, None], jnp.where(own.live, evidence, 0)
        pairs = jnp.zeros_like(total.pairs[0]) if rows.pairs is None else rows.pairs
        ess, faults = jnp.append(particles_of(method), rows.ess), jnp.pad(faults, ((1, 0), (0, 0)))
        return _Track(mean, covariance, evidence.sum(), ess, faults, pairs)

    tracks = map_records(record, particles_of(method), block.ids, *block.data)
    places = jnp.where(block.real, block.ids // groups, len(total.mean))
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), total, tracks)


def _by_particles(
    run: RunContext, contexts: StepContext, index: Array, options: Options, smooth: bool
) -> _Rows:
    model, seeds = run.model, run.seeds(PARTICLES, index)

    def observe(cloud: FilterStepInfo, context: StepContext) -> tuple:
        before, few = None, False
        if smooth:
            parents, weights, few = smoothed(model, context, cloud, options.pairs)
            before = moments(parents, weights)
        after = moments(cloud.pairs.children, cloud.pairs.weights)
        return (
            before,
            after,
            cloud.pairs.evidence,
            jax.lax.stop_gradient(watch(model, cloud, context)),
            few,
        )

    def tally(seen: Watch, faults: dict[str, Array], context: StepContext) -> tuple[Array, Array]:
        found = judge(model, seen, context, [], [], faults)
        return found.faults, found.ess[0]

    first = run.draw_prior(seeds[0], jnp.arange(options.particles))
    before, after, evidence, seen, few = run_filter(
        model, contexts, first, seeds[1:], options, jnp.array(1), observe, run.traced
    )
    if contexts.sensor is not None:
        evidence += jax.vmap(log_peak)(contexts.sensor, contexts.measured)
    start = moments(first, jnp.full(first.size, 1 / first.size))
    faults = {"few_pairs": few} | lost_in_clutter(seen, contexts)
    return _Rows(
        start, before, after, evidence, *jax.vmap(tally)(seen, faults, contexts), seen.pair
    )


def _by_gaussians(run: RunContext, contexts: StepContext, scheme: Scheme) -> _Rows:
    model = run.model

    def observe(found: Beliefs, context: StepContext) -> tuple:
        both = ((belief.mean, belief.covariance) for belief in (found.smoothed, found.filtered))
        return *both, found.evidence, tabulate(judge_beliefs(model, found, context, [], []))

    first = first_belief(model)
    before, after, evidence, faults = run_kalman(model, contexts, scheme, observe)
    start = first.mean, first.covariance
    return _Rows(start, before, after, evidence, faults, jnp.ones_like(evidence), None)


def _finish(
    groups: _Track,
    run: RunContext,
    count: int,
    known: dict[str, Any],
    live: Array | None,
    uses_densities: bool,
) -> tuple[Array, ...]:
    tracks = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:count], groups)
    audited = check_regularity(run, tracks.pairs[0], False) if uses_densities else 0
    known = known | {"uneven_times": False}  # nothing is pooled here
    faults = tracks.faults + run.shared.faults + audited + tabulate(known)
    ended = jnp.zeros((), bool) if live is None else jnp.pad(~live, ((0, 0), (1, 0)))
    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    sound = poison(jax.vmap(spoiled)(faults))
    return (
        jnp.where(ended[..., None], jnp.nan, sound[..., None] * tracks.mean),
        jnp.where(ended[..., None, None], jnp.nan, sound[..., None, None] * tracks.covariance),
        sound[:, -1] * tracks.log_likelihood,
        jnp.where(ended, jnp.nan, tracks.ess),
        faults.sum(axis=0).astype(jnp.int32),
    )

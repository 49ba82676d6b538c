"""From a job to a bound: fold the records, pool the groups, and report."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import call, compiled
from pcrlb_jax._checks import footprint, problems
from pcrlb_jax._parallel.checkpoint import Checkpoint
from pcrlb_jax._parallel.layout import Load, Share, least_round
from pcrlb_jax._parallel.reduce import ChunkedReduce, Task
from pcrlb_jax._util import KINDS, InputError, arrays, report
from pcrlb_jax.bounds import approximation, jobs, reduction, stopping
from pcrlb_jax.bounds.estimate import Estimate, estimate
from pcrlb_jax.bounds.further import views
from pcrlb_jax.bounds.further.history import View
from pcrlb_jax.bounds.further.sequences import USUAL
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.bounds.keeping import kept
from pcrlb_jax.bounds.reduction import Totals
from pcrlb_jax.bounds.result import Bound
from pcrlb_jax.diagnostics import branches
from pcrlb_jax.diagnostics.culprit import Rerun
from pcrlb_jax.diagnostics.fit.result import Fit
from pcrlb_jax.diagnostics.regularity import check_regularity
from pcrlb_jax.inference.samples import Options
from pcrlb_jax.statespace.run_context import RunContext, setting_for

_BRIEF = 10**6  # operations of the recursion, which take milliseconds

# From the groups' evidence, the number of records, and any further faults.
_Finish = Callable[[Totals, int, dict[str, Any]], Estimate]


class Outcome(NamedTuple):
    bound: Bound
    variants: Float[Array, "T+1 variants n n"] | None  # the covariances behind `stderr`, if kept
    run: RunContext


def bound_of(job: Job, key: Any) -> Bound:
    bound, _, run = compute(job, key)
    if run.traced:
        deciders = call(branches.deciders, True, run, job.states_move)
        branches.warn_if_differentiated(deciders)
    report_on(bound, explain=rerun(job, run, bound))
    return bound


def report_on(bound: Bound, doubts: bool = True, explain: Rerun | None = None) -> None:
    report(bound.status, bound.fit, doubts, explain=explain)


def rerun(job: Job, run: RunContext, bound: Bound) -> Rerun:
    """Of this process's records, to explain an error."""
    runs = job.share.places
    if runs is None or job.sizes.records == 1:
        runs = range(max(job.sizes.runs, bound.status.records))
    return Rerun(job.problem, run, runs, job.data, job.method)


def compute(job: Job, key: Any, keep_variants: bool = False) -> Outcome:
    """It reports nothing."""
    problem, key = job.problem, problems.random_key(key)
    footprint.of_bound(problem, job.sizes)
    run = setting_for(problem, key, (job.data, job.method), job.gaps)
    job = _transformable(job) if run.traced else job
    path, processes = job.resources.checkpoint, job.resources.processes
    if processes.count > 1:
        jobs.require_agreement(job.resources, jobs.common_identity(job, key))
    checkpoint = None if path is None else Checkpoint(path, jobs.identity(job, key))
    task = _task(job, run)
    fold = ChunkedReduce(task, job.resources, checkpoint)
    finish = _finisher(job, run, fold, keep_variants)
    groups, found, count = _in_rounds(job, run, fold, finish, least_round(task.load))
    history, status = kept(job, run, groups, found, count)
    bound = Bound(
        covariance=found.covariance,
        information=found.information,
        rmse=found.rmse,
        stderr=found.stderr,
        times=problem.schedule.times,
        records=found.records,
        ess=found.ess if job.sizes.particles else None,
        fit=found.check and Fit(found.tally.squares, found.tally.measured, found.check),
        status=status,
        _history=history,
        **views.describe(history, View()),
    )
    if problem.model._modes is None:
        return Outcome(bound, found.variants, run)
    return Outcome(*bound._as(View(sequences=USUAL), keep_variants), run)


def _transformable(job: Job) -> Job:
    """The host takes no part in a traced run. So each process simulates all the paths."""
    for name, value in {"rtol": job.rtol, "checkpoint": job.resources.checkpoint}.items():
        if value is not None:
            raise InputError(
                f"{name} does not work under jax.jit, vmap or grad. Leave it out there, or make "
                "the call outside."
            )
    if job.share.places is not None:
        raise InputError(jobs.ACROSS_PROCESSES)
    return job._replace(resources=job.resources.alone(), share=Share())


def _in_rounds(
    job: Job, run: RunContext, fold: ChunkedReduce, finish: _Finish, unit: int
) -> tuple[Totals, Estimate, int]:
    """One round, or as many as `rtol` takes, in whole `unit`s; and the records in the end."""
    count, repeats = job.sizes.records, job.sizes.runs // job.sizes.records
    if job.rtol is not None:  # a checkpoint may be from a later round
        goals = (int(x["goal"]) for x in job.resources.processes.exchange(goal=fold.goal))
        count = max(stopping.rounded_up(count, unit), *goals)
    while True:
        groups = _of_all_processes(job, run, fold.run(count * repeats))
        found = finish(groups, count, {})
        if job.rtol is None:
            return groups, found, count
        excess = stopping.excess(found.rmse, found.stderr, job.rtol)
        more = stopping.next_draw(count, excess.max(), unit)
        if more is None or np.isnan(found.rmse).any():
            if (excess > 1).any():
                found = finish(groups, count, {"imprecise": excess > 1})
            return groups, found, count
        count = more


def _of_all_processes(job: Job, run: RunContext, groups: Totals) -> Totals:
    """Only these sums cross between processes: a group at a time, to keep memory flat."""
    processes, (leaves, structure) = job.resources.processes, jax.tree.flatten(groups)
    if processes.count == 1:
        return groups
    merged = [np.empty_like(leaf) for leaf in leaves]
    for group in range(len(groups.tally)):
        mine = {str(index): leaf[group] for index, leaf in enumerate(leaves)}
        told = processes.exchange(first=job.share.first, **mine)
        told.sort(key=lambda each: each["first"])
        parts = structure.unflatten([np.stack([each[name] for each in told]) for name in mine])
        found = call(reduction.combine, False, parts, run)
        for rows, leaf in zip(merged, jax.tree.leaves(found), strict=True):
            rows[group] = leaf
    return structure.unflatten(merged)


def _finisher(job: Job, run: RunContext, fold: ChunkedReduce, keep_variants: bool) -> _Finish:
    """Its code compiles while the records run."""
    model, plan, sizes = job.problem.model, job.problem.schedule, job.sizes
    rows = np.arange(len(plan.times))
    one_draw = job.data is None and sizes.records == 1
    known = plan.faults | {"unknown_error": one_draw & (rows > 0), "imprecise": rows < 0}
    examine, audited = None, None
    if model._sampled:
        examine = compiled(check_regularity, run.traced, run, reduction.empty(run).pairs, True)
        audited = jax.ShapeDtypeStruct((len(rows), len(KINDS)), arrays.float_type())
    side = len(model.names) + run.m
    brief = len(rows) * sizes.groups * side**3 < _BRIEF and not model._prior_traits.sampled
    example = (fold.result_shape, audited, run, sizes, np.int32(0), known, keep_variants)
    # A collapse is rare and slow to compile, so its code waits until it is needed, if it can.
    usual = compiled(estimate, run.traced, *example, run.traced, brief=brief)

    def finish(groups: Totals, count: int, faults: dict[str, Any]) -> Estimate:
        audited = examine and examine(run, groups.pairs[0], True)  # pyright: ignore
        args = (groups, audited, run, sizes, np.int32(count), known | faults, keep_variants)
        found = usual(*args, run.traced)
        if not run.traced and np.asarray(found.faults)[:, KINDS.index("collapsed")].any():
            found = call(estimate, run.traced, *args, True)
        return found

    return finish


def _task(job: Job, run: RunContext) -> Task:
    method, sizes, plan = job.method, job.sizes, job.problem.schedule
    # With `rtol`, one program serves all rounds, so it is made for a large one.
    runs = sizes.runs if job.rtol is None else max(sizes.runs, stopping.USUAL_DRAW)
    if method is None:
        cloud = reduction.draws_per_path(run.model, runs)
        add, shared = reduction.add_paths, (run, cloud)
    elif isinstance(method, Options):
        cloud, add, shared = method.particles, reduction.add_records, (run, sizes, method)
    else:
        cloud, add, shared = 1, approximation.add_approximations, (run, method)
    n, steps = len(run.model.names), len(plan.steps.k) * run.model._mode_count
    scan = run.m if job.data is None or method is None else math.prod(job.data.shape[2:])
    own_terms = method is not None or plan.own.changes_steps
    load = Load.of(cloud, steps, n, run.m, scan, own_terms)
    return Task(
        add,
        reduction.empty(run, isinstance(method, Options)),
        shared,
        (job.data, plan.own),
        records=runs if job.rtol is None else max(runs, least_round(load)),
        reruns=sizes.reruns,
        load=load,
        traced=run.traced,
        share=job.share,
    )

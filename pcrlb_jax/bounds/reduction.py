"""The spine as a task for `_parallel`: what one block of records adds to its group's totals."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pcrlb_jax._backend import backend, call, map_records
from pcrlb_jax._parallel.layout import Block, Load, least_round
from pcrlb_jax._parallel.segments import Segments
from pcrlb_jax._parallel.waves import Resumable, Task
from pcrlb_jax._tracing.frozen import fingerprints_in
from pcrlb_jax._util import prepended, row_of
from pcrlb_jax.bounds.formulas.formula import RecordCount, formula_totals
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.bounds.spine import Carry, Observers, Totals, merge, record_totals
from pcrlb_jax.diagnostics.bias import perhaps_thinned, reruns_otherwise
from pcrlb_jax.diagnostics.filter_health import health_of
from pcrlb_jax.diagnostics.fit.ranks import ModelFit, blank_components
from pcrlb_jax.diagnostics.looseness import FirstTerms
from pcrlb_jax.diagnostics.regularity import FirstPairs
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler
from pcrlb_jax.inference.true_paths import TruePaths
from pcrlb_jax.information.means import no_information
from pcrlb_jax.information.statistic import OutputJacobians
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.statespace.run_context import PerRecordInputs, RunContext

_FEW_NUMBERS = 50_000  # in all the particles of a job whose steps take about a millisecond
_LOOPS = {jax.lax.scan_p, jax.lax.while_p}


def observers_of(job: Job, run: RunContext) -> Observers:
    """Return what the job sums over its records, beside the information."""
    model, sampler = job.problem.model, job.sampler
    runs = None if run.traced or job.rtol else job.sizes.runs
    found: Observers = {"health": health_of(sampler, runs)}
    if isinstance(job.filter, BootstrapFilter) and not model.clutter:  # a scan has no rank
        found["fit"] = ModelFit(job.filter.resampler.below is not None)
    if model.tested:
        found["pairs"] = FirstPairs()
    if model.outputs and job.pools:
        found["outputs"] = OutputJacobians()
    if job.formula is not None:
        return found | {"formula": job.formula} | ({} if job.pools else {"count": RecordCount()})
    return found if run.traced or model.modes else found | {"first terms": FirstTerms()}


def load_of(job: Job, steps: int) -> Load:
    """Return what so many steps of one of the job's records take."""
    model = job.problem.model
    scan = model.m * max(getattr(job.formula, "rows", 1), 1)
    scan = math.prod(job.data.shape[2:]) if job.filtered and job.data is not None else scan
    rows = steps * model.mode_count
    return Load.of(job.sampler.size, rows, model.n, model.m, scan, _has_own_terms(job))


def _has_own_terms(job: Job) -> bool:
    return job.filtered or job.problem.schedule.own.changes_steps or not job.pools


def task_of(job: Job, run: RunContext) -> Task:
    """Return the reduction that gives the totals of each group of the job's records."""
    model, plan, observers = run.model, job.problem.schedule, observers_of(job, run)
    data, resumable, runs = (job.data, plan.own), None, job.planned_runs
    least = 0 if job.rtol is None else least_round(load_of(job, run.length))
    if not (run.traced or job.formula or reruns_otherwise(job.sampler, job.sizes)):
        operations = runs * _has_own_terms(job) * (model.n + model.m) ** 3
        segments = Segments.of(run.length, model.n, operations, runs * job.sampler.size)
        overruns = backend().stride(segments.size) > 1
        if overruns and not all(x.is_complete for x in fingerprints_in(model)):
            segments = Segments(run.length, run.length)  # a callback must see no step past the end
        resumable = Resumable(segments, partial(_in_segment, run, segments), _first_carry)
        data, run = jax.device_get(data), run.in_segment(segments, 0)
        if "fit" in observers:
            data = data[0], data[1]._replace(blank=blank_components(data[0]))
    brief = runs * job.sampler.size * model.n <= _FEW_NUMBERS
    empty = {name: each.empty(run) for name, each in observers.items()}
    return Task(
        add_block,
        Totals(no_information(run) if job.pools else None, empty),
        (run, job.sizes, job.sampler, observers),
        data,
        records=max(runs, least),
        reruns=job.sizes.reruns,
        load=load_of(job, run.length),
        traced=run.traced,
        share=job.share,
        resumable=resumable,
        brief=brief and resumable is not None and resumable.segments.are_short,
        light=run.traced and _is_light(job),
    )


def _is_light(job: Job) -> bool:
    """Whether a step has no loop, whose work and memory its load would leave out."""
    model, filter = job.problem.model, job.filter
    if not isinstance(filter, BootstrapFilter) or model.sampled or model.modes:
        return False
    loops = any(not _LOOPS.isdisjoint(each.operations) for each in fingerprints_in(model))
    return not (loops or filter.has_loops or job.formula)


def _in_segment(run: RunContext, segments: Segments, shared: tuple, index: int) -> tuple:
    """The model's arrays in `shared` are on the device already."""
    return run.in_segment(segments, index)._replace(model=shared[0].model), *shared[1:]


def joined(groups: Totals, task: Task) -> Totals:
    """Return the task's totals for whole records, if it has run them in segments."""
    if task.resumable is None:
        return groups
    segments, observers = task.resumable.segments, task.shared[-1]
    observed = {k: each.joined(groups.observed[k], segments) for k, each in observers.items()}
    return Totals(segments.flattened(groups.information), observed)


def add_block(
    total: Totals,
    block: Block,
    run: RunContext,
    sizes: Sizes,
    sampler: Sampler,
    observers: Observers,
) -> tuple[Totals, Carry | None]:
    """Return a group's `total` with one more block of its records, and what those hand on."""
    formula: Any = observers.get("formula")
    make_record = sampler.record if formula is None else partial(formula.record, sampler)
    pools = total.information is not None

    def of_record(index: Array, real: Array, data: Any, own: PerRecordInputs, before: Any) -> Any:
        record = make_record(run, index, own, data, real)
        runs = sizes.runs if own.live is None else None
        totals = partial(record_totals, runs=runs, before=before) if pools else formula_totals
        totals = partial(totals, observers=observers)
        return perhaps_thinned(totals, sampler, record, block.rerun, sizes)

    rows: Any = block.ids, block.real, *block.data, block.carry
    if pools and _one_sample(sampler, block):
        found, carry = of_record(*rows)
        parts = row_of(found, None)
    else:
        particles = sampler.size if isinstance(sampler, BootstrapFilter) else 1
        parts, carry = map_records(of_record, particles, *rows)
    return merge(prepended(total, parts), run, observers), carry


def _one_sample(sampler: Sampler, block: Block) -> bool:
    """True paths that go through the same steps form one sample."""
    return isinstance(sampler, TruePaths) and not block.data[1].changes_steps


def _first_carry(
    block: Block, run: RunContext, sizes: Sizes, sampler: Sampler, observers: Observers
) -> Carry:
    """Return arrays in the shapes of those that `add_block` hands on."""

    def of_record(index: Array, real: Array, data: Any, own: PerRecordInputs) -> Carry:
        state = sampler.init(sampler.record(run, index, own, data, real)).state
        return Carry(sampler.carry(state), {k: x.first_carry(run) for k, x in observers.items()})

    rows = block.ids, block.real, *block.data
    return (of_record if _one_sample(sampler, block) else jax.vmap(of_record))(*rows)


def merge_processes(groups: Totals, job: Job, run: RunContext) -> Totals:
    """Return each group's totals over all processes. They cross a group at a time, for memory."""
    processes, (leaves, structure) = job.resources.processes, jax.tree.flatten(groups)
    if processes.count == 1:
        return groups
    merged = [np.empty_like(leaf) for leaf in leaves]
    for group in range(len(leaves[0])):
        mine = {str(index): leaf[group] for index, leaf in enumerate(leaves)}
        told = processes.exchange(first=job.share.first, **mine)
        told.sort(key=lambda each: each["first"])
        parts = structure.unflatten([np.stack([each[name] for each in told]) for name in mine])
        found = call(merge, False, parts, run, observers_of(job, run))
        for rows, leaf in zip(merged, jax.tree.leaves(found), strict=True):
            rows[group] = leaf
    return structure.unflatten(merged)

"""The spine as a task for `_parallel`: what one block of records adds to its group's totals."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pcrlb_jax._backend import call, map_records
from pcrlb_jax._parallel.layout import Block, Load, least_round
from pcrlb_jax._parallel.waves import Task
from pcrlb_jax._util import prepended, row_of
from pcrlb_jax.bounds.formulas.formula import RecordCount, formula_totals
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.bounds.spine import Observers, Totals, merge, record_totals
from pcrlb_jax.diagnostics.bias import perhaps_thinned
from pcrlb_jax.diagnostics.filter_health import health_of
from pcrlb_jax.diagnostics.fit.ranks import ModelFit
from pcrlb_jax.diagnostics.looseness import FirstTerms
from pcrlb_jax.diagnostics.regularity import FirstPairs
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler
from pcrlb_jax.inference.true_paths import TruePaths
from pcrlb_jax.information.means import no_information
from pcrlb_jax.information.statistic import OutputJacobians
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.statespace.run_context import PerRecordInputs, RunContext


def observers_of(job: Job, run: RunContext) -> Observers:
    """Return what the job sums over its records, beside the information."""
    model, sampler = job.problem.model, job.sampler
    found: Observers = {"health": health_of(sampler)}
    if isinstance(job.filter, BootstrapFilter) and not model.clutter:  # a scan has no rank
        found["fit"] = ModelFit(job.filter.resampler.below is not None)
    if model.tested:
        found["pairs"] = FirstPairs()
    if model.outputs and job.pools:
        found["outputs"] = OutputJacobians()
    if job.formula is not None:
        return found | {"formula": job.formula} | ({} if job.pools else {"count": RecordCount()})
    return found if run.traced or model.modes else found | {"first terms": FirstTerms()}


def task_of(job: Job, run: RunContext) -> Task:
    """Return the reduction that gives the totals of each group of the job's records."""
    model, plan, observers = run.model, job.problem.schedule, observers_of(job, run)
    scan = model.m * max(getattr(job.formula, "rows", 1), 1)
    scan = math.prod(job.data.shape[2:]) if job.filtered and job.data is not None else scan
    own_terms = job.filtered or plan.own.changes_steps or not job.pools
    rows = run.length * model.mode_count
    load = Load.of(job.sampler.size, rows, model.n, model.m, scan, own_terms)
    empty = {name: each.empty(run) for name, each in observers.items()}
    return Task(
        add_block,
        Totals(no_information(run) if job.pools else None, empty),
        (run, job.sizes, job.sampler, observers),
        (job.data, plan.own),
        records=job.planned_runs if job.rtol is None else max(job.planned_runs, least_round(load)),
        reruns=job.sizes.reruns,
        load=load,
        traced=run.traced,
        share=job.share,
    )


def add_block(
    total: Totals,
    block: Block,
    run: RunContext,
    sizes: Sizes,
    sampler: Sampler,
    observers: Observers,
) -> Totals:
    """Return a group's `total` with one more block of its records."""

    formula: Any = observers.get("formula")
    make_record = sampler.record if formula is None else partial(formula.record, sampler)
    pools = total.information is not None

    def of_record(index: Array, real: Array, data: Any, own: PerRecordInputs) -> Totals:
        record = make_record(run, index, own, data, real)
        totals = partial(record_totals if pools else formula_totals, observers=observers)
        return perhaps_thinned(totals, sampler, record, block.rerun, sizes)

    data, own = block.data
    if pools and isinstance(sampler, TruePaths) and not own.changes_steps:  # they form one sample
        parts = row_of(of_record(block.ids, block.real, data, own), None)
    else:
        particles = sampler.size if isinstance(sampler, BootstrapFilter) else 1
        parts = map_records(of_record, particles, block.ids, block.real, data, own)
    return merge(prepended(total, parts), run, observers)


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

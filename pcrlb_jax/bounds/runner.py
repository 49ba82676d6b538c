"""From a job to a bound: reduce the records to totals, pool the groups, and report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import call
from pcrlb_jax._checks import footprint, problems
from pcrlb_jax._parallel.layout import Share, least_round
from pcrlb_jax._parallel.reduce import reducer
from pcrlb_jax._parallel.waves import Reducer, Task
from pcrlb_jax._util import InputError, arrays, report
from pcrlb_jax.bounds import jobs, stopping
from pcrlb_jax.bounds.estimate import Estimate, estimate, summarised
from pcrlb_jax.bounds.further.history import View
from pcrlb_jax.bounds.further.sequences import USUAL
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.bounds.keeping import kept
from pcrlb_jax.bounds.pilot import refuse_early
from pcrlb_jax.bounds.reduction import joined, load_of, merge_processes, task_of
from pcrlb_jax.bounds.result import Bound
from pcrlb_jax.bounds.solution import solve, solver_in_segments, solver_of_formula
from pcrlb_jax.bounds.spine import Totals
from pcrlb_jax.diagnostics import branches
from pcrlb_jax.diagnostics.culprit import Explainer
from pcrlb_jax.diagnostics.regularity import regularity_check
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.true_paths import TruePaths
from pcrlb_jax.statespace.run_context import RunContext

# From the groups' totals, the number of records, and any further faults.
_Finish = Callable[[Totals, int, dict[str, Any]], Estimate]


class Outcome(NamedTuple):
    """A bound whose faults have not been reported yet."""

    bound: Bound
    replicates: Float[Array, "T+1 replicates n n"] | None  # the covariances behind `stderr`
    explain: Explainer

    def reported(self, doubts: bool = True) -> Bound:
        """Raise the bound's first error, or warn of its `doubts`, and return it."""
        report(self.bound.status, self.bound.fit, doubts, explain=self.explain)
        return self.bound


def bound_of(job: Job, key: Any) -> Bound:
    """Compute a job's bound, and report what went wrong."""
    found = compute(job, key)
    if (run := found.explain.run).traced:
        branches.warn_if_differentiated(call(branches.deciders, True, run, job.states_move))
    return found.reported()


def compute(job: Job, key: Any, keep_replicates: bool = False) -> Outcome:
    """Compute a job's bound, without raising or warning of any fault in its status."""
    problem, key = job.problem, problems.random_key(key)
    footprint.of_bound(
        problem, job.sizes, job.sampler.size * isinstance(job.sampler, BootstrapFilter)
    )
    run = problem.run_context(key, (job.data, job.filter, job.formula), job.gaps)
    job = _transformable(job) if run.traced else job
    checkpoint, task = jobs.checkpoint_of(job, key), task_of(job, run)
    refuse_early(job, run)
    reduce = reducer(task, job.resources, checkpoint)
    finish = _finisher(job, run, task.empty, keep_replicates)
    groups, found, count = _in_rounds(job, run, task, reduce, finish)
    history, status, words = kept(job, run, groups, found, count)
    bound = Bound(
        **found.figures.as_fields(),
        **words,
        times=problem.schedule.times,
        records=found.records,
        ess=found.ess,
        fit=found.fit,
        status=status,
        _history=history,
        _units=problem.units,
    )
    runs = job.share.places
    if runs is None or job.sizes.records == 1:
        runs = range(max(job.sizes.runs, count))
    explain = Explainer(run, job.filter or TruePaths(), runs, problem.schedule.own, job.data)
    if problem.model.modes is None or history is None:
        return Outcome(bound, found.replicates, explain)
    return Outcome(*bound._as(View(sequences=USUAL), keep_replicates), explain)


def _transformable(job: Job) -> Job:
    """The host takes no part in a traced run. So each process simulates all the paths."""
    for name, value in {"rtol": job.rtol, "checkpoint": job.resources.checkpoint}.items():
        if value is not None:
            raise InputError(
                f"{name} does not work under jax.jit, vmap or grad. Leave it out there, or make "
                "the call outside."
            )
    jobs.require_untraced(job.share.places is not None)  # only now does a traced key show
    return job._replace(resources=job.resources.alone(), share=Share())


def _in_rounds(
    job: Job, run: RunContext, task: Task, reduce: Reducer, finish: _Finish
) -> tuple[Totals, Estimate, int]:
    """Run one round, or as many as `rtol` takes. The last result counts the records."""
    unit = least_round(load_of(job, run.length))
    count, repeats = job.sizes.records, job.sizes.runs // job.sizes.records
    if job.rtol is not None:  # a checkpoint may be from a later round
        goals = (int(x["goal"]) for x in job.resources.processes.exchange(goal=reduce.goal))
        count = max(stopping.rounded_up(count, unit), *goals)
    while True:
        groups = merge_processes(joined(reduce.run(count * repeats), task), job, run)
        if job.rtol is None:
            reduce.release()  # the groups' diagnostics are a quarter of a long record's memory
        groups = summarised(groups, run, job.sizes)
        found = finish(groups, count, {})
        if job.rtol is None:
            return groups, found, count
        excess = stopping.excess(found.figures.rmse, found.figures.stderr, job.rtol)
        more = stopping.next_draw(count, excess.max(), unit)
        if more is None or np.isnan(found.figures.rmse).any():
            if (excess > 1).any():
                found = finish(groups, count, {"imprecise": excess > 1})
            return groups, found, count
        count = more


def _finisher(job: Job, run: RunContext, empty: Totals, keep_replicates: bool) -> _Finish:
    """Its code compiles while the records run."""
    sizes, rows = job.sizes, np.arange(run.length + 1)
    one_draw = job.draws_paths and sizes.records == 1
    known = job.problem.schedule.faults | {"unknown_error": one_draw & (rows > 0)}
    known |= {} if job.pools else {"uneven_times": rows < 0}
    tests = regularity_check(run, job.differentiated) if run.model.tested else None
    fixed, solver = (run, sizes, job.formula), None
    if job.formula is None and not run.traced:
        solver = solver_in_segments(empty, run, sizes, keep_replicates)
    elif not run.traced:
        solver = solver_of_formula(empty, *fixed, keep_replicates)

    def finish(groups: Totals, count: int, faults: dict[str, Any]) -> Estimate:
        tested = tests and tests(groups.observed["pairs"].states[0])
        args: Any = known | faults, tested, np.int32(count)
        if solver is None:
            return call(_solve_and_judge, True, groups, keep_replicates, *args, *fixed)
        with np.errstate(all="ignore"):
            args = jax.device_get(args) + fixed
            leaves, structure = jax.tree.flatten(estimate(groups, solver(groups), *args))
        for index in range(len(leaves)):  # in turn, so that a long record's are never held twice
            leaves[index] = jax.device_put(arrays.in_working_precision(leaves[index]))
        return structure.unflatten(leaves)

    return finish


def _solve_and_judge(groups: Totals, keep_replicates: bool, *args: Any) -> Estimate:
    run, sizes, formula = args[-3:]
    solved = solve(groups, run, sizes, formula, keep_replicates)
    return estimate(groups, solved, *args)

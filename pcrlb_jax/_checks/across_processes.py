"""Records that are dealt out among processes: their places among all, and their common steps."""

from typing import Any

import jax
import numpy as np

from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._checks.schedules import Schedule, of_all_processes, padded
from pcrlb_jax._parallel.layout import Share
from pcrlb_jax._parallel.processes import Processes
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._util import InputError, row_of


def joined(problem: Problem, data: Any, processes: Processes) -> tuple[Problem, Any, Share, int]:
    """Return the records as if one process had them all, and how many that is.

    The rows come longest first. Measurements are NaN after their end.
    """
    plan, length = problem.schedule, problem.length
    lengths = np.full(len(data), length) if plan.own.live is None else plan.own.live.sum(axis=1)
    mine = fingerprint(
        jax.tree.leaves((data, plan.steps, plan.own, plan.clocks, plan.measured))
    ).digest
    jumps = np.zeros(problem.model.n, bool) if problem.jumps is None else problem.jumps
    told = processes.exchange(lengths=lengths, records=mine, jumps=jumps, **_longest(plan, lengths))
    _require_own_records(told)
    everyone = np.concatenate([each["lengths"] for each in told])
    first = max(told, key=lambda each: each["lengths"].max())
    plan = of_all_processes(plan, lengths, first["clock"], first.get("inputs"), processes.total)

    index = sum(len(each["lengths"]) for each in told[: processes.rank]) + np.arange(len(data))
    places = np.argsort(np.argsort(-everyone, kind="stable"))[index]
    order = np.argsort(places)
    own = row_of(plan.own, order)
    own = own if own.live is None else own._replace(index=index[order].astype(np.int32))
    if own.live is not None:
        data = padded(data[order], everyone.max() - length, np.nan)
    share = Share(processes.rank, processes.count, places[order])
    jumps = np.any([each["jumps"] for each in told], axis=0)
    problem = problem._replace(jumps=jumps if jumps.any() else None)
    return problem._replace(schedule=plan._replace(own=own)), data, share, len(everyone)


def _longest(plan: Schedule, lengths: np.ndarray) -> dict[str, Any]:
    row = lengths.argmax()
    inputs = plan.steps.u if plan.own.u is None else plan.own.u[row]
    clock = plan.clocks[row % len(plan.clocks)]
    return {"clock": clock} | ({} if inputs is None else {"inputs": inputs})


def _require_own_records(told: list[dict[str, np.ndarray]]) -> None:
    if len({str(each["records"]) for each in told}) < len(told):
        raise InputError(
            "Two processes hold the same records, which would count twice. Give each its own, as "
            "in np.array_split(y, jax.process_count())[jax.process_index()]. For a bound that "
            "each process computes alone, give devices=jax.local_devices()."
        )

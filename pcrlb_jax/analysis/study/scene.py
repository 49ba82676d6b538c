"""The paths or records over which a study takes the bound."""

from typing import Any

from pcrlb_jax._checks import problems
from pcrlb_jax._checks.methods import Method
from pcrlb_jax._parallel.resources import of_this_process
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.bounds import jobs
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.statespace.model import Model


def job_of(
    model: Model,
    when: tuple[Any, Any, Any],
    steps: Any,
    sequences: tuple[Any, int],
    states: Any,
    y: Any = None,
    method: Method | None = None,
) -> Job:
    """`sequences` holds what was given, and the default."""
    given = [
        name for name, v in {"steps": steps, "states": states, "y": y}.items() if v is not None
    ]
    if len(given) != 1 or (sequences[0] is not None and steps is None):
        raise InputError(
            f"Give one of steps, to simulate so many for each of sequences, and states"
            f"{' and y' * (method is not None)}. This call gives {' and '.join(given) or 'none'}."
        )
    if y is not None and method is not None:
        job = jobs.measured(*problems.measurements(model, y, *when), method, of_this_process())
    elif states is not None:
        job = jobs.along(*problems.paths(model, states, *when), of_this_process())
    else:
        count = arrays.count("sequences", sequences[1] if sequences[0] is None else sequences[0], 2)
        job = jobs.simulated(
            problems.problem(model, count, arrays.count("steps", steps), *when), of_this_process()
        )
    if job.problem.traced or arrays.is_traced(job):
        raise InputError(
            "A study runs its own compiled code. Call it outside jax.jit, vmap and grad."
        )
    return job


def portable(job: Job) -> Job:
    """As an argument of compiled code, whose arrays are all in the working precision."""
    return arrays.in_working_precision(job)

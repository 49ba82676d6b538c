"""What one call is to compute, from its checked input, and how its result is labelled."""

from typing import Any, NamedTuple

import jax

from pcrlb_jax._checks import problems
from pcrlb_jax._checks.across_processes import joined
from pcrlb_jax._checks.methods import DERIVATIVES, Method, require_support
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._parallel.layout import Share
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._util import InputError, Numbers, arrays
from pcrlb_jax.bounds import approximation
from pcrlb_jax.inference.samples import Options
from pcrlb_jax.recursion.jackknife import Sizes

_RUNS_ON_ONE_RECORD = 8


class Job(NamedTuple):
    problem: Problem  # with this process's records
    data: Numbers | None  # measurements if there is a filter; otherwise true paths, or None
    sizes: Sizes  # of all processes together
    method: Method | None
    resources: Resources
    share: Share
    gaps: bool = False  # some measurements may be missing
    rtol: float | None = None

    @property
    def states_move(self) -> bool:
        """With the model's numbers."""
        return self.data is None or self.method is not None


def measured(problem: Problem, records: Numbers, method: Method, resources: Resources) -> Job:
    require_support(problem.model, method)
    if not isinstance(method, Options):
        approximation.require_closed_forms(problem.model, method)
    problem, records, share, count = _among_all(problem, records, method, resources)
    particles = method.particles if isinstance(method, Options) else 0
    sizes = Sizes(count, _RUNS_ON_ONE_RECORD if count == 1 and particles else count, particles)
    return Job(problem, records, sizes, method, resources, share, arrays.may_have_gaps(records))


def simulated(problem: Problem, resources: Resources, rtol: float | None = None) -> Job:
    if rtol is not None and jax.tree.leaves(problem.schedule.own):
        raise InputError(
            "rtol draws further paths, and times or inputs has rows for only so many. Give those "
            "that all paths share, or leave rtol out."
        )
    if rtol is not None and problem.model._modes is not None:
        raise InputError(
            "rtol draws further paths, and with modes the error comes from the mode sequences too. "
            "Leave rtol out, give sequences, and then call bound.averaged(sequences=...)."
        )
    share = Share(resources.processes.rank, resources.processes.count)
    sizes = Sizes(problem.records, problem.records, 0)
    return Job(problem, None, sizes, None, resources, share, rtol=rtol)


def along(problem: Problem, paths: Numbers, resources: Resources) -> Job:
    problem, paths, share, count = _among_all(problem, paths, None, resources)
    runs = (
        _RUNS_ON_ONE_RECORD
        if count == 1 and (problem.model._sampled or problem.model._modes)
        else count
    )
    return Job(problem, paths, Sizes(count, runs, 0), None, resources, share)


def _among_all(
    problem: Problem, data: Numbers, method: Method | None, resources: Resources
) -> tuple[Problem, Numbers, Share, int]:
    processes, plan = resources.processes, problem.schedule
    if processes.count == 1:
        return *problems.longest_first(problem, data), Share(), problem.records
    if problem.traced or arrays.is_traced((data, method)):
        raise InputError(ACROSS_PROCESSES)
    inputs = plan.steps.u if plan.own.u is None else plan.own.u[0]
    form = None if inputs is None else (inputs.shape[1:], inputs.dtype)
    steps = len(plan.steps.k) if method is None else None  # only measured records may be ragged
    require_agreement(resources, {"shapes of inputs or states": str((form, steps))})
    return joined(problem, data, processes)


ACROSS_PROCESSES = (
    "Records in several processes cannot be pooled under jax.jit, vmap or grad. Call it outside, "
    "or give one process all the records, with devices=jax.local_devices()."
)


def common_identity(job: Job, key: Any) -> dict[str, str]:
    """A hash for each thing that the result depends on, and that all processes have alike."""
    problem, plan = job.problem, job.problem.schedule
    settings = job.method and job.method._asdict(), job.rtol, job.data is None
    return {
        "precision": arrays.float_type().name,
        "model": fingerprint(*jax.tree.flatten(problem.model)).digest,
        "key": _hashed(key),
        "number of records or particles": str(tuple(job.sizes)),
        "options": str(settings),
        "times or inputs": _hashed((plan.steps, plan.own if job.data is None else None)),
    }


def identity(job: Job, key: Any) -> dict[str, str]:
    """Likewise, for this process's part of the result."""
    return common_identity(job, key) | {
        "number of processes": str(job.share[:2]),
        "records": _hashed((job.data, job.problem.schedule.own, job.share.places)),
    }


def _hashed(tree: Any) -> str:
    return fingerprint(jax.tree.leaves(tree)).digest


def require_agreement(resources: Resources, mine: dict[str, str]) -> None:
    told = resources.processes.exchange(hashes=list(mine.values()))
    for index, name in enumerate(mine):
        if len({str(each["hashes"][index]) for each in told}) > 1:
            raise InputError(
                f"The processes differ in their {name}. Make the same call in each, with only the "
                "records its own. For separate bounds, give devices=jax.local_devices()."
            )


def labels(job: Job, count: int) -> tuple[str, str]:
    """Which bound this is, and what its error bars cover, for so many records."""
    if job.method is not None:
        return _of_measurements(job, job.method, count)
    if job.data is None:
        kind = f"from simulation, over {count} path{'s' * (count > 1)} drawn from the prior"
        unknown = "nothing: it is unknown"
        return kind, _sampling("the draw of the paths", count) if count > 1 else unknown
    if count > 1:
        kind = f"from true states, pooled over these {count} paths"
        return kind, _sampling("the choice of paths", count)
    covers = "nothing: one given path has no Monte Carlo error"
    if job.problem.model._sampled:
        covers = "only the draws that estimate the information"
    return "from true states, along this one path", covers


def _of_measurements(job: Job, method: Method, count: int) -> tuple[str, str]:
    kind = "from measurements, " + (
        "estimated from one record" if count == 1 else f"pooled over these {count} records"
    )
    if not isinstance(method, Options):
        covers = _sampling("the choice of records, but not the approximation's bias", count)
        if count == 1:
            covers = "nothing: it draws no particles, and the approximation's bias is unknown"
        return f"{kind}: an approximation by the {method.filter.upper()}", covers
    covers = _sampling("the choice of records, and the particles' noise and bias", count)
    if count == 1:
        covers = f"particle noise only, from {job.sizes.runs} independent filters on the one record"
    if method.filter != "bootstrap":
        kind += f", with the {method.filter} filter"
    if method.at_record:
        derivative = DERIVATIVES[job.problem.model._measurement.traits.estimator]
        kind += f", by the {derivative} at the measured values"
    return kind, covers


def _sampling(source: str, count: int) -> str:
    return source if count >= 8 else f"{source}, roughly: {count} are too few to judge it well"

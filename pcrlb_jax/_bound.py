"""The three ways to a bound."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pcrlb_jax import _arrays, _checks, _evidence
from pcrlb_jax._arrays import Numbers
from pcrlb_jax._batching import Fold
from pcrlb_jax._checks import Problem
from pcrlb_jax._compile import compiled, on_cpu
from pcrlb_jax._estimate import estimate
from pcrlb_jax._model import Model
from pcrlb_jax._result import Bound, Fit
from pcrlb_jax._setting import setting_of
from pcrlb_jax._status import KINDS, Status, report
from pcrlb_jax._uncertainty import Sizes

_RUNS_ON_ONE_RECORD = 8
_CPU_PARTICLES, _ACCELERATOR_PARTICLES = 5000, 100_000  # in a block, which stays in a CPU's cache
_BLOCK_NUMBERS = 2**21  # a block's matrices, over all its steps


def from_measurements(
    model: Model,
    y: Any,
    *,
    particles: int = 1000,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    t0: Any = None,
    inputs: Any = None,
    filter: str = "bootstrap",
    pairs: str = "ancestor",
) -> Bound:
    """The bound from measurements alone, by the particle method of Tulsyan et al. (2013).

    Over records that follow the model, it estimates the same bound as `from_simulation`. For one
    record, or for records from a narrower regime than the prior, it describes those records.

    Args:
        model: from `additive` or `pcrlb.models`.
        y: shape `(M, T, m)`, or `(T, m)` for one record. With m = 1, `(T,)` and `(M, T)` work
            too. NaN means not measured.
        particles: N, for each record. A single record is filtered 8 times, to measure the
            particle noise.
        key: a JAX key. With none, a fixed one is used, and a call repeats exactly.
        times: shape `(T,)`, one for each measurement. With none, `t = k` and `dt = 1`.
        t0: the prior's time. It defaults to `times[0]`, so that the first `dt` is zero.
        inputs: T rows, given to the model as `step.u`; or `(M, T, ...)` where records differ.
        filter: the particle filter.
        pairs: how a state is paired with the one before it.

    Example:
        >>> model = pcrlb.models.ballistic()
        >>> _, y = pcrlb.simulate(model, steps=10, sequences=20)
        >>> pcrlb.from_measurements(model, y).rmse.shape
        (11, 4)
    """
    _checks.choice("filter", filter, ("bootstrap",))
    _checks.choice("pairs", pairs, ("ancestor",))
    particles = _arrays.count("particles", particles, least=2)
    problem, records = _checks.measurements(model, y, times, t0, inputs)
    count = problem.records
    if count == 1:
        runs, scope = _RUNS_ON_ONE_RECORD, "for this one record"
        covers = f"particle noise only, from {runs} independent filters on the one record"
    else:
        runs, scope = count, f"pooled over these {count} records"
        covers = _sampling("the choice of records, and the particles' noise and bias", count)
    kind = f"from measurements, {scope}"
    return _compute(problem, records, Sizes(count, runs, particles), key, kind, covers)


def from_simulation(
    model: Model,
    *,
    steps: int,
    sequences: int,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    t0: Any = None,
    inputs: Any = None,
) -> Bound:
    """The bound from the model alone, averaged over simulated true paths.

    Args:
        model: from `additive` or `pcrlb.models`.
        steps: T, the number of measurements.
        sequences: M, the number of paths. They are those that `simulate` draws from the same key.
        key, times, t0, inputs: as in `from_measurements`.

    Example:
        >>> pcrlb.from_simulation(pcrlb.models.growth(), steps=30, sequences=1000).rmse.shape
        (31, 1)
    """
    count, length = _arrays.count("sequences", sequences), _arrays.count("steps", steps)
    problem = _checks.problem(model, count, length, times, t0, inputs)
    kind = f"from simulation, over {count} path{'s' * (count > 1)} drawn from the prior"
    covers = _sampling("the draw of the paths", count) if count > 1 else "nothing: it is unknown"
    return _compute(problem, None, Sizes(count, count, 0), key, kind, covers)


def from_states(
    model: Model, states: Any, *, times: Any = None, t0: Any = None, inputs: Any = None
) -> Bound:
    """The bound along known true paths.

    Args:
        model: from `additive` or `pcrlb.models`.
        states: shape `(M, T + 1, n)`, or `(T + 1, n)` for one path. Row 0 is at the prior's time.
        times, t0, inputs: as in `from_measurements`, with T rows.

    Example:
        >>> pcrlb.from_states(pcrlb.models.growth(), [[0.1], [10.5], [10.4]]).rmse.shape
        (3, 1)
    """
    problem, paths = _checks.paths(model, states, times, t0, inputs)
    count = problem.records
    if count == 1:
        scope, covers = "along this one path", "nothing: one given path has no Monte Carlo error"
    else:
        scope, covers = f"pooled over these {count} paths", _sampling("the choice of paths", count)
    kind = f"from true states, {scope}"
    return _compute(problem, paths, Sizes(count, count, 0), None, kind, covers)


def _sampling(source: str, count: int) -> str:
    return source if count >= 8 else f"{source}, roughly: {count} are too few to judge it well"


def _largest_block(problem: Problem, particles: int) -> int:
    n, length = len(problem.model.names), len(problem.schedule.steps.k)
    as_clouds = particles or problem.schedule.record_inputs is not None
    by_memory = _BLOCK_NUMBERS // (length * (n + problem.m) * (n + problem.m if as_clouds else 1))
    by_cache = (_CPU_PARTICLES if on_cpu() else _ACCELERATOR_PARTICLES) // max(particles, 1)
    return min(by_memory, by_cache)


def _compute(
    problem: Problem, data: Numbers | None, sizes: Sizes, key: Any, kind: str, covers: str
) -> Bound:
    """`data` holds measurements if there are particles, and otherwise true paths or None."""
    plan, fingerprint, filtered = problem.schedule, problem.fingerprint, sizes.particles > 0
    setting = setting_of(problem, _checks.random_key(key))
    traced = problem.traced or _arrays.is_traced((setting, data))
    fold = Fold(
        _evidence.add_records if filtered else _evidence.add_paths,
        _evidence.empty(setting),
        (setting, sizes) if filtered else (setting,),
        (data, plan.record_inputs),
        records=sizes.runs,
        reruns=sizes.reruns,
        largest_block=_largest_block(problem, sizes.particles),
        fingerprint=fingerprint,
        traced=traced,
    )
    one_draw = data is None and sizes.records == 1
    known = {
        "coarse_times": plan.coarse_times,
        "unknown_error": one_draw & (np.arange(len(plan.times)) > 0),
    }
    # A collapse is rare and slow to compile, so its code waits until it is needed, if it can.
    args = (setting, sizes, known, traced)
    finish = compiled(estimate, fingerprint, traced, fold.result_shape, *args)
    groups = fold.run()
    found = finish(groups, *args)
    if not traced and np.asarray(found.faults)[:, KINDS.index("collapsed")].any():
        args = (groups, setting, sizes, known, True)
        found = compiled(estimate, fingerprint, traced, *args)(*args)

    status = Status(found.faults, KINDS, sizes.records)
    report(status)
    return Bound(
        covariance=found.covariance,
        information=found.information,
        rmse=found.rmse,
        stderr=found.stderr,
        times=plan.times,
        ess=found.ess if filtered else None,
        fit=Fit(found.tally.squares, found.tally.measured) if filtered else None,
        status=status,
        names=problem.model.names,
        kind=kind,
        stderr_covers=covers,
    )

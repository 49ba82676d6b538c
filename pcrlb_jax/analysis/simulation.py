"""Draw paths and measurements from a model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import RandomStream, call, if_memory_runs_out
from pcrlb_jax._checks import footprint, problems
from pcrlb_jax._checks.problems import Problem, Timing
from pcrlb_jax._util import KINDS, InputError, Status, arrays, poison, report, spoiled, tabulate
from pcrlb_jax.diagnostics.culprit import Explainer
from pcrlb_jax.diagnostics.filter_health import step_faults
from pcrlb_jax.inference.true_paths import TruePaths, simulate_paths
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.run_context import MEASUREMENTS, PerRecordInputs, RunContext
from pcrlb_jax.statespace.step_context import StepContext


@if_memory_runs_out("Use fewer sequences or steps.")
def simulate(
    model: Model,
    *,
    steps: int,
    sequences: int,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    t0: Any = None,
    inputs: Any = None,
) -> tuple[Float[Array, "M T+1 n"], Float[Array, "M T m"]]:
    """Draw M true paths and their measurements.

    Args:
        model: from `additive`, `general`, `nonadditive` or `pcrlb.models`.
        steps: T, the number of measurements in a record.
        sequences: M, the number of records.
        key: a JAX key. With none, a fixed one is used, and a call repeats exactly.
        times, t0, inputs: as in `from_measurements`.

    Returns:
        `states` of shape `(M, T + 1, n)`, the prior's draw first, and `y` of shape `(M, T, m)`.
        A missed detection is NaN. With clutter, `y` has shape `(M, T, K, m)`.

    Example:
        >>> states, y = pcrlb.simulate(pcrlb.models.ballistic(), steps=60, sequences=3)
        >>> states.shape, y.shape
        ((3, 61, 4), (3, 60, 2))
    """
    records, length = arrays.count("sequences", sequences), arrays.count("steps", steps)
    problem = problems.problem(model, records, length, Timing(times, t0, inputs))
    rows = _candidates(problem)
    footprint.of_simulation(problem, max(rows, 1))
    run, own = problem.run_context(problems.random_key(key)), problem.schedule.own
    states, y, status = call(_draw, run.traced, run, own, records, rows)
    report(status, explain=Explainer(run, TruePaths(), range(records), own))
    return states, y


def _candidates(problem: Problem) -> int:
    """Return the rows of a scan with clutter, or 0."""
    model, plan = problem.model, problem.schedule
    if model.detector is None or (clutter := model.clutter) is None:
        return 0
    if clutter.region is None:
        raise InputError(
            "simulate must know where the clutter falls. Give with_detection a region."
        )
    if clutter.candidates is not None:
        return clutter.candidates
    if problem.traced:
        raise InputError("Under jax.jit, vmap or grad, give with_detection its candidates.")
    masks = model.detector.masks(model.m)
    of_steps = jax.vmap(lambda step: clutter.expected(model.with_params(step), masks))
    each = jax.vmap(lambda own: of_steps(own.applied_to(plan.steps)))
    expected = each(plan.own) if plan.own.changes_steps else of_steps(plan.steps)
    most = float(jnp.nan_to_num(expected).max())
    # Fewer than one scan in 1e11 holds more.
    return math.ceil(most + 7 * math.sqrt(most)) + 10 if most else 1


def _draw(
    run: RunContext, own: PerRecordInputs, records: int, rows: int
) -> tuple[Array, Array, Status]:
    def of_record(index: Int[Array, "1"], own: PerRecordInputs) -> tuple[Array, Array, dict]:
        def measure(context: StepContext, x: Array, seed: Array) -> tuple[Array, dict[str, Any]]:
            measurement, stream = context.measurement, RandomStream(seed, index)
            randomness = measurement.traits.randomness(stream, run.model.m).at(0)
            y = run.model.wrap(measurement.detecting()(x)._draw(randomness))
            found = measurement.report(x, y, stream, rows)
            return found.y, found.faults | step_faults(context, x, found.ingredients)

        states, _ = simulate_paths(record := run.record(index, own))
        return states[:, 0], *record.map(measure, states[1:, 0], run.seeds(MEASUREMENTS)[1:])

    states, y, faults = jax.vmap(of_record)(jnp.arange(records)[:, None], own)
    counts = {kind: jnp.pad(jnp.sum(met, axis=0), (1, 0)) for kind, met in faults.items()}
    table = tabulate(counts) + records * run.shared.faults
    if own.dt is not None:
        table += tabulate({"invalid_times": jnp.pad(~jnp.all(own.dt >= 0, axis=0), (1, 0))})
    # Under a user's `jit` no error can be raised, and no plausible draw may come back.
    sound = poison(spoiled(table))[:, None]
    status = Status(table.astype(jnp.int32), KINDS, records)
    return sound * states, (sound[1:, None] if rows else sound[1:]) * y, status

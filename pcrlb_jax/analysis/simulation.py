"""Draw paths and measurements from a model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import call, if_memory_runs_out, lanes
from pcrlb_jax._checks import footprint, problems
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._util import KINDS, Status, arrays, poison, report, spoiled, tabulate
from pcrlb_jax.diagnostics.culprit import Rerun
from pcrlb_jax.inference.samples import DETECTIONS, first_modes, switch_and_propagate
from pcrlb_jax.statespace import reports
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.run_context import (
    MEASUREMENTS,
    STATES,
    RunContext,
    setting_of,
    stage_faults,
)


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
    problem = problems.problem(model, records, length, times, t0, inputs)
    rows = reports.candidates(problem)
    footprint.of_simulation(problem, max(rows, 1))
    args = (setting_of(problem, problems.random_key(key)), problem.schedule.own, records, rows)
    states, y, status = call(_draw, problem.traced, *args)
    report(status, explain=Rerun(problem, args[0], range(records)))
    return states, y


def draw_states(
    run: RunContext, contexts: StepContext, index: Int[Array, " B"]
) -> tuple[Float[Array, "T+1 B n"], Int[Array, "T+1 B"] | None]:
    """The paths of these records, all through the same stages, and their modes.

    Each depends on its index alone.
    """
    model, seeds = run.model, run.seeds(STATES)

    def advance(now: tuple, row: tuple[StepContext, Array]) -> tuple[tuple, tuple]:
        x, modes = switch_and_propagate(model, row[0], lanes.split(now[0]), now[1], row[1], index)
        now = lanes.join(x), modes
        return now, now

    first = lanes.join(run.draw_prior(seeds[0], index)), first_modes(model, len(index))
    later = jax.lax.scan(lanes.recomputed(advance, run.traced), first, (contexts, seeds[1:]))[1]
    return jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), first, later)


def _draw(
    run: RunContext, own: PerRecordInputs, records: int, rows: int
) -> tuple[Array, Array, Status]:
    model = run.model

    def record(index: Int[Array, "1"], own: PerRecordInputs) -> tuple[Array, Array, dict[str, Any]]:
        contexts = run.contexts(own)
        states = draw_states(run, contexts, index)[0][:, 0]

        def measure(x: Array, context: StepContext, seed: Array) -> tuple[Array, dict[str, Any]]:
            randomness = model._measurement.traits.randomness(seed, index, run.m).at(0)
            looking = context if context.scan is None else model._looking(context)
            y = model._wrap(model._seen(x, looking)._draw(randomness))
            if context.scan is None:
                return y, stage_faults(model, context, x, y)
            words = lanes.keys(lanes.branch(seed, DETECTIONS), index).at(0)
            reported, numbers, faults = reports.reported(model, context, x, y, words, rows)
            return reported, faults | stage_faults(model, context, x, (y, numbers))

        return states, *jax.vmap(measure)(states[1:], contexts, run.seeds(MEASUREMENTS)[1:])

    states, y, faults = jax.vmap(record)(jnp.arange(records)[:, None], own)
    counts = {kind: jnp.pad(jnp.sum(met, axis=0), (1, 0)) for kind, met in faults.items()}
    table = tabulate(counts) + records * run.shared.faults
    if own.dt is not None:
        table += tabulate({"invalid_times": jnp.pad(~jnp.all(own.dt >= 0, axis=0), (1, 0))})
    # Under a user's `jit` no error can be raised, and no plausible draw may come back.
    sound = poison(spoiled(table))[:, None]
    status = Status(table.astype(jnp.int32), KINDS, records)
    return sound * states, (sound[1:, None] if rows else sound[1:]) * y, status

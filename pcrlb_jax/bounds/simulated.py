"""Records that are drawn from the model: a true path, its measurements, and any fault in them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import RandomStream
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._util import InputError
from pcrlb_jax.diagnostics.filter_health import step_faults
from pcrlb_jax.inference.true_paths import simulate_paths
from pcrlb_jax.statespace.run_context import MEASUREMENTS, PerRecordInputs, Record, RunContext
from pcrlb_jax.statespace.step_context import StepContext


def simulate_record(
    run: RunContext, index: Int[Array, ""], own: PerRecordInputs, rows: int
) -> tuple[Record, Float[Array, "T *K m"]]:
    """Return the record of this index, with its true path; and its `y`, in scans of `rows`."""
    blank = run.record(index[None], own)

    def measure(context: StepContext, x: Array, seed: Array) -> tuple[Array, dict[str, Any]]:
        measurement, stream = context.measurement, RandomStream(seed, blank.id)
        randomness = measurement.traits.randomness(stream, run.model.m).at(0)
        y = run.model.wrap(measurement.detecting()(x)._draw(randomness))
        found = measurement.report(x, y, stream, rows)
        return found.y, found.faults | step_faults(context, x, found.ingredients)

    states, modes = simulate_paths(blank)
    y, faults = blank.map(measure, states[1:, 0], run.seeds(MEASUREMENTS)[1:])
    known = {"paths": states.swapaxes(0, 1), "modes": modes, "faults": faults}
    return run.record(index, own, y)._replace(**known), y


def scan_rows(problem: Problem) -> int:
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

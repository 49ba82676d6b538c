"""From a solution and the totals of all groups to the numbers of a bound, and its status."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import call
from pcrlb_jax._util import KINDS, arrays, namespace, poison, prepended, spoiled, tabulate
from pcrlb_jax.bounds.figures import Figures, spoiled_array
from pcrlb_jax.bounds.formulas.formula import Formula
from pcrlb_jax.bounds.solution import Solved, records_in
from pcrlb_jax.bounds.spine import Totals
from pcrlb_jax.diagnostics.filter_health import IMPOVERISHED
from pcrlb_jax.diagnostics.fit.result import Fit
from pcrlb_jax.diagnostics.fit.verdict import judge_fit, rate_differs
from pcrlb_jax.diagnostics.looseness import looseness
from pcrlb_jax.diagnostics.resolution import too_coarse
from pcrlb_jax.diagnostics.sizes import size_doubts
from pcrlb_jax.recursion.jackknife import Sizes, groups_left
from pcrlb_jax.statespace.run_context import RunContext


class Estimate(NamedTuple):
    """All the numbers of a bound."""

    figures: Figures
    faults: Int[Array, "T+1 kinds"]
    ess: Float[Array, " T+1"] | None
    records: Int[Array, " T+1"]
    fit: Fit | None
    replicates: Float[Array, "T+1 replicates n n"] | None
    start: Float[Array, "replicates n n"] | None
    sound: Float[Array, " T+1"]
    blamed: dict[str, Array]  # the components that some faults are about


def summarised(groups: Totals, run: RunContext, sizes: Sizes) -> Totals:
    """Return the totals with the mean health of all groups, and with the verdict on their fit.

    The host finds those wherever the numbers are known, as under a gradient outside `jax.jit`.
    """
    numbers = jax.device_get(jax.lax.stop_gradient(groups)) if run.traced else groups
    if arrays.is_traced(numbers):
        found = call(_summaries, True, numbers, run, sizes)
    else:
        with np.errstate(all="ignore"):  # what is not finite is reported as a fault
            found = _summaries(numbers, run, sizes)
    return groups._replace(observed=groups.observed | found)


def _summaries(groups: Totals, run: RunContext, sizes: Sizes) -> dict[str, Any]:
    own, runs = groups.observed["health"], _runs(records_in(groups, run), sizes)
    health = jax.tree.map(lambda x: (_over_groups(sizes, x).T / runs).T, own._replace(faults=None))
    found = {"health": health._replace(faults=_over_groups(sizes, own.faults, np.int32))}
    if "fit" in groups.observed:
        lost = found["health"].faults[1:, KINDS.index("lost_track")] / runs[1:]
        found["fit"] = judge_fit(groups.observed["fit"], lost, sizes)
    return found


def estimate(
    groups: Totals,
    solved: Solved,
    found: dict[str, Array],
    tested: Float[Array, "T+1 kinds"] | None,
    records: Int[Array, ""],
    run: RunContext,
    sizes: Sizes,
    formula: Formula | None,
) -> Estimate:
    """Judge a solution. With NumPy's arrays this runs on the host, and compiles nothing.

    The `groups` have been `summarised`. `found` and `tested` hold the faults found so far.
    `records` is more than `sizes` says, if further paths were drawn since the code was compiled.
    """
    model, rows, repeats = run.model, solved.rows, sizes.runs // sizes.records
    xp, counts = namespace(groups, solved), records_in(groups, run)
    variances = xp.diagonal(rows.figures.covariance, axis1=1, axis2=2)
    health, runs = groups.observed["health"], _runs(counts, sizes)
    alone = xp.pad(groups_left(counts, sizes) < min(sizes.groups, 2), (1, 0))
    unknown = found["unknown_error"] | alone & (formula is not None or health.magnitude.any(axis=1))
    coarse = too_coarse(health.magnitude, rows.figures.rmse)
    coarse &= ~xp.asarray(rows.faults.get("lone_particle", False))  # that is the cause
    found = found | {"low_precision": coarse, "unknown_error": unknown}
    found |= _of_features(groups, run, sizes, health, variances, runs // repeats)
    angles = () if formula and formula.on_circle else model.state_angles
    about = size_doubts(variances, angles, bool(model.diffuse))
    found |= {kind: flags.any(axis=1) for kind, flags in about.items()}
    if rows.linearised is not None:
        found["loose"] = looseness(rows.linearised, variances) & ~rows.faults["collapsed"].any()
    fit = None
    if "fit" in groups.observed:
        verdict, misfits = groups.observed["fit"]
        fit = Fit(health.squares, health.measured, verdict, model.measurement_names)
        found |= misfits
    later = np.arange(len(runs)) > 0
    at_start = {k: met & ~later for k, met in solved.at_start.items()}
    for kind, met in [*rows.faults.items(), *at_start.items()]:
        found[kind] = met | found.get(kind, False)
    in_all = (run.shared.faults > 0) | (tabulate(found) > 0) | (tested is not None and tested > 0)
    faults = xp.where(in_all | (health.faults > records), records, health.faults)

    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    sound = poison(spoiled(faults), (model, run.steps) if run.traced else ())
    return Estimate(
        figures=rows.figures.spoiled(sound, unknown),
        faults=faults,
        ess=xp.where(later, health.ess, sizes.particles) if sizes.particles else None,
        records=xp.where(later, runs.astype(np.int32) // repeats, records),
        fit=fit,
        replicates=None if rows.replicates is None else spoiled_array(rows.replicates, sound),
        start=solved.priors,
        sound=sound,
        blamed={kind: flags.any(axis=0) for kind, flags in about.items()},
    )


def _runs(counts: Float[Array, "members T"], sizes: Sizes) -> Float[Array, " T+1"]:
    """Return how many runs reach each row. Every record has a first step."""
    runs = counts[: sizes.groups].sum(axis=0)
    return prepended(runs[0], runs)


def _over_groups(sizes: Sizes, members: Array, dtype: Any = None) -> Array:
    """Return the sum without the reruns, with a row of zeros for the prior."""
    total = members[: sizes.groups].sum(axis=0, dtype=dtype)
    return prepended(namespace(total).zeros_like(total[0]), total)


def _of_features(
    groups: Totals, run: RunContext, sizes: Sizes, health: Any, variances: Array, records: Array
) -> dict[str, Array]:
    """Return the faults of outputs, unknown parameters and sensors that only all records show."""
    model, found, sensors = run.model, {}, groups.information and groups.information.sensors
    if "outputs" in groups.observed:
        jacobians = groups.observed["outputs"][: sizes.groups]
        found["nonfinite_output"] = ~namespace(jacobians).isfinite(jacobians).all(axis=(0, 2, 3))
    if model.unknowns and sizes.particles:
        thin = health.spread < IMPOVERISHED * variances[:, -model.unknowns :]
        found["starved_parameters"] = thin.any(axis=1) & health.magnitude.any(axis=1)
    if model.detector and sensors and sizes.particles and not model.clutter:
        seen = records @ health.measured[:, model.detector.masks(model.m).argmax(axis=1)]
        chances = sensors.chances[: sizes.groups].reshape(-1, len(seen))
        counts = groups.information.records[: sizes.groups].ravel() * (sizes.records / sizes.runs)
        at_end = np.arange(len(variances)) == run.length
        found["detection_rate"] = at_end & rate_differs(seen, chances, counts)
    return found

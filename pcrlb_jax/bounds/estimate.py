"""From the totals of all groups to the bound, its error bars and its status."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import diagonal, factor, map_steps, safe_sqrt
from pcrlb_jax._util import KINDS, poison, prepended, row_of, spoiled, tabulate
from pcrlb_jax.bounds.figures import Figures, figures, spoiled_array
from pcrlb_jax.bounds.formulas.formula import Formula, PooledInput
from pcrlb_jax.bounds.spine import Totals, posterior_bound
from pcrlb_jax.diagnostics.filter_health import IMPOVERISHED
from pcrlb_jax.diagnostics.fit.result import Fit
from pcrlb_jax.diagnostics.fit.verdict import judge_fit, rate_differs
from pcrlb_jax.diagnostics.looseness import is_loose
from pcrlb_jax.diagnostics.resolution import too_coarse
from pcrlb_jax.diagnostics.sizes import size_doubts
from pcrlb_jax.information.prior import prior_covariances
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.jackknife import Sizes, dominated, groups_left
from pcrlb_jax.recursion.pooling import Pooled, Pooling
from pcrlb_jax.recursion.step import Recursion
from pcrlb_jax.statespace.run_context import RunContext
from pcrlb_jax.statespace.traced import TracedModel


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


def estimate(
    groups: Totals,
    found: dict[str, Array],
    tested: Float[Array, "T+1 kinds"] | None,
    records: Int[Array, ""],
    run: RunContext,
    sizes: Sizes,
    formula: Formula | None,
    keep_replicates: bool,
    may_collapse: bool,
) -> Estimate:
    """Run the recursion for the bound, and again for each replicate of its error.

    `found` and `tested` hold the faults found so far. `records` is more than `sizes` says, if
    further paths were drawn since the code was compiled. With modes, the recursion follows the
    likeliest, and serves only to find the faults.
    """
    model, shared, repeats = run.model, run.shared, sizes.runs // sizes.records
    if groups.information is None:
        P, counts, table, pooled = None, groups.observed["count"], 0, None
    else:
        P, counts, table, pooled = _pooled(groups, run, sizes, may_collapse or formula is not None)
    doubts = {}
    if formula is not None:
        P = formula.covariances(totals := groups.observed["formula"], counts, sizes, pooled)
        own = diffuse.finite_part(P)[:, 0]
        usable = jnp.isfinite(own).all(axis=2) & (diagonal(own) >= 0)
        doubts = formula.doubts(totals, counts, sizes) | {"invalid_bound": ~usable.all(axis=1)}
    assert P is not None
    variances = diffuse.variances(row_of(P, np.s_[:, 0]))

    runs = prepended(records * repeats, counts[: sizes.groups].sum(axis=0))
    total = jax.tree.map(partial(_over_groups, sizes), groups.observed["health"])
    health = jax.tree.map(lambda rows: (rows.T / runs).T, total)
    alone = jnp.pad(groups_left(counts, sizes) < min(sizes.groups, 2), (1, 0))
    unknown = found["unknown_error"] | alone & (formula is not None or health.magnitude.any(axis=1))
    found |= {"low_precision": too_coarse(health.magnitude, safe_sqrt(variances))}
    found |= {"unknown_error": unknown}
    found["low_precision"] &= ~jnp.asarray(doubts.get("lone_particle", False))  # that is the cause
    found |= _of_features(groups, run, sizes, health, variances, runs // repeats)
    angles = () if formula and formula.on_circle else model.state_angles
    about = size_doubts(variances, angles, bool(model.diffuse))
    found |= {kind: flags.any(axis=1) for kind, flags in about.items()}
    fit = None
    if "fit" in groups.observed:
        lost = health.faults[1:, KINDS.index("lost_track")]
        verdict, misfits = judge_fit(groups.observed["fit"], lost, sizes)
        fit = Fit(health.squares, health.measured, verdict, model.measurement_names)
        found |= misfits
    table += shared.faults + tabulate(found) + tabulate(doubts) + (0 if tested is None else tested)
    faults = jnp.minimum(total.faults + records * table, records)

    # Under a user's `jit` no error can be raised, and no plausible number may come back.
    sound = poison(spoiled(faults), (model, run.steps) if run.traced else ())
    return Estimate(
        figures=figures(P, sizes, sound, unknown),
        faults=faults.astype(jnp.int32),
        ess=health.ess.at[0].set(sizes.particles) if sizes.particles else None,
        records=runs.astype(jnp.int32) // repeats,
        fit=fit,
        replicates=spoiled_array(P, sound) if keep_replicates else None,
        start=pooled and pooled.priors,
        sound=sound,
        blamed={kind: flags.any(axis=0) for kind, flags in about.items()},
    )


def _pooled(
    groups: Totals, run: RunContext, sizes: Sizes, may_collapse: bool
) -> tuple[Any, Float[Array, "members T"], Array, PooledInput]:
    """Return the pooled bound's replicates, each group's records, the faults, and its terms."""
    model, shared = run.model, run.shared
    null = shared.Q_factor and shared.Q_factor.null
    pooling = Pooling(sizes, model.mode_count, shared.Q, null, may_collapse)
    start, at_start = prior_covariances(run, sizes)
    prior = diffuse.with_infinite(start, model.diffuse)
    pooled, recursion = posterior_bound(prior, groups.information, pooling)
    by_step = pooling.by_step(groups.information)
    counts, P = jnp.rint(by_step.records.sum(axis=1).T), recursion.covariances
    table = prepended(tabulate(at_start), _of_recursion(pooled, recursion, by_step, model, sizes))
    if "first terms" in groups.observed:
        first = row_of(groups.observed["first terms"], slice(sizes.groups))
        loose = is_loose(first, row_of(P, np.s_[:, 0])) & ~pooled.faults["collapsed"].any()
        table += tabulate({"loose": loose & (jnp.arange(len(table)) == first.live.shape[1])})
    return P, counts, table, PooledInput(pooled.terms, start)


def _over_groups(sizes: Sizes, members: Array) -> Array:
    """Return the sum without the reruns, with a row of zeros for the prior."""
    total = members[: sizes.groups].sum(axis=0)
    return prepended(jnp.zeros_like(total[0]), total)


def _of_recursion(
    pooled: Pooled, recursion: Recursion, groups: Any, model: TracedModel, sizes: Sizes
) -> Float[Array, "T kinds"]:
    """Return the faults that pooling and the recursion show. `groups` has axes (T, K, groups)."""
    found = {kind: met.any(axis=1) for kind, met in pooled.faults.items()}
    found["low_precision"] = recursion.imprecise[1:]
    if model.findings.transition.estimator == "hessian":
        later = diffuse.finite_part(recursion.covariances)[1:]
        valid = map_steps(lambda P: jax.vmap(factor)(P).valid, later)
        found["indefinite"] |= ~(valid & jnp.isfinite(recursion.rounding[1:])).all(axis=1)
    groups = pooled.in_likeliest_mode(groups)
    is_dominated = jax.vmap(partial(dominated, sizes=sizes))
    if not model.findings.transition.additive:
        found["dominated_transition"] = is_dominated(groups.W, groups.records)
    if not model.findings.measurement.additive:
        found["dominated_measurement"] = is_dominated(groups.I, groups.records)
    return tabulate(found)


def _of_features(
    groups: Totals, run: RunContext, sizes: Sizes, health: Any, variances: Array, records: Array
) -> dict[str, Array]:
    """Return the faults of outputs, unknown parameters and sensors that only all records show."""
    model, found, sensors = run.model, {}, groups.information and groups.information.sensors
    if "outputs" in groups.observed:
        jacobians = groups.observed["outputs"][: sizes.groups]
        found["nonfinite_output"] = ~jnp.isfinite(jacobians).all(axis=(0, 2, 3))
    if model.unknowns and sizes.particles:
        thin = health.spread < IMPOVERISHED * variances[:, -model.unknowns :]
        found["starved_parameters"] = thin.any(axis=1) & health.magnitude.any(axis=1)
    if model.detector and sensors and sizes.particles and not model.clutter:
        seen = records @ health.measured[:, model.detector.masks(model.m).argmax(axis=1)]
        chances = sensors.chances[: sizes.groups].reshape(-1, len(seen))
        counts = groups.information.records[: sizes.groups].ravel() * (sizes.records / sizes.runs)
        at_end = jnp.arange(len(variances)) == run.length
        found["detection_rate"] = at_end & rate_differs(seen, chances, counts)
    return found

"""The online bound's three computations. docs/method.md has the recursion."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from pcrlb_jax._backend import Matrix, diagonal, factor, lanes, safe_sqrt
from pcrlb_jax._parallel.layout import map_records
from pcrlb_jax._util import ERRORS, KINDS, Status, is_concrete, poison, tabulate
from pcrlb_jax.bounds.table import as_text, with_error
from pcrlb_jax.diagnostics import culprit
from pcrlb_jax.diagnostics.filter_health import STARVED, judge, watch
from pcrlb_jax.diagnostics.regularity import check_regularity
from pcrlb_jax.diagnostics.resolution import blurs_gaussian
from pcrlb_jax.inference import particle_filter
from pcrlb_jax.inference.samples import Options, moments, propagate
from pcrlb_jax.information import expectations
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.information.prior import starts
from pcrlb_jax.information.step_terms import Observed, conditional, parents_of
from pcrlb_jax.recursion.covariance_form import ROUNDING_ALLOWED, collapses, pcrlb_step
from pcrlb_jax.recursion.jackknife import Sizes, standard_error, variants
from pcrlb_jax.recursion.pooling import variant_terms
from pcrlb_jax.recursion.statistics import sums
from pcrlb_jax.statespace.detection import log_chance
from pcrlb_jax.statespace.kernels import Additive, State, Step
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.run_context import PARTICLES, RunContext, share, stage_faults

SIZES = Sizes(records=1, runs=8, particles=0)
_KIND = "conditional on the measurements so far, for the next state, by an approximate recursion"
_BEYOND_THE_CLOUD = 1.5  # a variance of the recursion, over the particles' own


class OnlineState(eqx.Module):
    """Where a record stands after step k. It is a pytree of a fixed size.

    Attributes:
        k, t: `()`, the step and its time.
        mean: `(n,)`, the filter's estimate of the state.
        status: what went wrong in this step, as in `Bound` but with one row.
    """

    k: Int[Array, ""]
    t: Float[Array, ""]
    mean: State
    status: Status
    _states: Float[Array, "runs N n"] = eqx.field(repr=False)
    _weights: Float[Array, "runs N"] = eqx.field(repr=False)
    _P: Float[Array, "variants n n"] = eqx.field(repr=False)  # the auxiliary information's inverse
    _seed: UInt32[Array, "2"] = eqx.field(repr=False)


class NextBound(eqx.Module):
    """The bound for the next state. It is a pytree.

    Attributes:
        covariance: `(n, n)`.
        rmse, stderr: `(n,)`, the root of its diagonal, and the particles' noise in that.
        status, names, kind: as in `Bound`, with one row.
    """

    covariance: Matrix
    rmse: State
    stderr: State
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)
    kind: str = eqx.field(static=True, default=_KIND)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.rmse.ndim != 1:
            return eqx.tree_pformat(self)
        cells = [list(self.names), list(map(with_error, self.rmse.tolist(), self.stderr.tolist()))]
        notes = [
            "An approximation of the bound on the RMS error. An estimator may do better.",
            "± is a standard error, which covers particle noise only.",
        ]
        return as_text(f"Posterior Cramér-Rao bound {self.kind}", cells, notes, ())


def init(
    model: Model, options: Options, example: Step, key: PRNGKeyArray, t0: Array, m: int
) -> OnlineState:
    run = RunContext(model, example, share(model, example, key, False), m, False, False)
    seed, ids = run.shared.seeds[PARTICLES], jnp.arange(options.particles)
    k = jnp.zeros((), jnp.int32)
    states = jax.vmap(lambda seed: lanes.join(run.draw_prior(seed, ids)))(_seeds(seed, k))
    P, found = starts(run, SIZES, variants(SIZES))
    faults = run.shared.faults[0] + tabulate(found)
    if model._sampled:
        faults += check_regularity(run, jnp.stack([states[0, :1]] * 2, axis=1), True).sum(axis=0)
    weights = jnp.full(states.shape[:2], 1 / options.particles)
    status, sound = _judged(model, options, faults)
    return OnlineState(k, t0, states.mean(axis=(0, 1)), status, states, weights, sound * P, seed)


def look_ahead(
    model: Model, options: Options, state: OnlineState, step: Step, measured: Bool[Array, " m"]
) -> NextBound:
    """One step of the usual recursion, with every expectation under the present particles."""
    context = _stage(model, step, jnp.where(measured, 0.0, jnp.nan))

    def run(states: Array, weights: Array, seed: Array) -> tuple[Observed, Array]:
        before, ids = WeightedSample(lanes.split(states), weights), jnp.arange(len(weights))
        after = WeightedSample(propagate(model, context, before.states, seed), weights)
        terms = conditional(model, context, before, jnp.array(0), after, seed, ids)
        faults = terms.faults | stage_faults(model, context, terms.from_f, terms.I)
        if not model._measurement.traits.has_marginals:
            faults["partly_missing"] = measured.any() & ~measured.all()
        return terms, tabulate(faults)

    terms, faults = map_records(run, options.particles, *_runs(state, step))
    P, found = _advanced(model, context, state._P, terms)
    status, sound = _judged(model, options, faults.sum(axis=0) + found, state)
    rmse = safe_sqrt(diagonal(sound * P))
    return NextBound(sound * P[0], rmse[0], standard_error(rmse, SIZES), status, model.names)


def update(
    model: Model, options: Options, state: OnlineState, step: Step, y: Float[Array, "*K m"]
) -> OnlineState:
    """One step of the particle_filter, and of the recursion with its expectations given `y` too."""
    model, state, step, y = particle_filter.guarded(options, (model, state, step, y))
    context = _stage(model, step, y)

    def run(states: Array, weights: Array, seed: Array) -> tuple:
        particles = particle_filter.Particles(lanes.split(states), weights, None)
        particles, cloud = particle_filter.filter_step(
            model, context, particles, seed, options, jnp.array(1)
        )
        before, after = (
            parents_of(model, "ancestor", cloud, context),
            WeightedSample(*cloud.pairs[1:3]),
        )
        ids = jnp.arange(len(weights))
        terms = conditional(model, context, before, cloud.typical, after, seed, ids)
        seen = jax.lax.stop_gradient(watch(model, cloud, context))
        faults = judge(model, seen, context, terms.from_f, terms.I, terms.faults).faults
        observed = _observed_information(model, context, after, seed, ids)
        kept = lanes.join(particles.states), particles.carried
        return kept, moments(*after), terms, observed, faults

    (states, weights), (means, spreads), terms, observed, faults = map_records(
        run, options.particles, *_runs(state, step)
    )
    both = jnp.stack([observed, terms.I])
    P, found = jax.lax.map(lambda I: _advanced(model, context, state._P, terms._replace(I=I)), both)
    # No true inverse information exceeds the posterior's covariance. Where the approximation would,
    # the expected information stands in, which errs towards a lower bound.
    variances = diagonal(spreads).mean(axis=0) + means.var(axis=0)
    usable = jax.vmap(factor)(P[0]).valid.all() & jnp.all(
        diagonal(P[0, 0]) <= _BEYOND_THE_CLOUD * variances
    )
    P, found = jnp.where(usable, P[0], P[1]), jnp.where(usable, found[0], found[1])
    held = slice(len(variances) - model._held, None)
    thin = diagonal(spreads).mean(axis=0)[held] < STARVED * diagonal(P[0])[held]
    found += tabulate({"starved_parameters": thin.any() & terms.nonlinear.any()})
    found += tabulate({"low_precision": blurs_gaussian(means.mean(axis=0), P[0], context)})
    status, sound = _judged(model, options, faults.sum(axis=0) + found, state)
    mean = sound * means.mean(axis=0)
    return OnlineState(step.k, step.t, mean, status, states, weights, sound * P, state._seed)


def suspects(model: Model, state: OnlineState, step: Step, y: Array) -> tuple:
    """The states of a step that failed. `y` is its measurement, or the mask of a look ahead."""
    context = _stage(model, step, jnp.where(y, 0.0, jnp.nan) if y.dtype == bool else y)
    return culprit.one_step(model, context, state._states, _seeds(state._seed, step.k))


def _observed_information(
    model: Model, context: StepContext, after: WeightedSample, seed: Array, ids: Array
) -> Matrix:
    """Minus the log-likelihood's mean Hessian; or Fisher's, for a density that may have kinks."""
    smooth, n = model._measurement.traits.family._smooth, len(model.names)

    def at(x: State) -> list[Matrix]:
        def fit(dx: State) -> Array:
            if smooth:
                return model._log_likelihood(x + dx, context)
            assert context.scan is not None
            return log_chance(model._chances(x + dx, context.step), context.scan)

        return [expectations.curvature(model._strictly(fit), "hessian", n)[0][0]]

    total = jnp.zeros((n, n))
    if smooth or context.scan is not None:
        total += expectations.mean(at, after.weights, after.states)[0]
    return (
        total
        if smooth
        else total + expectations.expected_fisher_information(model, context, after, seed, ids)[0]
    )


def _advanced(model: Model, context: StepContext, P: Array, terms: Observed) -> tuple[Array, Array]:
    """Each variant's next covariance, from all runs' terms; and the faults found."""
    process = context.process
    Q = None if process is None else model._process_noise(context.step)
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (SIZES.runs, *x.shape)), process)
    members = sums(terms.motion, terms.I, each, jnp.ones(SIZES.runs), Q is not None)
    pooled, _, found = variant_terms(members, Q, process and process.null, SIZES)
    P, error = pcrlb_step(P, pooled, True)
    found |= {
        "collapsed": collapses(pooled.rigid[0]),
        "low_precision": ~(error[0] < ROUNDING_ALLOWED),
        "invalid_times": ~(context.step.dt >= 0),
    }
    return P, tabulate(found)


def _stage(model: Model, step: Step, y: Array) -> StepContext:
    additive = isinstance(model._transition, Additive)
    return model._stage(step, y, factor(model._process_noise(step)) if additive else None)


def _seeds(seed: Array, k: Array) -> UInt32[Array, "runs 2"]:
    return jnp.stack(lanes.threefry(seed, jnp.arange(SIZES.runs), k), axis=1)


def _runs(state: OnlineState, step: Step) -> tuple[Array, Array, Array]:
    return state._states, state._weights, _seeds(state._seed, step.k)


def _judged(
    model: Model,
    options: Options,
    faults: Float[Array, " kinds"],
    before: OnlineState | None = None,
) -> tuple[Status, Any]:
    """And a factor that is NaN after an error. Errors stay in the status of later steps."""
    met, is_error = faults[None] > 0, jnp.arange(len(KINDS)) < len(ERRORS)
    if before is not None:
        earlier = (before.status._counts > 0) & is_error
        met = jnp.where(earlier.any(), earlier, met)
    status = Status(met.astype(jnp.int32), KINDS, 1, options.filter)
    return status, poison(jnp.any(met & is_error), model)

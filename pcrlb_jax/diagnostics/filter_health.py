"""How a filter fares at each step: its faults, its sample size, and how the record fits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import lanes
from pcrlb_jax._util import KINDS, tabulate
from pcrlb_jax.distributions import ClosedForm, masked
from pcrlb_jax.inference.kalman import Beliefs
from pcrlb_jax.inference.samples import FRESH_MEASUREMENTS, FilterStepInfo, given_detections
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Measurement, Model, StepContext
from pcrlb_jax.statespace.run_context import RunContext, finite, stage_faults

# A particle on the true state fails the lost-track test with probability below exp(-this).
_SURPRISE = 20
_DRIFT = 12
STARVED = 0.1  # the particles' variance in an unknown parameter, as a share of its bound


class FilterHealth(NamedTuple):
    """Diagnostics of each step, which add up over records."""

    faults: Float[Array, "T kinds"]
    magnitude: Float[Array, "T n"]  # of the state, or zero if the bound does not depend on it
    spread: Float[Array, "T p"]  # the particles' variance in each unknown parameter
    ess: Float[Array, "T 1"]
    squares: Float[Array, "T m"]  # of the standardised innovations
    measured: Float[Array, "T m"]


def widths(run: RunContext) -> list[int]:
    return [len(KINDS), len(run.model.names), run.model._held, 1, run.m, run.m]


def without_particles(run: RunContext, faults: dict[str, Any], magnitude: State) -> FilterHealth:
    return FilterHealth(tabulate(faults), magnitude, *map(jnp.zeros, widths(run)[2:]))


def unpack(tally: Float[Array, "rows columns"], run: RunContext) -> FilterHealth:
    return FilterHealth(*jnp.split(tally, np.cumsum(widths(run))[:-1], axis=1))


class Watch(NamedTuple):
    """What is kept of a filter's step. The means are over the predicted particles."""

    state: State
    residual: Measurement
    squared_residual: Measurement
    noise: Measurement | None  # the variance that the residuals leave out, if not the stage's
    concentration: Float[Array, ""]
    best: Float[Array, ""]
    pair: Float[Array, "2 n"] | None  # a typical parent and child
    flawed: Bool[Array, ""] | None  # the proposal, if it can be
    spread: Float[Array, " p"]
    evidence: Float[Array, ""] | None  # against clutter alone


def watch(model: Model, cloud: FilterStepInfo, context: StepContext) -> Watch:
    traits, predicted, pairs = model._measurement.traits, cloud.prediction.states, cloud.pairs

    def powers(x: State, *randomness: Array) -> list[Array]:
        law = model._seen(x, context)
        if isinstance(law, ClosedForm):
            expected, noise = law._centre, [] if context.variances is not None else [law._variances]
        else:
            expected, noise = law._draw(*randomness), [jnp.zeros(law._size)]
        residual = masked(model._wrap(context.y - expected), context.measured)
        return [residual, residual**2, *noise]

    batches, weights = [predicted], given_detections(model, context, cloud.prediction)
    if not traits.has_closed_form:
        seed = lanes.branch(cloud.seed, FRESH_MEASUREMENTS)
        batches.append(traits.randomness(seed, jnp.arange(predicted.size), len(context.y)))
    state, residual, squared, *noise = lanes.averages(
        [predicted, *lanes.terms(powers, weights, *batches)], weights
    )
    pair = None
    if model._sampled or context.sensor is None:
        pair = jnp.stack([pairs.origins.at(cloud.typical), pairs.children.at(cloud.typical)])
    flawed = None if pairs.flawed is False else pairs.flawed
    noise = noise[0] if noise else None
    spread, held = jnp.zeros(0), slice(len(state) - model._held, None)
    if model._held:
        squares = lanes.terms(lambda x: (x - state)[held] ** 2, weights, predicted)
        [spread] = lanes.averages([squares], weights)
    fared = pairs.concentration, pairs.best, pair, flawed
    return Watch(
        state,
        residual,
        squared,
        noise,
        *fared,
        spread,
        pairs.evidence if model._cluttered else None,
    )


def lost_in_clutter(seen: Watch, contexts: StepContext) -> dict[str, Bool[Array, " T"]]:
    """Where some run of a record's scans has become far likelier as clutter alone than as a track.

    Under a right filter, the chance that a given run does so is below exp(-_DRIFT).
    """
    if seen.evidence is None or contexts.scan is None or contexts.scan.returns is None:
        return {}
    judged = (contexts.scan.returns.density > 0).all(axis=1) & jnp.isfinite(seen.evidence)
    total = jnp.cumsum(jnp.where(judged, seen.evidence, 0))
    return {"lost_track": jnp.maximum(jax.lax.cummax(total), 0) - total > _DRIFT}


def surprising(squared_miss: Float[Array, ""], context: StepContext) -> Bool[Array, ""]:
    """By the chi-squared tail bound of Laurent and Massart."""
    freedom = context.measured.sum()
    return squared_miss > freedom + 2 * jnp.sqrt(freedom * _SURPRISE) + 2 * _SURPRISE


def judge_beliefs(
    model: Model, found: Beliefs, context: StepContext, from_f: Any, from_h: Any
) -> dict[str, Any]:
    """The faults of a Gaussian filter's step. A spoiled measurement spoils the smoother too."""
    from_f = [jnp.where(finite(found.filtered), part, 0) for part in from_f]
    faults = stage_faults(model, context, (found.predicted, from_f), (found.filtered, from_h))
    return faults | {"lost_track": surprising(found.squared_miss, context)}


def judge(
    model: Model,
    seen: Watch,
    context: StepContext,
    from_f: Any,
    from_h: Any,
    faults: dict[str, Any],
) -> FilterHealth:
    """`from_f` and `from_h` were computed from each kernel, and must be finite."""
    peak, best = 0, seen.best
    if context.sensor is None and seen.pair is not None:
        law = model._seen(seen.pair[1], context)
        centre = jnp.rint(law._centre) if law._discrete else law._centre
        peak = law._log_density(centre, context.measured)
    if context.may_rule_out:
        best = jnp.where(best == -jnp.inf, 0, best)  # an impossible measurement is only a doubt
    # Weights that the measurement has spoiled spoil the transition's terms too.
    from_f = [jnp.where(jnp.isfinite(best), part, 0) for part in from_f]
    faults = faults | stage_faults(
        model, context, (seen.state, from_f), (from_h, best, seen.residual)
    )
    if not model._measurement.traits.has_marginals:
        faults["partly_missing"] = context.measured.any() & ~context.measured.all()
    if seen.flawed is not None:
        faults["invalid_proposal"] = seen.flawed
    lost = surprising(2 * (peak - seen.best), context) | faults.get("lost_track", False)
    impossible = seen.best == -jnp.inf
    faults["lost_track"] = lost | impossible if context.scan is None else lost & ~impossible
    faults["impossible_detection"] = context.scan is not None and impossible
    noise = context.variances if seen.noise is None else seen.noise
    assert noise is not None
    variance = jnp.maximum(seen.squared_residual - seen.residual**2, 0) + noise
    squares = jnp.where(seen.residual == 0, 0, seen.residual**2 / variance)
    ess = 1 / seen.concentration[None]
    return FilterHealth(
        tabulate(faults), jnp.abs(seen.state), seen.spread, ess, squares, context.measured
    )

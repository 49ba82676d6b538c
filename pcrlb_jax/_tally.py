"""How a filter fares at each step: its faults, its sample size, and how the record fits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax import _lanes
from pcrlb_jax._kernels import State
from pcrlb_jax._model import Measurement, Model, Stage
from pcrlb_jax._noise import ClosedForm, masked
from pcrlb_jax._setting import Setting, stage_faults
from pcrlb_jax._smc.filter import FRESH_MEASUREMENTS, Cloud
from pcrlb_jax._status import KINDS, tabulate

# A particle on the true state fails the lost-track test with probability below exp(-this).
_SURPRISE = 20


class Tally(NamedTuple):
    """Diagnostics of each step, which add up over records."""

    faults: Float[Array, "T kinds"]
    magnitude: Float[Array, "T n"]  # of the state, or zero if the bound does not depend on it
    ess: Float[Array, "T 1"]
    squares: Float[Array, "T m"]  # of the standardised innovations
    measured: Float[Array, "T m"]


def widths(setting: Setting) -> list[int]:
    return [len(KINDS), len(setting.model.names), 1, setting.m, setting.m]


def unpack(tally: Float[Array, "rows columns"], setting: Setting) -> Tally:
    return Tally(*jnp.split(tally, np.cumsum(widths(setting))[:-1], axis=1))


class Watch(NamedTuple):
    """What is kept of a filter's step. The means are over the predicted particles."""

    state: State
    residual: Measurement
    squared_residual: Measurement
    noise: Measurement | None  # the variance that the residuals leave out, if not the stage's
    squared_weights: Float[Array, ""]
    best: Float[Array, ""]
    pair: Float[Array, "2 n"] | None  # a typical parent and child


def watch(model: Model, cloud: Cloud, stage: Stage) -> Watch:
    traits, children = model._measurement.traits, cloud.children

    def powers(x: State, *randomness: Array) -> list[Array]:
        law = model._seen(x, stage)
        if isinstance(law, ClosedForm):
            predicted, noise = law._centre, [] if stage.variances is not None else [law._variances]
        else:
            predicted, noise = law._draw(*randomness), [jnp.zeros(law._size)]
        residual = masked(model._wrap(stage.y - predicted), stage.measured)
        return [residual, residual**2, *noise]

    batches = [children]
    if not traits.has_closed_form:
        seed = _lanes.branch(cloud.seed, FRESH_MEASUREMENTS)
        batches.append(traits.randomness(seed, jnp.arange(children.size), len(stage.y)))
    state, residual, squared, *noise = _lanes.averages(
        [children, *_lanes.each(powers, *batches)], cloud.before
    )
    pair = None
    if model._sampled or stage.sensor is None:
        pair = jnp.stack([cloud.parents.at(cloud.typical), children.at(cloud.typical)])
    spread = cloud.weights @ cloud.weights
    return Watch(state, residual, squared, noise[0] if noise else None, spread, cloud.best, pair)


def judge(
    model: Model, seen: Watch, stage: Stage, from_f: Any, from_h: Any, faults: dict[str, Any]
) -> Tally:
    """`from_f` and `from_h` were computed from each kernel, and must be finite."""
    peak, best = 0, seen.best
    if stage.sensor is None and seen.pair is not None:
        law = model._seen(seen.pair[1], stage)
        centre = jnp.rint(law._centre) if law._discrete else law._centre
        peak = law._log_density(centre, stage.measured)
        best = jnp.where(best == -jnp.inf, 0, best)  # an impossible measurement is only a doubt
    # Weights that the measurement has spoiled spoil the transition's terms too.
    from_f = [jnp.where(jnp.isfinite(best), part, 0) for part in from_f]
    faults = faults | stage_faults(
        model, stage, (seen.state, from_f), (from_h, best, seen.residual)
    )
    if not model._measurement.traits.has_marginals:
        faults["partly_missing"] = stage.measured.any() & ~stage.measured.all()
    # The chi-squared tail bound of Laurent and Massart.
    freedom = stage.measured.sum()
    limit = freedom + 2 * jnp.sqrt(freedom * _SURPRISE) + 2 * _SURPRISE
    faults["lost_track"] = (2 * (peak - seen.best) > limit) | (seen.best == -jnp.inf)
    noise = stage.variances if seen.noise is None else seen.noise
    assert noise is not None
    variance = jnp.maximum(seen.squared_residual - seen.residual**2, 0) + noise
    squares = jnp.where(seen.residual == 0, 0, seen.residual**2 / variance)
    ess = 1 / seen.squared_weights[None]
    return Tally(tabulate(faults), jnp.abs(seen.state), ess, squares, stage.measured)

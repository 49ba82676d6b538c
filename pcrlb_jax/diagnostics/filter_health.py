"""How a sampler fares at each step: its faults, its sample size, and its innovations."""

import abc
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from pcrlb_jax._backend import Scalar, expect
from pcrlb_jax._util import KINDS, all_finite, arrays, float_type, tabulate
from pcrlb_jax.diagnostics.integration import integration_faults
from pcrlb_jax.distributions import Analytic, Value, masked
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler, StepSamples
from pcrlb_jax.inference.kalman import GaussianFilter, KalmanStepInfo
from pcrlb_jax.information.statistic import Statistic
from pcrlb_jax.statespace.clutter import Cluttered
from pcrlb_jax.statespace.detection import MissedDetections
from pcrlb_jax.statespace.kernels import Purpose, State
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.step_context import StepContext

# A particle on the true state fails the lost-track test with probability below exp(-this).
_SURPRISE = 20
_DRIFT = 12
_TESTS_OF_A_FAULT = 3  # that may each count it, in one step of one run
IMPOVERISHED = 0.1  # the particles' variance in an unknown parameter, as a share of its bound


class FilterHealth(NamedTuple):
    """Diagnostics of each step, which add up over records."""

    faults: Real[Array, "T kinds"]
    magnitude: Float[Array, "T n"]  # of the state, or zero if the bound does not depend on it
    # Only a particle filter has these.
    spread: Float[Array, "T p"] | None = None  # the particles' variance in each unknown parameter
    ess: Float[Array, " T"] | None = None
    squares: Float[Array, "T m"] | None = None  # of the standardised innovations
    measured: Float[Array, "T m"] | None = None


def step_faults(context: StepContext, from_f: Any, from_h: Any) -> dict[str, Any]:
    """Return the errors that only the numbers show, given any arrays computed from each kernel."""
    (transition, measurement), found = context, {}
    Q, R = transition.noise, measurement.noise
    bad_f, bad_h = ~all_finite(from_f), ~all_finite(from_h)
    if isinstance(measurement, MissedDetections):
        found = {"invalid_detection": bad_h, "partly_detected": measurement.partial}
        R, bad_h = measurement.noises, False
    bad_Q, bad_R = Q is not None and ~Q.valid, R is not None and jnp.any(~R.valid | R.singular)
    if context.model.is_additive and Q is not None:
        named = {"invalid_Q": bad_Q, "invalid_R": bad_R, "nonfinite_f": bad_f, "nonfinite_h": bad_h}
        return found | named
    return found | {"invalid_transition": bad_Q | bad_f, "invalid_measurement": bad_R | bad_h}


def partly_missing(measurement: Measurement) -> dict[str, Any]:
    """Return the error of a gap in a measurement whose density cannot be split."""
    some = measurement.measured.any() & ~measurement.measured.all()
    return {} if measurement.traits.has_marginals else {"partly_missing": some}


class Health(Statistic):
    """The observer that every run has. Each kind of sampler has a subclass."""

    runs: int | None = eqx.field(static=True, default=None)  # in all, if that is known

    @property
    def count_type(self) -> np.dtype:
        """The type of its counts of faults: the smallest that is sure to hold them.

        As floats, they could take as much memory as all else in a long record.
        """
        return np.min_scalar_type(_TESTS_OF_A_FAULT * self.runs) if self.runs else float_type()

    def empty(self, run: RunContext) -> FilterHealth:
        faults: Any = np.broadcast_to(np.zeros((), self.count_type), (run.length, len(KINDS)))
        return FilterHealth(faults, arrays.zeros(run.length, run.model.n))

    @abc.abstractmethod
    def kept(self, samples: StepSamples) -> Any:
        """Return the few numbers of one step that `check_step` needs."""

    def from_step(self, samples: StepSamples) -> tuple[Any, State | None]:
        """An integrated motion is checked at a typical state."""
        x = samples.model.accuracy and samples.parents.at(samples.typical)
        return self.kept(samples), x

    @abc.abstractmethod
    def check_step(self, context: StepContext, row: Any, from_f: Any, from_h: Any) -> FilterHealth:
        """Judge what was `kept`, beside any other arrays computed from each kernel."""

    def check(self, context: StepContext, row: Any, terms: Any) -> FilterHealth:
        """Judge one step, and any terms of it: a `StepInformation`, or a `FormulaStep`."""
        if terms is None:
            return self.check_step(context, row, [], [])
        found = self.check_step(context, row, terms.from_f, terms.from_h)
        faults = found.faults + tabulate(terms.faults)
        return found._replace(faults=faults, magnitude=terms.varies * found.magnitude)

    def check_record(self, rows: Any, record: Record, terms: Any) -> FilterHealth:
        """Judge all the steps of a record."""
        found = record.map(self.check, self.with_trends(rows[0], record), terms)
        if rows[1] is not None:
            doubts = tabulate(integration_faults(record, rows[1]))
            found = found._replace(faults=found.faults + doubts)
        return jax.lax.stop_gradient(found)

    def with_trends(self, rows: Any, record: Record) -> Any:
        """Return what was kept of all steps, with any faults that only several of them show."""
        return rows

    def from_record(self, rows: Any, record: Record, prior: Any, terms: Any) -> FilterHealth:
        found = self.check_record(rows, record, terms)
        if record.faults is not None:
            found = found._replace(faults=jnp.maximum(found.faults, tabulate(record.faults)))
        found = record.total(found)
        return found._replace(faults=found.faults.astype(self.count_type))


class PathHealth(Health):
    """The health of true paths: whether the model is finite along them."""

    def kept(self, samples: StepSamples) -> State:
        states, weights = jax.lax.stop_gradient(samples.predicted)
        return expect(jnp.abs, weights, states)

    def check_step(self, context: StepContext, row: Any, from_f: Any, from_h: Any) -> FilterHealth:
        faults = step_faults(context, (from_f, row), from_h)
        return FilterHealth(tabulate(faults | partly_missing(context.measurement)), row)


class GaussianHealth(Health):
    """The health of a Gaussian filter, which may also lose the track."""

    def kept(self, samples: StepSamples) -> tuple:
        info: KalmanStepInfo = jax.lax.stop_gradient(samples.info)
        return info.predicted, info.filtered, info.squared_miss, info.imprecise

    def check_step(self, context: StepContext, row: Any, from_f: Any, from_h: Any) -> FilterHealth:
        predicted, filtered, squared_miss, imprecise = row
        # A spoiled measurement spoils the smoother too, and so the transition's terms.
        from_f = [jnp.where(all_finite(filtered), part, 0) for part in from_f]
        faults = step_faults(context, (predicted, from_f), (filtered, from_h))
        faults["lost_track"] = _surprising(squared_miss, context.measurement)
        faults["low_precision"] = imprecise
        return FilterHealth(tabulate(faults), jnp.abs(predicted.mean))


class InnovationStatistics(NamedTuple):
    """What is kept of a particle filter's step. The means are over the predicted particles."""

    state: State
    residual: Value
    squared_residual: Value
    noise: Value | None  # the variance that the residuals leave out, unless it is R's
    spread: Float[Array, " p"] | None
    concentration: Scalar
    best: Scalar
    child: State | None  # a typical one, if the likelihood's peak depends on it
    log_evidence: Scalar | None  # against clutter alone
    faults: dict[str, Any]
    deficit: Scalar | None = None  # of the track against clutter alone, before the first of them


class ParticleHealth(Health):
    """The health of a particle filter, with its sample size and its innovations."""

    def empty(self, run: RunContext) -> FilterHealth:
        rows, model = partial(arrays.zeros, run.length), run.model
        own = {"squares": rows(model.m), "measured": rows(model.m), "ess": rows()}
        spread = rows(model.unknowns) if model.unknowns else None
        return super().empty(run)._replace(spread=spread, **own)

    def kept(self, samples: StepSamples) -> InnovationStatistics:
        model, measurement, pairs = samples.model, samples.measurement, samples.info.pairs

        def powers(x: State, *randomness: Array) -> tuple:
            law = measurement(x)
            if isinstance(law, Analytic):
                expected, noise = law._centre, None if measurement.noise else law._variances
            else:
                expected, noise = law._draw(*randomness), jnp.zeros(law._size)
            residual = masked(model.wrap(measurement.y - expected), measurement.measured)
            return x, residual, residual**2, noise

        (states, weights), draws = measurement.given_detections(samples.predicted), []
        if not measurement.traits.analytic:
            fresh = samples.stream.branch(Purpose.FRESH_MEASUREMENTS)
            draws = [measurement.traits.randomness(fresh, model.m)]
        (mean, *residuals), spread = expect(powers, weights, states, *draws), None
        if model.unknowns:
            spread = expect(lambda x: (x - mean)[-model.unknowns :] ** 2, weights, states)
        child = None if measurement.noise else pairs.children.at(samples.typical)
        evidence = model.clutter and pairs.log_evidence
        fared = spread, pairs.concentration, pairs.best, child, evidence, pairs.faults
        return jax.lax.stop_gradient(InnovationStatistics._make([mean, *residuals, *fared, None]))

    def check_step(self, context: StepContext, row: Any, from_f: Any, from_h: Any) -> FilterHealth:
        measurement, peak, best, impossible = context.measurement, 0, row.best, row.best == -jnp.inf
        if row.child is not None:
            law = measurement(row.child)
            centre = jnp.rint(law._centre) if law._discrete else law._centre
            peak = law._log_density(centre, measurement.measured)
        if measurement.may_rule_out:
            best = jnp.where(impossible, 0, best)  # an impossible measurement is only a doubt
        # Weights that the measurement has spoiled spoil the transition's terms too.
        from_f = [jnp.where(jnp.isfinite(best), part, 0) for part in from_f]
        faults = step_faults(context, (row.state, from_f), (from_h, best, row.residual))
        faults |= row.faults | partly_missing(measurement)
        lost = _surprising(2 * (peak - row.best), measurement) | faults.get("lost_track", False)
        misses = isinstance(measurement, MissedDetections)
        faults["lost_track"] = lost & ~impossible if misses else lost | impossible
        faults["impossible_detection"] = misses and impossible
        noise = measurement.variances if row.noise is None else row.noise
        variance = jnp.maximum(row.squared_residual - row.residual**2, 0) + noise  # pyright: ignore
        squares = jnp.where(row.residual == 0, 0, row.residual**2 / variance)
        own = row.spread, 1 / row.concentration, squares, measurement.measured
        return FilterHealth(tabulate(faults), jnp.abs(row.state), *own)

    def with_trends(self, rows: Any, record: Record) -> Any:
        if isinstance(scans := record.contexts.measurement, Cluttered):
            lost = _deficits(rows, scans) > _DRIFT
            rows = rows._replace(faults=rows.faults | {"lost_track": lost}, deficit=None)
        return rows

    def first_carry(self, run: RunContext) -> Any:
        return run.model.clutter and arrays.zeros()

    def from_segment(
        self, rows: Any, record: Record, prior: Any, terms: Any, carry: Any
    ) -> tuple[FilterHealth, Any]:
        if carry is not None:
            rows = rows[0]._replace(deficit=carry), rows[1]
            carry = _deficits(rows[0], record.contexts.measurement)[-1]
        return self.from_record(rows, record, prior, terms), carry


def health_of(sampler: Sampler, runs: int | None = None) -> Health:
    """Return the observer of this sampler's health, for at most so many `runs` if that is known."""
    if isinstance(sampler, BootstrapFilter):
        return ParticleHealth(runs)
    return GaussianHealth(runs) if isinstance(sampler, GaussianFilter) else PathHealth(runs)


def _deficits(rows: InnovationStatistics, scans: Any) -> Float[Array, " T"]:
    """The most by which a run of scans up to each step is likelier as clutter than as a track.

    Under a right filter, the chance that a given run passes d, in logarithms, is below exp(-d).
    """
    assert rows.log_evidence is not None
    judged = (scans.density > 0).all(axis=1) & jnp.isfinite(rows.log_evidence)
    total = jnp.cumsum(jnp.where(judged, rows.log_evidence, 0))
    return jnp.maximum(jax.lax.cummax(total), 0 if rows.deficit is None else rows.deficit) - total


def _surprising(squared_miss: Scalar, measurement: Measurement) -> Bool[Array, ""]:
    """By the chi-squared tail bound of Laurent and Massart."""
    freedom = measurement.measured.sum()
    return squared_miss > freedom + 2 * jnp.sqrt(freedom * _SURPRISE) + 2 * _SURPRISE

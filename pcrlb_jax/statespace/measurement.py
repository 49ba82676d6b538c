"""The measurement at one step: p(y | x), and the y that was measured."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._backend import (
    Factor,
    Particles,
    RandomStream,
    WeightedSample,
    by_component,
    cut_unless,
    diagonal,
    factor,
    map_particles,
)
from pcrlb_jax._util import arrays
from pcrlb_jax._util.angles import turned
from pcrlb_jax.distributions import (
    Distribution,
    Factored,
    Fisher,
    Mask,
    Value,
    fisher,
    log_peak,
    marginal,
    masked,
    matched,
)
from pcrlb_jax.statespace.kernels import Additive, State, Step, Traits
from pcrlb_jax.statespace.traced import TracedModel

FEW_DRAWS = 16  # for the moments of a distribution that does not state them, if they only steer


class Measurement(eqx.Module):
    """Call it with a state, for the distribution of that state's measurement."""

    model: TracedModel
    step: Step
    y: Value  # zero where it was not measured
    measured: Bool[Array, " m"]
    # Only additive noise has these.
    noise: Factor | None  # of R's marginal on the measured components
    variances: Value | None  # the diagonal of R

    @classmethod
    def at(cls, model: TracedModel, step: Step, y: Value, scheduled: Mask = None) -> "Measurement":
        """Bind the model to a step, and to a `y` with NaN for what was not measured."""
        kernel, noise, variances = model.measurement, None, None
        measured = ~jnp.isnan(y) if scheduled is None else ~jnp.isnan(y) & scheduled
        if isinstance(kernel, Additive):
            cov = partial(kernel.cov, model.with_params(step))
            guarded = model.guards_gaps and callable(kernel.noise)
            R = by_component(cov, measured) if guarded else cov()
            R = marginal(arrays.as_matrix(R, len(y)), measured)
            noise, variances = model.findings.measurement.structured(factor(R)), diagonal(R)
        return Measurement(model, step, jnp.where(measured, y, 0), measured, noise, variances)

    def __call__(self, x: State) -> Distribution:
        kernel, step = self.model.measurement, self.model.with_params(self.step)

        def guarded(function: Callable[[State, Step], Any]) -> Any:
            if not self.model.guards_gaps:
                return function(x, step)
            if self.traits.analytic:
                return by_component(lambda x: function(x, step), self.measured, x)
            return function(*cut_unless(self.measured.any(), (x, step)))

        if isinstance(kernel, Additive) and self.noise is not None:
            return Factored(guarded(kernel.mean), self.noise, self.variances)
        return guarded(kernel)

    @property
    def traits(self) -> Traits:
        return self.model.findings.measurement

    @property
    def given(self) -> Float[Array, "*K m"]:
        """`y` as it was given, with NaN for what was not measured."""
        return jnp.where(self.measured, self.y, jnp.nan)

    @property
    def scheduled(self) -> Mask:
        """The components whose sensors look at this step, if `y` does not tell that."""
        return None

    @property
    def may_rule_out(self) -> bool:
        """Whether `y` may be impossible at some states."""
        return self.noise is None

    @property
    def log_constant(self) -> Float[Array, ""] | float:
        """What `log_likelihood` leaves out: for additive noise, its value at a perfect fit."""
        return 0.0 if self.noise is None else log_peak(self.noise, self.measured)

    def y_near(self, law: Distribution) -> Value:
        """Return `y`, with its angles turned to within π of the distribution's centre."""
        if not self.model.angles:
            return self.y
        near = turned(self.y, law._centre, self.model.angles)
        admitted = law._admits(near)  # a circular density takes angles within ±π alone
        return near if admitted is True else jnp.where(admitted, near, self.model.wrap(self.y))

    def log_likelihood(self, x: State) -> Float[Array, ""]:
        """Return log p(y | x), less `log_constant`."""
        law = self(x)
        return law._log_density(self.y_near(law), self.measured)

    def linearised(self, x: State) -> tuple[Factored, Float[Array, "m n"], Value]:
        """Return the nearest Gaussian at `x`, and in its units the Jacobian and the residual."""
        near = matched(self(x), self.measured, FEW_DRAWS)
        H = jax.jacfwd(lambda x: self(x)._mean(FEW_DRAWS))(x)
        jacobian, residual = (
            near.noise.whitened(masked(rows, self.measured))
            for rows in (H, self.model.wrap(self.y - near.mean))
        )
        return near, jacobian, residual

    def fisher(self, x: State) -> Fisher:
        """Return the information about `x` in closed form. It is NaN if R is singular there."""
        found = fisher(self.model.strictly(self), x, self.measured)
        if self.noise is not None:  # that R is checked once, and not for each particle
            return found
        return found._replace(shape=jnp.where(found.noise.singular, jnp.nan, found.shape))

    def log_likelihoods(self, states: Particles) -> Float[Array, " N"]:
        """Return the `log_likelihood` of each particle."""
        return map_particles(self.log_likelihood, states).to_array()

    def detecting(self, sensor: Int[Array, ""] | int = -1) -> "Measurement":
        """Return the measurement given that this sensor alone detects; by default, that all do."""
        return self

    def given_detections(self, predicted: WeightedSample) -> WeightedSample:
        """Return the sample once it is known which sensors detected, but not what they saw."""
        return predicted

    def report(self, x: State, y: Value, stream: RandomStream, rows: int) -> "Report":
        """Simulate what is reported of the state's own measurement `y`, in a scan of `rows`."""
        return Report(masked(y, self.measured, jnp.nan), masked(y, self.measured), {})


class Report(NamedTuple):
    """A simulated measurement, as it would be given."""

    y: Float[Array, "*K m"]
    ingredients: Any  # numbers that must be finite
    faults: dict[str, Any]

"""What a model is: a prior, a way to move a state, and a way to measure it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax import _arrays
from pcrlb_jax._kernels import Additive, Kernel, Proposal, State, Step, Traits
from pcrlb_jax._linalg import Factor, diagonal, factor
from pcrlb_jax._mistakes import with_strict_hypot
from pcrlb_jax._noise import Distribution, Factored, marginal
from pcrlb_jax._unmeasured import by_component, cut_unless

Measurement = Float[Array, " m"]


class Stage(NamedTuple):
    """All that one step of one record needs, and that no particle changes."""

    step: Step
    y: Measurement
    measured: Bool[Array, " m"]
    # Only an additive kernel has these.
    process: Factor | None  # of Q
    variances: Measurement | None  # the diagonal of R
    sensor: Factor | None  # of R's marginal on the measured components
    singular: Bool[Array, ""] | None  # Q is; None if it is known not to be, at any step


class Model(eqx.Module):
    """A state-space model. Build one with `additive`, `general` or `nonadditive`."""

    _transition: Kernel
    _measurement: Kernel
    prior: Distribution
    params: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _is_additive: bool = eqx.field(static=True)  # as it was written, with an f, Q, h and R to blame
    _prior_traits: Traits = eqx.field(static=True, default=Traits())  # from inspection
    _has_hypot: bool = eqx.field(static=True, default=False)  # likewise
    _guards_gaps: bool = eqx.field(static=True, default=False)  # see `_unmeasured`
    _proposal: Proposal | None = None  # a filter's own: here, it is part of the fingerprint

    @property
    def _traits(self) -> dict[str, Traits]:
        return {
            "prior": self._prior_traits,
            "transition": self._transition.traits,
            "measurement": self._measurement.traits,
        }

    @property
    def _sampled(self) -> bool:
        """Whether some of its information is estimated from draws."""
        return any(traits.sampled for traits in self._traits.values())

    def _strictly(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the state that calls the model, made ready to be differentiated."""
        return with_strict_hypot(function) if self._has_hypot else function

    def _with_params(self, step: Step) -> Step:
        return step._replace(params=self.params)

    def _next(self, x: State, stage: Stage) -> Distribution:
        """The distribution of the state after `x`."""
        return self._law(self._transition, x, stage.step, stage.process)

    def _seen(self, x: State, stage: Stage) -> Distribution:
        """The distribution of the measurement of `x`."""
        kernel, step = self._measurement, self._with_params(stage.step)
        if not self._guards_gaps:
            return self._law(kernel, x, stage.step, stage.sensor, stage.variances)
        if isinstance(kernel, Additive):
            mean = by_component(lambda x: kernel.mean(x, step), stage.measured, x)
            return Factored(mean, stage.sensor, stage.variances)  # pyright: ignore[reportArgumentType]
        if kernel.traits.has_closed_form:
            return by_component(lambda x: kernel(x, step), stage.measured, x)
        return kernel(*cut_unless(stage.measured.any(), (x, step)))

    def _law(self, kernel: Kernel, x: State, step: Step, *noise: Any) -> Distribution:
        if isinstance(kernel, Additive):
            return Factored(kernel.mean(x, self._with_params(step)), *noise)
        return kernel(x, self._with_params(step))

    def _process_noise(self, step: Step) -> Float[Array, "n n"]:
        assert isinstance(self._transition, Additive)
        return _arrays.as_matrix(self._transition.cov(self._with_params(step)), len(self.names))

    def _stage(self, step: Step, y: Measurement, process: Factor | None) -> Stage:
        measured, noise = ~jnp.isnan(y), (None, None)
        if isinstance(self._measurement, Additive):
            R = partial(self._measurement.cov, self._with_params(step))
            varies = self._guards_gaps and callable(self._measurement.noise)
            R = marginal(
                _arrays.as_matrix(by_component(R, measured) if varies else R(), len(y)), measured
            )
            noise = diagonal(R), factor(R)
        singular = None if process is None else process.singular
        return Stage(step, jnp.where(measured, y, 0), measured, process, *noise, singular)

    def _turns(self, offset: Measurement) -> Measurement:
        """The whole turns in the angles of `offset`."""
        turns = 2 * math.pi * jnp.rint(offset * (0.5 / math.pi))
        return jnp.where(jnp.array([i in self.angles for i in range(len(offset))]), turns, 0)

    def _wrap(self, y: Measurement) -> Measurement:
        return y - self._turns(y) if self.angles else y

    def _y_near(self, law: Distribution, stage: Stage) -> Measurement:
        """The measurement, with its angles turned to within π of the law's centre."""
        if not self.angles:
            return stage.y
        near = stage.y - self._turns(stage.y - law._centre)
        admitted = law._admits(near)  # a circular density takes angles within ±π alone
        return near if admitted is True else jnp.where(admitted, near, self._wrap(stage.y))

    def _log_likelihood(self, x: State, stage: Stage) -> Float[Array, ""]:
        """For an additive kernel, less its value at a perfect fit."""
        law = self._seen(x, stage)
        return law._log_density(self._y_near(law, stage), stage.measured)

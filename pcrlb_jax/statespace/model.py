"""What a model is: a prior, a way to move a state, and a way to measure it."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._backend import Factor, by_component, cut_unless, diagonal, factor
from pcrlb_jax._tracing.hypot import with_strict_hypot
from pcrlb_jax._tracing.logarithms import with_no_slope_at_nan
from pcrlb_jax._util import arrays
from pcrlb_jax.distributions import Distribution, Factored, marginal
from pcrlb_jax.statespace.detection import Detector, SensorScan, log_association, log_chance
from pcrlb_jax.statespace.kernels import Additive, Kernel, Proposal, State, Step, Traits, returned
from pcrlb_jax.statespace.modes import Modes
from pcrlb_jax.statespace.unknown import Unknown

Measurement = Float[Array, " m"]


class StepContext(NamedTuple):
    """All that one step of one record needs, and that no particle changes."""

    step: Step
    y: Measurement
    measured: Bool[Array, " m"]
    # Only an additive kernel has these.
    process: Factor | None  # of Q
    variances: Measurement | None  # the diagonal of R
    sensor: Factor | None  # of R's marginal on the measured components
    singular: Bool[Array, ""] | None  # Q is; None if it is known not to be, at any step
    modes: Factor | None = None  # of each mode's Q
    scan: SensorScan | None = None  # if detections may be missed. With clutter, `y` is not used

    def in_mode(self, mode: Int[Array, ""]) -> "StepContext":
        process = jax.tree.map(lambda each: each[mode], self.modes)
        return self._replace(process=process, singular=process and process.singular)

    @property
    def processes(self) -> Factor | None:
        return self.modes or self.process

    @property
    def may_rule_out(self) -> bool:
        """Whether the measurement may be impossible at some states."""
        return self.sensor is None or self.scan is not None


class Features(NamedTuple):
    """What inspection has learnt of a model's features."""

    outputs: tuple[str, ...] = ()  # a name for each entry
    detection_varies: bool = False  # with the state
    modes_linger: bool = False  # a step's terms depend on the state, and so on the earlier modes


class Model(eqx.Module):
    """A state-space model, and a pytree. Build one with `additive`, `general` or `nonadditive`.

    Attributes:
        prior: the distribution of the state before the first step, on vectors of shape `(n,)`.
        params: what its functions get as `step.params`.
        names: the n components of the state.
        angles: the indices of the measurement components that wrap at ±π.

    Example:
        >>> model = pcrlb.models.ballistic()
        >>> isinstance(model, pcrlb.Model), model.names, float(model.params["beta"])
        (True, ('x', 'vx', 'h', 'vh'), 40000.0)
    """

    _transition: Kernel
    _measurement: Kernel
    prior: Distribution
    params: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    _is_additive: bool = eqx.field(static=True)  # as it was written, with an f, Q, h and R to blame
    _prior_traits: Traits = eqx.field(static=True, default=Traits())  # from inspection
    _has_hypot: bool = eqx.field(static=True, default=False)  # likewise
    _has_logarithm: bool = eqx.field(static=True, default=False)  # likewise
    _guards_gaps: bool = eqx.field(static=True, default=False)  # see `_unmeasured`
    _proposal: Proposal | None = None  # a filter's own
    _unknown: Unknown | None = eqx.field(static=True, default=None)
    _modes: Modes | None = None
    _detector: Detector | None = None
    _outputs: tuple[Callable[[State, Step], Any], ...] = ()
    _output_names: tuple[str, ...] = eqx.field(static=True, default=())
    _features: Features = eqx.field(static=True, default=Features())  # from inspection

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
        function = with_strict_hypot(function) if self._has_hypot else function
        return with_no_slope_at_nan(function) if self._has_logarithm else function

    def _with_params(self, step: Step) -> Step:
        return step._replace(params=self._modes.params(self.params) if self._modes else self.params)

    def _as_written(self, x: State, step: Step) -> tuple[State, Step]:
        """The arguments of a user's function that no kernel wraps."""
        step = self._with_params(step)
        return self._unknown.split(x, step) if self._unknown else (x, step)

    @property
    def _held(self) -> int:
        """How many of the last components are unknown parameters."""
        return len(self._unknown.names) if self._unknown else 0

    @property
    def _mode_count(self) -> int:
        return self._modes.count if self._modes else 1

    @property
    def _cluttered(self) -> bool:
        return self._detector is not None and self._detector.clutter is not None

    def _in_mode(self, mode: Int[Array, ""]) -> "Model":
        assert self._modes is not None
        return dataclasses.replace(self, _modes=dataclasses.replace(self._modes, current=mode))

    def _by_mode(
        self, function: Callable[["Model", StepContext], Any], context: StepContext
    ) -> Any:
        """Its results for each mode, stacked."""
        modes = jnp.arange(self._mode_count)
        return jax.vmap(lambda mode: function(self._in_mode(mode), context.in_mode(mode)))(modes)

    def _chances(self, x: State, step: Step) -> Float[Array, " S"]:
        """Each sensor's probability of detection."""
        assert self._detector is not None
        return self._detector.chances(*self._as_written(x, step))

    def _output_values(self, x: State, step: Step) -> list[Array]:
        named = zip(self._output_names, self._outputs, strict=True)
        return [returned(f"outputs[{k!r}]", each(*self._as_written(x, step))) for k, each in named]

    def _next(self, x: State, context: StepContext) -> Distribution:
        """The distribution of the state after `x`."""
        return self._law(self._transition, x, context.step, context.process)

    def _seen(self, x: State, context: StepContext) -> Distribution:
        """The distribution of the measurement of `x`."""
        kernel, step = self._measurement, self._with_params(context.step)
        if not self._guards_gaps:
            return self._law(kernel, x, context.step, context.sensor, context.variances)
        if isinstance(kernel, Additive):
            mean = by_component(lambda x: kernel.mean(x, step), context.measured, x)
            return Factored(mean, context.sensor, context.variances)  # pyright: ignore[reportArgumentType]
        if kernel.traits.has_closed_form:
            return by_component(lambda x: kernel(x, step), context.measured, x)
        return kernel(*cut_unless(context.measured.any(), (x, step)))

    def _law(self, kernel: Kernel, x: State, step: Step, *noise: Any) -> Distribution:
        if isinstance(kernel, Additive):
            return Factored(kernel.mean(x, self._with_params(step)), *noise)
        return kernel(x, self._with_params(step))

    def _process_noise(self, step: Step) -> Float[Array, "n n"]:
        assert isinstance(self._transition, Additive)
        return arrays.as_matrix(self._transition.cov(self._with_params(step)), len(self.names))

    def _stage(self, step: Step, y: Float[Array, "*K m"], process: Factor | None) -> StepContext:
        plain = jnp.full(y.shape[-1], jnp.nan) if self._cluttered else y
        context = self._plain_stage(step, plain, process)
        if self._modes is not None and process is not None:
            noise = lambda mode: factor(self._in_mode(mode)._process_noise(step))  # noqa: E731
            each = jax.vmap(noise)(jnp.arange(self._modes.count))
            context = context._replace(modes=each, process=process._replace(valid=each.valid.all()))
        if self._detector is not None:
            kernel, step, R = self._measurement, self._with_params(step), None
            if isinstance(kernel, Additive):
                R = arrays.as_matrix(kernel.cov(step), y.shape[-1])
            context = context._replace(scan=self._detector.scan(step, y, R))
        return context

    def _looking(self, context: StepContext, sensor: Int[Array, ""] | int = -1) -> StepContext:
        """The stage in which this sensor detects the target, and no other; by default, all do."""
        assert self._detector is not None and context.scan is not None
        masks = self._detector.masks(len(context.y))
        looks = jnp.vstack([masks, masks.any(axis=0)]), context.scan.noises
        measured, noise = jax.tree.map(lambda each: each[sensor], looks)
        return context._replace(measured=measured, sensor=noise, variances=context.scan.variances)

    def _plain_stage(self, step: Step, y: Measurement, process: Factor | None) -> StepContext:
        measured, noise = ~jnp.isnan(y), (None, None)
        if isinstance(self._measurement, Additive):
            R = partial(self._measurement.cov, self._with_params(step))
            varies = self._guards_gaps and callable(self._measurement.noise)
            R = marginal(
                arrays.as_matrix(by_component(R, measured) if varies else R(), len(y)), measured
            )
            noise = diagonal(R), factor(R)
        singular = None if process is None else process.singular
        return StepContext(step, jnp.where(measured, y, 0), measured, process, *noise, singular)

    def _turns(self, offset: Measurement) -> Measurement:
        """The whole turns in the angles of `offset`."""
        turns = 2 * math.pi * jnp.rint(offset * (0.5 / math.pi))
        return jnp.where(jnp.array([i in self.angles for i in range(offset.shape[-1])]), turns, 0)

    def _wrap(self, y: Measurement) -> Measurement:
        return y - self._turns(y) if self.angles else y

    def _y_near(self, law: Distribution, context: StepContext) -> Measurement:
        """The measurement, with its angles turned to within π of the law's centre."""
        if not self.angles:
            return context.y
        near = context.y - self._turns(context.y - law._centre)
        admitted = law._admits(near)  # a circular density takes angles within ±π alone
        return near if admitted is True else jnp.where(admitted, near, self._wrap(context.y))

    def _log_likelihood(self, x: State, context: StepContext) -> Float[Array, ""]:
        """For an additive kernel, less its value at a perfect fit."""
        kernel, scan = self._measurement, context.scan
        if self._detector is not None and scan is not None and scan.returns is not None:
            assert isinstance(kernel, Additive)
            mean = kernel.mean(x, self._with_params(context.step))
            masks = self._detector.masks(len(mean))
            return log_association(self._chances(x, context.step), mean, scan, masks, self._wrap)
        law = self._seen(x, context)
        fit = law._log_density(self._y_near(law, context), context.measured)
        return fit if scan is None else fit + log_chance(self._chances(x, context.step), scan)

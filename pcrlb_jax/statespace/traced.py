"""A model in the form that is compiled: its functions frozen, beside what tracing has shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Matrix
from pcrlb_jax._tracing.hypot import with_strict_hypot
from pcrlb_jax._tracing.logarithms import with_nan_derivative_at_nan
from pcrlb_jax._util import PARTS, Units
from pcrlb_jax._util.angles import Angles, wrapped
from pcrlb_jax.distributions import Distribution, Value
from pcrlb_jax.statespace.kernels import Additive, Kernel, State, Step, Traits
from pcrlb_jax.statespace.modes import Modes
from pcrlb_jax.statespace.sensors import Clutter, Detector
from pcrlb_jax.statespace.unknown import Unknown


class Findings(NamedTuple):
    """What tracing has shown of a model, whatever its numbers but the zeros of Q and R."""

    m: int = 0
    information: str = "auto"  # the option from which the traits' estimators follow
    prior: Traits = Traits()
    transition: Traits = Traits()
    measurement: Traits = Traits()
    outputs: tuple[str, ...] = ()  # a name for each entry
    reads_time: bool = False
    ignores_durations: bool = False  # it moves the state alike, however long a step takes
    detection_varies: bool = False  # with the state
    modes_linger: bool = False  # a step's terms depend on the state, and so on the earlier modes
    linear: bool = False  # found only with infinite variances: no term depends on the state
    may_wrap: bool = False  # the motion has an operation that could wrap an angle
    has_hypot: bool = False
    has_logarithm: bool = False  # and is not affine, so that it may take one of the state


class TracedModel(eqx.Module):
    """What `trace_model` makes of a `Model`. Only arrays remain in its `params`."""

    transition: Kernel
    measurement: Kernel
    prior: Distribution
    params: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    is_additive: bool = eqx.field(static=True)
    unknown: Unknown | None = eqx.field(static=True)
    modes: Modes | None
    detector: Detector | None
    outputs: tuple[Callable[[State, Step], Any], ...]
    findings: Findings = eqx.field(static=True, default=Findings())
    guards_gaps: bool = eqx.field(static=True, default=False)  # keeps them out of gradients
    mode: Int[Array, ""] | None = None  # by default, the first
    state_angles: Angles = eqx.field(static=True, default=())
    measurement_names: tuple[str, ...] = eqx.field(static=True, default=())
    units: Units = eqx.field(static=True, default=Units())
    diffuse: tuple[int, ...] = eqx.field(static=True, default=())  # `prior` has them at their means
    prior_function: Callable[[Any], Distribution] | None = None  # of `params`, if it gave `prior`
    accuracy: Callable[[State, Step], Any] | None = None  # the check of an integrated motion

    @property
    def n(self) -> int:
        return len(self.names)

    @property
    def m(self) -> int:
        return self.findings.m

    @property
    def traits(self) -> dict[str, Traits]:
        return {part: getattr(self.findings, part) for part in PARTS}

    @property
    def sampled(self) -> bool:
        """Whether some of its information is estimated from draws."""
        return any(traits.sampled for traits in self.traits.values())

    @property
    def tested(self) -> bool:
        """Whether some of its densities are tested before their information is trusted."""
        return any(traits.tested for traits in self.traits.values())

    @property
    def unknowns(self) -> int:
        """How many of the last components are unknown parameters."""
        return len(self.unknown.names) if self.unknown else 0

    @property
    def mode_count(self) -> int:
        return self.modes.count if self.modes else 1

    @property
    def clutter(self) -> Clutter | None:
        return self.detector and self.detector.clutter

    def strictly(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function that calls the model, with NaN for any derivative that it lacks."""
        function = with_strict_hypot(function) if self.findings.has_hypot else function
        return with_nan_derivative_at_nan(function) if self.findings.has_logarithm else function

    def with_params(self, step: Step) -> Step:
        """Return the step as the kernels get it."""
        mode = 0 if self.mode is None else self.mode
        params = self.modes.params(self.params, mode) if self.modes else self.params
        return step._replace(params=params)

    def as_written(self, x: State, step: Step) -> tuple[State, Step]:
        """Return the arguments of a user's function that no kernel wraps."""
        step = self.with_params(step)
        return self.unknown.split(x, step) if self.unknown else (x, step)

    def process_noise(self, step: Step) -> Matrix:
        """Return Q, of an additive transition."""
        assert isinstance(self.transition, Additive)
        return self.transition.matrix(self.with_params(step), self.n)

    def chances(self, x: State, step: Step) -> Float[Array, " S"]:
        """Return each sensor's probability of detection."""
        assert self.detector is not None
        return self.detector.chances(*self.as_written(x, step))

    def output_values(self, x: State, step: Step) -> list[Array]:
        """Return the value of each output."""
        return [output(*self.as_written(x, step)) for output in self.outputs]

    def wrap(self, y: Value) -> Value:
        """Return a measurement with its angles between -π and π."""
        return wrapped(y, self.angles)

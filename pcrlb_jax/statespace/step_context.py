"""A model at one step of one record: as the library reads it, and as a user's extension does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Factor
from pcrlb_jax._util import InputError
from pcrlb_jax._util.angles import wrapped
from pcrlb_jax.distributions import Distribution, Factored, Gaussian, Mask, matched
from pcrlb_jax.statespace.clutter import Cluttered
from pcrlb_jax.statespace.detection import MissedDetections
from pcrlb_jax.statespace.kernels import State, Step, one_state
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.traced import TracedModel
from pcrlb_jax.statespace.transition import SwitchingTransition, Transition


class StepContext(NamedTuple):
    """All that one step needs, and that no particle changes."""

    transition: Transition
    measurement: Measurement

    @property
    def model(self) -> TracedModel:
        return self.transition.model

    @property
    def step(self) -> Step:
        return self.transition.step

    def of(self, model: TracedModel | None) -> "StepContext":
        """Return the context with this model. A stack of contexts has none, to share one."""
        return StepContext._make(replace(part, model=model) for part in self)


def step_context(
    model: TracedModel,
    step: Step,
    y: Array,
    Q: Factor | None = None,
    definite: bool = False,
    scheduled: Mask = None,
) -> StepContext:
    """Bind a model to a step and its `y`. This is where modes, misses and clutter are composed.

    Only the components that are `scheduled` can have been measured.
    """
    moves = SwitchingTransition if model.modes else Transition
    measures = Cluttered if model.clutter else MissedDetections if model.detector else Measurement
    return StepContext(moves.at(model, step, Q, definite), measures.at(model, step, y, scheduled))


class StepModel:
    """The model at one step of one record, as your own filter or bound gets it.

    Each method takes one state, of shape `(n,)`. Use `jax.vmap` for many.

    Attributes:
        step: the `Step`, with the model's `params`. Unknown ones are NaN there: they are the last
            components of the state.
        y: this step's measurement, with NaN for what was not measured.

    Example:
        >>> def predict(model: pcrlb.StepModel, x, key):
        ...     return model.transition(x).sample(key)
    """

    def __init__(
        self, _measurement: Measurement, _earlier: Callable[[Any], Measurement] | None = None
    ) -> None:
        self._earlier = _earlier
        self._measurement, self._model = _measurement, _measurement.model
        blank = jnp.full(self._model.n, jnp.nan)
        _, self.step = self._model.as_written(blank, _measurement.step)
        self.y = _measurement.given

    def transition(self, x: State) -> Distribution:
        """Return the distribution of the state after `x`, which has `sample` and `log_prob`."""
        return self._model.transition(one_state(x, self._model.n), self.step)

    def measurement(self, x: State) -> Distribution:
        """Return the distribution of the whole measurement of `x`."""
        return self._model.measurement(one_state(x, self._model.n), self.step)

    def log_likelihood(self, x: State) -> Float[Array, ""]:
        """Return log p(y | x), with regard to gaps, angles, missed detections and clutter."""
        state = one_state(x, self._model.n)
        return self._measurement.log_likelihood(state) + self._measurement.log_constant

    def earlier(self, steps: int | Int[Array, ""]) -> "StepModel":
        """Return the model so many steps ago, within the filter's `earlier_steps`, or at step 1."""
        if self._earlier is None:
            raise InputError("earlier serves a ParticleFilter's own step alone. Leave it out.")
        return StepModel(self._earlier(steps))

    def gaussian_transition(self, x: State) -> tuple[State, Float[Array, "n n"]]:
        """Return the mean of the state after `x`, and a square root of its covariance."""
        if not isinstance(law := self.transition(x), Factored | Gaussian):
            raise InputError(
                "This filter needs Gaussian process noise, and the model has another kind. Choose "
                "'guided' or 'regularised'."
            )
        found = matched(law, None, 0)
        return found.mean, found.noise.root

    def innovation(self, x: State) -> tuple[Float[Array, "m n"], Float[Array, " m"]]:
        """Return the measurement's Jacobian at `x`, and `y` less its mean there, both whitened.

        They are in standard deviations of the noise, and zero for what was not measured.
        """
        if self._model.clutter:
            raise InputError(
                "This filter needs one measurement at each step, and clutter gives several "
                "candidates. Choose 'guided' or 'regularised'."
            )
        return self._measurement.linearised(one_state(x, self._model.n))[1:]

    def difference(self, x: State, other: State) -> State:
        """Return `x - other`, with any `state_angles` between -π and π."""
        return wrapped(x - other, self._model.state_angles)

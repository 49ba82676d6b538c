"""Whether a model in continuous time is integrated well enough along a record."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._util import row_of
from pcrlb_jax.statespace.integration import DOUBTS
from pcrlb_jax.statespace.kernels import State, Step
from pcrlb_jax.statespace.run_context import Record
from pcrlb_jax.statespace.traced import TracedModel

_MOST_STEPS = 128  # of one record, since a check costs as much as several steps of a Kalman filter


def step_doubts(model: TracedModel, step: Step, x: State) -> dict[str, Bool[Array, ""]]:
    """Return the doubts about the step that moves this state, if the motion is integrated."""
    if model.accuracy is None:
        return {}
    model, step, x = jax.lax.stop_gradient((model, step, x))
    found = model.accuracy(*model.as_written(x, step))  # pyright: ignore[reportOptionalCall]
    return dict(zip(DOUBTS, found > 0, strict=True))


def integration_faults(record: Record, states: Float[Array, "T n"]) -> dict[str, Bool[Array, " T"]]:
    """Return the doubts at each step, given a state before it.

    A long record is cut into stretches, in each of which the longest step is checked.
    """
    steps, length = record.contexts.transition.step, record.run.length
    width = -(-length // _MOST_STEPS)
    durations = jnp.pad(steps.dt, (0, -length % width), constant_values=-1).reshape(-1, width)
    rows = width * jnp.arange(len(durations)) + durations.argmax(axis=1)
    check = jax.vmap(lambda step, x: step_doubts(record.run.model, step, x))
    found = check(*row_of((steps, states), rows))
    return {kind: jnp.zeros(length, bool).at[rows].set(met) for kind, met in found.items()}

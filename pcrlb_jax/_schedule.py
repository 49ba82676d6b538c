"""The steps of a record: their times and their inputs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pcrlb_jax import _arrays
from pcrlb_jax._arrays import Numbers
from pcrlb_jax._errors import InputError
from pcrlb_jax._kernels import Step


class Schedule(NamedTuple):
    times: Numbers  # (T + 1,), the prior's first; float64 on the host
    steps: Step  # T rows, with the inputs that all records share
    record_inputs: Numbers | None  # (M, T, ...), where the records differ
    coarse_times: Numbers  # (T + 1,): rounding has moved this time by a share of a step

    def first_record(self) -> Step:
        return with_inputs(
            self.steps, None if self.record_inputs is None else self.record_inputs[0]
        )


def with_inputs(steps: Step, record_inputs: Numbers | None) -> Step:
    return steps if record_inputs is None else steps._replace(u=record_inputs)


def schedule(records: int, length: int, times: Any, t0: Any, inputs: Any) -> Schedule:
    clock, coarse = _clock(length, times, t0)
    shared, own = _inputs(records, length, inputs)
    k = np.arange(1, length + 1, dtype=np.int32)
    steps: Any = Step(k, clock[1:], clock[1:] - clock[:-1], shared)  # pyright: ignore
    steps, own = _arrays.in_working_precision((steps, own))
    return Schedule(clock, steps, own, coarse)


def _clock(length: int, times: Any, t0: Any) -> tuple[Numbers, np.ndarray]:
    exact = np.zeros(length + 1, bool)
    if times is None:
        if t0 is not None:
            raise InputError("t0 is given without times. Give times too, or leave t0 out.")
        return np.arange(length + 1.0), exact
    given = _arrays.floats("times", times)
    if given.shape != (length,):
        raise InputError(
            f"times has shape {given.shape}, but there are {length} steps. Give shape {(length,)}: "
            "one time for each measurement, and the prior's time as t0."
        )
    start = given[0] if t0 is None else _arrays.floats("t0", t0)
    if start.shape != ():
        raise InputError(f"t0 has shape {start.shape}. Give one number.")
    _arrays.require_finite("times", given)
    if _arrays.is_traced((given, start)):
        return jnp.append(start, given), exact
    _arrays.require_finite("t0", np.asarray(start))
    clock = np.append(start, given).astype(np.float64)
    if (backward := np.flatnonzero(np.diff(clock) < 0)).size:
        row = backward[0]
        before = f"times[{row - 1}]" if row else "t0"
        raise InputError(
            f"times runs backward at row {row} (step {row + 1}): times[{row}] is "
            f"{clock[row + 1]:.15g}, and {before} is {clock[row]:.15g}. Put the rows in order of "
            "time, and t0 at or before the first."
        )
    # Times that arrive in float32 were rounded before we could take their differences.
    return clock, is_coarse(clock, given.dtype)


def is_coarse(clock: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Whether the type's grid at each time is wider than a twentieth of the mean step."""
    step = (clock[-1] - clock[1]) / max(len(clock) - 2, 1)
    if np.finfo(dtype).bits >= 64 or len(clock) < 3:
        return np.zeros(len(clock), bool)
    # Equal times are plausible while the grid is fine on any usual scale.
    return np.spacing(np.abs(clock).astype(dtype)) > (step or 1) / 20


def _inputs(records: int, length: int, inputs: Any) -> tuple[Numbers | None, Numbers | None]:
    """Either the inputs that all records share, or each record's own."""
    if inputs is None:
        return None, None
    array = _arrays.numbers("inputs", inputs)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        limits = np.iinfo(jnp.result_type(int))
        if array.size and not limits.min <= array.min() <= array.max() <= limits.max:
            raise InputError(f"inputs has integers beyond {limits.dtype}. Give them as floats.")
    by_row = array.shape[:1] == (length,)
    by_record = records > 1 and array.shape[:2] == (records, length)
    if by_row and by_record and array.ndim == 2:
        raise InputError(
            f"inputs of shape {array.shape} could have a row for each step or for each record. "
            "Give inputs[None] for the first, or inputs[..., None] for the second."
        )
    if by_record:
        return None, array
    if by_row:
        return array, None
    if array.shape[:2] == (1, length):
        return array[0], None
    raise InputError(
        f"inputs has shape {array.shape}, but there are {length} steps. "
        f"Give shape ({length}, ...), or ({records}, {length}, ...) where the records differ."
    )

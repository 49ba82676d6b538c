"""The steps of a record: their times and their inputs, and where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from pcrlb_jax._util import InputError, Numbers, arrays, row_of
from pcrlb_jax.statespace.kernels import Step
from pcrlb_jax.statespace.run_context import PerRecordInputs

_UNEVEN = 0.005  # the spread of one step's durations between records, as a share of their mean

Live = Bool[np.ndarray, "M T"]  # the steps up to each record's end
Total = Callable[[Any], Any]  # the sum over the first axis, which has a row for each record


class Schedule(NamedTuple):
    """The times and inputs of all records."""

    times: Numbers  # (T + 1,), the prior's first; float64 on the host
    steps: Step  # T rows, with what all records share
    own: PerRecordInputs
    clocks: Numbers  # (1, T + 1), or (M, T + 1) where the records have times of their own
    faults: dict[str, Numbers]  # (T + 1,) for each kind
    first: Step | None = None  # the first record's steps, if another process may hold it
    timed: bool = False  # the call has times
    measured: Numbers | None = None  # (T, m), if it is given and all records share it

    @property
    def flags(self) -> Numbers | None:
        """What is measured, with or without an axis of records; or None for everything."""
        return self.measured if self.own.measured is None else self.own.measured

    def first_record(self) -> Step:
        """Return the T steps of the first of all records."""
        if self.first is not None:
            return self.first
        return row_of(self.own, 0).applied_to(self.steps)

    def example_step(self) -> Step:
        """Return the shapes of one step, with which to trace a function."""
        steps = self.first_record()
        return jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), steps)


def schedule(
    records: int,
    length: int,
    times: Any,
    t0: Any,
    inputs: Any,
    lengths: Int[np.ndarray, " M"] | None = None,
) -> Schedule:
    """Check the times and inputs. `lengths` is given where some records end early."""
    ends = np.full(1, length) if lengths is None else lengths
    live = np.arange(length) < ends[:, None]
    clocks, dtype = _clocks(records, length, ends, times, t0)
    longest = int(ends.argmax()) if len(clocks) > 1 else 0
    durations = clocks[:, 1:] - clocks[:, :-1]
    shared, own_inputs = _inputs(records, length, ends, inputs)
    own = PerRecordInputs(u=own_inputs, live=None if lengths is None else live)
    rows = clocks[longest]
    faults: dict[str, Any] = {"coarse_times": is_coarse(clocks, dtype)}
    if len(clocks) > 1:
        live = np.broadcast_to(live, durations.shape)
        own, rows, found = _compare(own, clocks, rows, live, lambda each: each.sum(axis=0))
        faults |= found
    k = np.arange(1, length + 1, dtype=np.int32)
    steps: Any = Step(k, clocks[longest, 1:], durations[longest], shared)  # pyright: ignore
    steps, own = arrays.in_working_precision((steps, own))
    return Schedule(rows, steps, own, clocks, faults, timed=times is not None)


def of_all_processes(
    plan: Schedule, lengths: np.ndarray, clock: np.ndarray, inputs: Any, total: Total
) -> Schedule:
    """Return `plan`, for records that others add to. The longest has this `clock` and `inputs`."""
    length, known = len(clock) - 1, len(plan.steps.k)
    live = np.arange(length) < lengths[:, None]
    stops = np.minimum(np.arange(length + 1), lengths[:, None])
    clocks = np.take_along_axis(np.asarray(plan.clocks), stops, axis=1)
    own = PerRecordInputs(live=live if total(lengths < length) else None)
    if inputs is not None:
        rows = plan.own.u if plan.steps.u is None else plan.steps.u[None]
        rows = np.broadcast_to(padded(rows, length - known), (len(live), *inputs.shape))
        same = (rows == inputs) | ((rows != rows) & (inputs != inputs))
        own = own._replace(u=rows if total([not same[live].all()]) else None)
    own, times, faults = _compare(own, clocks, clock, live, total)
    if (flags := plan.flags) is not None:
        flags = np.broadcast_to(flags, (len(live), *flags.shape[-2:]))
        own = own._replace(measured=padded(flags, length - known, False))
    for kind in ("coarse_times", "repeated_times"):
        found = plan.faults.get(kind, np.zeros(known + 1, bool))
        faults[kind] = total(padded(found[None], length - known, False)) > 0
    steps: Any = Step(np.arange(1, length + 1, dtype=np.int32), clock[1:], np.diff(clock), inputs)  # pyright: ignore
    steps, own = arrays.in_working_precision((steps, own))
    return Schedule(times, steps, own, clocks, faults, steps, plan.timed)


def padded(rows: Any, steps: int, filler: Any = None) -> np.ndarray:
    """Return each record with so many more steps. With no `filler`, its last step repeats."""
    widths = [(0, steps * (axis == 1)) for axis in range(rows.ndim)]
    if filler is None:
        return np.pad(rows, widths, "edge")
    return np.pad(rows, widths, constant_values=filler)


def _compare(
    own: PerRecordInputs, clocks: Numbers, longest: Numbers, live: Live, total: Total
) -> tuple[PerRecordInputs, Numbers, dict[str, Any]]:
    """How records differ in their times; the time that labels each pooled row; and the faults."""
    xp = clocks.__array_namespace__()
    durations, count = xp.diff(clocks), total(live)
    mean = total(durations) / count
    spread = xp.sqrt(total(xp.where(live, durations - mean, 0) ** 2) / count)
    faults = {
        "invalid_times": xp.pad(total(~(xp.isfinite(durations) & (durations >= 0))) > 0, (1, 0)),
        "uneven_times": xp.pad(spread > _UNEVEN * mean, (1, 0)),
    }
    start_together = total(clocks[:, 0] != longest[0]) == 0
    if isinstance(clocks, np.ndarray):
        if start_together and not total((clocks != longest)[:, 1:] & live).any():
            return own, longest, {}
        rounding = 2 * np.spacing(np.maximum(np.abs(clocks).max(axis=1), np.abs(longest).max()))
        if not total((np.abs(durations - np.diff(longest)) > rounding[:, None]) & live).any():
            return own._replace(t=clocks[:, 1:]), longest - longest[0], {}
    rows = xp.where(start_together, longest[0], 0) + xp.pad(xp.cumsum(mean), (1, 0))
    return own._replace(t=clocks[:, 1:], dt=durations), rows, faults


def _clocks(
    records: int, length: int, ends: np.ndarray, times: Any, t0: Any
) -> tuple[Numbers, np.dtype]:
    """One clock, or one for each record, which stops at its end; and the type they came in."""
    if times is None:
        if t0 is not None:
            raise InputError("t0 is given without times. Give times too, or leave t0 out.")
        return np.arange(length + 1.0)[None], np.dtype(float)
    given = arrays.floats("times", _each_to_its_end("times", times, ends))
    if given.shape == (length, 1) != (records, length):  # a column, as a table or MATLAB has it
        given = given[:, 0]
    if given.shape not in ((length,), (records, length)):
        raise InputError(
            f"times has shape {given.shape}, but there are {length} steps. Give shape {(length,)}: "
            "one time for each measurement, and the prior's time as t0."
            + f" Where the records differ, give shape {(records, length)}."
            * (records > 1)
        )
    start = given[..., 0] if t0 is None else arrays.floats("t0", t0)
    if start.shape not in ((), given.shape[:-1]):
        raise InputError(
            f"t0 has shape {start.shape}. Give one number, or one for each row of times."
        )
    xp = jnp if arrays.is_traced((given, start)) else np
    if given.ndim == 2:
        last = np.minimum(np.arange(length), ends[:, None] - 1)
        given = xp.take_along_axis(given, last, axis=1)  # pyright: ignore[reportArgumentType]
    arrays.require_finite("times", given)
    arrays.require_finite("t0", start)
    first = xp.broadcast_to(start, given.shape[:-1])[..., None]
    clocks = xp.concatenate([first, given], axis=-1)
    if isinstance(clocks, np.ndarray):
        clocks = clocks.astype(np.float64)
        _require_forward(clocks)
    return clocks.reshape(-1, length + 1), given.dtype


def _require_forward(clocks: np.ndarray) -> None:
    if (backward := np.argwhere(np.diff(clocks) < 0)).size:
        *record, row = backward[0].tolist()
        clock, name = clocks[tuple(record)], f"times{record or ''}"
        before = f"{name}[{row - 1}]" if row else "t0"
        raise InputError(
            f"times runs backward at row {row} (step {row + 1}): {name}[{row}] is "
            f"{clock[row + 1]:.15g}, and {before} is {clock[row]:.15g}. Put the rows in order of "
            "time, and t0 at or before the first."
        )


def is_coarse(clocks: Numbers, dtype: np.dtype) -> np.ndarray:
    """Return whether the type's grid at each time is wider than a twentieth of the mean step."""
    rows = clocks.shape[1]
    if not isinstance(clocks, np.ndarray) or np.finfo(dtype).bits >= 64 or rows < 3:
        return np.zeros(rows, bool)
    step = (clocks[:, -1] - clocks[:, 1]).max() / (rows - 2)
    # Equal times are plausible while the grid is fine on any usual scale.
    return np.spacing(np.abs(clocks).max(axis=0).astype(dtype)) > (step or 1) / 20


def _each_to_its_end(name: str, value: Any, ends: np.ndarray) -> Any:
    """A list with an array for each record, as one array. Anything else stays as it is."""
    array, lengths = arrays.stacked(name, value)
    if lengths is not None and not np.array_equal(lengths, ends):
        expected = ends if len(ends) > 1 else np.full(len(lengths), ends[0])
        found = f"{name} has {len(lengths)} records, and y has {len(expected)}"
        if len(lengths) == len(expected):
            record = (lengths != expected).argmax()
            found = f"{name}[{record}] has {lengths[record]} rows for {expected[record]} steps"
        raise InputError(f"{found}. Give each record a row for each of its steps.")
    return array


def _inputs(
    records: int, length: int, ends: np.ndarray, inputs: Any
) -> tuple[Numbers | None, Numbers | None]:
    """Either the inputs that all records share, or each record's own."""
    if inputs is None:
        return None, None
    stacked = _each_to_its_end("inputs", inputs, ends)
    array = arrays.numbers("inputs", stacked)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        limits = np.iinfo(jnp.result_type(int))
        if array.size and not limits.min <= array.min() <= array.max() <= limits.max:
            raise InputError(f"inputs has integers beyond {limits.dtype}. Give them as floats.")
    by_row = array.shape[:1] == (length,) and stacked is inputs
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

"""The argument `measured`: which components of the measurement are taken at each step."""

from typing import Any

import numpy as np

from pcrlb_jax._checks.schedules import Schedule
from pcrlb_jax._util import InputError, Numbers, arrays, listed
from pcrlb_jax.statespace.traced import TracedModel


def with_measured(plan: Schedule, measured: Any, records: int, model: TracedModel) -> Schedule:
    """Return the schedule with these flags, which all records share or each has of its own."""
    if measured is None:
        return plan
    length = len(plan.steps.k)
    flags = _shaped(_flags(_in_order(measured, model.measurement_names)), records, length, model.m)
    if flags.ndim == 3:
        return plan._replace(own=plan.own._replace(measured=flags))
    return plan._replace(measured=flags)


def masked_records(plan: Schedule, y: Numbers) -> Numbers:
    """Return the records, `(M, T, m)` or `(M, T, K, m)`, with NaN for what is not measured."""
    if (flags := plan.flags) is None:
        return y
    xp = (flags if arrays.is_traced(flags) else y).__array_namespace__()
    with arrays.usual_rules():
        return xp.where(flags[..., None, :] if y.ndim == 4 else flags, y, np.nan)


def _in_order(measured: Any, names: tuple[str, ...]) -> Any:
    """Return a data frame's columns in the model's order, if it uses the model's names at all."""
    columns: list[Any] = list(getattr(measured, "columns", ()))
    if set(names).isdisjoint(columns):
        return measured
    if lacking := [name for name in names if columns.count(name) != 1]:
        raise InputError(f"measured needs one column for each of {listed(lacking)}.")
    return measured[list(names)]


def _flags(measured: Any) -> Numbers:
    given = arrays.numbers("measured", arrays.stacked("measured", measured)[0])
    if isinstance(given, np.ndarray) and (wrong := np.argwhere((given != 0) & (given != 1))).size:
        raise InputError(
            f"measured{wrong[0].tolist()} is {given[tuple(wrong[0])]}. Give True or 1 for each "
            "component that is measured, and False or 0 for the others, not their indices."
        )
    return given.astype(bool)


def _shaped(flags: Numbers, records: int, length: int, m: int) -> Numbers:
    """Return flags of shape `(T, m)`, or `(M, T, m)` where the records differ."""
    if flags.shape == (length,) == (m,) and m > 1:
        raise InputError(
            f"measured has shape {flags.shape}, which could be a flag for each step or for each "
            f"component. Give shape {(length, m)}."
        )
    if flags.shape in ((length,), (m,)):
        return arrays.spread_to(flags[:, None] if len(flags) == length else flags, (length, m))
    if flags.shape in ((length, m), (1, length, m)):
        return flags.reshape(length, m)
    if flags.shape != (records, length, m):
        raise InputError(
            f"measured has shape {flags.shape}. Give {(length, m)}: a row for each step, and a "
            "flag for each component of the measurement."
            + f" Where the records differ, give {(records, length, m)}."
            * (records > 1)
        )
    return flags

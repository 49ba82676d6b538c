"""Refuse or reshape a call's arguments before anything is compiled."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pcrlb_jax._backend import limits
from pcrlb_jax._checks import candidates
from pcrlb_jax._checks.schedules import Schedule, is_coarse, schedule
from pcrlb_jax._util import InputError, Numbers, arrays, missing, warn
from pcrlb_jax.statespace import trace_model
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.specialise import INFORMATION
from pcrlb_jax.statespace.validate_extensions import require_estimator


class Problem(NamedTuple):
    """A model and a schedule that fit each other."""

    model: Model
    schedule: Schedule
    records: int
    m: int
    counts: bool  # the measurements are whole numbers
    traced: bool  # under a transformation of the user's


def problem(
    model: Any,
    records: int,
    length: int,
    times: Any,
    t0: Any,
    inputs: Any,
    information: Any = "auto",
    lengths: np.ndarray | None = None,
) -> Problem:
    require_model(model)
    limits.require_counts(sequences=records, steps=length)
    limits.require_memory(f"A schedule of {length:,} steps", 100 * length, "Use fewer steps.")
    choice("information", information, INFORMATION)
    model = dataclasses.replace(model, params=arrays.with_array_leaves(model.params, int))
    model = arrays.in_working_precision(arrays.with_array_leaves(model, float))
    plan = schedule(records, length, times, t0, inputs, lengths)
    model, found = trace_model.inspect(model, plan.first_record(), information)
    require_estimator(model, information)
    if found.reads_time:
        plan.faults["coarse_times"] |= is_coarse(plan.clocks, arrays.float_type())
    if found.ignores_durations:
        repeated = (plan.clocks[:, 2:] == plan.clocks[:, 1:-1]) & _live(plan)[:, 1:]
        plan.faults["repeated_times"] = repeated.__array_namespace__().pad(repeated.any(0), (2, 0))
    traced = arrays.is_traced((model, plan, jax.device_put(0)))  # under `jax.jit`, even that is
    return Problem(model, plan, records, found.m, found.counts, traced)


def _live(plan: Schedule) -> np.ndarray:
    return np.ones((1, len(plan.steps.k)), bool) if plan.own.live is None else plan.own.live


def measurements(
    model: Any, y: Any, times: Any, t0: Any, inputs: Any, information: Any = "auto"
) -> tuple[Problem, Numbers]:
    """The problem, and `y` with shape `(M, T, m)`. It is NaN after a record's end.

    With clutter, its shape is `(M, T, K, m)`.
    """
    require_model(model)
    if model._cluttered:
        scans, lengths = candidates.checked(y)
        found = problem(model, len(scans), scans.shape[1], times, t0, inputs, information, lengths)
        return found, candidates.of_size(scans, found.m)
    given, lengths = _measured(y)
    records = arrays.in_working_precision(given)
    arrays.require_measured("y", records)
    readings = _readings(records, lengths)
    refusals: list[InputError] = []
    for reading in readings:
        try:
            size = reading.shape[0], reading.shape[1]
            found = problem(model, *size, times, t0, inputs, information, lengths)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if found.m == reading.shape[2]:
            if found.counts:
                require_whole(given)
            if reading is records and records.shape[1:] == (1, 1) and len(readings) > 1:
                _warn_if_columns(y, len(records), times, t0, inputs)
            return found, reading
        if not any(found.m == other.shape[2] for other in readings):
            name = found.model._measurement.name
            raise InputError(
                f"{name} returns shape {(found.m,)}, but y has shape {given.shape}. "
                f"Give y with shape (records, steps, {found.m}), or (steps, {found.m})."
            )
    if given.ndim == 2 and len({str(refusal) for refusal in refusals}) > 1:
        raise InputError(
            f"y has shape {given.shape}. Read as one record: {refusals[0]} "
            f"Read as {len(given)} records of one component: {refusals[1]}"
        )
    raise refusals[0]


def _measured(y: Any) -> tuple[Numbers, np.ndarray | None]:
    """`y` with one to three axes; and the records' lengths, if they differ."""
    whole, lengths = arrays.stacked("y", y)
    given = arrays.without_column(arrays.floats("y", whole), 3)
    if lengths is not None:
        given = given[..., None] if given.ndim == 2 else given
    elif given.shape[1:] == (1, 1) and _lists_arrays(y):  # as FilterPy keeps a scalar's record
        given = given[..., 0]
    if not 1 <= given.ndim <= 3 or given.size == 0:
        raise InputError(
            f"y has shape {given.shape}. Give (records, steps, components), or "
            "(steps, components) for one record, with at least one of each."
        )
    if lengths is not None:
        live = np.arange(given.shape[1]) < lengths[:, None]
        given = given.__array_namespace__().where(live[..., None], given, np.nan)
    return given, lengths


def _lists_arrays(y: Any) -> bool:
    rows = missing.listed(y)
    is_list = isinstance(rows, list | tuple) and len(rows) > 1
    return is_list and any(isinstance(row, np.ndarray) for row in rows)


def _readings(y: Numbers, lengths: np.ndarray | None) -> list[Numbers]:
    """What `y` could mean, each as `(M, T, m)`. Only h, times and inputs can tell them apart."""
    if y.ndim == 1:
        return [y[None, :, None]]
    if y.ndim == 2:  # one record, or many of one component
        return [y[None], y[..., None]][: 1 if y.shape[1] == 1 else 2]
    may_be_columns = y.shape[2] == 1 and y.size > 1 and lengths is None
    return [y, y[None, ..., 0]] if may_be_columns else [y]


def _warn_if_columns(y: Any, count: int, *when: Any) -> None:
    """Of `count` records of one number each. A JAX array, as from `simulate`, is meant so."""
    if isinstance(y, jax.Array) or arrays.is_traced(y):
        return
    try:
        schedule(1, count, *when)
    except InputError:  # times or inputs rules out a single record
        return
    warn(
        f"y has shape {(count, 1, 1)}, and is read as {count} records of one step. If it is one "
        "record of column vectors, give np.ravel(y). If it is meant so, give jnp.asarray(y)."
    )


def lacks_record_axis(model: Model, y: Any, records: Numbers) -> bool:
    """Whether `y`, from which `measurements` made `records`, was one record without the axis M."""
    if len(records) > 1 or model._cluttered:
        return False
    given = _measured(y)[0]
    return given.ndim < 3 or given.shape != records.shape


def with_proposal(found: Problem, written: Model, proposal: Any) -> Problem:
    """The same problem, whose filter draws from the user's `proposal` if there is one."""
    if proposal is None:
        return found
    steps = found.schedule.first_record()
    model = trace_model.with_proposal(found.model, written, steps, found.m, proposal)
    return found._replace(model=model, traced=found.traced or arrays.is_traced(model))


def longest_first(found: Problem, y: Numbers) -> tuple[Problem, Numbers]:
    """The first records are filtered twice and audited, so they should cover every step."""
    own = found.schedule.own
    if own.live is None:
        return found, y
    order = np.argsort(-own.live.sum(axis=1), kind="stable").astype(np.int32)
    own = jax.tree.map(lambda rows: rows[order], own)._replace(index=order)
    return found._replace(schedule=found.schedule._replace(own=own)), y[order]


def require_whole(y: Numbers) -> None:
    if isinstance(y, np.ndarray) and (places := np.argwhere(y % 1 > 0)).size:
        raise InputError(
            f"y{places[0].tolist()} is {y[tuple(places[0])]}, but the model's measurements are "
            "counts. Give whole numbers, and NaN for what was not measured."
        )


def paths(
    model: Any, states: Any, times: Any, t0: Any, inputs: Any, information: Any = "auto"
) -> tuple[Problem, Numbers]:
    """The problem, and `states` with shape `(M, T + 1, n)`."""
    require_model(model)
    given, n = arrays.floats("states", states), len(model.names)
    if given.shape[-2:] == (n, 1) and given.ndim > 2:  # column vectors
        given = given[..., 0]
    if given.ndim not in (2, 3) or given.shape[-1] != n or given.shape[-2] < 2 or not given.size:
        raise InputError(
            f"states has shape {given.shape}, but the prior's state has shape {(n,)}. Give "
            f"(paths, steps + 1, {n}), or (steps + 1, {n}) for one path, the prior's state first."
        )
    arrays.require_finite("states", given)
    given = arrays.in_working_precision(given.reshape(-1, *given.shape[-2:]))
    return problem(model, len(given), given.shape[1] - 1, times, t0, inputs, information), given


def random_key(key: Any) -> PRNGKeyArray:
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or shape != () or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise InputError(f"key is {key!r}. Give one JAX key, such as jax.random.key(0).")
    return key


def choice(name: str, value: Any, options: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, options))}.")


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model is a {type(model).__name__}. Build one with pcrlb.additive, general or "
            "nonadditive, or call a ready-made one, as in pcrlb.models.ballistic()."
        )

"""Refuse or reshape a call's arguments before anything is compiled."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pcrlb_jax import _arrays, _inspection, _limits, _scans
from pcrlb_jax._arrays import Numbers
from pcrlb_jax._errors import InputError
from pcrlb_jax._examination import require_estimator
from pcrlb_jax._model import Model
from pcrlb_jax._schedule import Schedule, is_coarse, schedule
from pcrlb_jax._specialise import INFORMATION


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
    _limits.require_counts(sequences=records, steps=length)
    _limits.require_memory(f"A schedule of {length:,} steps", 100 * length, "Use fewer steps.")
    choice("information", information, INFORMATION)
    model = dataclasses.replace(model, params=_arrays.with_array_leaves(model.params, int))
    model = _arrays.in_working_precision(_arrays.with_array_leaves(model, float))
    plan = schedule(records, length, times, t0, inputs, lengths)
    model, found = _inspection.inspect(model, plan.first_record(), information)
    require_estimator(model, information)
    if found.reads_time:
        plan.faults["coarse_times"] |= is_coarse(plan.clocks, _arrays.float_type())
    if found.ignores_durations:
        repeated = (plan.clocks[:, 2:] == plan.clocks[:, 1:-1]) & _live(plan)[:, 1:]
        plan.faults["repeated_times"] = repeated.__array_namespace__().pad(repeated.any(0), (2, 0))
    traced = _arrays.is_traced((model, plan, jax.device_put(0)))  # under `jax.jit`, even that is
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
        scans, lengths = _scans.checked(y)
        found = problem(model, len(scans), scans.shape[1], times, t0, inputs, information, lengths)
        return found, _scans.of_size(scans, found.m)
    y, lengths = _arrays.stacked("y", y)
    given = _arrays.floats("y", y)
    if lengths is not None:
        given = given[..., None] if given.ndim == 2 else given
        live = np.arange(given.shape[1]) < lengths[:, None]
        given = given.__array_namespace__().where(live[..., None], given, np.nan)
    if not 1 <= given.ndim <= 3 or given.size == 0:
        raise InputError(
            f"y has shape {given.shape}. Give (records, steps, components), or "
            "(steps, components) for one record, with at least one of each."
        )
    records = _arrays.in_working_precision(given)
    _arrays.require_measured("y", records)
    readings = [records[None, :, None]] if given.ndim == 1 else [records]
    if given.ndim == 2:  # one record, or many of one component: only h can tell
        readings = [records[None], records[..., None]][: 1 if given.shape[1] == 1 else 2]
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
            return found, reading
        if found.m > 1 or given.ndim == 3:
            name = found.model._measurement.name
            raise InputError(
                f"{name} returns shape {(found.m,)}, but y has shape {given.shape}. "
                f"Give y with shape (records, steps, {found.m}), or (steps, {found.m})."
            )
    if len({str(refusal) for refusal in refusals}) > 1:
        raise InputError(
            f"y has shape {given.shape}. Read as one record: {refusals[0]} "
            f"Read as {len(given)} records of one component: {refusals[1]}"
        )
    raise refusals[0]


def with_proposal(found: Problem, written: Model, proposal: Any) -> Problem:
    """The same problem, whose filter draws from the user's `proposal` if there is one."""
    if proposal is None:
        return found
    steps = found.schedule.first_record()
    model = _inspection.with_proposal(found.model, written, steps, found.m, proposal)
    return found._replace(model=model, traced=found.traced or _arrays.is_traced(model))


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
    given, n = _arrays.floats("states", states), len(model.names)
    if given.ndim not in (2, 3) or given.shape[-1] != n or given.shape[-2] < 2 or not given.size:
        raise InputError(
            f"states has shape {given.shape}, but the prior's state has shape {(n,)}. Give "
            f"(paths, steps + 1, {n}), or (steps + 1, {n}) for one path, the prior's state first."
        )
    _arrays.require_finite("states", given)
    given = _arrays.in_working_precision(given.reshape(-1, *given.shape[-2:]))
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

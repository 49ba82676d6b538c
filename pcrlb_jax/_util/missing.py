"""None, masked entries and pandas' NA, as NaN in an array of numbers."""

import itertools
import reprlib
import sys
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from pcrlb_jax._util.errors import InputError


def is_gap(value: Any) -> bool:
    """Return whether a value marks a gap. pandas is slow to import, so is only looked for."""
    pandas = sys.modules.get("pandas")
    marks = (None, np.ma.masked, *((pandas.NA, pandas.NaT) if pandas else ()))
    return any(value is mark for mark in marks)


def listed(value: Any) -> Any:
    """Return an array or Series of Python objects as a list, and anything else as it is."""
    holds_objects = getattr(getattr(value, "dtype", None), "kind", "") == "O"
    return value.tolist() if holds_objects and hasattr(value, "tolist") else value


def filled(name: str, value: Any, place: tuple[int, ...] = ()) -> Any:
    """Return `value` as an array. A gap in a list takes the shape of its neighbours.

    `place` is the index of `value` within the argument `name`.
    """
    if is_gap(value):
        return np.array(np.nan)
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        return np.asarray(np.ma.filled(value.astype(float), np.nan))
    if isinstance(value, Tracer):
        return value
    if not isinstance(value, list | tuple):
        array = np.asanyarray(value)
        if array.dtype != object:
            return np.asarray(array)
        cells = array.ravel().tolist()
        if not any(hasattr(cell, "__len__") and not isinstance(cell, str) for cell in cells):
            places = ((*place, *index) for index in np.ndindex(array.shape))
            return np.reshape([*map(partial(_number, name), cells, places)], array.shape)
        if not array.ndim:
            return np.array(_number(name, value, place))
        value = array.tolist()
    if (array := _at_once(value)) is not None:
        return array
    parts = [filled(name, part, (*place, index)) for index, part in enumerate(value)]
    fullest = max(range(len(parts)), key=lambda index: parts[index].ndim)
    shape = parts[fullest].shape
    parts = [widened(part, shape) for part in parts]
    for index, part in enumerate(parts):
        if part.shape != shape:
            raise InputError(
                f"{name} must be a rectangular array of numbers, but {name}{[*place, index]} has "
                f"shape {part.shape}, and {name}{[*place, fullest]} has {shape}. Give every row "
                "the same shape."
            )
    traced = any(isinstance(part, Tracer) for part in parts)
    return (jnp if traced else np).stack(parts)


def widened(part: Any, shape: tuple[int, ...]) -> Any:
    """Give a `part` that is all missing those last axes of `shape` that it lacks."""
    lacks_axes = isinstance(part, np.ndarray) and part.ndim < len(shape)
    if lacks_axes and part.dtype.kind == "f" and np.isnan(part).all():
        return np.full((*part.shape, *shape[part.ndim :]), np.nan, part.dtype)
    return part


def _at_once(rows: list | tuple) -> np.ndarray | None:
    """NumPy's own conversion, which is far faster, unless it fails or would drop a mask."""
    level: Any = rows
    while level:
        kinds = set(map(type, level))
        if any(issubclass(kind, np.ma.MaskedArray | Tracer) for kind in kinds):
            return None
        nested = any(issubclass(kind, list | tuple) for kind in kinds)
        inner = (each for each in level if isinstance(each, list | tuple))
        level = list(itertools.chain.from_iterable(inner)) if nested else []
    try:
        array = np.asarray(rows)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        return None


def _number(name: str, value: Any, place: tuple[int, ...]) -> float:
    try:
        return np.nan if is_gap(value) else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name}{list(place) or ''} is {reprlib.repr(value)}. Give real numbers."
        ) from None

"""Measurements with several candidates in each scan, as one array."""

from typing import Any

import numpy as np

from pcrlb_jax._util import InputError, Numbers, arrays, missing

_SHAPES = (
    "With clutter, give (records, steps, candidates, components), or (steps, candidates, "
    "components) for one record, and NaN in the rows that hold no candidate. Lists of records or "
    "of scans may differ in length."
)


def checked(y: Any) -> tuple[Numbers, np.ndarray | None]:
    """Return scans of shape `(M, T, K, m)`, and the records' lengths if they differ."""
    y = missing.listed(y)
    scans = arrays.in_working_precision(_padded("y", y))
    if scans.ndim not in (3, 4) or not scans.size:
        raise InputError(f"y has shape {scans.shape}. {_SHAPES}")
    arrays.require_measured("y", scans)
    if scans.ndim == 3:
        return scans[None], None
    if not isinstance(y, list | tuple):
        return scans, None
    lengths = np.array([scans.shape[1] if missing.is_gap(record) else len(record) for record in y])
    return scans, None if lengths.min() == lengths.max() else lengths


def of_size(scans: Numbers, m: int) -> Numbers:
    """Return the scans, unless their candidates have other than m components."""
    if scans.shape[3] != m:
        raise InputError(
            f"y has {scans.shape[3]} components in each candidate, and the model {m}. {_SHAPES}"
        )
    return scans


def one(scan: Numbers, m: int) -> Numbers:
    """Return a single scan, `(K, m)`. It may be empty."""
    if not scan.size or missing.widened(scan, (1, m)) is not scan:
        return np.full((1, m), np.nan, scan.dtype)
    if scan.ndim != 2 or scan.shape[1] != m:
        raise InputError(f"y has shape {scan.shape}. Give one scan's candidates, (K, {m}).")
    arrays.require_measured("y", scan)
    return scan


def _padded(name: str, value: Any) -> Numbers:
    """Nested lists as an array. NaN fills the short ones, but no candidate may be short."""
    value = missing.listed(value)
    if not isinstance(value, list | tuple) or not value or arrays.is_traced(value):
        return arrays.floats(name, value)
    parts: list[Any] = [
        np.array(np.nan) if missing.is_gap(part) else _padded(f"{name}[{index}]", part)
        for index, part in enumerate(value)
    ]
    if axes := max(part.ndim for part in parts):  # a gap among lists is an empty list
        parts = [np.zeros(0) if p.ndim < axes and np.isnan(p).all() else p for p in parts]
    filled = [part for part in parts if part.size]
    if not filled:
        return max(parts, key=np.ndim)[None].repeat(len(parts), axis=0)
    if len({(part.ndim, part.shape[-1:]) for part in filled}) > 1:
        raise InputError(f"The parts of {name} differ in their number of components. {_SHAPES}")
    whole = np.full(
        (len(parts), *np.max([part.shape for part in filled], axis=0).astype(int)), np.nan
    )
    for index, part in enumerate(parts):
        if part.size:
            whole[(index, *map(slice, part.shape))] = part
    return whole

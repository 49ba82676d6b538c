"""The variables that `over` names: where each starts, and the limits that go without saying."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcrlb_jax._util import InputError, arrays, named_params, require_known
from pcrlb_jax.analysis.study import knobs
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.numbers import Values


def given_starts(start: Any, limits: dict[str, Any]) -> dict[str, Any]:
    """Return the argument `start` as arrays by name, or refuse it."""
    if start is not None and not (isinstance(start, Mapping) and set(start) <= set(limits)):
        raise InputError(f"start must be a dict with values for some of {', '.join(limits)}.")
    return {name: arrays.floats(f"start[{name!r}]", v) for name, v in (start or {}).items()}


def first_values(
    limits: dict[str, Any], known: Values, given: dict[str, Any], may_be_new: bool
) -> dict[str, Any]:
    """Return each variable's start: the one `given`, or else the one that is `known`."""
    for name in limits:
        if not (may_be_new and name in given):
            require_known("over", name, known)
        if name in given and name in known and given[name].shape != known[name].shape:
            raise InputError(
                f"start[{name!r}] has shape {given[name].shape}. Give shape {known[name].shape}."
            )
    return {name: (given if name in given else known)[name] for name in limits}


def signed(
    limits: dict[str, Any], first: dict[str, Any], model: Model, goal: Any
) -> dict[str, Any]:
    """Return limits by which variances, durations and a target's variable keep their sign."""
    own, found = named_params.named(model.params), dict(limits)
    for name, value in first.items():
        is_covariance = name in knobs.COVARIANCES and name not in own
        if is_covariance and np.ndim(value) == 2:
            raise InputError(
                f"over names {name!r}, a matrix, which a step could make indefinite. Give the "
                "model variances, or build the matrix from params."
            )
        keeps_sign = is_covariance or (name == "dt" and name not in own) or goal is not None
        if keeps_sign and limits[name] is None and np.all(value >= 0) and np.any(value > 0):
            found[name] = (0, np.where(value > 0, np.inf, 0))
    return found

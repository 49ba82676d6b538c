"""How many paths to draw, so that a simulated bound is as precise as `rtol` asks."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from pcrlb_jax._parallel.layout import MOST_GROUPS
from pcrlb_jax._util import InputError, arrays

# A small sample may hold none of the rare paths that set a bound, and then seems precise.
USUAL_DRAW = 20_000
_MOST_PATHS = 10**8
_MARGIN, _MOST_GROWTH = 1.25, 16


def checked(rtol: Any) -> float | None:
    """Return the argument `rtol` as a share, or refuse it."""
    if rtol is None:
        return None
    share = arrays.floats("rtol", rtol)
    if arrays.is_traced(share) or share.ndim or not 0 < share < 1:
        raise InputError(f"rtol is {rtol!r}. Give a share between 0 and 1, such as 0.01.")
    return float(share)


def first_draw(sequences: Any, rtol: float | None) -> int:
    """Return the number of paths with which to begin."""
    if sequences is None and rtol is None:
        raise InputError("sequences is missing. Give the number of paths, or an rtol to reach.")
    count = USUAL_DRAW if sequences is None else arrays.count("sequences", sequences)
    return count if rtol is None else rounded_up(count, MOST_GROUPS)


def excess(rmse: Any, stderr: Any, rtol: float) -> Float[np.ndarray, " T+1"]:
    """Return each row's worst error over what is allowed. An exact or failed row has none."""
    rmse, stderr = np.asarray(rmse, float), np.asarray(stderr, float)
    shares = np.divide(stderr, rmse, out=np.zeros_like(rmse), where=rmse > 0)
    return np.nan_to_num(shares).max(axis=1) / rtol


def next_draw(paths: int, excess: float, unit: int) -> int | None:
    """Return the paths to have after another round; or None if these do, or no number would."""
    if excess <= 1 or paths * excess**2 > _MOST_PATHS:
        return None
    return rounded_up(math.ceil(paths * min(_MARGIN * excess**2, _MOST_GROWTH)), unit)


def rounded_up(count: int, unit: int) -> int:
    """Return the least multiple of `unit` that holds `count`."""
    return count + -count % unit

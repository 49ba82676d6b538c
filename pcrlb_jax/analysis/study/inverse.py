"""The value of one variable at which the criterion meets a target."""

import functools

import numpy as np
from jaxtyping import PRNGKeyArray

from pcrlb_jax._util import InputError
from pcrlb_jax.analysis.study.descent import Search
from pcrlb_jax.analysis.study.objective import Objective

_REACHES = (0.25, 0.5, 1, 2, 4, 8, 16)  # from the start, in the space's units
_PRECISION = 1e-7


def solve(objective: Objective, target: float, key: PRNGKeyArray) -> Search:
    """Find the crossing nearest to the start. One set of draws serves, to keep it sharp."""
    from scipy.optimize import brentq  # slow to import

    space, tried = objective.space, {}
    [(name, _), *others] = space.shapes
    if others or space.start.size > 1:
        raise InputError("target needs exactly one number to vary. Name only that one in over.")

    @functools.cache
    def miss(u: float) -> float:
        tried[u] = objective.size(np.array([u], space.start.dtype), key)
        return tried[u] - target

    start = float(space.start[0])
    inner = {-1: start, 1: start}
    for reach, side in ((reach, side) for reach in _REACHES for side in (-1, 1)):
        outer = float(np.clip(start + side * reach, *((0, 1) if space.boxed[0] else (None, None))))
        if miss(inner[side]) * miss(outer) <= 0:
            root = brentq(miss, inner[side], outer, xtol=_PRECISION)
            return Search(
                [np.array([root], space.start.dtype)], np.array([list(tried.values())]), []
            )
        inner[side] = outer if np.isfinite(miss(outer)) else inner[side]
    nearest = min((u for u in tried if np.isfinite(tried[u])), key=lambda u: abs(miss(u)))
    value = space.values(np.array([nearest]))[name].item()  # pyright: ignore[reportArgumentType]
    cause = (
        "Something else limits the accuracy"
        if miss(nearest) > 0
        else "All that were tried do better"
    )
    raise InputError(
        f"No value of {name} gives the target of {target:g}. The nearest is {tried[nearest]:.4g}, "
        f"at {value:.3g}. {cause}: change the target, the limits or the variable."
    )

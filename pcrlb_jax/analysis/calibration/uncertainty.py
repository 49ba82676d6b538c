"""Add the uncertainty of fitted parameters to a bound's error bars, by the delta method."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pcrlb_jax.analysis.calibration.curvature import Summit, share_within
from pcrlb_jax.analysis.study.space import Entries, Space
from pcrlb_jax.bounds.result import Bound

Rows = Float[np.ndarray, "T+1 n"]

_SHORT = 0.05  # of a standard error, for a slope
_PROBE = 0.1  # along a flat direction, in the units of the space
_MOVES = 0.02  # the share by which the bound must change, for each such unit


def with_parameter_errors(
    bound: Bound, bound_at: Callable[[Entries], Bound], top: Summit, space: Space, noisy: bool
) -> Bound:
    """Return the bound with wider error bars. `bound_at` may approximate it at other points.

    If that is `noisy`, its slopes are taken across whole standard errors.
    """
    rmse, stderr = (np.asarray(rows, float) for rows in (bound.rmse, bound.stderr))

    def change(first: Entries, second: Entries) -> tuple[Rows, Rows]:
        """Return the bound's change between two points, and the error of that."""
        (a, a_error), (b, b_error) = (_logarithms(bound_at(x)) for x in (first, second))
        return b - a, np.hypot(a_error, b_error)

    def across(axis: Entries, share: float = 1) -> tuple[Rows, Rows]:
        reach = share * share_within(top.point, share * axis, space)
        found, error = change(top.point - reach * axis, top.point + reach * axis)
        return found / (2 * reach or 1), error / (2 * reach or 1)

    shares = [across(axis, 1 if noisy else _SHORT)[0] for axis in top.root.T]
    held = np.flatnonzero(top.at_limit).tolist()
    shares += [change(top.point, _inside(top, space, index))[0] for index in held]
    parts = np.reshape(shares, (-1, *rmse.shape)) * np.where(np.isinf(rmse), 0, rmse)
    covariance = np.einsum("kti,ktj->tij", parts, parts)
    covariance += np.asarray(bound._error_correlation) * stderr[:, None] * stderr[..., None]
    stderr = np.sqrt(np.einsum("tii->ti", covariance))
    scale = np.where(stderr > 0, stderr, 1)
    correlation = covariance / scale[:, None] / scale[..., None]
    for axis in top.flat.T:  # the records leave such a bound open
        found, error = across(_PROBE * axis / np.abs(axis).max())
        stderr = np.where(np.abs(found) > _MOVES * _PROBE + 4 * error, np.inf, stderr)
    own = bound.stderr_covers
    covers = "the fitted parameters' uncertainty" + f", and {own}" * (not own.startswith("nothing"))
    return dataclasses.replace(
        bound,
        stderr=stderr.astype(bound.rmse.dtype),
        stderr_covers=covers.replace("particle noise only", "particle noise"),
        _error_correlation=correlation.astype(bound.rmse.dtype),
    )


def _logarithms(bound: Bound) -> tuple[Rows, Rows]:
    """Return the log of `rmse` and its error; both zero where that is exact or infinite."""
    rmse, stderr = (np.asarray(rows, float) for rows in (bound.rmse, bound.stderr))
    rmse = np.where((rmse == 0) | np.isinf(rmse), 1, rmse)
    return np.log(rmse), np.nan_to_num(stderr) / rmse


def _inside(top: Summit, space: Space, index: int) -> Entries:
    """Return the point at which one variable has left its limit by one standard error."""
    point, deviation = top.point.copy(), top.deviations[index]
    if space.one_sided[index]:
        point[index] += np.log1p(deviation)
    else:
        point[index] += np.copysign(min(deviation, 0.5), 0.5 - point[index])
    return point

"""A filter's errors, step by step: in each component, and then in each group."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pcrlb_jax._util import Groups, components, rounding
from pcrlb_jax.analysis.comparison.entrants import Estimates
from pcrlb_jax.analysis.comparison.trial import Trial

Table = Float[np.ndarray, "M T+1 columns"]

_MOST_EXCESS = 10  # a filter that errs more than this from the start has never held the track
_LOST = 5  # times the error that the best filter expects


class Columns(NamedTuple):
    """The n components, followed by the G groups."""

    members: Bool[np.ndarray, "n+G n"]
    known: Bool[np.ndarray, "M T+1 n+G"]

    @classmethod
    def of(cls, trial: Trial, groups: Groups) -> "Columns":
        members = components.members(trial.model.names, groups)
        return cls(members, ~(np.isnan(trial.states) @ members.T))

    @property
    def groups(self) -> slice:
        return slice(self.members.shape[1], None)

    @property
    def judged(self) -> Bool[np.ndarray, "M T+1 n"]:
        return self.known[..., self.groups] @ self.members[self.groups]

    def summed(self, squares: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "*rows n+G"]:
        """What is not finite counts as infinite."""
        squares = np.where(np.isnan(squares), np.inf, squares)
        return np.stack([squares[..., row].sum(axis=-1) for row in self.members], axis=-1)

    def table(self, squares: Float[np.ndarray, "M T+1 n"]) -> Table:
        """Return the squared errors of each component and group, and zero without a truth."""
        return np.where(self.known, self.summed(squares), 0)

    def mean(self, table: Table) -> Float[np.ndarray, "T+1 n+G"]:
        """Return the mean over the records whose truth is known."""
        return table.sum(axis=0) / self.known.sum(axis=0)

    def overall(self, table: Table) -> Float[np.ndarray, " G"]:
        """The root of the mean over records and steps."""
        table, known = table[:, 1:, self.groups], self.known[:, 1:, self.groups]
        return np.sqrt(np.where(known, table, 0).sum(axis=(0, 1)) / known.sum(axis=(0, 1)))


def curves(columns: Columns, table: Table) -> Float[np.ndarray, "3 T+1 n+G"]:
    """Return the RMS error, and the ends of its 95% interval.

    The mean square is taken for a χ² with the same variance (Satterthwaite, 1946), which is exact
    for a Gaussian error. Tails are never taken to be lighter than that.
    """
    from scipy.special import chdtri  # slow to import

    count, mean = columns.known.sum(axis=0), columns.mean(table)
    spread = columns.mean(np.where(columns.known, table / mean - 1, 0) ** 2)
    freedom = count * np.fmin(columns.members.sum(axis=1), 2 / spread * (count - 1) / count)
    freedom = np.where(count > 1, freedom, 1)
    return np.sqrt([mean, *(mean * freedom / chdtri(freedom, tail) for tail in (0.025, 0.975))])


def early_excess(
    columns: Columns, table: Table, expected: Float[np.ndarray, "T+1 n+G"]
) -> Float[np.ndarray, " n+G"]:
    """Return by what factor the squared errors are typically too large, in the first half."""
    known = columns.known[:, 1:] & (expected[1:] > 0)
    early = known & (2 * known.cumsum(axis=1) <= known.sum(axis=1, keepdims=True) + 1)
    pairs = zip((table[:, 1:] / expected[1:]).T, early.T, strict=True)
    medians = np.array([np.median(ratios[used]) if used.any() else 0 for ratios, used in pairs])
    usual = (1 - 2 / (9 * columns.members.sum(axis=1))) ** 3  # the median of a χ², over its mean
    return np.clip(medians / usual, 1, _MOST_EXCESS**2)


def lost_share(columns: Columns, table: Table, expected: Float[np.ndarray, "T+1 n+G"]) -> float:
    """Return the share of records whose error is infinite, or mostly far too large at the end."""
    known, table = columns.known[:, 1:, columns.groups], table[:, 1:, columns.groups]
    expected = expected[1:, columns.groups]
    late = known & (known.cumsum(axis=1) > 0.75 * known.sum(axis=1, keepdims=True))
    far = late & (table > _LOST**2 * expected) & (expected > 0)
    lost = (2 * far.sum(axis=1) > late.sum(axis=1)) | np.isinf(table).any(axis=1)
    return float(lost.any(axis=1).mean())


def nees(
    columns: Columns, errors: Float[np.ndarray, "M T+1 n"], found: Estimates, dtype: np.dtype
) -> Float[np.ndarray, "2 M T+1"]:
    """Return eᵀ P⁻¹ e over the judged components, and its degrees of freedom.

    A direction that the filter claims to know exactly has no freedom, and any error in it is vast.
    """
    assert found.covariance is not None
    judged, n = columns.judged, errors.shape[-1]
    covariance = np.where(judged[..., None] & judged[..., None, :], found.covariance, 0)
    errors = np.where(judged, errors, 0)
    usable = np.isfinite(covariance).all(axis=(-2, -1)) & np.isfinite(errors).all(axis=-1)
    covariance, errors = covariance[usable], errors[usable]
    floor = n * rounding(dtype)
    grid = floor * np.abs(np.nan_to_num(found.mean[usable]))  # an error below it is only rounding
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    exact = scale <= grid
    scale = np.where(exact, np.inf, scale)
    sizes, directions = np.linalg.eigh(covariance / scale[:, None] / scale[..., None])
    along = np.einsum("kij,ki->kj", directions, errors / scale)
    squares = np.sum(along**2 / np.maximum(sizes, floor), axis=1)
    result = np.stack([np.full(usable.shape, np.inf), judged.sum(axis=-1)])
    wrong = np.any(exact & (np.abs(errors) > 1e3 * grid), axis=1)
    result[:, usable] = np.where(wrong, np.inf, squares), np.maximum((sizes > floor).sum(1), wrong)
    return result

"""One number for a whole run, with its Monte Carlo error.

Each step's mean square is divided by the bound's before the steps are averaged. Otherwise a broad
prior's first steps would decide everything. Errors come from a bootstrap over records, which
keeps two filters paired; or, where records are few, over stretches of time. Where even those
are few, as in one short log, the errors' autocorrelation gives the degrees of freedom of a χ².
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcrlb_jax.analysis.comparison.errors import Columns, Table

Totals = Float[np.ndarray, "units G"]

_FEW, _ENOUGH, _MOST = 5, 20, 400  # units
_SHORTEST = 50  # steps in a stretch
_FORGOTTEN = 0.2  # the errors' correlation across a quarter of a stretch
_UNSEEN = 4  # degrees of freedom: a long memory may look shorter in one record, by this much
_RESAMPLES = 10_000


class Ratio(NamedTuple):
    """Of two RMS errors."""

    value: float
    changes: Float[np.ndarray, " resamples"]  # of its logarithm
    units: int
    freedom: float | None = None  # of its square as a χ², in place of the bootstrap

    def ends(self, level: float = 0.95) -> tuple[float, float]:
        """The bootstrap's percentiles, widened by Student's t where the units are few."""
        from scipy.special import chdtri, ndtri, stdtrit  # slow to import

        if self.freedom is not None:
            quantiles = chdtri(self.freedom, [(1 - level) / 2, (1 + level) / 2])
            low, high = self.value * np.sqrt(self.freedom / quantiles)
            return float(low), float(high)
        if self.units < 2:
            return 0.0, np.inf
        tail, freedom = (1 - level) / 2, self.units - 1
        widening = stdtrit(freedom, tail) / ndtri(tail) * np.sqrt(self.units / freedom)
        low, high = self.value * np.exp(widening * np.quantile(self.changes, [tail, 1 - tail]))
        return float(low), float(high)


class Yardstick:
    """Sums of squared errors in each group, in units of the bound's."""

    def __init__(
        self,
        columns: Columns,
        bound: Float[np.ndarray, "T+1 n+G"],
        errors: Float[np.ndarray, "M T+1 n"] | None,
    ) -> None:
        """`errors` show how long one lasts, which only the ratios need."""
        self._groups, self._known = columns.groups, columns.known[:, 1:, columns.groups]
        variances = bound[1:, columns.groups]
        positive = (variances > 0) & self._known.any(axis=0)
        self._weights = np.where(positive.any(axis=0), np.where(positive, 1 / variances, 0), 1)
        self._freedom, given = None, errors is not None
        errors = np.zeros(columns.judged.shape) if errors is None else errors
        scaled = np.where(columns.judged, errors / np.sqrt(bound[:, : errors.shape[-1]]), np.nan)
        self._units = _units(scaled[:, 1:], self._known.sum(axis=-1) > 0)
        if given and self._units.max() + 1 < _FEW:
            each = _freedom(scaled[:, 1:])
            self._freedom = np.where(columns.members[columns.groups], each, np.inf).min(axis=1)
        self.bound = self.totals(np.broadcast_to(bound, columns.known.shape))

    def totals(self, table: Table) -> Totals:
        """Return the sum of the scaled squared errors in each independent part of the run."""
        counts = self._known & (self._weights > 0)
        return self.by_unit(np.where(counts, table[:, 1:, self._groups] * self._weights, 0))

    def by_unit(self, values: Float[np.ndarray, "M T k"]) -> Float[np.ndarray, "units k"]:
        """Return the sum of any values in each independent part of the run."""
        each = values.reshape(-1, values.shape[-1]).T
        return np.stack([np.bincount(self._units.ravel(), column) for column in each], axis=1)

    def ratios(self, above: Totals, below: Totals) -> list[Ratio]:
        """Return the ratio of two RMS errors in each group."""
        return [self._ratio(*pair) for pair in zip(above.T, below.T, strict=True)]

    def to_expected(self, above: Totals, below: Totals) -> list[Ratio]:
        """Act as `ratios`, where `below` is what the errors should be, and so has no noise."""
        found = self.ratios(above, below)
        if self._freedom is None:
            return found
        each = self._freedom if len(found) == len(self._freedom) else [self._freedom.min()]
        pairs = zip(found, each, strict=True)
        return [x._replace(freedom=freedom) if 0 < x.value < np.inf else x for x, freedom in pairs]

    def _ratio(
        self, above: Float[np.ndarray, " units"], below: Float[np.ndarray, " units"]
    ) -> Ratio:
        count, top, bottom = len(above), above.sum(), below.sum()
        value = 1.0 if top == bottom else float(np.sqrt(top / bottom))
        if not 0 < value < np.inf or not 0 < top < np.inf:
            return Ratio(value, np.zeros(1), count)
        squares = (_resamples(count) @ above) / (_resamples(count) @ below)
        return Ratio(value, np.nan_to_num(np.log(squares / value**2) / 2), count)


@functools.lru_cache(maxsize=2)
def _resamples(units: int) -> Float[np.ndarray, "resamples units"]:
    """How often each unit is drawn. The seed is fixed, so that a comparison repeats exactly."""
    return (
        np.random.default_rng(0).multinomial(units, [1 / units] * units, _RESAMPLES).astype(float)
    )


def _units(
    errors: Float[np.ndarray, "M T n"], known: Bool[np.ndarray, "M T"]
) -> Int[np.ndarray, "M T"]:
    """Which independent part of the run each step belongs to."""
    records, length = known.shape
    stretch = max(_SHORTEST, -(-length // -(-_ENOUGH // records)))
    while stretch < length and _correlation(errors, stretch // 4) > _FORGOTTEN:
        stretch *= 2
    pieces = max(length // stretch, 1)
    units = (np.arange(records)[:, None] * pieces + np.arange(length) * pieces // length) % _MOST
    used = np.unique(units[known])  # a part without any truth would count as evidence
    return np.minimum(np.searchsorted(used, units), len(used) - 1)


def _freedom(errors: Float[np.ndarray, "M T n"]) -> Float[np.ndarray, " n"]:
    """Return how many independent Gaussian errors would give as uncertain a mean square.

    That is Satterthwaite's rule. No mean is taken out, so an error that lasts counts only once.
    """
    count, errors = np.isfinite(errors).sum(axis=(0, 1)), np.nan_to_num(errors, posinf=0, neginf=0)
    power = np.abs(np.fft.rfft(errors, 2 * errors.shape[1], axis=1)) ** 2
    sums = np.fft.irfft(power.sum(axis=0), axis=0)  # of products at each lag, of either sign
    memory = np.sum(sums**2, axis=0) / sums[0] ** 2
    tails = np.maximum((count * np.sum(errors**4, axis=(0, 1)) / sums[0] ** 2 - 1) / 2, 1)
    return np.fmax(count / (memory * tails) - _UNSEEN, 1)


def _correlation(errors: Float[np.ndarray, "M T n"], lag: int) -> float:
    finite = np.isfinite(errors)
    errors = np.where(finite, errors, 0)
    centred = np.where(
        finite, errors - errors.sum(1, keepdims=True) / finite.sum(1, keepdims=True), 0
    )
    products = np.sum(centred[:, lag:] * centred[:, :-lag], axis=(0, 1))
    return np.nan_to_num(products / np.sum(centred**2, axis=(0, 1))).max()

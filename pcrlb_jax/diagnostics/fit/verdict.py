"""Test the scores of each component, over the whole record and over stretches of it.

A filter with too few particles misses the records too. But then two such filters miss each other
as well, by about as much. So the model is blamed only for what their disagreement cannot explain.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._util import namespace
from pcrlb_jax.diagnostics.fit.ranks import Scores
from pcrlb_jax.recursion.jackknife import Sizes

CHECKS = ("offset", "spread", "correlation", "distance", "degrees")

_FALSE_ALARMS = (0.02, 0.01)  # over the whole record, and over all the stretches
FEWEST = 4  # scores, from which to say anything
_MATTERS = (0.1, 0.2, 0.1)  # the least offset, change of variance and correlation worth a warning
# The excess variance that a unit of disagreement accounts for. It is 1 in theory. One record's
# filters give a precise figure, and a few reruns only a rough one.
_EXPLAINS_IN_ONE, _EXPLAINS_IN_MANY = 1.25, 2.0
_LEAST_EXPLAINED = 4.0  # over the number of particles
_SATURATED = 8.0  # the mean square of a score beyond all the draws
_CENTRE_NOISE = 0.025  # the disagreement that comes from the draws alone, and averages out
_WIDTH_NOISE = math.log(2)  # by which the draws alone may make two widths differ
_SPOILS = 1.0  # the excess variance, over all steps, from which a starved filter can judge nothing
_RATE_FALSE_ALARM = 1e-4
_RATE_MATTERS = 0.02  # a difference in the share of detections, above the particles' own error
_FAR = math.log(100.0)  # a miss of ten widths


class Verdict(NamedTuple):
    """What the tests of the scores have found. Its fields' names are keys in saved files."""

    totals: Float[Array, "T+1 m 4"]  # count, score, square and lagged, summed over records
    disagreement: Float[Array, "T+1 m"]  # between filters, in squared widths
    # For each check, the stretch that fails it worst, or zeros: its first and last step, and value.
    steps: Int[Array, "m checks 2"]
    values: Float[Array, "m checks"]
    starved: Int[Array, ""]  # the step by which too few particles spoil the predictions, or zero
    spoiled: Bool[Array, ""]  # they spoil so many that nothing can be said of the model


def _stretches(length: int) -> Int[np.ndarray, "W 2"]:
    """The whole first; then halves, quarters and eighths; then ever shorter beginnings."""
    found = [(i * length // n, (i + 1) * length // n) for n in (1, 2, 4, 8) for i in range(n)]
    found += [(0, length >> halvings) for halvings in range(4, length.bit_length())]
    return np.array([pair for pair in dict.fromkeys(found) if pair[0] < pair[1]], np.int32)


def judge_fit(
    members: Float[Array, "members T fields m"], lost: Float[Array, " T"], sizes: Sizes
) -> tuple[Verdict, dict[str, Bool[Array, " T+1"]]]:
    """Judge the summed `Scores` of each group and each rerun, given the share of lost tracks.

    The second result is for `status`.
    """
    xp, length = namespace(members, lost), members.shape[1]
    stretches, rows = _stretches(length), xp.arange(length)
    inside = ((rows >= stretches[:, :1]) & (rows < stretches[:, 1:])).astype(members.dtype)
    groups, weight = members[: sizes.groups], sizes.records / sizes.runs
    each_step = Scores(*xp.moveaxis(weight * groups.sum(axis=0), 1, 0))
    sums = weight * (inside @ groups.reshape(sizes.groups, length, -1))
    by_group = Scores(*xp.moveaxis(sums.reshape(*sums.shape[:2], *groups.shape[2:]), 2, 0))
    total = Scores(*(field.sum(axis=0) for field in by_group))
    count = xp.maximum(total.judged, 1)

    disagreement = _disagreement(Scores(*xp.moveaxis(members, 2, 0)), sizes)
    gaps = disagreement * (_EXPLAINS_IN_ONE if sizes.records == 1 else _EXPLAINS_IN_MANY)
    share = xp.clip(gaps - _CENTRE_NOISE, 0, _SATURATED) + _LEAST_EXPLAINED / sizes.particles
    share += _SATURATED * _unseen_losses(lost, sizes)[:, None]
    explained = xp.stack([inside @ (each_step.judged * x) / count for x in (share**0.5, share)])
    values, deviations, errors, allowed = _statistics(by_group, explained, sizes)
    margin = _levels(*count.shape).astype(errors.dtype)[:, None] * errors
    doubtful = (deviations > margin) & (total.judged >= FEWEST) & _matter(values, stretches)
    strength = xp.where(doubtful, (deviations - allowed) / margin, 0)

    # Scores stop growing beyond the draws. A miss that dwarfs even the disagreement is the model's.
    beyond = each_step.distance - each_step.judged * xp.log1p(gaps)
    beyond = inside @ xp.minimum(beyond, 2 * _FAR * each_step.judged) / count
    far = xp.where(doubtful[1] & (values[1] > 3), beyond / _FAR, 0)
    degrees = 2.0 * (doubtful[1] & (values[1] > 1) & (total.overturned > 0))
    steps, worst = _worst(
        xp.concatenate([strength, xp.stack([far, degrees])]),
        xp.concatenate([values, xp.stack([total.distance, total.overturned]) / count]),
        stretches,
    )

    starved = xp.any(doubtful & (allowed > deviations / 2), axis=(0, 2)) & ~steps.any()
    by_step = (xp.where(starved, stretches[:, 1], length).min() * starved.any()).astype(xp.int32)
    spoiled = starved.any() & ((values[1, 0].max() > _SPOILS) | (by_step <= length // 8))
    faults = {
        "misfit": xp.arange(length + 1) == xp.where(steps > 0, steps, length + 1).min(),
        "few_particles": (xp.arange(length + 1) == by_step) & spoiled,
    }
    kept = each_step.judged, each_step.score, each_step.square, each_step.lagged
    totals = xp.pad(xp.stack(kept, axis=-1), ((1, 0), (0, 0), (0, 0)))
    disagreement = xp.pad(disagreement, ((1, 0), (0, 0)))
    return Verdict(totals, disagreement, steps, worst, by_step, spoiled), faults


def _levels(stretches: int, m: int) -> Float[np.ndarray, " W"]:
    """The standard errors that chance allows in each stretch, by Bonferroni's rule."""
    chances = [_FALSE_ALARMS[0], *[_FALSE_ALARMS[1] / stretches] * (stretches - 1)]
    return np.array([-NormalDist().inv_cdf(chance / (2 * 3 * m)) for chance in chances])


def _matter(values: Float[Array, "3 W m"], stretches: np.ndarray) -> Bool[Array, "3 W m"]:
    """Whether they are large enough to mention.

    Records may start closer together than a cautious prior allows. So where the scores from the
    start on are no wider than they should be, a finding must last into the second half.
    """
    xp, least, length = namespace(values), np.reshape(_MATTERS, (3, 1, 1)), stretches[0, 1]
    later = values[:, [stretches.tolist().index([length // 2, length])]]
    cautious = (stretches[:, :1] == 0) & (values[1] <= 0) & ~(xp.sign(values) * later > least)
    return (xp.abs(values) > least) & ~cautious


def _worst(
    strength: Float[Array, "checks W m"], values: Float[Array, "checks W m"], stretches: np.ndarray
) -> tuple[Int[Array, "m checks 2"], Float[Array, "m checks"]]:
    """A check fails where its strength is above 1. The whole record is named if it does."""
    xp = namespace(strength)
    chosen = xp.where(strength[:, 0] > 1, 0, strength.argmax(axis=1))
    failed, ends = strength.max(axis=1) > 1, xp.asarray(stretches + np.array([1, 0]), xp.int32)
    value = xp.take_along_axis(values, chosen[:, None], 1)[:, 0]
    steps = xp.where(failed[..., None], ends[chosen], 0)
    return steps.swapaxes(0, 1), xp.where(failed, value, 0).T


def _unseen_losses(lost: Float[Array, " T"], sizes: Sizes) -> Float[Array, " T"]:
    """The share of records that may be off the track although none of the reruns is.

    For each that is flagged, about one more is drifting. The rule of three caps it.
    """
    xp = namespace(lost)
    if not 0 < sizes.reruns < sizes.groups:
        return xp.zeros_like(lost)
    return xp.minimum(2 * lost, 3 * sizes.groups / (sizes.reruns * sizes.records))


def _disagreement(members: Scores, sizes: Sizes) -> Float[Array, "T m"]:
    """The squared distance between two filters' predictions of the same records."""
    xp = namespace(members)
    if sizes.reruns:
        one, other = np.arange(sizes.reruns), sizes.groups + np.arange(sizes.reruns)
    elif sizes.records == 1:
        one, other = np.arange(sizes.groups), np.roll(np.arange(sizes.groups), 1)
    else:  # with two or three particles, nothing is the model's fault
        return xp.full_like(members.judged[0], xp.finfo(xp.float32).max ** 0.5)
    judged, miss, width = members.judged, members.miss, members.width

    def compared(a: Any, b: Any) -> Array:
        both = (judged[a] > 0) & (judged[a] == judged[b])
        unit = xp.where(both, width[a], 1)
        widening = xp.maximum(xp.abs(xp.log(width[b] / unit)) - _WIDTH_NOISE, 0)
        gaps = judged[a] * ((miss[a] - miss[b]) / unit) ** 2 + widening**2
        return xp.stack([xp.where(both, gaps, 0), both.astype(gaps.dtype)])

    # The host takes the pairs in turn, since a long record fills its memory.
    gaps, pairs = sum(map(compared, one, other)) if xp is np else compared(one, other).sum(axis=1)  # pyright: ignore
    return gaps / xp.maximum(pairs, 1)


def _statistics(
    groups: Scores, explained: Float[Array, "2 W m"], sizes: Sizes
) -> tuple[Float[Array, "3 W m"], ...]:
    """The offset, excess variance and correlation of the scores in each stretch.

    Then each as a size that is close to normal, its standard error, and the filter's share of it.
    `explained` is the offset and the variance that the filter may add.
    """
    xp = namespace(groups)
    sums = xp.stack([groups.score, groups.square, groups.lagged])
    count = xp.maximum(groups.judged.sum(axis=0), 1)
    means = sums.sum(axis=1) / count
    offset, square, lagged = means
    square = xp.where(square > 0, square, 1)
    root = xp.cbrt(square)  # Wilson and Hilferty's way to make a χ² normal
    errors = xp.stack([count, 4.5 * count, count]) ** -0.5
    if sizes.records > 1 and sizes.reruns < sizes.groups:
        # Some records were filtered only once, so a lost track among them must not decide.
        between = xp.linalg.norm(sums - groups.judged * means[:, None], axis=1) / count
        derivatives = xp.stack([xp.ones_like(root), root / (3 * square), 1 / square])
        errors = xp.maximum(errors, between * derivatives)
    values = xp.stack([offset, square - 1, lagged / square])
    deviations = xp.abs(xp.stack([offset, root - 1 + 2 / (9 * count), lagged / square]))
    wider = xp.where(square > 1, xp.cbrt(1 + explained[1]) - 1, 0)
    return values, deviations, errors, xp.stack([explained[0], wider, explained[1] / square])


def rate_differs(
    detections: Float[Array, " S"], chances: Float[Array, "rows S"], records: Float[Array, " rows"]
) -> Bool[Array, ""]:
    """Return whether sensors detect otherwise than the model says, by Bernstein's inequality.

    Each row has the predicted chances of so many records.
    """
    xp = namespace(detections, chances)
    gap = xp.abs(detections - records @ chances)
    variance = xp.maximum(records @ (chances * (1 - chances)), 0)
    rarity = math.log(2 * len(detections) / _RATE_FALSE_ALARM)
    by_chance = xp.sqrt(2 * variance * rarity) + 2 * rarity / 3
    return xp.any((gap > by_chance) & (gap > _RATE_MATTERS * records.sum()))

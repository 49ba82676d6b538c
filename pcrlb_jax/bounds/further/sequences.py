"""The mean of the bounds given each sequence of modes and detections.

If there are few sequences, all are weighed by their probabilities. Otherwise they are drawn, and
given score-function weights.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import Seed, branch_seed, sandwich, threefry, uniform_draws
from pcrlb_jax._util import rounding, row_of
from pcrlb_jax.bounds.further.history import Cases, View
from pcrlb_jax.recursion.horizon import Rows
from pcrlb_jax.recursion.statistics import SensorInformation
from pcrlb_jax.recursion.step import Terms
from pcrlb_jax.statespace.modes import next_modes
from pcrlb_jax.statespace.sensors import NEVER

USUAL = 4096  # sequences
BATCH = 32  # of them, in one call of the recursion; a power of two

# The inverse of a mean over R paths is too high, by about 1 / R. So in a nested batch, the last
# four members are the half clouds of the first two, and these weights extrapolate that bias away.
_WHOLE = BATCH - 4
PARENTS = (*range(_WHOLE), 0, 0, 1, 1)
_EXTRAPOLATING = (1 + _WHOLE / 2,) * 2 + (1,) * (_WHOLE - 2) + (-_WHOLE / 4,) * 4

# From B starts and their terms, to B bounds and the errors that rounding may add.
Recurse = Callable[[Array, Terms], tuple[Rows, Array]]


def enumerable(
    view: View, length: int, chain: Array | None, detections: SensorInformation | None
) -> int:
    """Return the number of sequences; or 0, if that is more than the view asks for."""
    outcomes = (1 if chain is None else chain.shape[1]) * 2 ** _sensors(view, detections)
    if length * math.log2(outcomes) > math.log2(view.sequences) + 1:
        return 0
    return outcomes**length * (outcomes**length <= view.sequences)


def _sensors(view: View, detections: SensorInformation | None) -> int:
    """Those whose detections make up a sequence."""
    return detections.chances.shape[-1] if detections and view.detections else 0


def averaged(
    recursion: Recurse, start: Float[Array, "V n n"], cases: Cases, view: View, groups: int
) -> tuple[Rows, Float[Array, " T+1"]]:
    """Return the mean for each of V jackknife replicates, and the error that rounding may add.

    The first replicate runs all the sequences. The others differ from it as they do on one batch,
    and each that leaves out a group of records leaves out a share of the sequences too.
    """
    source = (_FromChain if cases.nested is None else _Simulated)(cases, view)
    size, batches, listed = len(start), source.batches(groups), source.count > 0
    tasks = (
        np.r_[np.arange(size), np.zeros(batches, int)],
        np.r_[np.full(size, batches * listed), np.arange(batches)],
        np.r_[np.zeros(size, bool), np.full(batches, listed)],
    )
    totals, weights, errors = source.run(recursion, start, tasks)
    rough, total, weight = totals[:size] / weights[:size], totals[size:], weights[size:]
    mean = total.sum(axis=0) / weight.sum(axis=0)
    changes = rough - rough[0]
    if not listed:
        total, weight = (x.reshape(groups, -1, *x.shape[1:]).sum(axis=1) for x in (total, weight))
        without = (total.sum(axis=0) - total) / (weight.sum(axis=0) - weight)
        changes = changes.at[1 : groups + 1].add(without - mean)
    return (mean + changes).swapaxes(0, 1), errors[size:].max(axis=0)


def roughly(recursion: Recurse, start: Float[Array, "V n n"], cases: Cases, view: View) -> Rows:
    """Return each replicate's mean over one batch of sequences, the same for all."""
    size = len(start)
    tasks = np.arange(size), np.zeros(size, int), np.zeros(size, bool)
    totals, weights, _ = _FromChain(cases, view).run(recursion, start, tasks)
    return (totals / weights).swapaxes(0, 1)


class _FromChain:
    """Sequences that are drawn, or listed if they are few. One compiled program does both."""

    def __init__(self, cases: Cases, view: View) -> None:
        self.cases, self.view, self.length = cases, view, len(cases.terms.F)

    @property
    def count(self) -> int:
        return enumerable(self.view, self.length, self.cases.chain, self.cases.sensors)

    def batches(self, groups: int) -> int:
        return -(-self.count // BATCH) or groups * -(-self.view.sequences // (groups * BATCH))

    def modes(self, batch: Array, uniform: Array, exact: Array, listed: Array) -> tuple:
        """Return a batch's modes, the probability of each switch, and the draws for its sensors."""
        return *_modes(self.cases.chain, uniform[:, 0], exact, listed), uniform[:, 1:]

    def finished(self, batch: Array, rows: Rows, weights: Array) -> tuple[Rows, Array]:
        return rows, weights

    def run(self, recursion: Recurse, start: Array, tasks: tuple) -> tuple:
        """Return the sums of each task, which names a replicate, a batch and if it is listed."""

        def one(task: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            replicate, batch, exact = task
            terms, chances, drawn_by = self._terms(replicate, batch, exact)
            ratios = chances / jnp.where(exact | (drawn_by == 0), 1, drawn_by)
            weights = jnp.cumprod(jnp.pad(ratios, ((1, 0), (0, 0)), constant_values=1), axis=0)
            weights = weights[jnp.where(exact, self.length, self.view.last_steps(self.length))]
            weights *= ~exact | (_members(batch) < self.count)
            rows, errors = recursion(jnp.broadcast_to(start[replicate], terms.F.shape[1:]), terms)
            rows, weights = self.finished(batch, rows, weights[..., None, None])
            return (weights * rows).sum(axis=1), weights.sum(axis=1), errors.max(axis=1)

        return jax.lax.map(jax.checkpoint(one), tasks)

    def _terms(self, replicate: Array, batch: Array, exact: Array) -> tuple[Terms, Array, Array]:
        """Return the terms along each, and each step's probability: now, and as it was drawn."""
        cases, count = self.cases, self.cases.terms.F.shape[1]
        own, sensors = cases.of_replicates(replicate), _sensors(self.view, cases.sensors)
        uniform = _stratified(branch_seed(cases.seed, batch), (self.length, 1 + sensors))
        steps, radix = np.arange(self.length)[:, None], count * 2**sensors
        digits = jnp.zeros((self.length, BATCH), jnp.int32)
        if self.count:
            digits = _members(batch) // radix**steps % radix
        modes, chances, uniform = self.modes(batch, uniform, exact, digits % count)
        terms, drawn_by = row_of(own.terms, (steps, modes)), jax.lax.stop_gradient(chances)
        if not sensors:
            return terms, chances, drawn_by

        each, parts, pattern = row_of(own.sensors, (steps, modes))
        first = row_of(cases.of_replicates(jnp.array(0)).sensors, (steps, modes))
        usual = jax.lax.stop_gradient(first.chances)
        listed = (digits[..., None] // count >> np.arange(sensors)) % 2 == 1
        seen = jnp.where(exact, listed, uniform.mT < usual)
        gains = seen / jnp.where(each < NEVER, 1, each)
        I = pattern + jnp.sum(gains[..., None, None] * parts, axis=2)
        now, drawn = (jnp.where(seen, p, 1 - p).prod(axis=2) for p in (each, usual))
        return replace(terms, I=I), chances * now, drawn_by * drawn


class _Simulated(_FromChain):
    """The sequences of modes along each of which a cloud of paths was simulated."""

    @property
    def count(self) -> int:
        return 0

    def batches(self, groups: int) -> int:
        return self.cases.terms.F.shape[1] // BATCH

    def modes(self, batch: Array, uniform: Array, exact: Array, listed: Array) -> tuple:
        assert self.cases.nested is not None
        own = _members(batch)
        return own[None], self.cases.nested.chances[:, own], uniform[:, 1:, PARENTS]

    def finished(self, batch: Array, rows: Rows, weights: Array) -> tuple[Rows, Array]:
        assert self.cases.nested is not None
        if self.view.outputs and (jacobians := self.cases.nested.jacobians) is not None:
            rows = sandwich(jacobians[:, _members(batch)], rows)
        return rows, weights * jnp.array(_EXTRAPOLATING)[:, None, None]


def _members(batch: Int[Array, ""]) -> Int[Array, " B"]:
    return batch * BATCH + jnp.arange(BATCH)


def drawn_modes(chain: Array, seed: Seed, length: int) -> tuple[Array, Array]:
    """Return a nested batch of sequences, `(T, B)`, and the probability of each switch."""
    uniform = _stratified(seed, (length, 1))[:, 0, PARENTS]
    return _modes(chain, uniform, jnp.array(False), jnp.zeros(uniform.shape, jnp.int32))


def _modes(
    chain: Array | None, uniform: Float[Array, "T B"], exact: Array, listed: Int[Array, "T B"]
) -> tuple[Int[Array, "T B"], Float[Array, "T B"]]:
    """Return the drawn or `listed` modes, and the probability of each switch."""
    if chain is None:
        return listed, jnp.ones(listed.shape)

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        after = jnp.where(exact, row[1].astype(jnp.int32), next_modes(chain, before, row[0]))
        return after, (after, chain[before, after] / chain[before].sum(axis=1))

    return jax.lax.scan(step, jnp.full(BATCH, chain.shape[1], jnp.int32), (uniform, listed))[1]


def _stratified(seed: Seed, shape: tuple[int, int]) -> Float[Array, "T draws B"]:
    """Uniform draws. Each B of them have one in each of B equal strata, in a random order."""
    ids = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
    strata = jnp.arange(BATCH, dtype=jnp.uint32)
    for turn in range(3):  # each is a bijection
        stride, shift = threefry(seed, turn, ids)
        strata = (strata * (stride | 1) + shift) % BATCH
        strata ^= strata >> 3
    within = uniform_draws(seed, ids * BATCH + strata).astype(float)
    return jnp.minimum((strata + within) / BATCH, 1 - rounding(within.dtype))

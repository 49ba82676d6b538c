"""Which records are computed together.

Record i belongs to group i mod G. Each group is summed on its own, so the groups give the error
bars, and the result does not depend on which thread, device or process ran what.
"""

import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from pcrlb_jax._backend import backend, limits
from pcrlb_jax._util import arrays

MOST_GROUPS = 40

_CPU_PARTICLES = 5000  # in a chunk, which then stays in the cache
_CPU_NUMBERS = 2**22  # likewise
_SHARED_PARTICLES = 2**15  # side by side; XLA's threads would lose time on fewer
_CPU_TRAIL = 2**25  # numbers that a gradient keeps of those
_ACCELERATOR_PARTICLES = 2**22  # many for each of a large GPU's 2**18 threads
_ACCELERATOR_ROUND = 400_000  # paths: more than one for each of those threads
_ROUND_NUMBERS = 2**29
_TALLY = 64  # numbers for the diagnostics of one step
_BUDGET = 0.25  # of the memory
_UNKNOWN_MEMORY = 2**33


class Block(NamedTuple):
    """Records of one group that are computed together."""

    ids: Int[Array, " B"]
    real: Bool[Array, " B"]  # the rest repeat a record, to keep the shape
    rerun: Bool[Array, ""]
    data: Any
    carry: Any = None  # what the records' earlier segments have handed on


class Load(NamedTuple):
    """What one record takes, in numbers."""

    particles: int
    workspace: int  # at any one step
    results: int  # over all steps
    trail: int  # what a gradient keeps of its run

    @staticmethod
    def of(particles: int, steps: int, n: int, m: int, scan: int, own_terms: bool) -> "Load":
        """One step's measurements are `scan` numbers. Paths that share steps share their terms."""
        side = n + m
        return Load(
            particles,
            workspace(particles, n, m) + 2 * particles * (scan - m),
            results=steps * (side**2 + _TALLY if own_terms else side),
            trail=steps * side * (particles + side**2 * own_terms),
        )

    @property
    def held(self) -> int:
        """At once, in a run that is not differentiated."""
        return self.workspace + 3 * self.results


class Share(NamedTuple):
    """The records that this process reduces."""

    rank: int = 0
    processes: int = 1
    places: Any = None  # among all, in order, of those that it holds; None if it could run any

    def members(self, group: int, groups: int, records: int) -> Sequence[int]:
        """With more `records`, a group only grows at its end."""
        if self.places is None:
            return range(group + groups * self.rank, records, groups * self.processes)
        return self.places[self.places % groups == group]

    def rows(self, ids: Any) -> Any:
        """Where these records are in this process's data."""
        return ids if self.places is None else np.searchsorted(self.places, ids)

    @property
    def first(self) -> int:
        return 0 if self.places is None else int(self.places[0])


class Shape(NamedTuple):
    """Of one call to the compiled code."""

    devices: int
    side_by_side: int  # groups on each device
    block: int  # records of each group
    threads: int  # that make such calls

    @property
    def width(self) -> int:
        return self.devices * self.side_by_side


def group_count(records: int) -> int:
    """Return the number of groups that divides so many records most evenly."""
    choices = range(MOST_GROUPS, MOST_GROUPS // 2 - 1, -1)
    return records if records <= MOST_GROUPS else min(choices, key=lambda g: -records % g)


def workspace(particles: int, n: int, m: int) -> int:
    """Return the numbers that one step holds, as fitted to a CPU's peaks for n of 1, 4 and 20."""
    return max(particles, 1) * (7 + 3 * n * n + n * m)


def shape_of(
    groups: int, members: int, load: Load, devices: int, chunk: int | None, shares: bool = False
) -> Shape:
    """Choose a call's shape: one group at a time in each CPU thread, or many on an accelerator.

    A call that `shares` the cores through XLA's threads, in place of ours, runs its groups side by
    side on a CPU too. Only then are its arrays long enough for those threads.
    """
    memory = limits.memory(on_device=True)
    budget = _BUDGET * (memory if np.isfinite(memory) else _UNKNOWN_MEMORY)
    room = int(budget) // arrays.float_type().itemsize
    devices, each = min(devices, groups), load.held
    if backend().side_by_side:
        chunk = chunk or min(_ACCELERATOR_PARTICLES // load.particles, room // (each + load.trail))
        side_by_side = _evenly(-(-groups // devices), chunk)
        return Shape(devices, side_by_side, _evenly(members, chunk // side_by_side), 1)
    if shares and devices == 1 < cores():
        most = min(_CPU_NUMBERS // each, min(_CPU_TRAIL, room) // (each + load.trail))
        side_by_side = _evenly(groups, chunk or most)
        if side_by_side > 1 and side_by_side * load.particles >= _SHARED_PARTICLES:
            return Shape(1, side_by_side, 1, 1)
    chunk = chunk or min(_CPU_PARTICLES // load.particles, min(_CPU_NUMBERS, room) // each)
    block = _evenly(members, chunk)
    return Shape(devices, 1, block, max(min(cores(), room // (block * each)) // devices, 1))


def least_round(load: Load) -> int:
    """Return the fewest paths worth a call. An accelerator would take as long over fewer.

    It ignores the memory and the chunk, so that neither changes how many paths are drawn.
    """
    paths = min(_ACCELERATOR_ROUND // load.particles, _ROUND_NUMBERS // load.held)
    return MOST_GROUPS * max(paths // MOST_GROUPS * backend().side_by_side, 1)


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal pieces of at most `most`, or else 1, that hold `count`."""
    return -(-count // -(-count // max(most, 1)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1

"""Cut a reduction over records into waves of groups, and each wave into turns of blocks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pcrlb_jax._backend import call, on_cpu, xla_has_threads
from pcrlb_jax._parallel.batching import ScanOverBlocks, VmapOverGroups
from pcrlb_jax._parallel.layout import Block, Load, Share, group_count, shape_of
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._parallel.segments import Segments
from pcrlb_jax._tracing import lapack
from pcrlb_jax._util import row_of

_KEPT_NUMBERS = 2**27  # by a gradient, over all records


class Resumable(NamedTuple):
    """How a task runs in segments. Its `empty` and its `shared` then describe the first."""

    segments: Segments
    shared: Callable[[tuple, int], tuple]  # from the task's own, that of another segment
    carry: Callable[..., Any]  # from a block and `shared`, arrays like those that `add` hands on


class Task(NamedTuple):
    """`add(total, block, *shared)` over each group's blocks, from `empty`.

    It returns the new total, and the block's `carry` for its next segment, if there are segments.
    """

    add: Callable[..., Any]
    empty: Any
    shared: tuple
    data: Any  # a row for each record that this process holds, or one for all
    records: int  # in all processes
    reruns: int  # the first groups are reduced again with `block.rerun` set; those totals come last
    load: Load
    traced: bool
    share: Share = Share()
    resumable: Resumable | None = None
    brief: bool = False  # it takes less time to run than to compile
    # It is traced, `load` covers all that a step holds, and `vmap` over records wastes nothing.
    light: bool = False


class Reducer:
    """It runs all waves as one program, which a user's transformation can trace."""

    def __init__(self, task: Task, resources: Resources) -> None:
        self._task = task
        self._groups, devices = group_count(task.records), resources.devices
        self._count = count = self._groups + task.reruns
        shares = task.light and xla_has_threads()
        if on_cpu() and lapack.may_be_called_in(task.shared):
            devices, shares = devices[:1], False
        longest = max(1, *map(len, self._members(task.records)))
        load = task.load if task.traced else task.load._replace(trail=0)
        self._shape = shape = shape_of(count, longest, load, len(devices), resources.chunk, shares)
        self._program = VmapOverGroups(task.add, devices[: shape.devices])
        self._waves = [np.arange(i, i + shape.width) for i in range(0, count, shape.width)]

    @property
    def goal(self) -> int:
        """The number of records that an earlier `run` was given, if a checkpoint tells."""
        return 0

    def run(self, records: int) -> Any:
        """Return the groups' totals, stacked. With segments, a second axis goes over those."""
        members = self._members(records)
        members += [()] * (len(self._waves) * self._shape.width - self._count)
        return row_of(self._totals_of(members, records), np.s_[: self._count])

    def release(self) -> None:
        """Let go of the totals, when no further `run` will add to them."""

    def _members(self, records: int) -> list[Sequence[int]]:
        groups = [*range(self._groups), *range(self._task.reruns)]
        return [self._task.share.members(group, self._groups, records) for group in groups]

    def _blocks(self, wave: np.ndarray, waiting: list[Sequence[int]], turn: int) -> Block:
        """A block for each group of the wave, as yet without data."""
        size = self._shape.block
        ids = np.full((len(wave), size), self._task.share.first, np.int32)
        real = np.zeros(ids.shape, bool)
        for row, members in enumerate(waiting):
            taken = members[turn * size : (turn + 1) * size]
            if len(taken):
                ids[row], real[row, : len(taken)] = taken[-1], True
                ids[row, : len(taken)] = _as_array(taken)
        return Block._make([ids, real, (wave >= self._groups) & real[:, 0], None, None])

    def _turns(self, waiting: list[Sequence[int]]) -> range:
        return range(-(-max(map(len, waiting)) // self._shape.block))

    def _totals_of(self, members: list[Sequence[int]], records: int) -> Any:
        task, width, turns = self._task, self._shape.width, self._turns(members)
        waves = [
            _stacked([self._blocks(wave, [members[i] for i in wave], turn) for turn in turns])
            for wave in self._waves
        ]
        blocks, empty = _stacked(waves), _stacked([task.empty] * width)
        several = len(waves) * len(turns) > 1  # forgetting the only chunk would save nothing
        forgets = several and blocks.ids.size * task.load.trail > _KEPT_NUMBERS
        program = ScanOverBlocks(self._program, forgets)
        return call(program, True, empty, blocks, task.data, *task.shared)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)


def _as_array(ids: Sequence[int]) -> Any:
    return np.arange(ids.start, ids.stop, ids.step) if isinstance(ids, range) else ids

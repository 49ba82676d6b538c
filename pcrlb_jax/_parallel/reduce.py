"""Stream the records through compiled code, a chunk at a time, into a total for each group."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from pcrlb_jax._backend import call, compiled, on_cpu
from pcrlb_jax._parallel.batching import (
    ScanOverBlocks,
    VmapOverGroups,
    by_rows,
    whole_on,
    with_data,
)
from pcrlb_jax._parallel.checkpoint import Checkpoint
from pcrlb_jax._parallel.layout import Block, Load, Share, group_count, shape_of
from pcrlb_jax._parallel.progress import progress
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._tracing import lapack
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._tracing.frozen import fingerprints_in
from pcrlb_jax._util import is_out_of_memory

_KEPT_NUMBERS = 2**27  # by a gradient, over all records
_ALIGNMENT = 64  # bytes, at which XLA reads a NumPy array in place


class Task(NamedTuple):
    """`add(total, block, *shared)` over each group's blocks, from `empty`."""

    add: Callable[..., Any]
    empty: Any
    shared: tuple
    data: Any  # a row for each record that this process holds, or one for all
    records: int  # in all processes
    reruns: int  # the first groups are reduced again with `block.rerun` set; those totals come last
    load: Load
    traced: bool
    share: Share = Share()


class ChunkedReduce:
    """It starts to compile when built. Groups run in waves, of as many as one call holds."""

    def __init__(
        self, task: Task, resources: Resources, checkpoint: Checkpoint | None = None
    ) -> None:
        self._task, self._checkpoint = task, checkpoint
        self._groups, devices = group_count(task.records), resources.devices
        self._count = count = self._groups + task.reruns
        if on_cpu() and lapack.may_be_called_in(task.shared):
            devices = devices[:1]
        longest = max(1, *map(len, self._members(task.records)))
        load = task.load if task.traced else task.load._replace(trail=0)
        self._shape = shape = shape_of(count, longest, load, len(devices), resources.chunk)
        self._program = VmapOverGroups(task.add, devices[: shape.devices])
        self._waves = [np.arange(i, i + shape.width) for i in range(0, count, shape.width)]
        self.result_shape = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), task.empty
        )
        if task.traced:
            return
        rows = len(self._waves) * shape.width
        self._totals = jax.tree.map(lambda x: _zeros((rows, *x.shape), x.dtype), task.empty)
        self._done, self._goal = np.zeros(rows, np.int64), np.zeros((), np.int64)
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._shared = task.shared
        if shape.devices > 1:
            self._shared = _placed(task.shared, whole_on(self._program.devices))
        blocks = self._loaded(self._blocks(self._waves[0], [()] * shape.width, 0))
        example = self._of_wave(self._waves[0]), blocks, *self._shared
        self._add = compiled(self._program, False, *example)
        if checkpoint is not None:
            if not all(each.is_complete for each in fingerprints_in(task.shared)):
                checkpoint.depends_on("model's results", self._first_record())
            checkpoint.restore(self._state())

    def _first_record(self) -> str:
        """A hash of its total. It tells models apart by code that no fingerprint can read."""
        wave, waiting = self._waves[0], [()] * self._shape.width
        first = next((each[:1] for each in self._members(self._task.records) if len(each)), ())
        totals = self._step(self._of_wave(wave), self._blocks(wave, [first, *waiting[1:]], 0))
        with np.errstate(over="ignore"):  # other chunks round differently
            return fingerprint([np.float32(x[0]) for x in jax.tree.leaves(totals)]).digest

    @property
    def goal(self) -> int:
        """The number of records that the last `run` was given, even before a restart."""
        return int(self._goal)

    def run(self, records: int) -> Any:
        """The groups' totals, stacked. A later call with more `records` adds only those."""
        members, count = self._members(records), self._count
        members += [()] * (len(self._waves) * self._shape.width - count)
        totals = (
            self._in_one_program(members)
            if self._task.traced
            else self._in_threads(members, records)
        )
        return jax.tree.map(lambda x: x[:count], totals)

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
        return Block._make([ids, real, (wave >= self._groups) & real[:, 0], None])

    def _turns(self, waiting: list[Sequence[int]]) -> range:
        return range(-(-max(map(len, waiting)) // self._shape.block))

    def _in_one_program(self, members: list[Sequence[int]]) -> Any:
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

    def _in_threads(self, members: list[Sequence[int]], records: int) -> Any:
        """XLA gives up Python's lock while it runs."""
        x64, self._goal[...] = jax.enable_x64.value, records

        def reduce(wave: np.ndarray) -> None:
            with jax.enable_x64(x64):  # a user's `with` reaches only their own thread
                for count in self._reduce(wave, [members[i][self._done[i] :] for i in wave]):
                    with bar.get_lock():
                        bar.update(count)

        bar = progress(sum(map(len, members)), " runs", int(self._done.sum()))
        with bar, ThreadPoolExecutor(self._shape.threads) as threads:
            try:
                list(threads.map(reduce, self._waves))
            except BaseException as error:
                self._stopped.set()
                if self._checkpoint is not None and is_out_of_memory(error):
                    with self._lock:  # a call with a smaller chunk goes on from here
                        self._checkpoint.save(self._state())
                raise
        if self._checkpoint is not None:
            self._checkpoint.save(self._state())
        return self._totals

    def _reduce(self, wave: np.ndarray, waiting: list[Sequence[int]]) -> Iterator[int]:
        """Add these records to the wave's totals, and tell how many each turn took."""
        totals, done, turns = self._of_wave(wave), self._done[wave], self._turns(waiting)
        for turn in turns:
            if self._stopped.is_set():
                return
            blocks = self._blocks(wave, waiting, turn)
            totals, done = self._step(totals, blocks), done + blocks.real.sum(axis=1)
            if turn == turns[-1] or self._checkpoint is not None:
                self._keep(wave, totals, done)
            yield int(blocks.real.sum())

    def _step(self, totals: Any, blocks: Block) -> Any:
        return jax.block_until_ready(self._add(totals, self._loaded(blocks), *self._shared))

    def _keep(self, wave: np.ndarray, totals: Any, done: np.ndarray) -> None:
        with self._lock:
            for kept, new in zip(*map(jax.tree.leaves, (self._totals, totals)), strict=True):
                kept[wave[0] : wave[-1] + 1] = new
            self._done[wave] = done
            if self._checkpoint is not None and self._checkpoint.is_due:
                self._checkpoint.save(self._state())

    def _state(self) -> list[np.ndarray]:
        """Without the padding of the last wave, so that other devices can take it up."""
        kept = jax.tree.leaves((self._done, self._totals))
        return [self._goal, *(x[: self._count] for x in kept)]

    def _of_wave(self, wave: np.ndarray) -> Any:
        return self._spread(jax.tree.map(lambda x: x[wave[0] : wave[-1] + 1], self._totals))

    def _loaded(self, blocks: Block) -> Block:
        return self._spread(with_data(blocks, self._task.data, self._task.share.rows(blocks.ids)))

    def _spread(self, tree: Any) -> Any:
        return tree if self._shape.devices == 1 else _placed(tree, by_rows(self._program.devices))


def _placed(tree: Any, sharding: Any) -> Any:
    return jax.tree.map(lambda x: jax.device_put(x, sharding) if eqx.is_array(x) else x, tree)


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)


def _as_array(ids: Sequence[int]) -> Any:
    return np.arange(ids.start, ids.stop, ids.step) if isinstance(ids, range) else ids


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)

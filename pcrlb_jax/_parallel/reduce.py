"""Stream the records through compiled code, a chunk at a time, into a total for each group."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from pcrlb_jax._backend import compiled
from pcrlb_jax._parallel.batching import by_rows, whole_on, with_data
from pcrlb_jax._parallel.checkpoint import Checkpoint
from pcrlb_jax._parallel.layout import Block
from pcrlb_jax._parallel.progress import progress
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._parallel.waves import Reducer, Task
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._tracing.frozen import fingerprints_in
from pcrlb_jax._util import is_out_of_memory

_ALIGNMENT = 64  # bytes, at which XLA reads a NumPy array in place


def reducer(task: Task, resources: Resources, checkpoint: Checkpoint | None = None) -> Reducer:
    """Return what runs the task: from the host, unless a user's transformation traces it."""
    return Reducer(task, resources) if task.traced else ChunkedReduce(task, resources, checkpoint)


class ChunkedReduce(Reducer):
    """It runs the waves from host threads, and starts to compile when it is built."""

    def __init__(
        self, task: Task, resources: Resources, checkpoint: Checkpoint | None = None
    ) -> None:
        super().__init__(task, resources)
        shape, self._checkpoint = self._shape, checkpoint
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

    def _totals_of(self, members: list[Sequence[int]], records: int) -> Any:
        """A later call adds only the further records. XLA gives up Python's lock while it runs."""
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


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)

"""The processes of `jax.distributed` that share a call, and what they tell each other."""

import contextlib
import dataclasses
import functools
import io
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import eval_context
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcrlb_jax._util import InputError

_PATIENCE = 14 * 24 * 3600  # seconds to wait for a slower process; a dead one is noticed anyway


class _RefusedElsewhere(InputError):
    """Another process has ended the call."""


class LostProcess(RuntimeError):
    """Another process has died, or cannot be reached."""


@dataclasses.dataclass(frozen=True)
class Processes:
    """All must call the same methods in the same order. A lone process talks to nobody."""

    delegates: tuple[Any, ...] = ()  # a device of each process; none for a lone process

    @property
    def count(self) -> int:
        return max(len(self.delegates), 1)

    @property
    def rank(self) -> int:
        owners = [device.process_index for device in self.delegates]
        return owners.index(jax.process_index()) if owners else 0

    def exchange(self, **mine: Any) -> list[dict[str, np.ndarray]]:
        """Each process's arrays, bit for bit. Their names and shapes may differ."""
        if self.count == 1:
            return [{name: np.asarray(value) for name, value in mine.items()}]
        packed = io.BytesIO()
        np.savez(packed, **mine)
        payload = np.frombuffer(packed.getbuffer(), np.uint8)
        sizes = self._gather(np.array([len(payload)], np.int64).view(np.uint8)).view(np.int64)[:, 0]
        room = -(-int(sizes.max()) // 4096) * 4096  # each new size compiles
        rows = self._gather(np.pad(payload, (0, room - len(payload))))
        told = [
            dict(np.load(io.BytesIO(row[:size]), allow_pickle=False))
            for row, size in zip(rows, sizes, strict=True)
        ]
        for device, each in zip(self.delegates, told, strict=True):
            if "refusal" in each:
                raise _RefusedElsewhere(f"In process {device.process_index}: {each['refusal']}")
        return told

    def total(self, rows: Any) -> np.ndarray:
        """The sum over the first axis, and over the processes."""
        return np.sum([each["part"] for each in self.exchange(part=np.sum(rows, axis=0))], axis=0)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """All processes get through the block, or all raise. None is left waiting."""
        try:
            yield
        except (_RefusedElsewhere, LostProcess):
            raise
        except Exception as error:
            with contextlib.suppress(_RefusedElsewhere, LostProcess):
                self.exchange(refusal=str(error))
            raise
        self.exchange()

    def _gather(self, mine: np.ndarray) -> np.ndarray:
        mesh = Mesh(np.array(self.delegates), "processes")
        try:
            _meet(tuple(device.process_index for device in self.delegates))
            with eval_context():  # a user's `jit` may be tracing
                whole = jax.make_array_from_single_device_arrays(
                    (self.count, len(mine)),
                    NamedSharding(mesh, PartitionSpec("processes")),
                    [jax.device_put(mine[None], self.delegates[self.rank])],
                )
                return np.asarray(_to_everyone(mesh)(whole).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise LostProcess(
                "Another process has died or cannot be reached, so there is no result. Start all "
                "of them again; with checkpoint=, they go on from where they were."
            ) from error


@functools.cache
def _meet(processes: tuple[int, ...]) -> None:
    """Gloo's first connection waits only 30 s for a process that is still reading its records.

    JAX's coordinator can wait longer, but has no public way to ask it to.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import distributed

        coordinator: Any = distributed.global_state.client
        coordinator.wait_at_barrier(f"pcrlb_jax {processes}", 1000 * _PATIENCE, list(processes))


@functools.cache
def _to_everyone(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    everywhere, on_cpu = NamedSharding(mesh, PartitionSpec()), mesh.devices[0].platform == "cpu"
    options = {"xla_cpu_collective_timeout_seconds": _PATIENCE} if on_cpu else None
    return jax.jit(lambda whole: whole, out_shardings=everywhere, compiler_options=options)

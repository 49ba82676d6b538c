"""Time a job in a process of its own."""

import multiprocessing
import resource
import time
import warnings
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import jax
import numpy as np

import pcrlb_jax as pcrlb

Job = Callable[[], jax.Array | np.ndarray]


class Run(NamedTuple):
    seconds: float
    megabytes: float  # the process's peak so far
    result: np.ndarray | None = None
    cpu_seconds: float = float("nan")  # of all the process's threads together


class Worker:
    """A process that builds a job, and runs it whenever asked. It ends with this object."""

    def __init__(self, build: Callable[[], Job], x64: bool = True) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(build, x64, theirs), daemon=True)
        process.start()
        weakref.finalize(self, lambda pipe=self._pipe: (pipe.close(), process.join()))
        theirs.close()
        self._pipe.recv()

    def run(self) -> Run:
        self._pipe.send(True)
        return self._pipe.recv()


def _serve(build: Callable[[], Job], x64: bool, pipe: Connection) -> None:
    jax.config.update("jax_enable_x64", x64)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    job = build()
    pipe.send("ready")
    while pipe.poll(None):
        try:
            pipe.recv()
        except EOFError:
            return
        start, cpu_start = time.perf_counter(), time.process_time()
        result = np.asarray(job())
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        if not np.isfinite(result).all():
            raise RuntimeError(f"{build} gave a result that is not finite")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        pipe.send(Run(seconds, peak, result, cpu_seconds))

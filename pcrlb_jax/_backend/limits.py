"""Refuse what is too large, before it is allocated. docs/reference/limits.md has the limits."""

import ctypes
import functools
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from pcrlb_jax._backend.choice import default_device
from pcrlb_jax._util import InputError, is_out_of_memory

Function = TypeVar("Function", bound=Callable[..., Any])

_FILE_BYTES = 2**30
_CELLS = 200_000_000
_COUNTS = {"particles": 10**7, "sequences": 10**9, "steps": 10**8}
_WORK = 10**11  # particles × sequences × dimension
_BYTES_PER_CELL = 48  # while a table is read
_JAX_SHARE = 0.75  # of a GPU's memory, which JAX takes when it starts


def require_file(source: str, size: int) -> None:
    """Refuse a file of so many bytes if it is past the limit, or would not fit in memory."""
    remedy = "Split it into records, or keep only the columns that you need."
    if size > _FILE_BYTES:
        raise InputError(
            f"{source} holds {_amount(size)}, and the limit is {_amount(_FILE_BYTES)}. {remedy}"
        )
    require_memory(f"Reading {source.rstrip(',')}", 2 * size, remedy)


def require_cells(source: str, cells: int) -> None:
    """Refuse a table of so many cells if it is past the limit, or would not fit in memory."""
    remedy = "Keep only the columns and rows that you need."
    if cells > _CELLS:
        raise InputError(
            f"{source} has about {cells:,} cells, and the limit is {_CELLS:,}. {remedy}"
        )
    require_memory(f"Reading {source}", _BYTES_PER_CELL * cells, remedy)


def require_counts(**counts: int) -> None:
    """Refuse any number of particles, sequences or steps that is past its limit."""
    for name, count in counts.items():
        if count > _COUNTS[name]:
            raise InputError(f"{name} is {count:,}, and the limit is {_COUNTS[name]:,}. Use fewer.")


def require_work(particles: int, sequences: int, dimension: int) -> None:
    """Refuse a job whose product of these three is past the limit."""
    if (work := particles * sequences * dimension) > _WORK:
        raise InputError(
            f"particles × sequences × dimension is {particles:,} × {sequences:,} × {dimension} = "
            f"{work:.2g}, and the limit is {_WORK:.0g}. Use fewer particles or sequences."
        )


def require_memory(job: str, size: float, remedy: str, on_device: bool = False) -> None:
    """Refuse a job that needs `size` bytes, if this process may not use so many."""
    if size < 2**26:  # not worth a look
        return
    if size > (room := memory(on_device)):
        raise InputError(
            f"{job} needs about {_amount(size)} of memory, and this process may use "
            f"{_amount(room)}. {remedy}"
        )


def if_memory_runs_out(remedy: str) -> Callable[[Function], Function]:
    """Make an entry point name this remedy when memory runs out in spite of our estimates."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def guarded(*args: Any, **options: Any) -> Any:
            try:
                return function(*args, **options)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            # Outside the handler, so that the failed call's frames and their arrays are freed.
            raise InputError(
                f"The computation ran out of memory. {remedy} Look also for large arrays in the "
                "model's functions, and for other programs that hold memory."
            )

        return cast(Function, guarded)

    return decorate


def release_free_memory() -> None:
    """Hand back what the compiler has freed. The GNU C library would keep hundreds of megabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _amount(size: float) -> str:
    return f"{size / 2**30:,.2f} GiB"


def memory(on_device: bool) -> float:
    """Return the bytes that this process may use."""
    device = default_device() if on_device else None
    if device is None or device.platform == "cpu":
        return _host_memory()
    try:
        return (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    except jax.errors.JaxRuntimeError:  # a card that is only described, to be compiled for
        return _JAX_SHARE * getattr(device, "device_memory_bytes_limit", float("inf"))


def _host_memory() -> float:
    """The machine's, or less under a container's or a shell's cap. Windows does not tell."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    caps = [page * os.sysconf("SC_PHYS_PAGES"), *_container_caps()]
    used = _numbers_in(Path("/proc/self/statm")) or [0] * 6
    for limit, pages in ((resource.RLIMIT_AS, used[0]), (resource.RLIMIT_DATA, used[5])):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            caps.append(max(cap - page * pages, 0))
    return min(caps)


def _container_caps() -> list[int]:
    """Of this process's control groups and their parents, as Docker and Slurm set them."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = [Path(line.split(":", 2)[2].lstrip("/")) for line in lines]
    folders = {folder for group in groups for folder in (group, *group.parents)}
    root = Path("/sys/fs/cgroup")
    files = [root / folder / "memory.max" for folder in folders]
    files += [root / "memory" / folder / "memory.limit_in_bytes" for folder in folders]
    return [cap for file in files for cap in _numbers_in(file)]


def _numbers_in(file: Path) -> list[int]:
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []

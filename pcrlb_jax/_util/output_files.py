"""Write a file whole or not at all, and never over an input."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from pcrlb_jax._util.errors import InputError

UNFINISHED: set[Path] = set()  # scratch files, for the command to delete if it is interrupted

_inputs: set[tuple[int, ...]] = set()


def _identity(path: Path) -> tuple[int, ...] | None:
    """The same under any name or link, and different once a file is replaced."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def protect(path: Path) -> None:
    """Mark a file as an input, which from now on no output may replace."""
    if identity := _identity(path):
        _inputs.add(identity)


def output_path(path: str | os.PathLike[str], suffixes: tuple[str, ...]) -> Path:
    """Return a path that can be written and has one of these endings, or refuse it."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"{target} has an unknown ending. End it with one of {', '.join(suffixes)}."
        )
    if _identity(target) in _inputs:
        raise InputError(f"{target} is one of the records. Choose another name for the output.")
    with _scratch_beside(target) as scratch:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is a folder, or read-only")
        scratch.touch()  # only trying tells
    return target


@contextlib.contextmanager
def whole_or_nothing(target: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `target` once it is complete."""
    with _scratch_beside(target) as scratch:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(os.path.realpath(target))


@contextlib.contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    scratch = Path(os.path.realpath(target)).with_name(
        f".{uuid.uuid4().hex}{target.suffix.lower()}"
    )
    UNFINISHED.add(scratch)
    try:
        yield scratch
    except OSError as error:
        raise InputError(
            f"{target} cannot be written: {error.strerror}. Name a file in a folder that exists, "
            "is writable and has room."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
        UNFINISHED.discard(scratch)

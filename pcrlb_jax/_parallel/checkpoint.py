"""The groups' totals so far, on disk. docs/appendix/saved-results.md describes the file."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from pcrlb_jax._util import InputError, arrays_in, whole_or_nothing
from pcrlb_jax._util.arrays import write

Paused = dict[str, list[np.ndarray]]  # where each block of records stands, between two segments

_FORMAT = 9  # raise it when the totals, the draws or the hashes change
_INTERVAL = 2.0  # seconds
_SHARE_OF_TIME = 0.05  # that saving may take
_REMEDY = "Name another file, or delete this one to start again."


class Checkpoint:
    """`identity` has a hash for each thing that the totals depend on, under its name in words."""

    def __init__(self, path: Path, identity: dict[str, str]) -> None:
        self._path, self._identity = path, identity
        self._due = time.monotonic() + _INTERVAL

    def depends_on(self, name: str, code: str) -> None:
        """Add one more hash to the identity of the totals."""
        self._identity = self._identity | {name: code}

    def restore(self, arrays: list[np.ndarray]) -> Paused:
        """Fill these arrays from the file, if there is one. Return what it holds of paused work."""
        paused: Paused = {}
        if not self._path.exists():
            return paused
        try:
            with self._path.open("rb") as file:
                saved = arrays_in(file)
            refusal = self._refusal(int(saved["checkpoint_format"]), dict(saved["identity"]))
            for index, array in enumerate([] if refusal else arrays):
                write(array, saved.pop(f"arr_{index}").reshape(array.shape))
            for key in (key for key in saved if key.startswith("paused_")):
                paused.setdefault(key.split("_")[1], []).append(saved[key])
        except OSError as error:
            refusal = f"cannot be read ({error.strerror or error})"
        except (KeyError, ValueError, TypeError):
            refusal = "is damaged, or is no checkpoint"
        if refusal:
            raise InputError(f"checkpoint {self._path} {refusal}. {_REMEDY}")
        return paused

    def _refusal(self, version: int, identity: dict[str, str]) -> str:
        if version != _FORMAT:
            return "is from a release that computes differently"
        changed = [name for name, code in self._identity.items() if identity.get(name) != code]
        return f"is from another run, which differs in its {changed[0]}" if changed else ""

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, arrays: list[np.ndarray], paused: Paused | None = None) -> None:
        """Write the arrays, whole or not at all, and set the time of the next save."""
        began, identity = time.monotonic(), np.array(list(self._identity.items()))
        lists = (paused or {}).items()
        more: Any = {f"paused_{name}_{i}": x for name, each in lists for i, x in enumerate(each)}
        with whole_or_nothing(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, *arrays, checkpoint_format=_FORMAT, identity=identity, **more)
        ended = time.monotonic()
        self._due = ended + max(_INTERVAL, (ended - began) / _SHARE_OF_TIME)

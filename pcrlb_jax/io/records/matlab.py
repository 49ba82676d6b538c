"""MATLAB files. A struct's fields are named as in MATLAB: `log.range`."""

import io
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcrlb_jax._backend import limits
from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.arrays import tabulate
from pcrlb_jax.io.records.request import Request
from pcrlb_jax.io.records.table import Table

_MARKS = (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")  # at the end of the header
_OCTAVE_VARIABLE = re.compile(
    rb"# name: \w+\s+# type: [\w ]*(?:matrix|scalar|range|string|struct|cell|bool)\s+(# rows: \d+)?"
)

_NUMERIC = re.compile(r"(double|single|logical|u?int\d+)?")  # classes, where one is stated
_UNUSABLE = "is a table, cell, date or other MATLAB object. Save plain arrays, or use writetable"

Found = Iterator[tuple[str, np.ndarray | str]]


def recognises(source: str, content: bytes) -> bool:
    """Return whether this is MATLAB's: by its header, or as version 4 by a zero byte in a .mat."""
    return content[124:128] in _MARKS or (source.lower().endswith(".mat") and 0 in content[:128])


def refuse_octave_text(source: str, content: bytes) -> None:
    """Refuse Octave's text unless it holds one plain matrix: only comments part its variables."""
    sizes = _OCTAVE_VARIABLE.findall(content)
    if len(sizes) > 1 or sizes in ([b""], [b"# rows: 1"]):
        raise InputError(f"{source} is in Octave's text format. Save it again with save -v7.")


def read(source: str, content: bytes, request: Request) -> Table:
    """Return the table that the variables of a MATLAB file make."""
    reader = _version_7_3 if content[124:128] in _MARKS[2:] else _earlier
    return tabulate(source, dict(reader(source, io.BytesIO(content))), request, first_row=1)


def _earlier(source: str, file: io.BytesIO) -> Found:
    from scipy.io import matlab  # slow to import

    def walk(name: str, value: Any) -> Found:
        if type(value) is not np.ndarray:
            yield name, _UNUSABLE
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())
        elif value.dtype.kind != "U":
            yield name, _UNUSABLE if value.dtype.hasobject else value

    limits.require_file(f"{source}, unpacked,", _unpacked_size(file.getvalue()))
    for name, value in matlab.loadmat(file).items():
        if not name.startswith("__"):
            yield from walk(name, value)


def _unpacked_size(content: bytes) -> int:
    """Each variable is an element with its type and size, which may hold a compressed one."""
    if content[124:128] not in _MARKS:
        return len(content)
    order, place, total = "little" if content[126:128] == b"IM" else "big", 128, 0
    while place + 8 <= len(content):
        kind, size = (int.from_bytes(content[at : at + 4], order) for at in (place, place + 4))
        inner = content[place + 8 : place + 8 + min(size, 4096)]
        inner = zlib.decompressobj().decompress(inner, 8) if kind == 15 else None
        total += size if inner is None else int.from_bytes(inner[4:], order)
        place += 8 + size
    return total


def _version_7_3(source: str, file: io.BytesIO) -> Found:
    import h5py  # slow to import

    total = 0

    def walk(prefix: str, group: Any) -> Found:
        nonlocal total
        for name in group:
            # A link, or external storage, would read some other file.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item: Any = group[name]
            kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
            if kind == "char" or "MATLAB_empty" in item.attrs:
                continue
            if (
                isinstance(item, h5py.Dataset)
                and item.dtype.kind in "biuf"
                and _NUMERIC.fullmatch(kind)
                and not (item.external or item.is_virtual)
            ):
                total += item.nbytes
                limits.require_file(f"{source}, unpacked,", total)
                yield prefix + name, np.asarray(item).T  # MATLAB stores columns first
            elif isinstance(item, h5py.Group) and kind in ("struct", ""):
                yield from walk(f"{prefix}{name}.", item)
            else:
                yield prefix + name, _UNUSABLE

    with h5py.File(file, "r") as opened:
        yield from walk("", opened)

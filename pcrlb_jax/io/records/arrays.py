"""NumPy files, and any other named arrays, as a table. Nothing is unpickled."""

import io
import math
import zipfile
from typing import IO

import numpy as np

from pcrlb_jax._backend import limits
from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import TEXT, Table, bare, matches

Variables = dict[str, np.ndarray | str]  # the text says why one cannot be used

_PICKLED = "holds pickled objects, which could run any code. Save plain arrays of numbers"


def read_npy(source: str, content: bytes, request: Request) -> Table:
    """Return the table in the bytes of an `.npy` file."""
    return tabulate(source, {"": _load(source, io.BytesIO(content))}, request)


def read_npz(source: str, archive: zipfile.ZipFile, request: Request) -> Table:
    """Return the table that the arrays of an `.npz` file make."""
    variables: Variables = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                variables[name.removesuffix(".npy")] = _load(source, file)
    return tabulate(source, variables, request)


def _load(source: str, file: IO[bytes]) -> np.ndarray | str:
    forms = np.lib.format
    first = forms.read_magic(file) == (1, 0)
    shape, _, dtype = (forms.read_array_header_1_0 if first else forms.read_array_header_2_0)(file)
    if dtype.hasobject:
        return _PICKLED
    limits.require_file(f"{source}, unpacked,", math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return forms.read_array(file, allow_pickle=False)


def tabulate(source: str, variables: Variables, request: Request, first_row: int = 0) -> Table:
    """Make a table, in which a vector is a column, a matrix has rows, and `(M, T, m)` records."""
    arrays = _wanted(source, _with_fields(variables), request)
    records, length = _size(source, arrays, request)
    names, columns = [], []
    for name, array in arrays.items():
        if array.ndim < 3:
            array = array.reshape(len(array), -1)
            if records > 1 and array.shape == (records, length):
                array = array[..., None]
            elif length in array.shape:
                array = (array if len(array) == length else array.T)[None]
        if array.ndim != 3 or array.shape[1] != length or len(array) not in (1, records):
            raise InputError(
                f"{source} has arrays that do not fit one table: {_shapes(arrays)}. Give each a "
                f"row for each step, or choose among them with {option('columns')}."
            )
        width = array.shape[-1]
        array = np.broadcast_to(array, (records, length, width)).reshape(-1, width)
        columns += list(array.astype(TEXT).T if array.dtype.kind in "SU" else array.T)
        plain = not name or (len(arrays) == 1 and not request.names and bare(name) != "y")
        names += [""] * width if plain else [f"{name}{{{i}}}" for i in range(width)]
        names[-1] = name if width == 1 else names[-1]
    rows = np.tile(np.arange(length) + first_row, records)
    return Table(source, names, columns, rows, records=records)


def _with_fields(variables: Variables) -> Variables:
    found: Variables = {}
    for name, array in variables.items():
        if isinstance(array, np.ndarray) and array.dtype.names:
            found |= {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}
        else:
            found[name] = array
    return found


def _wanted(source: str, variables: Variables, request: Request) -> dict[str, np.ndarray]:
    """Those that were named. If the measurements were not, all that are more than a setting."""
    names = list(variables)
    asked = set()
    for wanted in request.names:
        if not (found := matches(names, wanted.partition("{")[0])):
            raise InputError(
                f"{source} has no array {wanted!r}. Give {option('columns')}, {option('time')} and "
                f"{option('inputs')} positions, or names from: {_shapes(variables)}."
            )
        asked |= {names[index] for index in found}
    complete = request.columns and len(request.names) >= len(request.chosen)
    arrays = {}
    for name, array in variables.items():
        if isinstance(array, str):
            if name in asked or not complete:
                problem = f"{source}: {name!r} {array}, or leave it out of {option('columns')}."
                raise InputError(problem if name else f"{source} {array}.")
        elif array.size and (name in asked or (not complete and array.size > 1) or len(names) == 1):
            arrays[name] = np.atleast_1d(array)
    if not arrays:
        raise InputError(f"{source} has no rows of data. Give an array with a row for each step.")
    return arrays


def _size(source: str, arrays: dict[str, np.ndarray], request: Request) -> tuple[int, int]:
    """The numbers of records and of steps."""
    shapes = [array.shape for array in arrays.values()]
    if cubes := [shape for shape in shapes if len(shape) >= 3]:
        return max(shape[0] for shape in cubes), cubes[0][1]
    if vectors := [shape for shape in shapes if max(shape) == math.prod(shape)]:
        return 1, max(vectors[0])
    rows, columns = shapes[0]
    if rows < columns and len(request.names) >= len(request.chosen):
        raise InputError(
            f"{source} has a matrix of shape {shapes[0]}, whose rows could be steps, components or "
            "records. Save it as (records, steps, components). If its rows are steps, give "
            f"{option('columns')} their positions."
        )
    return 1, rows


def _shapes(variables: Variables | dict[str, np.ndarray]) -> str:
    return ", ".join(
        f"{name or 'the array'} {getattr(array, 'shape', '')}".strip()
        for name, array in variables.items()
    )

"""Open a file, and tell its kind by its content."""

import io
import os
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pcrlb_jax._backend import limits
from pcrlb_jax._util import InputError, archives, output_files
from pcrlb_jax.io.records import arrays, matlab, text, workbook
from pcrlb_jax.io.records.request import Request
from pcrlb_jax.io.records.table import Table

_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as a plain .xlsx",
    b"\x1f\x8b": "compressed. Unpack it, or read it with pandas and pass the frame",
    b"Octave-1-": "in Octave's binary format. Save it again with save -v7",
    _PICKLES: "a pickle, which could run any code. Save it as .npz or .csv",
}


def is_frame(given: Any) -> bool:
    """Return whether this is a table or a column of pandas or Polars."""
    libraries = filter(None, map(sys.modules.get, ("pandas", "polars")))
    return any(isinstance(given, library.DataFrame | library.Series) for library in libraries)


def table_of(given: Any, place: int, request: Request) -> Table:
    """Return the table in any source. `place` is its index among those given."""
    if is_frame(given):
        is_polars = hasattr(type(given), "to_pandas")
        return _from_frame(f"Frame {place}", given.to_pandas() if is_polars else given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"path_or_paths holds a {type(given).__name__}. Give paths, or pandas or Polars frames "
            "(collect a lazy one first). An array can go straight to from_measurements."
        )
    source, content = str(given), _content(Path(given).expanduser())
    for mark, kind in _REFUSED.items():
        if content.startswith(mark):
            raise InputError(f"{source} is {kind}.")
    if content.startswith(b"PK\x03\x04"):
        reader = _from_archive
    elif content.startswith(np.lib.format.MAGIC_PREFIX):
        reader = arrays.read_npy
    elif content.startswith(b"PAR1") and 0 in content:  # text may start with a column PAR1
        reader = _from_parquet
    elif matlab.recognises(source, content):
        reader = matlab.read
    else:
        matlab.refuse_octave_text(source, content)
        return text.read(source, content, request)
    try:
        return reader(source, content, request)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"{source} needs a library that is missing: {error}. Install it."
        ) from None
    except Exception as error:  # each library has errors of its own for a broken file
        raise InputError(
            f"{source} is damaged or cut short ({type(error).__name__}: {error}). Save it again."
        ) from None


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            limits.require_file(str(path), os.fstat(file.fileno()).st_size)
            # A pipe has no size to check beforehand.
            content = io.BytesIO()
            while piece := file.read(2**24):
                content.write(piece)
                limits.require_file(str(path), content.tell())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    output_files.protect(path)
    return content.getvalue()


def _from_archive(source: str, content: bytes, request: Request) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.require_file(f"{source}, unpacked,", sum(i.file_size for i in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return workbook.read(source, content, archive, request)
        if any(name.endswith(".npy") for name in archive.namelist()):
            archives.verify(io.BytesIO(content))
            return arrays.read_npz(source, archive, request)
    raise InputError(f"{source} is an archive, but no .xlsx or .npz. Unpack it, or save it as one.")


def _from_parquet(source: str, content: bytes, request: Request) -> Table:
    from pyarrow.parquet import ParquetFile  # optional

    file = ParquetFile(io.BytesIO(content))
    limits.require_cells(source, file.metadata.num_rows * file.metadata.num_columns)
    return _from_frame(source, file.read().to_pandas())


def _from_frame(source: str, given: Any) -> Table:
    import pandas as pd

    frame = given.to_frame("" if given.name is None else given.name) if given.ndim == 1 else given
    if frame.empty:
        raise InputError(f"{source} has no rows of data. Give a row for each step.")
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    if isinstance(frame.columns, pd.RangeIndex):
        names = [""] * len(names)
    series = [frame.iloc[:, column] for column in range(len(names))]
    for level, name in enumerate(frame.index.names):
        values = pd.Series(frame.index.get_level_values(level))
        # An index comes last, so that positions are those of the frame's own columns.
        if (name is not None or values.dtype.kind in "fmM") and str(name) not in names:
            names.append("time" if name is None else str(name))
            series.append(values)

    def cells(column: Any) -> np.ndarray:
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(None)
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            return column.to_numpy()
        return column.astype(object).where(column.notna(), "").to_numpy()

    return Table(source, names, list(map(cells, series)), np.arange(len(frame)))

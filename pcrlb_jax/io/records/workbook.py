"""Excel workbooks."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.cells import BLANKS, UNCALCULATED, Row, is_value
from pcrlb_jax.io.records.layout import HEAD, tabulate
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import Table, matches

# A program that cannot calculate stores no result, or 0 and a request to calculate on opening.
_NO_RESULT = rb'<c (?![^>]*t="str")[^>]*><f[^<]*(</f>)?(<v ?/>|<v>%b</v>)?</c>'
_PENDING = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')


def read(source: str, content: bytes, archive: zipfile.ZipFile, request: Request) -> Table:
    """Return the table in one sheet of a workbook."""
    from openpyxl import load_workbook  # slow to import

    pending = _PENDING.search(archive.read("xl/workbook.xml")) is not None
    no_result = re.compile(_NO_RESULT % (b"0?" if pending else b""))
    parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _choose(source, book.worksheets, request)
        rows = _rows(sheet)
        if any(no_result.search(archive.read(name)) for name in parts):
            formulas = load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
            rows = _with_formulas(list(rows), _rows(formulas), pending)
        return tabulate(f"{source}, sheet {sheet.title!r}", rows, request, None)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, and the rest would be lost
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, list(map(_cell, values))


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return "" if value is None else value.strip(BLANKS) if isinstance(value, str) else value


def _with_formulas(rows: list[Row], formulas: Iterator[Row], pending: bool) -> Iterator[Row]:
    """Mark those with no result. A 0 is a result if others in its column are not 0."""
    found = [
        (cells, column, formula)
        for (_, cells), (_, written) in zip(rows, formulas, strict=True)
        for column, formula in enumerate(written)
        if formula != cells[column]
    ]
    calculated = {column for cells, column, _ in found if cells[column] not in ("", 0)}
    for cells, column, formula in found:
        if cells[column] == "" or (pending and column not in calculated):
            cells[column] = f"{getattr(formula, 'text', formula)} {UNCALCULATED}"
    return iter(rows)


def _choose(source: str, sheets: list[Any], request: Request) -> Any:
    titles = [sheet.title for sheet in sheets]
    if request.sheet is not None:
        found = [sheets[index] for index in matches(titles, request.sheet)]
        problem = f"has no sheet {request.sheet!r}"
    else:
        merits = [_merit(sheet, request) for sheet in sheets]
        found = [sheet for sheet, merit in zip(sheets, merits, strict=True) if merit == max(merits)]
        problem = "has several sheets that may hold the records"
    if len(found) != 1:
        raise InputError(f"{source} {problem}. Give {option('sheet')} one of {titles}.")
    return found[0]


def _merit(sheet: Any, request: Request) -> tuple[bool, int]:
    """Whether it has rows of numbers, and how many of the names that were asked for."""
    rows = [cells for _, cells in itertools.islice(_rows(sheet), HEAD)]
    words = list({cell for cells in rows for cell in cells if isinstance(cell, str)})
    named = sum(bool(matches(words, name)) for name in request.names)
    return sum(any(map(is_value, cells)) for cells in rows) > 1, named

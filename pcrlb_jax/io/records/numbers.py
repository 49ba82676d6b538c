"""Cells as numbers, with a decimal point or a decimal comma."""

import contextlib
import itertools

import numpy as np
from jaxtyping import Float

from pcrlb_jax.io.records.cells import BLANKS, MISSING, NUMBER, decimal_marks, is_date
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import TEXT, Table

_GROUPING = str.maketrans("−dD", "-ee", "'’ \xa0\u202f\u2009")
_TRUTH = {"true": 1.0, "false": 0.0}
_SENTINELS = (-99.0, -99.9, -999.0, -999.25, -999.9, -9999.0, -9999.9, -99999.0, -999999.0)
_SENTINELS += (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0)
_EVIDENCE = 1000  # rows of the other columns, in which to look for the decimal mark


def as_text(cells: np.ndarray) -> list[str]:
    """Return the cells as Python strings, whose operations are faster than NumPy's."""
    return cells.tolist() if cells.dtype == TEXT else [str(cell).strip(BLANKS) for cell in cells]


def numbers(
    table: Table, column: int, request: Request, count: int | None = None
) -> Float[np.ndarray, " rows"]:
    """Return a column as floats, with NaN for gaps; or roughly, its first `count` rows."""
    cells = table.columns[column][:count]
    if cells.dtype.kind in "TO":
        text, values = as_text(cells), np.full(len(cells), np.nan)
        gaps = MISSING.union(request.missing or ())
        written = ~np.fromiter(map(gaps.__contains__, map(str.lower, text)), bool, len(text))
        if cells.dtype == object:  # a spreadsheet's own numbers have no decimal mark to misread
            typed = np.array([isinstance(cell, int | float | np.number) for cell in cells])
            values[typed], written = cells[typed], written & ~typed
        rows, text = np.flatnonzero(written), list(itertools.compress(text, written.tolist()))
        mark = request.decimal or _decimal_mark(table, column, rows, text, ask=count is None)
        values[written] = _parsed(table, column, rows, text, mark)
    elif cells.dtype.kind in "biuf":
        values = cells.astype(float)
    else:
        raise table.refusal(0, column, f"is not a real number. Check {option('columns')}.")
    marks = [float(word) for word in request.missing or () if NUMBER["."].fullmatch(word)]
    as_stored = np.array(marks, cells.dtype if cells.dtype.kind == "f" else float)
    values[np.isin(values, as_stored)] = np.nan
    remedy = f"Correct it, or add it to {option('missing')} if it means no value."
    table.refuse(np.isinf(values), column, f"is not finite. {remedy}")
    return values


def refuse_sentinel(table: Table, column: int, values: Float[np.ndarray, " rows"]) -> None:
    """Refuse a value such as -999 that lies far from the rest: loggers write it for a gap."""
    suspect = np.isin(
        np.clip(values, -1e7, 1e7).astype(np.float32), np.array(_SENTINELS, np.float32)
    )
    rest = values[~suspect & ~np.isnan(values)]
    if suspect.any() and rest.size:
        gap = np.maximum(rest.min() - values, values - rest.max())
        if (far := suspect & (gap > np.ptp(rest)) & (gap > np.abs(values) / 2)).any():
            row = int(far.argmax())
            remedy = option("missing", [float(f"{values[row]:.7g}")])
            raise table.refusal(
                row,
                column,
                f"may stand for a missing value. If so, give {remedy}."
                " If it is real, give missing=[] (--missing '').",
            )


def _parsed(
    table: Table, column: int, rows: np.ndarray, text: list[str], mark: str
) -> Float[np.ndarray, " rows"]:
    other, whole = "," if mark == "." else ".", "".join(text)
    if other not in whole and "_" not in whole:
        with contextlib.suppress(ValueError):
            pointed = text if mark == "." else (cell.replace(",", ".") for cell in text)
            return np.fromiter(map(float, pointed), float, len(text))
    values = np.empty(len(text))
    for index, cell in enumerate(text):
        if NUMBER[mark].fullmatch(cell):
            values[index] = float(cell.replace(other, "").replace(mark, ".").translate(_GROUPING))
        elif cell.lower() in _TRUTH:
            values[index] = _TRUTH[cell.lower()]
        else:
            raise table.refusal(rows[index], column, _not_a_number(cell, mark, rows[index]))
    return values


def _not_a_number(cell: str, mark: str, row: int) -> str:
    if decimal_marks(cell):
        return f"does not have the decimal mark {mark!r}. Correct it, or give {option('decimal')}."
    if is_date(cell):
        return f"is a date, not a number. Check {option('columns')} and {option('time')}."
    return (
        f"is not a number. Correct it, or add it to {option('missing')} if it means no value."
        + f" If the data start further down, give {option('header')}." * int(row < 20)
    )


def _decimal_mark(table: Table, column: int, rows: np.ndarray, text: list[str], ask: bool) -> str:
    """By the column's own cells, or else the other columns'. `1,234` could have either."""
    either = []
    for index, cell in enumerate(text):
        if ("." in cell or "," in cell) and (marks := decimal_marks(cell)):
            if len(marks) == 1:
                return marks[0]
            either.append(index)
    if not either:
        return "."
    others = (cell for cells in table.columns if cells.dtype == TEXT for cell in cells[:_EVIDENCE])
    found = {marks[0] for marks in map(decimal_marks, others) if len(marks) == 1}
    if len(found) == 1:
        return found.pop()
    # Three decimals are common. Only semicolons, or hundreds among them, suggest thousands.
    hundreds = any(len(cell.lstrip("+-−")) == 3 for cell in text)
    if ask and (any("," in text[index] for index in either) or table.separator == ";" or hundreds):
        remedy = f"Give {option('decimal', '.')} or {option('decimal', ',')}."
        problem = f"could have a decimal mark or a thousands mark. {remedy}"
        raise table.refusal(int(rows[either[0]]), column, problem)
    return "."

"""What one cell looks like, before anyone knows the file's conventions."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

Row = tuple[int, list[Any]]  # its number from 1, and its cells

MISSING = frozenset({
    *("", "-", "--", "---", "–", "—", "?", ".", "missing", "nil", "none", "null", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "#nv", "nat"),
    *("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"),
})  # fmt: skip
UNCALCULATED = "(not yet calculated)"  # follows a formula that stands in for its result
BLANKS = " \t\r\n\0\x1a\xa0\u202f\u2009\u3000\ufeff\u200b"

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLOCK = r"\d\d?:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?( ?(z|utc|gmt|[+-]\d\d(:?\d\d)?))?"
_DAY = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}[- ]\d+|{_MONTH} \d\d?,? \d+"
)
_DATE = re.compile(rf"({_DAY})((t|,? +){_CLOCK})?|{_CLOCK}|\d{{8}}t\d{{6}}z?", re.IGNORECASE)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
NUMBER = {
    mark: re.compile(
        rf"[-+−]?(([1-9]\d{{0,2}}([{other}'’ \xa0\u202f\u2009]\d{{3}})+|\d+)([{mark}]\d*)?"
        rf"|[{mark}]\d+)([eEdD][-+−]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_COMMENT = re.compile(r"\s*(#+|%+|//|```)")
_SPREADSHEET_ERROR = re.compile(r"\s*#[A-Z/0]+[!?]")


def is_missing(cell: Any, marks: Sequence[str] | None = None) -> bool:
    """Return whether a cell holds no value. `marks` are the user's own, in lower case."""
    if not isinstance(cell, str):
        return bool(np.all(cell != cell))  # a frame's cell may hold an array
    word = cell.strip(BLANKS).lower()
    return word in MISSING or word in (marks or ())


def is_date(cell: Any) -> bool:
    """Return whether a cell is a date or a time."""
    if isinstance(cell, str):
        return _DATE.fullmatch(cell.strip(BLANKS)) is not None
    return isinstance(cell, _TIME_TYPES)


def is_value(cell: Any) -> bool:
    """Return whether it is a number or a time, under some convention."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    cell = cell.strip(BLANKS)
    is_number = bool(decimal_marks(cell)) or cell.lower().lstrip("+-") == "inf"
    return (is_number and not cell.endswith(",")) or is_date(cell) or UNCALCULATED in cell


def decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks with which a cell is a number. `1,234` and `5` have both."""
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]


def is_word(cell: Any) -> bool:
    """Return whether a cell is neither a value nor missing."""
    return not is_value(cell) and not is_missing(cell)


def is_comment(cell: Any) -> bool:
    """Return whether a cell begins a comment."""
    if not isinstance(cell, str) or not _COMMENT.match(cell):
        return False
    return not is_missing(cell) and not _SPREADSHEET_ERROR.match(cell)


def filled(cells: Sequence[Any]) -> int:
    """Return the number of cells up to the last that holds something."""
    return max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)


def as_names(cells: Sequence[Any], separator: str | None) -> list[str]:
    """Return the cells of a header, less the mark of a comment before them."""
    names = list(map(str, cells))
    if names and is_comment(names[0]):
        names[0] = _COMMENT.sub("", names[0], count=1).strip()
        return names[1:] if separator == " " and not names[0] else names
    return names

"""Find the header among the first rows of a text file or a sheet: below a title, above units."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.cells import Row, as_names, filled, is_comment, is_date, is_value, is_word
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import matches

_UNITS = re.compile(
    r"[(\[].*[)\]]|([nuµmck]?(s|m|g|rad|hz|v|pa)|secs?|min|h|deg|°|db|ft|kt|%)(/[sh]\^?[2²]?)?",
    re.IGNORECASE,
)


def find_top(
    source: str, head: list[Row], request: Request, separator: str | None
) -> tuple[list[str], list[str], int]:
    """Return the columns' names, their units, and the index of the first row of data."""
    rows = [cells for _, cells in head]
    if request.header is None:
        found = _by_name(rows, request.names)
        found = _by_shape(source, head, separator) if found is None else (found, found + 1)
    elif request.header:
        index = next((i for i, row in enumerate(head) if row[0] >= request.header), None)
        if index is None:
            raise InputError(f"{source} has no row {request.header}. Check {option('header')}.")
        found = index, index + 1
    else:
        found = None, next((i for i, cells in enumerate(rows) if filled(cells)), 0)
    header, start = found
    names = [] if header is None else as_names(rows[header], separator)
    if request.header is None:
        _refuse_data(source, head[: start if header is None else header], len(names))
    if header is not None and start < len(rows) and _may_be_units(rows[start], rows[start + 1 :]):
        return names, as_names(rows[start], separator), start + 1
    return names, [], start


def _refuse_data(source: str, skipped: list[Row], width: int) -> None:
    """What is skipped as a title must not look like a step."""
    for number, cells in skipped:
        words = " ".join(map(str, cells)).split()
        numeric = all(is_value(word) and not is_date(word) for word in words)
        alike = len(cells) == width and 1 < sum(map(is_value, cells)) > width / 2
        if words and not is_comment(cells[0]) and (numeric or alike):
            raise InputError(
                f"{source}, row {number}, holds numbers, but lies above what seems to be the "
                f"table. Delete that row, or give {option('header')} or {option('separator')}."
            )


def _is_units(cells: Sequence[Any]) -> bool:
    words = list(filter(is_word, cells))
    return bool(words) and all(map(_UNITS.fullmatch, words))


def _may_be_units(cells: Sequence[Any], below: list[list[Any]]) -> bool:
    """Whether the row just under the names holds their units, and no data."""
    if any(map(is_value, cells)) or (cells and is_comment(cells[0])):
        return False
    pairs = zip(cells, below[0] if below else [], strict=False)
    over_numbers = {str(cell) for cell, under in pairs if is_word(cell) and is_value(under)}
    # A dash stands for no unit, unless the rows below use it for no value.
    dashed = len(cells) > 1 and "-" in cells and not any("-" in row for row in below)
    return _is_units(cells) or len(over_numbers) > 1 or dashed


def _by_name(rows: list[list[Any]], wanted: list[str]) -> int | None:
    """The row that holds most of the names that were asked for. A comment may mention them too."""
    best, found = (0, True), None
    for index, cells in enumerate(rows if wanted else []):
        if any(map(is_word, cells)) and best < (len(wanted), True):
            names = as_names(cells, None)
            held = sum(bool(matches(names, name)) for name in wanted)
            is_plain = not is_comment(cells[0]) and not any(map(is_value, cells))
            if (held, is_plain) > best:
                best, found = (held, is_plain), index if is_plain else None
    return found


def _by_shape(source: str, head: list[Row], separator: str | None) -> tuple[int | None, int]:
    """The index of the header, if any, and of the row after it."""
    rows = [cells for _, cells in head]
    plain = [i for i, cells in enumerate(rows) if filled(cells) and not is_comment(cells[0])]
    valued = [i for i in plain if any(map(is_value, rows[i]))]
    if not valued:
        return (plain[0], plain[0] + 1) if plain else (None, len(rows))
    body = [rows[i] for i in valued[len(valued) // 2 :]]
    width = int(np.median([filled(cells) for cells in body]) + 0.5)
    columns = list(itertools.zip_longest(*body, fillvalue=""))
    numeric = [j for j, c in enumerate(columns) if sum(map(is_value, c)) > sum(map(is_word, c))]

    def has_words(index: int) -> bool:
        return any(is_word(rows[index][j]) for j in numeric if j < len(rows[index]))

    def is_wide(index: int) -> bool:
        return filled(rows[index]) >= width

    whole = [i for i in valued if separator is None or len(rows[i]) >= width]
    data = next((i for i in whole if not has_words(i)), valued[-1])
    above = [i for i in plain if i < data and i not in valued and is_wide(i) and has_words(i)]
    if len(above) > 1 and above[-2] + 1 == above[-1]:
        if _is_units(rows[above[-1]]):
            above.pop()
        elif width == 1 and " " not in str(rows[above[-2]][0]).strip():
            raise InputError(
                f"{source}, rows {head[above[-2]][0]} and {head[above[-1]][0]}, could each be the "
                f"header. Name the column with {option('columns')}, or its row with "
                f"{option('header')}."
            )
    # Names that are too few for the columns are still names, and the mismatch is then reported.
    last = max((i for i in plain if i < data), default=None)
    if not above and last is not None and last not in valued and filled(rows[last]) > 1:
        above = [last] if has_words(last) and last + 1 == data else []
    if above:
        return above[-1], above[-1] + 1
    # With no header, a title is skipped. A row that might be data is kept, and must then be data.
    start = next(i for i in plain if i >= data or not has_words(i) or (i in valued and is_wide(i)))
    _refuse_numbered_columns(source, head[start : start + 2])
    if start and rows[start - 1] and is_comment(rows[start - 1][0]):
        names = as_names(rows[start - 1], separator)
        if filled(names) == width and not any(map(is_value, names)):
            return start - 1, start
    return None, start


def _refuse_numbered_columns(source: str, first_two: list[Row]) -> None:
    """pandas heads unnamed columns 0, 1, 2, which would pass for a step."""
    cells = list(map(str, first_two[0][1]))
    indexed = cells[0] == ""
    numbered = len(cells) > 1 and cells[indexed:] == list(map(str, range(len(cells) - indexed)))
    if numbered and not any(str(cell).isdecimal() for cell in first_two[-1][1][indexed:]):
        raise InputError(
            f"{source}, row {first_two[0][0]}, could be data or the columns' numbers. Give "
            f"{option('header', first_two[0][0])} if it is a header, and header=0 if not."
        )

"""The rows of a text file or a sheet, as a table."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcrlb_jax._backend import limits
from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.cells import Row, filled, is_comment, is_value, is_word
from pcrlb_jax.io.records.header import find_top
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import TEXT, Table

HEAD = 1000  # rows, among which the table must begin
_CHUNK = 2000  # cells
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median)\W*")


def tabulate(
    source: str, rows: Iterator[Row], request: Request, separator: str | None, expected: int = 0
) -> Table:
    """Make a table of rows. A text file has a `separator`, and about `expected` whole rows."""
    head = list(itertools.islice(rows, HEAD + (request.header or 0)))
    names, units, start = find_top(source, head, request, separator)
    sample = [cells for _, cells in head[start:] if cells and not is_comment(cells[0])]
    if not sample:
        raise InputError(f"{source} has no rows of data. Give a row for each step.")
    width = max(map(filled, [names, *sample]))
    if separator is not None:
        width = max(filled(names), min(len(names) or len(sample[0]), width), 1)
    body = _whole_rows(source, itertools.chain(head[start:], rows), width, separator, sample)
    numbers, chunks = [], []
    while chunk := list(itertools.islice(body, _CHUNK // max(width, 1) + 1)):
        if len(chunks) % 256 == 0:
            limits.require_cells(source, max(expected, len(chunks) * len(chunk)) * width)
        numbers.append(np.array([number for number, _ in chunk]))
        chunks.append(np.array([cells for _, cells in chunk], TEXT if separator else object))
    columns = list(np.concatenate(chunks).T)
    names, units = ((row + [""] * width)[:width] for row in (names, units))
    table = Table(source, names, columns, np.concatenate(numbers), units, separator)
    _refuse_summary(table)
    return table


def _whole_rows(
    source: str, rows: Iterator[Row], width: int, separator: str | None, sample: list[Any]
) -> Iterator[Row]:
    # Where rows are labelled in their first cell, `#2` is a label and starts no comment.
    labelled = width > 1 and not is_value(sample[0][0])
    for number, cells in rows:
        if cells and str(cells[0])[:1] in "#%/`" and is_comment(cells[0]):
            is_data = labelled and len(cells) == width and any(map(is_value, cells))
            if not is_data:
                continue
        if len(cells) != width and separator is not None:
            held = filled(cells)
            if not held and len(cells) <= 1 < width:
                continue
            if held > width or (held and len(cells) < width):
                raise InputError(
                    f"{source}, row {number}, has {len(cells)} cells, and the table has {width} "
                    f"columns, split at {separator!r}. {_remedy_for_width(sample, separator)}"
                )
        yield number, cells if len(cells) == width else [*cells, *[""] * width][:width]


def _remedy_for_width(sample: list[Any], separator: str) -> str:
    """Several sensors may write to one log, with a tag in an early cell of each row."""
    for place in range(3):
        kinds = {(row[place], len(row)) for row in sample if any(map(is_value, row[place + 1 :]))}
        widths = dict(sorted(kinds))
        if len(kinds) == len(widths) and len({*widths.values()}) > 1 and all(map(is_word, widths)):
            sep = r"\s+" if separator == " " else separator
            return (
                f"Each kind of row has its own width: {widths}. Put each kind in a file of its "
                f"own; or read rows = pandas.read_csv(path, sep={sep!r}, names=range("
                f"{max(widths.values())})), and pass rows[rows[{place}] == {min(widths)!r}]."
            )
    return (
        "Complete or delete that row. If the table was misread, give "
        f"{option('separator')} or {option('header')}."
    )


def _refuse_summary(table: Table) -> None:
    """A total below the data would pass for one more step."""
    for column, cells in enumerate(table.columns):
        for row in range(max(len(cells) - 6, 1), len(cells)):
            if _SUMMARY.fullmatch(str(cells[row]).lower()) and cells[row] not in cells[:row]:
                raise table.refusal(row, column, "marks a summary, not a step. Delete that row.")

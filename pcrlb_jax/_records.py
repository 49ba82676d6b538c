"""Records from clean CSV files: a header, commas, and an empty cell for what was not measured."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcrlb_jax._errors import InputError

_NEVER_MEASUREMENTS = {
    "",
    "t",
    "time",
    "timestamp",
    "date",
    "year",
    "k",
    "step",
    "index",
    "id",
    "sequence",
}


class Records(NamedTuple):
    y: Float[np.ndarray, "M T m"]
    times: Float[np.ndarray, " T"] | None
    inputs: Float[np.ndarray, "T p"] | Float[np.ndarray, "M T p"] | None


class _Table(NamedTuple):
    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]  # each with its line in the file

    def position(self, column: str, option: str) -> int:
        if self.header.count(column) != 1:
            found = "several columns" if column in self.header else "no column"
            raise InputError(
                f"{self.path} has {found} named {column!r}. "
                f"Give {option} from: {', '.join(self.header)}."
            )
        return self.header.index(column)

    def numbers(self, columns: Sequence[str], option: str) -> Float[np.ndarray, "T columns"]:
        positions = [self.position(column, option) for column in columns]
        return np.array(
            [[self._number(line, cells, p) for p in positions] for line, cells in self.rows]
        )

    def _number(self, line: int, cells: list[str], position: int) -> float:
        try:
            return float(cells[position]) if cells[position] else math.nan
        except ValueError:
            raise InputError(
                f"{self.path}, line {line}, column {self.header[position]!r}: "
                f"{cells[position]!r} is not a number. Correct it, or leave the cell empty."
            ) from None


def read_csv(
    paths: Sequence[Path],
    columns: Sequence[str],
    time: str | None,
    inputs: Sequence[str],
    sequence: str | None,
) -> Records:
    tables = [record for path in paths for record in _split(_read(path), sequence)]
    first = tables[0]
    columns = columns or _remaining(first, [time, sequence, *inputs])
    for table in tables:
        if len(table.rows) != len(first.rows):
            raise InputError(
                f"The record at {table.path}, line {table.rows[0][0]}, has {len(table.rows)} rows, "
                f"and the first has {len(first.rows)}. "
                "Give records of one length, or compute them one by one."
            )
    y = np.stack([table.numbers(columns, "--columns") for table in tables])
    u = np.stack([table.numbers(inputs, "--inputs") for table in tables]) if inputs else None
    if u is not None and all(np.array_equal(rows, u[0], equal_nan=True) for rows in u):
        u = u[0][None] if len(tables) == len(first.rows) > 1 else u[0]
    return Records(y, None if time is None else _common_times(tables, time), u)


def _read(path: Path) -> _Table:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.reader(file)
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{path} is not a CSV file in UTF-8. Save it as one.") from None
    while rows and not rows[-1][1]:
        rows.pop()
    if len(rows) < 2:
        raise InputError(f"{path} has no data. Give a header, and a row for each step.")
    (_, header), *rows = rows
    if not header or any(map(_is_number, header)):
        raise InputError(
            f"{path}, line 1, is not a header. Start the file with a row of column names."
        )
    # In a single column, a blank line is an empty cell.
    rows = [(line, cells or [""]) for line, cells in rows if cells or len(header) == 1]
    for line, cells in rows:
        if len(cells) != len(header):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, and the header has {len(header)}. "
                "Start with the header, put commas between cells, and write decimals with a point."
            )
    return _Table(path, header, rows)


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _split(table: _Table, sequence: str | None) -> list[_Table]:
    if sequence is None:
        return [table]
    position, records = table.position(sequence, "--sequence"), {}
    for row in table.rows:
        records.setdefault(row[1][position], []).append(row)
    return [table._replace(rows=rows) for rows in records.values()]


def _remaining(table: _Table, taken: list[str | None]) -> list[str]:
    columns = [column for column in table.header if column not in taken]
    if not columns or any(column.lower() in _NEVER_MEASUREMENTS for column in columns):
        raise InputError(
            f"{table.path} has the columns {', '.join(table.header)}. "
            "Name the measurements with --columns, and the time, if any, with --time."
        )
    return columns


def _common_times(tables: list[_Table], column: str) -> Float[np.ndarray, " T"]:
    first = tables[0].numbers([column], "--time")[:, 0]
    for table in tables:
        times = table.numbers([column], "--time")[:, 0]
        backward = np.diff(times, prepend=times[0]) < 0
        flaws = {
            "is missing. Give every row a time": ~np.isfinite(times),
            "runs backward. Sort the rows, or name the records with --sequence": backward,
            "differs from the first record's. Compute such records one by one": times != first,
        }
        for flaw, rows in flaws.items():
            if rows.any():
                raise InputError(
                    f"{table.path}, line {table.rows[rows.argmax()][0]}: {column!r} {flaw}."
                )
    return first

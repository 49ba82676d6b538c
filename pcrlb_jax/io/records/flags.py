"""A table that says which components are measured at each step, for the command's --measured."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from pcrlb_jax._util import InputError, listed
from pcrlb_jax.io.records.assembly import records_of
from pcrlb_jax.io.records.cells import is_missing, is_word
from pcrlb_jax.io.records.request import Request
from pcrlb_jax.io.records.roles import INDEX, Roles, time_among
from pcrlb_jax.io.records.sources import table_of
from pcrlb_jax.io.records.table import Table, bare, matches, spaced

_WORDS = ("true", "false")


def read_flags(
    path: Path, names: Sequence[str]
) -> tuple[Bool[np.ndarray, "T m"], Float[np.ndarray, " T"] | None]:
    """Return the flags and any times. An empty cell means not measured.

    Columns that have the `names` of the measurement's components may stand in any order.
    """
    request = Request.checked(*[None] * len(Request._fields))
    table = table_of(path, 0, request)
    first = [cells[0] for cells in table.columns]
    if not any(table.names) and any(is_word(x) and str(x).lower() not in _WORDS for x in first):
        # Above rows of True and False, which are words too, no header is seen.
        table = table_of(path, 0, request._replace(header=int(table.rows[0])))
    headings = {column: bare(spaced(name)) for column, name in enumerate(table.names)}
    time = time_among(table, headings)
    columns = _by_name(table, names) or [
        column for column in headings if column not in time and not _is_spare(table, column)
    ]
    if not columns or table.records > 1:
        raise InputError(f"{path} must be one table, with a column of 0 and 1 for each component.")
    [(values, times, _)] = records_of(table, Roles(columns, time, [], [], []), request)
    values = np.nan_to_num(values)
    if (wrong := np.argwhere((values != 0) & (values != 1))).size:
        row, place = wrong[0]
        raise InputError(
            f"{path}: column {table.label(columns[place])} has {values[row, place]:g} at step "
            f"{row + 1}. Give 0 or 1; and name a column of times 'time'."
        )
    return values == 1, None if times is None else np.asarray(times)


def _by_name(table: Table, names: Sequence[str]) -> list[int]:
    """Return the named columns; or none, if the table uses none of these names."""
    found = {name: matches(table.names, name) for name in names}
    lacking = [name for name, columns in found.items() if len(columns) != 1]
    if lacking and any(found.values()):
        raise InputError(
            f"{table.source} needs one column for each of {listed(lacking)}. It has: "
            f"{table.listing()}."
        )
    return [columns[0] for columns in found.values() if columns]


def _is_spare(table: Table, column: int) -> bool:
    """Whether it counts the rows, or is what a trailing separator leaves."""
    name = bare(spaced(table.names[column]))
    if not name and all(map(is_missing, table.columns[column])):
        return True
    return any(table.names) and INDEX.fullmatch(name) is not None

"""Which columns are the measurements, the time, the inputs and the record's label."""

import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from pcrlb_jax._util import InputError, warn
from pcrlb_jax.io.records.cells import is_date, is_missing, is_value
from pcrlb_jax.io.records.numbers import numbers
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import Table, bare, key, spaced
from pcrlb_jax.io.records.times import UNIT, times

_TIME = re.compile(
    r"(t|times?|time ?stamps?|stamp|date ?time|dates?|years?|epoch|(unix|elapsed)( ?time)?"
    rf"|seconds|zeit|datum|temps|tiempo)( (utc|{UNIT.pattern}))?"
)
INDEX = re.compile(r"|unnamed: \d+|index|idx|k|step|row|no|nr|sample|frame|scan|seq|id")
_RECORD = re.compile(
    r"id|(sequence|seq|run|record|trial|track|target|flight|episode|session|series|trajectory"
    r"|ship|vessel|vehicle|aircraft|mmsi|imo|icao(24)?|call ?sign)"
    r"( ?(id|no|name))?"
)
_SENSOR = re.compile(r"(sensor|channel|anchor)( ?(id|no|name|type))?")
_LABEL = re.compile(
    r"(.* )?(id|index|label|name|class|type|flag|status|mode|sensor|anchor|channel|valid)"
    r"|.*(time|date|stamp).*|month|day|hour|minute|second|dt|ts|inputs?|states?|truth"
)
_SAMPLE = 1000  # rows
_ENOUGH = 8  # rows, to tell a counter or a clock by its values alone


class Roles(NamedTuple):
    """Which columns of a table serve as what."""

    columns: list[int]
    time: list[int]
    inputs: list[int]
    sequence: list[int]
    names: list[str]  # of the first file's measurements


def assign(table: Table, request: Request, earlier: Roles | None) -> Roles:
    """Give the columns their roles: those of the `earlier` file, wherever the columns stand."""
    columns, time, inputs, sequence = (
        table.find(getattr(request, role), role) for role in Roles._fields[:4]
    )
    for role, chosen, most in (("time", time, 2), ("sequence", sequence, 1)):
        if len(chosen) > most:
            raise InputError(
                f"{option(role)} names {len(chosen)} columns of {table.source}. Name one."
            )
    taken = [*columns, *time, *sequence]
    if twice := [column for column in taken if taken.count(column) > 1]:
        raise InputError(
            f"{table.source}: column {table.label(twice[0])} is given twice among columns, time "
            "and sequence. Give each column one role."
        )
    rest = {
        column: bare(spaced(name))
        for column, name in enumerate(table.names)
        if column not in taken + inputs
    }
    if not columns:
        time = time or time_among(table, rest)
        rest = {column: name for column, name in rest.items() if column not in time}
        columns = _measurements_among(table, rest, bool(time), request)
    elif not sequence:
        _warn_of_ignored(table, rest, request)
    roles = Roles(columns, time, inputs, sequence, [table.names[column] for column in columns])
    return roles if earlier is None else _aligned(table.source, roles, earlier, request)


def _aligned(source: str, roles: Roles, earlier: Roles, request: Request) -> Roles:
    """The roles of a later file, with its measurements in the first file's order."""
    keys, order = (list(map(key, each.names)) for each in (roles, earlier))
    if len(keys) != len(order) or not (request.columns or sorted(keys) == sorted(order)):
        raise InputError(
            f"{source} has the measurements {roles.names}, and the first file has "
            f"{earlier.names}. Name them with {option('columns')}."
        )
    if bool(roles.time) != bool(earlier.time) or len(roles.inputs) != len(earlier.inputs):
        raise InputError(
            f"{source} does not have the same time and inputs as the first file. "
            f"Name them with {option('time')} and {option('inputs')}."
        )
    columns = np.array(roles.columns)
    if not request.columns:
        columns[np.argsort(order, kind="stable")] = columns[np.argsort(keys, kind="stable")]
    return roles._replace(columns=columns.tolist(), names=earlier.names)


def time_among(table: Table, rest: dict[int, str]) -> list[int]:
    """Return the one of these columns whose name or cells make it the time, if any does."""
    found = [
        column
        for column, name in rest.items()
        if _TIME.fullmatch(name) or any(map(is_date, table.columns[column][:20]))
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.source} has several columns that may be the time: "
            f"{', '.join(map(table.label, found))}. Name it with {option('time')}, or both if they "
            f"are a date and a time of day; and the measurements with {option('columns')}."
        )
    return found


def _measurements_among(
    table: Table, rest: dict[int, str], timed: bool, request: Request
) -> list[int]:
    found = []
    remedy = f"Name the measurements with {option('columns')}, from: {table.listing()}."
    for column, name in rest.items():
        written = (cell for cell in table.columns[column] if not is_missing(cell, request.missing))
        cells, doubt = list(itertools.islice(written, _SAMPLE)), None
        if not cells:
            if not name and len(table.names) > 1:  # what a trailing separator leaves
                continue
        elif _RECORD.fullmatch(name) and not request.sequence and _repeats(table, column):
            doubt = f"the label of a record. If so, give {option('sequence')}"
        elif _SENSOR.fullmatch(name) and _repeats(table, column):
            doubt = f"a label that the model needs. If so, number it, and give {option('inputs')}"
        elif not any(is_value(cell) or re.match(r"[-+(.]?\d", str(cell)) for cell in cells):
            continue
        elif any(map(is_date, cells)) or _TIME.fullmatch(name):
            doubt = "a time"
        elif (name or any(table.names)) and INDEX.fullmatch(name):
            values = numbers(table, column, request)
            cut = bool(request.sequence) or table.records > 1
            if _counts(values) and (cut or values[-1] - values[0] == len(values) - 1):
                continue
            doubt = f"an index that skips, or starts again without {option('sequence')}"
        elif _LABEL.fullmatch(name) or _RECORD.fullmatch(name):
            doubt = "a label, a time or an input"
        elif len(rest) > 1:
            values = numbers(table, column, request, _SAMPLE)
            if _ticks(values, column, name, timed):
                doubt = f"an index or the time. If it is the time, give {option('time')}"
            elif not request.sequence and _take_turns(values):
                doubt = f"a label, as its values take turns. If so, give {option('sequence')}"
        if doubt:
            raise InputError(
                f"{table.source}: column {table.label(column)} may be {doubt}. {remedy}"
            )
        found.append(column)
    if not found:
        raise InputError(f"{table.source} has no column of numbers left. {remedy}")
    return found


def _repeats(table: Table, column: int) -> bool:
    """Whether a column sorts the rows into several groups."""
    return 1 < len(set(table.columns[column].tolist())) < len(table.rows)


def _counts(values: np.ndarray) -> bool:
    """Whether they go up by one, but for a new start at the first value."""
    return bool(np.all((np.diff(values) == 1) | (values[1:] == values[0])))


def _ticks(values: np.ndarray, column: int, name: str, timed: bool) -> bool:
    """Whether they look like a counter, or like a clock where none is known."""
    steps = np.diff(values)
    if len(values) < (_ENOUGH if name else 2) or not np.any(steps > 0):
        return False
    even = np.allclose(steps, steps[0], rtol=1e-3, atol=0) and len(steps) > 1
    rising = np.all((steps >= 0) | (values[1:] == values[0]))
    return _counts(values) or (not timed and bool(even or (column == 0 and rising)))


def _take_turns(values: np.ndarray) -> bool:
    """Whether a few whole numbers come round strictly in turn, or long serial numbers recur."""
    values = values[~np.isnan(values)]
    labels = np.unique(values)
    visits = 1 + np.count_nonzero(np.diff(values))
    if not 1 < len(labels) <= visits / 2 or np.any(labels % 1):
        return False
    in_turn = np.array_equal(values[len(labels) :], values[: -len(labels)])
    if labels[0] < 1e6:
        return in_turn and len(values) >= _ENOUGH
    return in_turn or np.diff(labels).max() > 1000  # a still sensor's readings lie close together


def _warn_of_ignored(table: Table, rest: dict[int, str], request: Request) -> None:
    """A column that was left out may change what the rows mean."""
    for column, name in rest.items():
        where = f"{table.source}: column {table.label(column)}"
        if _RECORD.fullmatch(name) and _repeats(table, column):
            warn(
                f"{where} seems to tell records apart, but all rows are read as one record. "
                f"Give {option('sequence')}."
            )
        if not request.time and _TIME.fullmatch(name):
            with contextlib.suppress(InputError):
                steps = np.diff(times(table, [column], request))
                if steps.size and np.ptp(steps) > 0.2 * np.abs(steps).mean():
                    warn(
                        f"{where} has uneven steps, but the rows are read as one unit of time "
                        f"apart. Give {option('time')}."
                    )

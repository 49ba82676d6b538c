"""Cells as times. Dates become Unix seconds, and numbers of a known unit become seconds."""

import itertools
import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from pcrlb_jax.io.records.cells import is_date, is_missing, is_word
from pcrlb_jax.io.records.numbers import as_text, numbers
from pcrlb_jax.io.records.request import SECONDS_IN, Request, option
from pcrlb_jax.io.records.table import Table, key, spaced

Seconds = Float[np.ndarray, " rows"]

_SECOND = "(s|secs?|seconds?)"
_AFTER = r"(?<![a-z])t?|time|stamp|elapsed"  # what may come just before ms, us or ns
UNIT = re.compile(
    rf"(?P<ms>({_AFTER})m{_SECOND}|milli( ?{_SECOND})?)\b"
    rf"|(?P<us>({_AFTER})[uμ]{_SECOND}|micro( ?{_SECOND})?)\b"
    rf"|(?P<ns>({_AFTER})n{_SECOND}|nano( ?{_SECOND})?)\b"
    rf"|(?P<s>(?<![a-z]){_SECOND})\b"
)
_MULTIPLE = re.compile(rf"(10+|[.,]0*1) ?[muμn]?{_SECOND}\b")  # ticks, such as [10 ms]
_WHICH = f"{option('time_format', 'ms')}, 'us' or 'ns'"
_NO_TIME = "is no time. Give every row its time."
_DAY_NUMBERS = ((20_000, 80_000), (693_962, 770_000))  # of spreadsheets, and of MATLAB
_CLOCK = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
_ZONE = re.compile(r":\d\d([.,]\d+)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")


def times(table: Table, columns: list[int], request: Request) -> Seconds:
    """Return the times in one column, or in a date and a time of day."""
    return np.sum([_seconds(table, column, request) for column in columns], axis=0)


def _seconds(table: Table, column: int, request: Request) -> Seconds:
    cells, form = table.columns[column], request.time_format or ""
    some = cells[:: len(cells) // 9 + 1].tolist()
    if cells.dtype.kind in "mM":
        found = _since_zero(cells)
    elif "%" in form or sum(is_date(cell) or is_word(cell) for cell in some) > len(some) / 2:
        table.refuse(np.array(list(map(is_missing, as_text(cells)))), column, _NO_TIME)
        found = _from_text(table, column, form)
        table.refuse(
            np.isnan(found),
            column,
            "cannot be read as a time. Correct it, or give its form, as in "
            f"{option('time_format', '%d/%m/%y %H:%M')}.",
        )
    else:
        found = numbers(table, column, request)
        size = SECONDS_IN[form or _unit(table, column, found)]
        found = found * size if size >= 1 else found / round(1 / size)
    table.refuse(np.isnan(found), column, _NO_TIME)
    return found


def _since_zero(stamps: np.ndarray) -> Seconds:
    spans = stamps - np.datetime64(0, "s") if stamps.dtype.kind == "M" else stamps
    return spans / np.timedelta64(1, "s")


def _unit(table: Table, column: int, values: Seconds) -> str:
    """The one that the column's name states. With none, seconds, unless the numbers belie it."""
    name = key(spaced(f"{table.names[column]} {table.units[column] if table.units else ''}"))
    stated = {str(found.lastgroup) for found in UNIT.finditer(name)}
    if len(stated) > 1 or _MULTIPLE.search(name):
        doubt = f"in another unit than seconds. If so, give {_WHICH}"
    elif stated:
        return stated.pop()
    elif not (doubt := _doubt(values, name)):
        return "s"
    problem = f"may be {doubt}. To take the numbers as they are, give time_format='s'."
    raise table.refusal(0, column, problem)


def _doubt(values: Seconds, name: str) -> str | None:
    """What else than seconds these numbers may be, and the option that would say so."""
    low, high, whole = values.min(), np.abs(values).max(), np.all(values % 1 == 0)
    for form, digits in (("%Y%m%d", 0), ("%Y%m%d%H%M%S", 6)):
        packed = whole and 19e6 < low / 10**digits <= high / 10**digits < 21e6
        if packed and not np.isnan(_parse(as_text(values[:1000].astype(np.int64)), form)).any():
            return f"a date. If so, give {option('time_format', form)}"
    steps = np.abs(np.diff(values))
    step = steps.mean() if steps.size else 0
    # Unix seconds stay below 2**32 until 2106, and do not advance by whole millions.
    if high > 1e11 or (step > 1e5 and (high > 2**32 or np.all(steps % 1e6 == 0))):
        return f"in parts of a second (Unix time in ms has 13 digits). If so, give {_WHICH}"
    if any(first < low <= high < last for first, last in _DAY_NUMBERS):
        # As parts of a day, seconds, minutes and hours have decimals without end.
        endless = np.all(np.abs(steps * 86400 - np.rint(steps * 86400)) < 0.01) and np.any(
            np.abs(steps * 1e4 - np.rint(steps * 1e4)) > 0.01
        )
        if "date" in name or endless or 0 < step < 1e-4:
            return f"Excel's or MATLAB's count of days. If so, give {option('time_format', 'days')}"
    return None


def _from_text(table: Table, column: int, form: str) -> Seconds:
    """NaN where a cell cannot be read."""
    import pandas as pd  # slow to import

    text = as_text(table.columns[column])
    if table.columns[column].dtype.kind == "f":
        text = [cell.removesuffix(".0") for cell in text]
    # A format may be that of the date beside the clock, or may say that 1:02:03 is no clock.
    overruled = re.fullmatch("%.:%.:%.", form) and form != "%H:%M:%S"
    if not overruled and all(_CLOCK.fullmatch(cell) for cell in text[:: len(text) // 9 + 1]):
        clocks = [cell.replace(",", ".") if _CLOCK.fullmatch(cell) else "" for cell in text]
        return _since_zero(np.asarray(pd.to_timedelta(clocks, errors="coerce")))
    if "%" not in form and (clock := re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?)[AaPp][Mm]", text[0])):
        form = f"%I:%M{':%S' if clock[1] else ''}{clock[2]}%p"
    if "%" not in form:
        return _from_dates(table, column, text)
    if re.search("%[YyGcx]", form):
        return _parse(text, form)
    return _without_year(table, column, text, form)


def _without_year(table: Table, column: int, text: list[str], form: str) -> Seconds:
    """Seconds since the first day began, which must not depend on what the cells leave out."""
    if re.search("%[aA]", form) and not re.search("%[dj]", form):
        weekdays = np.array([re.sub(r"[^a-z]|[ap]m", "", cell.lower()) for cell in text])
        table.refuse(weekdays != weekdays[0], column, "is on another day. Add the date to it.")
    years = (2000, 2001) if re.search("%[mbB]", form) else (2000,)
    readings = [_parse([f"{year} {cell}" for cell in text], f"%Y {form}") for year in years]
    readings = [found - found[0] // 86400 * 86400 for found in readings]
    return _agreed(table, column, readings, "is past New Year or 28 February. Add the year to it.")


def _from_dates(table: Table, column: int, text: list[str]) -> Seconds:
    """In a form that the user has not given. A year precedes its month, and a dotted day too."""
    from pandas.tseries.api import guess_datetime_format

    zoned = np.array([_ZONE.search(cell, len(cell) - 21) is not None for cell in text])
    problem = "must have a time zone if the other rows do, and none otherwise. Correct it."
    table.refuse(zoned != zoned[0], column, problem)
    first = text[0]
    if re.match(r"\d{4}(-\d\d|\d{4}T)", first):
        return _parse([cell.replace(",", ".").replace(" UTC", "Z") for cell in text], "ISO8601")
    orders = [True, False] if re.match(r"\d\d?[-/]\d", first) else [not first[:4].isdecimal()]
    with warnings.catch_warnings(action="ignore"):
        forms = [guess_datetime_format(first, dayfirst=order) for order in orders]
    if not (forms := [form for form in dict.fromkeys(forms) if form and "%Y" in form]):
        return np.full(len(text), np.nan)
    problem = (
        f"could have its day or its month first. Give {option('time_format', forms[0])} "
        f"or time_format={forms[-1]!r}."
    )
    return _agreed(table, column, [_parse_loosely(text, form) for form in forms], problem)


def _agreed(table: Table, column: int, readings: list[Seconds], problem: str) -> Seconds:
    """The reading that fits most cells. If each fits them all, they must give the same times."""
    readings = sorted(readings, key=lambda found: np.isnan(found).sum())
    if not np.isnan(readings[-1]).any():
        table.refuse(readings[0] != readings[-1], column, problem)
    return readings[0]


def _parse_loosely(text: list[str], form: str) -> Seconds:
    """Programs leave out a fraction of zero, and the time of day at midnight."""
    whole, day = form.replace(".%f", ""), re.split(r",? %[HI]", form)[0]
    found = _parse(text, form)
    clocks = [f"{day} %H:%M{rest}" for rest in ("", ":%S", ":%S.%f")]
    for other in (whole, whole.replace("%S", "%S.%f"), day, *clocks):
        if (rest := np.isnan(found)).any() and other != form:
            found[rest] = _parse(list(itertools.compress(text, rest)), other)
    return found


def _parse(text: list[str], form: str) -> Seconds:
    import pandas as pd  # slow to import

    try:
        stamps: Any = pd.to_datetime(text, format=form, utc=True, errors="coerce")
    except (ValueError, re.error):  # a format that is none
        return np.full(len(text), np.nan)
    return _since_zero(np.asarray(stamps.tz_localize(None)))

"""What the user has said about the files."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

from pcrlb_jax._util import InputError, arrays

Choice = tuple[str | int, ...]  # columns, by name or position

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "days": 86400.0}


def option(name: str, value: object = None) -> str:
    """Return an option as Python and as the command line spell it."""
    return f"{name}={'' if value is None else repr(value)} (--{name.replace('_', '-')})"


class Request(NamedTuple):
    """The options of `read_records`."""

    columns: Choice
    time: Choice
    inputs: Choice
    sequence: Choice
    decimal: str | None
    separator: str | None
    header: int | None
    encoding: str | None
    sheet: str | None
    time_format: str | None
    missing: tuple[str, ...] | None

    @property
    def chosen(self) -> Choice:
        return self.columns + self.time + self.inputs + self.sequence

    @property
    def names(self) -> list[str]:
        """The chosen columns that only a header can tell."""
        parts = (part for item in self.chosen for part in str(item).split(","))
        return [part for part in parts if not part.strip().isdecimal()]

    @classmethod
    def checked(cls, *arguments: Any) -> "Request":
        given = cls(*arguments)
        choices = {name: _choice(name, getattr(given, name)) for name in cls._fields[:4]}
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(
            str(given.separator), given.separator
        )
        form = given.time_format
        valid = {
            "decimal": (given.decimal in (".", ","), '"." or ","'),
            "separator": (
                isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n',
                'one character, such as ";"',
            ),
            "encoding": (isinstance(given.encoding, str), 'an encoding, such as "cp1251"'),
            "sheet": (isinstance(given.sheet, str), "a sheet's name"),
            "time_format": (
                isinstance(form, str) and (form in SECONDS_IN or "%" in form),
                f'one of {", ".join(SECONDS_IN)}, or a format such as "%d/%m/%Y"',
            ),
        }
        for name, (holds, need) in valid.items():
            if getattr(given, name) is not None and not holds:
                raise InputError(f"{name} is {getattr(given, name)!r}. Give {need}.")
        marks = tuple(str(mark).lower() for mark in _listed(given.missing))
        return given._replace(
            **choices,
            separator=separator,
            header=None if given.header is None else arrays.count("header", given.header, 0),
            missing=None if given.missing is None else marks,
        )


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _choice(name: str, given: Any) -> Choice:
    items = [] if given is None else _listed(given)
    usable = all(isinstance(i, str | numbers.Integral) and not isinstance(i, bool) for i in items)
    if not usable or isinstance(given, set | frozenset):
        raise InputError(f"{name} is {given!r}. Give a list of names, or of positions from 0.")
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)

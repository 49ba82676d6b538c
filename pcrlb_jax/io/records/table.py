"""Named columns of cells, whatever file they came from."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.cells import UNCALCULATED
from pcrlb_jax.io.records.request import Choice, option

TEXT = np.dtypes.StringDType()
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
_LISTED = 20


class Table(NamedTuple):
    """The cells of one source, by column."""

    source: str
    names: list[str]  # "" where a column has none
    columns: list[np.ndarray]  # of numbers, dates, TEXT, or objects of those kinds
    rows: Int[np.ndarray, " rows"]  # as the user's own program numbers them
    units: Sequence[str] = ()  # from a row below the names
    separator: str | None = None  # of a text file
    records: int = 1  # an array may hold several, one after another

    def label(self, column: int) -> str:
        """Return a column's name for a message, or its position if it has none."""
        return repr(self.names[column]) if self.names[column] else str(column)

    def listing(self) -> str:
        """Return the first few columns' labels for a message."""
        labels = [self.label(column) for column in range(min(len(self.names), _LISTED))]
        return ", ".join(labels) + ", ..." * (len(self.names) > _LISTED)

    def refusal(self, row: int, column: int, problem: str) -> InputError:
        """`problem` continues a sentence that starts with the cell."""
        value = self.columns[column][row]
        if UNCALCULATED in str(value):
            problem = "has no result. Open the workbook in a spreadsheet, recalculate, and save it."
        value = value.item() if isinstance(value, np.number) else str(value)[:60]
        place = f"{self.source}, row {self.rows[row]}, column {self.label(column)}"
        if self.records > 1:
            place += f" of record {row * self.records // len(self.rows)}"
        return InputError(f"{place}: {'the empty cell' if value == '' else repr(value)} {problem}")

    def refuse(self, wrong: Bool[np.ndarray, " rows"], column: int, problem: str) -> None:
        """Raise the refusal of the first cell that is `wrong`, if any is."""
        if wrong.any():
            raise self.refusal(int(wrong.argmax()), column, problem)

    def find(self, choice: Choice, role: str) -> list[int]:
        """Return the columns that an option names, or refuse it."""
        return [column for item in choice for column in self._find(item, role)]

    def _find(self, item: str | int, role: str) -> list[int]:
        found = matches(self.names, item) if isinstance(item, str) else []
        if len(found) > 1 and not all(self.names[i].endswith("}") for i in found):
            raise InputError(
                f"{self.source} has several columns named {item!r}. Give {option(role)} one of "
                f"their positions: {', '.join(map(str, found))}."
            )
        if found:
            return found
        if isinstance(item, str) and "," in item:
            return self.find(tuple(item.split(",")), role)
        if str(item).strip().isdecimal() and int(item) < len(self.names):
            return [int(item)]
        has = "It has"
        if not any(self.names):
            has = f"No header was found. Give its row as {option('header')}, or choose by position"
        raise InputError(
            f"{self.source} has no column {item!r}, which {option(role)} asks for. "
            f"{has}: {self.listing()}."
        )


def key(name: str) -> str:
    """Return a name, less what people vary without meaning anything."""
    return re.sub(r"[\s_\-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def bare(name: str) -> str:
    """Return a name's key, without a unit, the struct that holds it, or its place in a matrix."""
    return key(_UNIT.sub("", _variable(name)).rstrip(".").rpartition(".")[2])


def spaced(name: str) -> str:
    """Split `ElapsedMillis` into two words. A lone letter, as in `mS` or `dT`, is no word."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """Return the columns of that name, spelt as closely as any is."""
    spellings = (
        (names, wanted.strip()),
        (map(_variable, names), wanted.strip()),
        (map(key, names), key(wanted)),
        (map(bare, names), key(wanted)),
    )
    for known, spelt in spellings:
        if found := [i for i, name in enumerate(known) if name and name == spelt]:
            return found
    return []


def _variable(name: str) -> str:
    """Column 1 of the matrix y is named y{1}."""
    return re.sub(r"\{\d+\}$", "", name)

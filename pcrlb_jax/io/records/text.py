"""Text files, and what separates their cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from pcrlb_jax._util import InputError
from pcrlb_jax.io.records.cells import BLANKS, Row, is_comment, is_missing, is_value
from pcrlb_jax.io.records.layout import HEAD, tabulate
from pcrlb_jax.io.records.request import Request, option
from pcrlb_jax.io.records.table import Table, matches

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SEPARATORS = ("\t", ";", "|", ",", " ")  # those that are least likely inside a cell come first
_ONE_COLUMN = "\x1f"  # a separator that no file has
_DECLARED = re.compile(r'"?sep=(.)"?\s*')
_COMMA_NUMBER = re.compile(r"[-+−]?(0|[1-9][\d.]*)(,\d+)?([eE][-+]?\d+)?")
_DATE_AND_TIME = re.compile(r'(?<![\d"])(\d+[-/.]\d+[-/.]\d+) +(\d+:\d\d[^\s"]*)')
_COMMENTED_NAMES = re.compile(r"[#%] ?\S+,\S+\s*")
_NEARLY_ALL = 0.9
_SAMPLE = 200  # lines


def read(source: str, content: bytes, request: Request) -> Table:
    """Return the table in the bytes of a text file."""
    import chardet  # slow to import

    content = content.removesuffix(b"\n\x1a")  # DOS marks the end of a file so
    encoding = request.encoding or chardet.detect(
        content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1
    ).get("encoding")
    if encoding is None:
        raise InputError(
            f"{source} is not a kind of file that can be read. Give a text table, or an .xlsx, "
            f".npy, .npz, .mat or Parquet file. If it is text, give its {option('encoding')}."
        )
    # A wrong letter in a name or a note does no harm, and one in a number is refused.
    try:
        lines = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")
        head = list(itertools.islice(lines, HEAD + (request.header or 0)))
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"encoding {encoding!r} cannot read {source}: {error}. Check {option('encoding')}."
        ) from None
    separator = request.separator
    if head:
        head[0] = head[0].lstrip("\ufeff")
        if declared := _DECLARED.fullmatch(head[0]):
            separator, head[0] = separator or declared[1], "\n"
    separator = separator or _separator(source, head[request.header or 0 :], request)
    body = itertools.chain(head, lines)
    if separator == " " and _has_one_name_for_date_and_time(head, request.header):
        body = (_DATE_AND_TIME.sub(r'"\1 \2"', line, count=1) for line in body)
    rows = _rows(source, body, separator)
    return tabulate(source, rows, request, separator, content.count(b"\n"))


def _has_one_name_for_date_and_time(head: list[str], header: int | None) -> bool:
    """Whether the names are one fewer than the words in the first row that has such a time."""
    dated = [i for i in range(header or 0, len(head)) if _DATE_AND_TIME.search(head[i])]
    # A title or a comment may give a time too, but does not start with a value.
    data = [i for i in dated if is_value(_first_word(head[i]))]
    data = data or [i for i in dated if not is_comment(head[i])]
    if not data:
        return False
    above = [line.lstrip("#% ") for line in head[: header or data[0]] if line.strip("#% \n")]
    return any(len(_cells(line)) == len(_cells(head[data[0]])) - 1 for line in above[-1:])


def _cells(line: str, separator: str = " ") -> list[str]:
    return next(_split([line[:100_000]], separator, strict=False), [])


def _split(lines: Iterable[str], separator: str, strict: bool) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _rows(source: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    def unquoted_comments() -> Iterator[str]:
        """A quote in a comment must not swallow the lines after it."""
        for index, line in enumerate(lines):
            comment = '"' in line and index == done and is_comment(_first_word(line))
            yield line.replace('"', "") if comment else line

    reader, done = _split(unquoted_comments(), separator, strict=True), 0
    try:
        for cells in reader:
            yield done + 1, [cell.strip(BLANKS) for cell in cells]
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, row {done + 1}, cannot be split at {separator!r}: {error}. Close each "
            f"quote just before a separator, or give {option('separator')}."
        ) from None


def _separator(source: str, head: list[str], request: Request) -> str:
    """The first that cuts most lines of data apart, and leaves some values whole."""
    lines = [line for line in head if line.strip() and not is_comment(_first_word(line))]
    data = [line for line in lines if is_value(_first_word(line).strip('"'))]
    data = data or [line for line in lines if re.search(r"\d", line)][-len(lines) // 2 :]
    sample = (data or lines)[-_SAMPLE:]

    def merit(separator: str) -> tuple[bool, float]:
        rows = [_cells(line, separator) for line in sample]
        cut = [cells for cells in rows if len(cells) > 1]
        share = len(cut) / max(len(rows), 1)
        valued = any(is_value(cell) or is_missing(cell) for cells in cut for cell in cells)
        return share >= 0.5 and valued, min(share, _NEARLY_ALL)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=merits.__getitem__)
    if best == "," and sample and all(_is_one_number(line.strip()) for line in sample):
        return _comma_or_decimal(source, head, lines, request)
    # Blanks may separate numbers that have decimal commas.
    spaced = all(len(row) > 1 and all(map(_is_one_number, row)) for row in map(str.split, sample))
    if best in (",", " ") and merits[" "][0] and spaced:
        return " "
    if best == " ":  # blanks also stand within notes, and beside units
        if others := [other for other in (";", "|", ",") if merits[other][0]]:
            return others[0]
        if any(len(line.split()) == 1 for line in sample):
            return _ONE_COLUMN
    return best if merits[best][1] >= 0.5 else _ONE_COLUMN


def _first_word(line: str) -> str:
    return re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0]


def _is_one_number(line: str) -> bool:
    return is_missing(line) or (_COMMA_NUMBER.fullmatch(line) is not None and is_value(line))


def _comma_or_decimal(source: str, head: list[str], lines: list[str], request: Request) -> str:
    """Lines such as `1,5` are two whole numbers, or one number with a decimal comma."""
    first = next(index for index, line in enumerate(lines) if _is_one_number(line.strip()))
    header = lines[first - 1].strip() if first else ""
    if "," in header or request.chosen != request.columns[:1] or {"1", 1} & {*request.columns}:
        return ","
    named = any(matches([header], name) for name in request.names)
    uneven = any("," not in line for line in lines[first:])
    if request.decimal == "," or named or uneven or (header and " " not in header):
        return _ONE_COLUMN
    if request.decimal == "." or any(map(_COMMENTED_NAMES.fullmatch, head)):
        return ","
    raise InputError(
        f"{source} has rows such as {lines[first].strip()!r}, which could be two columns or one "
        f"number. Give {option('separator', ',')} or {option('decimal', ',')}."
    )

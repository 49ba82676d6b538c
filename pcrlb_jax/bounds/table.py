"""A bound as a table: for a terminal, a notebook or pandas."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from pcrlb_jax._util import is_concrete

if TYPE_CHECKING:
    from pandas import DataFrame

    from pcrlb_jax.bounds.result import Bound

_SHORT = 11  # rows
_WIDTH = 100
FROM_ONE_RECORD = "estimated from one record in place of all: no bound on the error given it."


def printable(bound: "Bound") -> bool:
    """Whether this is one bound with its numbers, and not a traced, stacked or mapped one."""
    return is_concrete(bound) and np.ndim(bound.rmse) == 2


def frame(bound: "Bound") -> "DataFrame":
    import pandas as pd  # slow to import

    columns = {"time": np.asarray(bound.times)}
    for field, values in (("rmse", bound.rmse), ("stderr", bound.stderr)):
        columns |= {
            f"{field}_{name}": column
            for name, column in zip(bound.names, np.asarray(values).T, strict=True)
        }
    if bound.ess is not None:
        columns["ess"] = np.asarray(bound.ess)
    if _some_end(bound):
        columns["records"] = np.asarray(bound.records)
    return pd.DataFrame(columns).rename_axis("step")


def text(bound: "Bound", most: int = _SHORT, warnings: Sequence[str] = ()) -> str:
    cells = _cells(bound, most)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
    return "\n".join([title(bound), *lines, *_notes(bound, len(cells) - 1, warnings)])


def html(bound: "Bound") -> str:
    cells = _cells(bound, _SHORT)
    return as_html(title(bound), cells, _notes(bound, len(cells) - 1, bound.warnings))


def as_text(heading: str, cells: list[list[str]], notes: list[str], words: tuple[int, ...]) -> str:
    """The columns of `words` are set flush left."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = (
        [(c.ljust if i in words else c.rjust)(widths[i]) for i, c in enumerate(r)] for r in cells
    )
    wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([heading, *("  ".join(row).rstrip() for row in rows), "", *wrapped])


def as_html(heading: str, cells: list[list[str]], notes: list[str]) -> str:
    head, *body = cells

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join(row("td", cells) for cells in body)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(heading)}</b>'
        f"<table><thead>{row('th', head)}</thead>"
        f"<tbody>{rows}</tbody></table><small>{'<br>'.join(map(escape, notes))}</small></div>"
    )


def title(bound: "Bound") -> str:
    return f"Posterior Cramér-Rao bound {bound.kind}"


def _cells(bound: "Bound", most: int) -> list[list[str]]:
    times, rmse, stderr = map(np.asarray, (bound.times, bound.rmse, bound.stderr))
    steps = np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)
    rows = [[str(k), f"{times[k]:.13g}", *map(with_error, rmse[k], stderr[k])] for k in steps]
    if _some_end(bound):
        rows = [
            [*row, str(n)] for row, n in zip(rows, np.asarray(bound.records)[steps], strict=True)
        ]
    return [["step", "time", *bound.names, *["records"] * _some_end(bound)], *rows]


def _some_end(bound: "Bound") -> bool:
    return bool(bound.records[-1] < bound.records[0])


def with_error(value: float, error: float) -> str:
    """The value, to the second digit of its error. An error far below the value is left out."""
    if error <= 1e-6 * abs(value):
        return f"{value:.6g}"
    if not 1e-7 < error < 1e6:
        return f"{value:.5g} ± {error:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def meaning(bound: "Bound") -> str:
    """What its numbers promise. The bound is on an average, and never on the error given `y`."""
    if bound.status.records == 1:
        return f"RMS error, {FROM_ONE_RECORD}"
    # A saved file keeps no other trace of an approximation.
    if ": an approximation" in bound.kind or ", approximately" in bound.kind:
        return "An approximation of the bound on the RMS error. An estimator may do better."
    return "Least possible RMS error, on average over the model's records, and not for each one."


def _notes(bound: "Bound", shown: int, warnings: Sequence[str]) -> list[str]:
    notes = [meaning(bound), f"± is a standard error, which covers {bound.stderr_covers}."]
    if shown < len(bound.times):
        notes.append(f"{shown} of {len(bound.times)} rows are shown.")
    return notes + [f"Warning: {message}" for message in warnings]

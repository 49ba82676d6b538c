"""Tables of text, for a terminal or a notebook."""

import math
import textwrap
from collections.abc import Sequence
from html import escape

_WIDTH = 100


def as_text(heading: str, cells: list[list[str]], notes: list[str], words: tuple[int, ...]) -> str:
    """Return a table with its notes. The columns in `words` are set flush left."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = (
        [(c.ljust if i in words else c.rjust)(widths[i]) for i, c in enumerate(r)] for r in cells
    )
    wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([heading, *("  ".join(row).rstrip() for row in rows), "", *wrapped])


def as_html(heading: str, cells: list[list[str]], notes: list[str]) -> str:
    """Return a table with its notes. The first row of `cells` holds the headings."""
    head, *body = cells

    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = "".join(row("td", cells) for cells in body)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(heading)}</b>'
        f"<table><thead>{row('th', head)}</thead>"
        f"<tbody>{rows}</tbody></table><small>{'<br>'.join(map(escape, notes))}</small></div>"
    )


def with_error(value: float, error: float) -> str:
    """Return the value, to the second digit of its error. A far smaller error is left out."""
    if math.isinf(value) or error <= 1e-6 * abs(value):
        return f"{value:.6g}"
    if not 1e-7 < error < 1e6:
        return f"{value:.5g} ± {error:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """Return names for a sentence. Past the first few, it only counts them."""
    shown = list(names) if len(names) <= most + 1 else [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))

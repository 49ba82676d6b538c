"""What all plots share. Matplotlib is slow to import, so this is imported only to draw."""

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


class _InlineFigure(Figure):
    """A notebook would show a returned figure twice: as the cell's value, and as an open figure."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display  # pyright: ignore[reportMissingImports]

        picture = io.BytesIO()
        self.savefig(picture, format="png")
        plt.close(self)
        display(Image(picture.getvalue()))


def new_figure(rows: int, columns: int) -> Figure:
    """Return an empty figure with room for so many panels."""
    return plt.figure(
        figsize=(max(7.5, 4.5 * columns), 0.9 + 2.7 * rows),
        layout="constrained",
        FigureClass=_InlineFigure if "inline" in plt.get_backend() else Figure,
    )


def log_scale(panel: Axes, low: float, high: float) -> None:
    """Give a panel a logarithmic y axis for values in this range, labelled with plain numbers."""
    panel.set(yscale="log", ylim=(low / 1.3, high * 1.5))
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter("")


def new_panels(
    count: int, time_label: str, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Return a new figure, and in it so many panels over time, row by row."""
    columns = columns or min(count, 2 if count <= 4 else 3)
    figure = new_figure(rows := math.ceil(count / columns), columns)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in panels:
        panel.grid(alpha=0.25, which="both")
    for panel in panels[-columns:]:
        panel.set_xlabel(time_label, parse_math=False)
    return figure, panels


def legend_above(figure: Figure, lines: Sequence[Any], title: str | None = None) -> None:
    """Name these lines above the panels, in as few rows as the figure's width allows."""
    labels = [str(line.get_label()) for line in lines]
    longest = max(len(part) for label in labels for part in label.split("\n"))
    rows = math.ceil(len(lines) * (0.7 + 0.07 * longest) / figure.get_figwidth())  # in inches
    where: Any = {"loc": "outside upper center", "ncols": math.ceil(len(lines) / rows)}
    legend = figure.legend(lines, [" "] * len(lines), **where, frameon=False, title=title)
    for text, label in zip(legend.texts, labels, strict=True):
        text.set(text=label, parse_math=False)  # a legend would drop a name like _a

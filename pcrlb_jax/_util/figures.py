"""What all plots share. Matplotlib is slow to import, so this is imported only to draw."""

import io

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

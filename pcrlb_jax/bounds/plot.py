"""A bound, and the fit behind it, as pictures."""

import io
import math
import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrlb_jax._util import InputError
from pcrlb_jax.bounds.table import title

if TYPE_CHECKING:
    from pcrlb_jax.bounds.result import Bound
    from pcrlb_jax.diagnostics.fit import Fit

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

_LEGEND_WIDTH = 45  # characters, which fit in one panel
_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale
_POINTS, _SCORES_IN_A_POINT = 60, 25  # in a plot of the fit: at most, and at least
_AT_ODDS = 0.25  # filters whose predictions differ by half a standard deviation


class _InlineFigure(Figure):
    """A notebook would show a returned figure twice: as the cell's value, and as an open figure."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display  # pyright: ignore[reportMissingImports]

        picture = io.BytesIO()
        self.savefig(picture, format="png")
        plt.close(self)
        display(Image(picture.getvalue()))


def plot(bound: "Bound", axes: Any, label: str | None) -> Figure:
    panels = _new_panels(bound) if axes is None else list(np.ravel(axes))
    if len(panels) != len(bound.names):
        raise InputError(
            f"axes holds {len(panels)} axes. Give {len(bound.names)}, one for each component."
        )
    times, rmse, stderr = map(np.asarray, (bound.times, bound.rmse, bound.stderr))
    legend = label or textwrap.fill(bound.kind, _LEGEND_WIDTH)
    for panel, name, value, error in zip(panels, bound.names, rmse.T, stderr.T, strict=True):
        [line] = panel.plot(times, value, linewidth=1.4 if len(times) < 500 else 0.5, label=legend)
        low, high = np.maximum(value - 2 * error, 0), value + 2 * error
        panel.fill_between(times, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        panel.set_ylabel(f"RMS error of {name}", parse_math=False)
        if axes is None and 0 < _WIDE_RANGE * value.min() < value.max():
            panel.set_yscale("log")
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    if len(panels[0].lines) > 1 or label:
        named = [line for line in panels[0].lines if not str(line.get_label()).startswith("_child")]
        for text in panels[0].legend(handles=named, fontsize="small").texts:
            text.set_parse_math(False)
    if axes is not None and figure.get_suptitle().startswith("Posterior Cramér-Rao bound from"):
        figure.suptitle(
            "Posterior Cramér-Rao bounds\nbands: ± 2 standard errors", fontsize="medium"
        )
    return figure


def new_figure(rows: int, columns: int) -> Figure:
    return plt.figure(
        figsize=(max(7.5, 4.5 * columns), 0.9 + 2.7 * rows),
        layout="constrained",
        FigureClass=_InlineFigure if "inline" in plt.get_backend() else Figure,
    )


def _new_panels(bound: "Bound") -> list[Axes]:
    n = len(bound.names)
    columns = math.ceil(math.sqrt(n))
    rows = math.ceil(n / columns)
    figure = new_figure(rows, columns)
    heading = textwrap.fill(title(bound), int(12 * figure.get_figwidth()))
    figure.suptitle(f"{heading}\nband: ± 2 standard errors", fontsize="medium")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(n)]
    for panel in panels:
        panel.grid(alpha=0.3, which="both")
    for panel in panels[-columns:]:
        panel.set_xlabel("time")
    return panels


def plot_fit(fit: "Fit") -> Figure:
    if not np.any(fit._check.totals):
        raise InputError(f"{fit._summary} Compute the bound from longer records.")
    totals, gaps = np.asarray(fit._check.totals)[1:], np.asarray(fit._check.disagreement)[1:]
    length, m = gaps.shape
    figure = new_figure(m, 2)
    figure.suptitle(textwrap.fill(fit._summary, 100), fontsize="medium")
    for index, panels in enumerate(figure.subplots(m, 2, sharex=True, squeeze=False)):
        points = int(np.clip(totals[:, index, 0].sum() // _SCORES_IN_A_POINT, 1, _POINTS))
        starts = np.arange(0, length, math.ceil(length / points))
        edges = np.append(starts, length) + 0.5
        count, score, square, _ = np.add.reduceat(totals[:, index], starts).T
        count = np.where(count > 0, count, np.nan)
        at_odds = np.add.reduceat(gaps[:, index] * totals[:, index, 0], starts) > _AT_ODDS * count
        # Each holds 95% of what a right model gives; the second as the root of a χ².
        chance = 1.96 / np.sqrt(count)
        widths = [np.maximum(1 - 2 / (9 * count) + s * chance * 2**0.5 / 3, 0) for s in (-1, 1)]
        curves = (
            ("offset", score / count, -chance, chance),
            ("spread", np.sqrt(square / count), widths[0] ** 1.5, widths[1] ** 1.5),
        )
        middles = (edges[:-1] + edges[1:]) / 2
        for panel, (name, value, low, high) in zip(panels, curves, strict=True):
            band = {"fill": True, "color": "0.85", "label": "chance, 95%"}
            panel.stairs(high, edges, baseline=low, **band)
            colour = "C3" if fit.misfit[index] else "C0"
            panel.plot(middles, value, ".-", color=colour, linewidth=0.8, label="records")
            rings = {"color": "0.2", "fillstyle": "none", "label": "filters disagree"}
            panel.plot(middles[at_odds], value[at_odds], "o", markeredgewidth=0.6, **rings)
            panel.set_ylabel(f"{name} of y[{index}]")
            panel.use_sticky_edges = False
            panel.grid(alpha=0.3)
    for panel in figure.axes[-2:]:
        panel.set_xlabel("step")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure

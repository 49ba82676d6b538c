"""The fit of the records to the model, as a picture."""

import math
import textwrap

import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from pcrlb_jax._util import InputError
from pcrlb_jax._util.figures import new_figure
from pcrlb_jax.diagnostics.fit.verdict import Verdict

_MOST_ROWS = 8
_AT_ODDS = 0.25  # filters whose predictions differ by half a standard deviation
_POINTS, _SCORES_IN_A_POINT = 60, 25  # at most, and at least


def plot_fit(verdict: Verdict, summary: str, misfit: Array, labels: list[str]) -> Figure:
    """Draw the scores of each component, in red for those that are a `misfit`.

    Of many components only a few are drawn, and those that misfit come first.
    """
    if not np.any(verdict.totals):
        raise InputError(f"{summary} Compute the bound from longer records.")
    totals, gaps = np.asarray(verdict.totals)[1:], np.asarray(verdict.disagreement)[1:]
    length, m = gaps.shape
    shown = np.sort(np.argsort(~np.asarray(misfit), kind="stable")[:_MOST_ROWS])
    summary += f" {len(shown)} of the {m} components are shown." * (len(shown) < m)
    figure = new_figure(len(shown), 2)
    figure.suptitle(textwrap.fill(summary, 100), fontsize="medium")
    rows = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
    for index, panels in zip(shown, rows, strict=True):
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
            colour = "C3" if misfit[index] else "C0"
            panel.plot(middles, value, ".-", color=colour, linewidth=0.8, label="records")
            rings = {"color": "0.2", "fillstyle": "none", "label": "filters disagree"}
            panel.plot(middles[at_odds], value[at_odds], "o", markeredgewidth=0.6, **rings)
            panel.set_ylabel(f"{name} of {labels[index]}", parse_math=False)
            panel.use_sticky_edges = False
            panel.grid(alpha=0.3)
    for panel in figure.axes[-2:]:
        panel.set_xlabel("step")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure

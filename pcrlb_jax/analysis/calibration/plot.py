"""A calibration as a picture."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcrlb_jax._util.figures import COLOURS, legend_above, log_scale, new_panels

_MOST_PARAMETERS = 11
_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale


def plot(
    history: Float[np.ndarray, " iterations"],
    labels: list[str],
    path: Float[np.ndarray, "iterations K"],
    figures: Float[np.ndarray, "4 K"],
) -> Figure:
    """Draw the log-likelihood, and then each parameter beside its fitted value and interval."""
    shown = min(len(labels), _MOST_PARAMETERS)
    figure, (first, *panels) = new_panels(1 + shown, "iteration")
    line = {"color": COLOURS[0], "marker": ".", "linewidth": 1.2}
    handles: list[Any] = first.plot(history.max() - history, **line, label="search")
    first.set(ylabel="log-likelihood below the highest", yscale="symlog", ylim=(-0.2, None))
    first.yaxis.set_major_formatter("{x:g}")
    for panel, label, values, (value, _, low, high) in zip(
        panels, labels, path.T, figures.T, strict=False
    ):
        panel.plot(values, **line)
        handles[1:] = [panel.axhline(value, color="k", linestyle="--", linewidth=1, label="fitted")]
        if 0 < _WIDE_RANGE * values.min() < values.max():
            log_scale(panel, values.min(), values.max())
        limits = panel.get_ylim()
        ends = np.where(np.isfinite([low, high]), [low, high], limits)
        handles.append(panel.axhspan(*ends, color="0.85", zorder=0, label="95% interval"))
        panel.set_ylabel(label, parse_math=False)
    for panel in figure.axes:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(figure, handles, f"The first {shown} parameters" if shown < len(labels) else None)
    return figure

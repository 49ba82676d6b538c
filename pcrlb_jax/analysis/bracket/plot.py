"""A bracket as a picture."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from pcrlb_jax._util.figures import COLOURS, log_scale, new_panels

_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale


def plot(
    times: np.ndarray, time_label: str, groups: Mapping[str, tuple[np.ndarray, ...]], filter: str
) -> Figure:
    """Draw a panel for each group, from its two ends and their standard errors."""
    figure, panels = new_panels(len(groups), time_label)
    for panel, (group, curves) in zip(panels, groups.items(), strict=True):
        lower, lower_error, upper, upper_error = curves
        panel.fill_between(times, lower, upper, color="0.8", lw=0, label="best achievable")
        ends = [
            (upper, upper_error, "--", f"filter: {filter}"),
            (lower, lower_error, "-", "lower bound"),
        ]
        for (value, error, style, label), colour in zip(ends, COLOURS[1::-1], strict=True):
            panel.plot(times, value, style, color=colour, linewidth=1.4, label=label)
            low, high = np.maximum(value - 2 * error, 0), value + 2 * error
            panel.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        if 0 < _WIDE_RANGE * lower.min() < upper.max():
            log_scale(panel, lower.min(), upper.max())
        else:
            panel.set_ylim(bottom=0)
        panel.set_ylabel(f"RMS error of {group}", parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    title = "bands: ± 2 standard errors"
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False, title=title)
    return figure

"""The studies as pictures."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from pcrlb_jax.bounds.plot import COLOURS, new_figure

if TYPE_CHECKING:
    from pcrlb_jax.analysis.study.design import Design
    from pcrlb_jax.analysis.study.elasticities import Sensitivity


def plot_sensitivity(result: "Sensitivity") -> Figure:
    """The strongest parameters have colours, which the bars and the curves share."""
    times, figure = np.asarray(result.bound.times), new_figure(len(result.groups), 2)
    strongest = np.abs(result._values[0, :, -1, len(result.bound.names) :]).max(axis=1)
    colours = dict(zip(np.array(result._names)[np.argsort(-strongest)], COLOURS, strict=False))
    rows = figure.subplots(len(result.groups), 2, squeeze=False, width_ratios=(2, 3))
    for (bars, curves), group in zip(rows, result.groups, strict=True):
        ranked = result._ranked(group)
        means, errors = np.array([values[:, -1] for values in ranked.values()]).T
        places = -np.arange(len(ranked))
        bars.barh(places, means, xerr=2 * errors, color=[colours.get(n, "0.7") for n in ranked])
        bars.set_yticks(places, list(map(result._label, ranked)), parse_math=False)
        bars.axvline(0, color="k", linewidth=0.8)
        bars.set_title(f"{group}: mean over the steps", fontsize="medium", parse_math=False)
        for name, (value, error) in ranked.items():
            value, error, colour = value[:-1], error[:-1], colours.get(name, "0.7")
            curves.plot(times, value, color=colour, linewidth=1.4)
            curves.fill_between(
                times, value - 2 * error, value + 2 * error, color=colour, alpha=0.2, linewidth=0
            )
        curves.axhline(0, color="k", linewidth=0.8)
        curves.set_title(f"{group}: at each step", fontsize="medium", parse_math=False)
        curves.set_ylabel("% per %")
        curves.grid(alpha=0.3)
    rows[-1][0].set_xlabel("% of RMS error per % (± 2 s.e.)")
    rows[-1][1].set_xlabel("time")
    return figure


def plot_history(design: "Design") -> Figure:
    figure = new_figure(1, 1)
    panel = figure.add_subplot()
    for index, row in enumerate(design.history):
        panel.plot(
            row, color=COLOURS[index % len(COLOURS)], linewidth=1, label=f"start {index + 1}"
        )
    panel.axhline(
        design.after, color="k", linestyle="--", linewidth=1, label="result, on new draws"
    )
    if 0 < 30 * np.nanmin(design.history) < np.nanmax(design.history):
        panel.set_yscale("log")
    panel.set_title(f"The bound's {design._criterion}", fontsize="medium", parse_math=False)
    panel.set_xlabel("iteration")
    panel.grid(alpha=0.3)
    panel.legend(fontsize="small", ncols=1 + len(design.history) // 6)
    return figure

"""The studies as pictures."""

import numpy as np
from matplotlib.figure import Figure

from pcrlb_jax._util.figures import COLOURS, new_figure


def plot_sensitivity(
    times: np.ndarray, groups: dict[str, dict[str, np.ndarray]], time_label: str
) -> Figure:
    """Draw each group's ranked parameters. The strongest have colours, as bars and as curves."""
    figure = new_figure(len(groups), 2)
    means = sorted((-abs(v[0, -1]), name) for each in groups.values() for name, v in each.items())
    strongest = dict.fromkeys(name for _, name in means)
    colours = dict(zip(strongest, COLOURS, strict=False))
    rows = figure.subplots(len(groups), 2, squeeze=False, width_ratios=(2, 3))
    for (bars, curves), (group, ranked) in zip(rows, groups.items(), strict=True):
        means, errors = np.array([values[:, -1] for values in ranked.values()]).T
        places = -np.arange(len(ranked))
        bars.barh(places, means, xerr=2 * errors, color=[colours.get(n, "0.7") for n in ranked])
        bars.set_yticks(places, list(ranked), parse_math=False)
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
    rows[-1][1].set_xlabel(time_label, parse_math=False)
    return figure


def plot_history(history: np.ndarray, after: float, title: str) -> Figure:
    """Draw the criterion in each search, and its value `after` them all."""
    figure = new_figure(1, 1)
    panel = figure.add_subplot()
    for index, row in enumerate(history):
        panel.plot(
            row, color=COLOURS[index % len(COLOURS)], linewidth=1, label=f"start {index + 1}"
        )
    panel.axhline(after, color="k", linestyle="--", linewidth=1, label="result, on new draws")
    if 0 < 30 * np.nanmin(history) < np.nanmax(history):
        panel.set_yscale("log")
    panel.set_title(title, fontsize="medium", parse_math=False)
    panel.set_xlabel("iteration")
    panel.grid(alpha=0.3)
    panel.legend(fontsize="small", ncols=1 + len(history) // 6)
    return figure

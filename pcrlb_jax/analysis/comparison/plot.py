"""A comparison as one picture, which reads in grey print too."""

import itertools

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrlb_jax._util.figures import COLOURS, legend_above, log_scale, new_panels
from pcrlb_jax.analysis.comparison.scores import ComparisonFields, GroupErrors

_MARKERS = "os^Dv<>"
_POINTS, _ERRORS_IN_A_POINT = 200, 100  # steps are pooled only past the first, up to the second
_WIDE_RANGE = 8  # a panel whose values differ by more than this factor gets a log scale


def plot(result: ComparisonFields) -> Figure:
    """Draw a panel for each group, with the bound and each filter's error."""
    units = result.bound._units
    times = units.shown(result.bound.times)[1:]
    pooled = max(
        len(times) // _POINTS, min(_ERRORS_IN_A_POINT // result._records, len(times) // 50)
    )
    pooled = max(pooled, 1) if len(times) > _POINTS else 1
    is_best = result.converged and "wrong model" not in result.tightness.values()
    best = "best achievable" if is_best else "best found for the model"
    label = units.time_label + f" ({pooled} steps to a point)" * (pooled > 1)
    figure, panels = new_panels(len(result.groups), label)
    for panel, (group, members) in zip(panels, result.groups.items(), strict=True):
        _draw(panel, result.group(group), times, pooled, best)
        panel.set_ylabel(units.label(f"RMS error of {group}", members), parse_math=False)
    legend_above(figure, list(panels[0].lines))
    return figure


def _draw(
    panel: Axes, errors: GroupErrors, times: Float[np.ndarray, " T"], pooled: int, best: str
) -> None:
    starts = np.arange(0, len(times), pooled)

    def mean(values: Float[np.ndarray, " T"]) -> Float[np.ndarray, " points"]:
        counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
        return np.add.reduceat(np.where(np.isnan(values), 0, values), starts) / np.where(
            counts, counts, np.nan
        )

    def curve(rmse: Float[np.ndarray, " T+1"]) -> Float[np.ndarray, " points"]:
        return np.sqrt(mean(np.where(np.isinf(rmse), np.nan, rmse)[1:] ** 2))

    times = mean(times)
    panel.plot(times, curve(errors.bound), "k", linewidth=2, label="bound", zorder=3)
    if errors.best is not None:
        panel.plot(times, curve(errors.best), "k--", linewidth=1.2, label=best, zorder=3)
    styles = zip(errors.rmse.items(), itertools.cycle(COLOURS), itertools.cycle(_MARKERS))
    for index, ((name, rmse), colour, marker) in enumerate(styles):
        spacing = max(len(times) // 8, 1)
        every = 1 if np.isnan(curve(rmse)).any() else (index * spacing // len(errors.rmse), spacing)
        marks = {"marker": marker, "markersize": 4, "markevery": every}
        panel.plot(times, curve(rmse), color=colour, linewidth=1.1, label=name, **marks)
        if pooled == 1:
            low, high = map(curve, errors.interval[name])
            panel.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
    values = np.concatenate([np.asarray(line.get_ydata()) for line in panel.lines])
    low, high = np.nanmin(values), np.nanmax(values)
    if 0 < _WIDE_RANGE * low < high:
        log_scale(panel, low, high)
    else:
        panel.set_ylim(0, 1.2 * high or 1)
    panel.spines[["top", "right"]].set_visible(False)

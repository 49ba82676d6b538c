"""One bound, or several, as curves over time."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcrlb_jax._util import Groups, InputError, components
from pcrlb_jax._util.figures import COLOURS, legend_above, log_scale, new_panels
from pcrlb_jax.bounds.fields import BoundFields
from pcrlb_jax.bounds.table import curves, title

_BAND, _BANDS = "band: ± 2 standard errors", "bands: ± 2 standard errors"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))  # so that grey print tells them apart
_LEGEND_WIDTH = 45  # characters, which fit in one panel
_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale


def plot(bound: BoundFields, axes: Any, label: str | None, groups: Any) -> Figure:
    """Draw a panel for each group, in new axes or in those that are given."""
    chosen = components.shown(groups, bound.names)
    panels, figure = _panels(bound, chosen, axes)
    _draw(panels, bound, chosen, label=label or textwrap.fill(bound.kind, _LEGEND_WIDTH))
    if axes is None:
        heading = textwrap.fill(title(bound), int(12 * figure.get_figwidth()))
        figure.suptitle(f"{heading}\n{_BAND}", fontsize="medium", parse_math=False)
        _scale(panels)
    elif figure.get_suptitle().endswith(_BAND):  # it was for the first alone
        figure.suptitle(f"RMS errors\n{_BANDS}", fontsize="medium")
    if len(panels[0].lines) > 1 or label:
        named = [line for line in panels[0].lines if not str(line.get_label()).startswith("_child")]
        for text in panels[0].legend(handles=named, fontsize="small").texts:
            text.set_parse_math(False)
    return figure


def plot_several(bounds: dict[str, BoundFields], axes: Any, groups: Any) -> Figure:
    """Draw a panel for each group, with a curve for each bound."""
    first = next(iter(bounds.values()))
    shared = tuple(name for name in first.names if all(name in x.names for x in bounds.values()))
    if not shared:
        raise InputError(
            "The bounds have no component in common. Give their models the same names."
        )
    chosen = components.shown(groups, shared)
    _require_same_units(bounds, chosen)
    (panels, figure), lines = _panels(first, chosen, axes), []
    styles = zip(bounds.items(), itertools.cycle(COLOURS), itertools.cycle(_DASHES))
    for (label, bound), colour, dashes in styles:
        lines.append(_draw(panels, bound, chosen, label=label, color=colour, linestyle=dashes))
    if axes is None:
        _scale(panels, from_zero=True)
        banded = any(
            np.any(np.asarray(x.stderr) > 1e-3 * np.asarray(x.rmse)) for x in bounds.values()
        )
        legend_above(figure, lines, _BANDS if banded else None)
    else:
        legend = panels[0].legend(lines, [" "] * len(lines), fontsize="small")
        for text, label in zip(legend.texts, bounds, strict=True):
            text.set(text=label, parse_math=False)
    return figure


def _require_same_units(bounds: dict[str, BoundFields], groups: Groups) -> None:
    for name in (None, *(name for members in groups.values() for name in members)):
        units = {x._units.of(name) if name else x._units.time for x in bounds.values()} - {""}
        if len(units) > 1:
            raise InputError(
                f"The bounds have {name or 'time'} in {' and in '.join(sorted(units))}. Give their "
                "models the same units, or plot them apart."
            )


def _panels(bound: BoundFields, groups: Groups, axes: Any) -> tuple[list[Axes], Figure]:
    count = len(groups)
    if axes is None:
        _, panels = new_panels(count, bound._units.time_label, math.ceil(math.sqrt(count)))
    elif len(panels := list(np.ravel(axes))) != count:
        raise InputError(f"axes holds {len(panels)} axes. Give {count}, one for each component.")
    for panel, (name, members) in zip(panels, groups.items(), strict=True):
        panel.set_ylabel(bound._units.label(f"RMS error of {name}", members), parse_math=False)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    return panels, figure


def _draw(panels: list[Axes], bound: BoundFields, groups: Groups, **style: Any) -> Line2D:
    """Return the first panel's line. An infinite bound leaves a gap."""
    times, lines = bound._units.shown(bound.times), []
    for panel, value, error in zip(panels, *curves(bound, groups), strict=True):
        value = np.where(np.isinf(value), np.nan, value)
        lines += panel.plot(times, value, linewidth=1.4 if len(times) < 500 else 0.7, **style)
        around = np.isnan(np.pad(value, 1, constant_values=np.nan))
        if (alone := around[:-2] & around[2:] & ~around[1:-1]).any():  # no line would show it
            lines[-1].set(marker="o", markersize=3, markevery=alone.tolist())
        low, high = np.maximum(value - 2 * error, 0), value + 2 * error
        panel.fill_between(times, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
        panel.update_datalim([(times[0], 1), (times[-1], 1)], updatey=False)
        panel.autoscale_view()
    return lines[0]


def _mark_unobservable(panel: Axes) -> None:
    """Shade the first times, at which no curve is finite."""
    times, finite = np.transpose(np.vstack([line.get_xydata() for line in panel.lines]))
    start, end = times.min(), times[np.isfinite(finite)].min(initial=times.max())
    if end > start:
        panel.axvspan(start, end, color="0.92", zorder=0)
    if end - start > 0.05 * np.ptp(times):
        words: Any = {"ha": "center", "va": "center", "rotation": 90, "size": "small"}
        words |= {"color": "0.35", "transform": panel.get_xaxis_transform()}
        panel.text((start + end) / 2, 0.5, "not observable", **words)
    if not np.isfinite(finite).any():
        panel.set_yticks([])


def _scale(panels: list[Axes], from_zero: bool = False) -> None:
    for panel in panels:
        _mark_unobservable(panel)
        values = np.concatenate([np.asarray(line.get_ydata()) for line in panel.lines])
        low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=0)
        if 0 < _WIDE_RANGE * low < high:
            log_scale(panel, low, high)
            panel.set_autoscaley_on(True)  # for a bound that is added later
        elif from_zero:
            panel.set_ylim(bottom=0)

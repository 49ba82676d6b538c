"""A bound as a picture."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrlb_jax._util import InputError
from pcrlb_jax._util.figures import new_figure
from pcrlb_jax.bounds.fields import BoundFields
from pcrlb_jax.bounds.table import title

_BAND = "band: ± 2 standard errors"
_LEGEND_WIDTH = 45  # characters, which fit in one panel
_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale


def plot(bound: BoundFields, axes: Any, label: str | None) -> Figure:
    """Draw a panel for each component, in new axes or in those that are given."""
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
    if axes is not None and figure.get_suptitle().endswith(_BAND):  # it was for the first alone
        figure.suptitle("RMS errors\nbands: ± 2 standard errors", fontsize="medium")
    return figure


def _new_panels(bound: BoundFields) -> list[Axes]:
    n = len(bound.names)
    columns = math.ceil(math.sqrt(n))
    rows = math.ceil(n / columns)
    figure = new_figure(rows, columns)
    heading = textwrap.fill(title(bound), int(12 * figure.get_figwidth()))
    figure.suptitle(f"{heading}\n{_BAND}", fontsize="medium")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(n)]
    for panel in panels:
        panel.grid(alpha=0.3, which="both")
    for panel in panels[-columns:]:
        panel.set_xlabel("time")
    return panels

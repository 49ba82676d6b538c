"""A bound as a picture."""

import io
import math
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrlb_jax._errors import InputError
from pcrlb_jax._table import title

if TYPE_CHECKING:
    from pcrlb_jax._result import Bound

_WIDE_RANGE = 30  # a panel whose values differ by more than this factor gets a log scale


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
    for panel, name, value, error in zip(panels, bound.names, rmse.T, stderr.T, strict=True):
        [line] = panel.plot(
            times, value, linewidth=1.4 if len(times) < 500 else 0.5, label=label or bound.kind
        )
        low, high = np.maximum(value - 2 * error, 0), value + 2 * error
        panel.fill_between(times, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        panel.set_ylabel(f"RMS error of {name}", parse_math=False)
        if axes is None and 0 < _WIDE_RANGE * value.min() < value.max():
            panel.set_yscale("log")
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    if len(panels[0].lines) > 1 or label:
        panels[0].legend(fontsize="small")
    if axes is not None and figure.get_suptitle().startswith("Posterior Cramér-Rao bound from"):
        figure.suptitle(
            "Posterior Cramér-Rao bounds\nbands: ± 2 standard errors", fontsize="medium"
        )
    return figure


def _new_panels(bound: "Bound") -> list[Axes]:
    n = len(bound.names)
    columns = math.ceil(math.sqrt(n))
    rows = math.ceil(n / columns)
    figure = plt.figure(
        figsize=(max(7.5, 4.5 * columns), 0.9 + 2.7 * rows),
        layout="constrained",
        FigureClass=_InlineFigure if "inline" in plt.get_backend() else Figure,
    )
    figure.suptitle(f"{title(bound)}\nband: ± 2 standard errors", fontsize="medium")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(n)]
    for panel in panels:
        panel.grid(alpha=0.3, which="both")
    for panel in panels[-columns:]:
        panel.set_xlabel("time")
    return panels

"""A bound on two components, as ellipses along a path."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from pcrlb_jax._util import InputError, arrays, components
from pcrlb_jax._util.figures import COLOURS, new_figure
from pcrlb_jax.bounds.fields import BoundFields
from pcrlb_jax.bounds.table import noun

_ELLIPSES = 12
_VISIBLE = 0.04  # a typical ellipse's longer radius, as a share of the path's extent
_TURN = np.linspace(0, 2 * math.pi, 120, endpoint=False)


def plot_ellipses(
    bound: BoundFields,
    path: Any,
    given: Any,
    every: Any,
    probability: Any,
    magnify: Any,
    axes: Any,
    label: str | None,
) -> Figure:
    """Draw the path, and at some rows the ellipse of a Gaussian error with that covariance."""
    plane = _plane(given, bound.names)
    centres, names = _centres(path, plane, bound), [bound.names[index] for index in plane]
    stride = -(-(len(centres) - 1) // _ELLIPSES) if every is None else arrays.count("every", every)
    blocks = np.asarray(bound.covariance, float)[:, plane][:, :, plane]
    usable: Any = np.isfinite(blocks).all(axis=(1, 2)) & np.isfinite(centres).all(axis=1)
    rows = [row for row in range(0, len(centres), stride) if usable[row]]
    if not rows:
        raise InputError("The bound or the path is not finite at any row that would be drawn.")
    outlines = _outlines(blocks[rows], probability)
    factor = _magnification(outlines, centres) if magnify is None else _positive("magnify", magnify)

    panel: Any = new_figure(2, 1).add_subplot() if axes is None else np.ravel(axes)[0]
    earlier = {each.get_edgecolor() for each in panel.patches}
    colour = COLOURS[len(earlier) % len(COLOURS)]
    words = f"{100 * probability:g}% ellipse of the {noun(bound)}" if label is None else label
    words += f", magnified {factor:g}×" * (factor != 1)
    panel.plot(*centres.T, color="0.35", linewidth=0.9)
    panel.plot(*centres[rows].T, ".", color="0.2", markersize=3)
    for row, outline in zip(rows, outlines, strict=True):
        style = {"edgecolor": colour, "facecolor": (colour, 0.12), "linewidth": 1.1}
        panel.add_patch(Polygon(centres[row] + factor * outline, **style, label=words))
    if not earlier:
        panel.plot(*centres[rows[0]], "o", color="0.2", markersize=5, label="start")
    _finish(panel, bound, names)
    return panel.get_figure(root=True)


def _finish(panel: Any, bound: BoundFields, names: list[str]) -> None:
    panel.set_xlabel(bound._units.label(names[0]), parse_math=False)
    panel.set_ylabel(bound._units.label(names[1]), parse_math=False)
    if bound._units.of(names[0]) == bound._units.of(names[1]):
        panel.set_aspect("equal", adjustable="datalim")
    panel.autoscale_view()
    panel.grid(alpha=0.25)
    starts = [line for line in panel.lines if line.get_label() == "start"]
    named = {each.get_label(): each for each in (*panel.patches, *starts)}
    legend = panel.legend(named.values(), [" "] * len(named), fontsize="small")
    for text, words in zip(legend.texts, named, strict=True):
        text.set(text=words, parse_math=False)


def _plane(given: Any, names: tuple[str, ...]) -> list[int]:
    """Return the two components' indices, in the order in which they were given."""
    if given is None:
        given = components.usual(names).get("position", names)[:2]
    if len(chosen := components.chosen("components", given, names)) != 2:
        raise InputError(
            f"components is {given!r}. Give two, for the horizontal and vertical axes."
        )
    if not isinstance(given, str):
        chosen = [components.named("components", each, names)[0] for each in given]
    return [names.index(name) for name in chosen]


def _centres(path: Any, plane: list[int], bound: BoundFields) -> Float[np.ndarray, "T+1 2"]:
    given, (rows, n) = np.asarray(arrays.floats("path", path), float), bound.rmse.shape
    given = given[0] if given.ndim == 3 and len(given) == 1 else given
    if given.ndim != 2 or len(given) not in (rows, rows - 1) or given.shape[1] not in (n, 2):
        raise InputError(
            f"path has shape {given.shape}. Give one path of shape {(rows, n)}, or only the two "
            "components that are drawn. The prior's row may be left out."
        )
    centres = given[:, plane] if given.shape[1] == n else given
    return np.pad(centres, ((rows - len(centres), 0), (0, 0)), constant_values=np.nan)


def _outlines(
    blocks: Float[np.ndarray, "k 2 2"], probability: Any
) -> Float[np.ndarray, "k points 2"]:
    if _positive("probability", probability) >= 1:
        raise InputError(f"probability is {probability!r}. Give a share below 1, such as 0.95.")
    variances, directions = np.linalg.eigh(blocks)
    radii = np.sqrt(-2 * math.log1p(-probability) * np.maximum(variances, 0))
    return np.column_stack([np.cos(_TURN), np.sin(_TURN)]) @ (directions * radii[:, None]).mT


def _magnification(outlines: np.ndarray, centres: np.ndarray) -> float:
    """Return 1, or the round factor at which a typical ellipse can be seen."""
    typical = np.median(np.linalg.norm(outlines, axis=2).max(axis=1))
    extent = np.max(np.nanmax(centres, axis=0) - np.nanmin(centres, axis=0))
    wanted = max(_VISIBLE * extent / typical, 1) if typical else 1
    decade = 10 ** math.floor(math.log10(wanted))
    return max(step * decade for step in (1, 2, 5) if step * decade <= wanted)


def _positive(name: str, value: Any) -> float:
    number = arrays.vector(name, value, least=0, strict=True)
    if number.ndim:
        raise InputError(f"{name} has shape {number.shape}. Give one number.")
    return float(number)

"""The figures of paper.py. A run is a pair: the theoretical bound, and the measured one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrlb_jax import Bound

Run = tuple[Bound, Bound]
Errors = dict[int, list[float]]  # for each size, one for each seed

SECONDS = 2.0 * np.arange(61)
COMPONENTS = ("x, m", "vx, m/s", "h, m", "vh, m/s")


def _grid(rows: int, columns: int, title: str, height: float = 2.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10.5, 0.4 + height * rows), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False)
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    return figure, panels


def _save(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"{name}.png", dpi=85, metadata={"Software": None})


def _against_theory(panel: Axes, times: np.ndarray, run: Run, component: int) -> None:
    theory, measured = (bound.rmse[:, component] for bound in run)
    panel.plot(times, theory, "o", color="black", markersize=2.5, label="from true paths")
    panel.plot(times, measured, color="C1", label="from measurements")


def trajectory(path: np.ndarray, folder: Path) -> None:
    figure, [[plane, speed]] = _grid(1, 2, "A sample trajectory, case 1")
    plane.plot(path[:, 0] / 1000, path[:, 2] / 1000, ".-")
    plane.set(xlabel="ground range x, km", ylabel="height h, km")
    speed.plot(SECONDS, np.hypot(path[:, 1], path[:, 3]) / 1000, ".-")
    speed.set(xlabel="time, s", ylabel="speed, km/s")
    _save(figure, folder, "trajectory")


def cases(runs: dict[int, Run], folder: Path) -> None:
    figure, panels = _grid(4, 4, "The root of the bound in each ballistic case", height=2.0)
    for row, (case, run) in zip(panels, runs.items(), strict=True):
        row[0].set_ylabel(f"case {case}")
        for component, panel in enumerate(row):
            _against_theory(panel, SECONDS, run, component)
    for top, bottom, name in zip(panels[0], panels[-1], COMPONENTS, strict=True):
        top.set_title(name)
        bottom.set_xlabel("time, s")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    _save(figure, folder, "cases")


def _by_component(title: str, curves: dict[str, np.ndarray], labels: Sequence[str]) -> Figure:
    figure, panels = _grid(2, 2, title, height=2.4)
    for component, panel in enumerate(panels.flat):
        for name, values in curves.items():
            panel.plot(SECONDS, values[:, component], label=name)
        panel.set(xlabel="time, s", ylabel=labels[component])
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def comparison(bounds: dict[int, Bound], folder: Path) -> None:
    curves = {f"case {case}": bound.rmse for case, bound in bounds.items()}
    figure = _by_component("The root of the bound from measurements", curves, COMPONENTS)
    _save(figure, folder, "comparison")


def sweep(runs: dict[int, Run], folder: Path) -> None:
    """As differences: the curves themselves would hide each other."""
    curves = {f"N = {n}": 100 * (ours.rmse / true.rmse - 1) for n, (true, ours) in runs.items()}
    labels = [f"{name}, %" for name in next(iter(runs.values()))[0].names]
    title = "Case 4: the root of the bound from measurements, against that from the true paths"
    _save(_by_component(title, curves, labels), folder, "sweep")


def convergence(by_particles: list[Errors], by_records: list[Errors], folder: Path) -> None:
    figure, [panels] = _grid(1, 2, "RMS error in case 4: the median and range over seeds", 3.4)
    sides = (
        (
            "particles N, with M = 200",
            by_particles,
            ("against the true paths", "against N = 10,000"),
        ),
        ("records M, with N = 1000", by_records, ("from measurements", "from the true paths")),
    )
    for panel, (axis, series, labels) in zip(panels, sides, strict=True):
        for errors, label in zip(series, labels, strict=True):
            sizes, (low, median, high) = (
                np.array(list(errors)),
                np.quantile(list(errors.values()), [0, 0.5, 1], axis=1),
            )
            panel.loglog(sizes, median, "o-", label=label)
            panel.fill_between(sizes, low, high, alpha=0.2)
        panel.loglog(sizes, median[-1] * np.sqrt(sizes[-1] / sizes), "k:", label="slope −1/2")
        panel.set(xlabel=axis, ylabel="error, %")
        panel.legend()
    _save(figure, folder, "convergence")


def growth(runs: dict[str, Run], folder: Path) -> None:
    figure, [panels] = _grid(1, 2, "The root of the bound in the growth model", 3.2)
    for panel, (noise, run) in zip(panels, runs.items(), strict=True):
        _against_theory(panel, run[0].times, run, 0)
        panel.set(title=f"{noise} sensor noise", xlabel="step", ylim=(0, 0.13))
    panels[0].legend(loc="upper center", ncols=2)
    _save(figure, folder, "growth")

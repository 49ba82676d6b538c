"""A model fitted to a real log, and how much of a filter's gap each better model closes.

    make labyrinth

The Labyrinth log and its ground truth are by Tim Pfeifer, Chemnitz University of Technology
(CC BY-SA 4.0). They are read from ../shared, outside this repository.
"""

import argparse
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pcrlb_jax as pcrlb
from pcrlb_jax import filters

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "labyrinth"
START, START_SD, Q, RANGE_SD = [1.652, 0.0, 2.219, 0.0], 0.3, 0.05, 0.1
# None of these is fitted to the truth. The tails keep the stated variance.
BIAS_SD, BIAS_DRIFT, FREEDOM = 0.2, 1e-6, 4


def improved(biased: bool, heavy: bool) -> pcrlb.Model:
    """The plain model with a slowly drifting range bias in the state, Student-t ranges, or both."""
    n = 4 + biased

    def move(x: Array, step: pcrlb.Step) -> pcrlb.Gaussian:
        dt = step.dt
        axis = Q * jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        noise = jax.scipy.linalg.block_diag(axis, axis, BIAS_DRIFT * dt)[:n, :n]
        return pcrlb.Gaussian(x.at[:4:2].add(dt * x[1:4:2]), noise)

    def sense(x: Array, step: pcrlb.Step) -> pcrlb.Gaussian | pcrlb.StudentT:
        expected = jnp.linalg.norm(x[:4:2] - step.u) + (x[4] if biased else 0)
        if heavy:
            return pcrlb.StudentT(FREEDOM, expected, RANGE_SD * math.sqrt(1 - 2 / FREEDOM))
        return pcrlb.Gaussian(expected, RANGE_SD**2)

    prior = pcrlb.Gaussian([*START, 0.0][:n], np.square([*[START_SD] * 4, BIAS_SD])[:n])
    return pcrlb.general(move, sense, prior=prior, names=["x", "vx", "y", "vy", "bias"][:n])


def in_passes(fit: Callable[[], Any], one_pass: Callable[[], Any]) -> str:
    """Return the time of a warm fit, over that of one pass of a filter."""

    def seconds(job: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(job())
        return time.perf_counter() - start

    _, *rounds = [(seconds(fit), seconds(one_pass)) for _ in range(6)]
    ratio = statistics.median(whole / single for whole, single in rounds)
    return f"{ratio:.0f} passes, or {statistics.median(each for each, _ in rounds):.2f} s"


def fitted(y: Array, states: np.ndarray, **when: Any) -> None:
    """Fit the noises and one bias to the ranges alone, and only then look at the truth."""
    model, ekf = pcrlb.models.ranging(Q, RANGE_SD**2, START, START_SD**2, bias=0.0), filters.ekf()
    fit = partial(pcrlb.calibrate, model, y, ["q", "R", "bias"], **when)
    print(found := fit())
    for name, each in {"as stated": model, "as fitted": found.model}.items():
        result = pcrlb.compare(each, {"EKF": ekf}, states=states, y=y, best=False, **when)
        row = result.to_frame().loc["EKF", "position"]
        print(f"The EKF of the model {name} errs {row.rmse:.4f} m, {row.ratio:.2f}× its bound.")
    for name in ("ekf", "auto"):
        cost = in_passes(partial(fit, filter=name), lambda: ekf(model, y, **when).mean)
        print(f"A warm fit with filter={name!r} takes {cost}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="save the comparison's picture here")
    plot = parser.parse_args().plot
    if not FOLDER.is_dir():
        sys.exit("The Labyrinth log is not in ../shared.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    y, times, anchors = pcrlb.read_records(
        FOLDER / "ranges.csv", columns="range", time="time", inputs=["anchor_x", "anchor_y"]
    )
    states = np.full((y.shape[1], 4), np.nan)
    states[:, ::2] = pcrlb.read_records(FOLDER / "truth.csv", columns=["x", "y"]).y[0]

    fitted(y, states, times=times, inputs=anchors)

    plain = pcrlb.models.ranging(Q, RANGE_SD**2, START, START_SD**2)
    changes = {"plain": (0, 0), "bias": (1, 0), "heavy tails": (0, 1), "both": (1, 1)}
    models = {name: improved(*map(bool, change)) for name, change in changes.items()}
    entrants = {"EKF, plain": filters.ekf(), "EKF, bias": filters.ekf(model=models["bias"])}
    for name, model in models.items():
        entrants[f"particles, {name}"] = filters.particle(4000, "regularised", model=model)
    result = pcrlb.compare(plain, entrants, states=states, y=y, times=times, inputs=anchors)
    print(result)
    if plot:
        result.plot().savefig(plot, dpi=130)

    table = result.to_frame().xs("position", level="group")
    gap = table.rmse["particles, plain"] - table.bound
    print("\n| Filter | RMS error, m | × the bound | Gap closed | NEES |\n|---|--:|--:|--:|--:|")
    for name, row in table.iterrows():
        closed = (table.rmse["particles, plain"] - row.rmse) / gap[name]
        ratio = f"{row.ratio:.2f} ({row.ratio_low:.2f}, {row.ratio_high:.2f})"
        print(f"| {name} | {row.rmse:.4f} | {ratio} | {closed:.0%} | {row.nees:.2f} |")


if __name__ == "__main__":
    main()

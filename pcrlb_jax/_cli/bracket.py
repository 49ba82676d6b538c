"""`pcrlb bracket`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pcrlb_jax as pcrlb
from pcrlb_jax._cli import shared
from pcrlb_jax._cli.shared import GroupFlags, Reading, Settings
from pcrlb_jax._cli.source import find_model
from pcrlb_jax.analysis.budget import USUAL


def bracket(
    model: str,
    /,
    *,
    steps: int | None = None,
    inputs: Path | None = None,
    measured: Path | None = None,
    settings: Settings = None,
    groups: GroupFlags = None,
    rtol: float = 0.01,
    budget: float = USUAL,
    seed: int = 0,
    precision: shared.Precision = "float64",
    devices: int | None = None,
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Find the best achievable error, between a lower bound and a real filter's error.

    Args:
        model: A ready-made model, or file.py:name for a model or a function that returns one.
        steps: The number of steps (60, or the rows of --inputs or --measured).
        inputs: A table with a row for each step, which the model reads as step.u. A column of
            times in it gives the steps' times.
        measured: A table of 0 and 1 that says which components are measured at each step.
            A column of times in it gives the steps' times.
        settings: An argument of the model's function, as name=value. May be repeated.
        groups: Components whose errors add up, as position=x,y. May be repeated.
        rtol: The standard error to aim for, as a share of each end.
        budget: The most work, as particles × records × steps × components.
        seed: The seed of all random draws.
        precision: That of all arithmetic. Many GPUs, such as a T4, are far faster in float32.
        devices: How many devices to use. By default, all.
        out: Save the table as .csv, or everything as .json or .npz.
        plot: Save a plot as .png, .pdf or .svg.
    """
    files = shared.record_files([str(inputs)] if inputs else [], Reading())
    shared.record_files([], Reading(), measured=measured)
    out, plot = shared.outputs(out, plot)
    key, found = shared.start(seed, precision), find_model(model, settings or [])
    scene = shared.simulation(found, steps, measured)
    if files:
        scene |= _inputs(files[0], steps, scene.get("times"))
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.bracket(
            found,
            **scene,
            rtol=rtol,
            budget=budget,
            groups=shared.groups(groups),
            key=key,
            devices=devices,
        )
    shared.deliver(result, out, plot, result._text(False), result.warnings)


def _inputs(file: Path, steps: int | None, known: Any) -> dict[str, Any]:
    """Return the arguments that --inputs gives. Its times must be any that are `known` already."""
    rows, times, _ = Reading().read([file])
    if len(rows) > 1:
        raise pcrlb.InputError(f"{file} holds {len(rows)} records. Give the inputs of one.")
    if times is not None and known is not None and not np.array_equal(times, known):
        raise pcrlb.InputError("--inputs and --measured differ in their times. Give both the same.")
    length = len(rows[0]) if steps is None else steps
    return {"steps": length, "inputs": rows[0], "times": known if times is None else times}

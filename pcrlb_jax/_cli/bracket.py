"""`pcrlb bracket`."""

import warnings
from pathlib import Path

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
        steps: The number of steps (60, or the rows of --inputs).
        inputs: A table with a row for each step, which the model reads as step.u. A column of
            times in it gives the steps' times.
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
    out, plot = shared.outputs(out, plot)
    key, found = shared.start(seed, precision), find_model(model, settings or [])
    rows, times, _ = Reading().read(files) if files else (None, None, None)
    if rows is not None and len(rows) > 1:
        raise pcrlb.InputError(f"{inputs} holds {len(rows)} records. Give the inputs of one.")
    usual = shared.STEPS if rows is None else len(rows[0])
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.bracket(
            found,
            steps=usual if steps is None else steps,
            rtol=rtol,
            budget=budget,
            groups=shared.groups(groups),
            key=key,
            times=times,
            inputs=None if rows is None else rows[0],
            devices=devices,
        )
    shared.deliver(result, out, plot, result._text(False), result.warnings)

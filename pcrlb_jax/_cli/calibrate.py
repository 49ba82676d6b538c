"""`pcrlb calibrate`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import cyclopts

import pcrlb_jax as pcrlb
from pcrlb_jax._cli import shared
from pcrlb_jax._cli.shared import Reading, Settings
from pcrlb_jax._cli.source import find_model


def calibrate(
    model: str,
    /,
    *records: str,
    over: Annotated[list[str], cyclopts.Parameter(required=True)],
    reading: Reading | None = None,
    settings: Settings = None,
    filter: str = "auto",
    particles: int = 1000,
    iterations: int = 100,
    seed: int = 0,
    precision: shared.Precision = "float64",
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Fit a model's parameters to records, and give the bound with their uncertainty.

    Args:
        model: A ready-made model, or file.py:name for a model or a function that returns one.
        records: Files of measurements, as for `pcrlb bound`.
        over: The parameters, as a,b. Each may have limits, as q=positive, rho=-1:1 or gain=0.5:.
            May be repeated.
        settings: An argument of the model's function, as name=value, and so a first value. May be
            repeated.
        filter: What gives the likelihood: auto, ekf, ukf, bootstrap, auxiliary or guided.
        particles: The number of particles for each record.
        iterations: The most that the search may take.
        seed: The seed of all random draws.
        precision: That of all arithmetic. Many GPUs, such as a T4, are far faster in float32.
        out: Save the table as .csv, or everything as .json or .npz.
        plot: Save a plot of the search as .png, .pdf or .svg.
    """
    if not records:
        raise pcrlb.InputError("RECORDS is missing. Give the files to which the model is fitted.")
    reading, named = reading or Reading(), shared.items(",".join(over))
    given = shared.pairs("--over", named, optional=True)
    limits = {name: None if text == name else _limits(name, text) for name, text in given.items()}
    files, (out, plot) = shared.record_files(records, reading), shared.outputs(out, plot)
    key, found = shared.start(seed, precision), find_model(model, settings or [])
    call: dict[str, Any] = {"filter": filter, "particles": particles, "iterations": iterations}
    call |= reading.read(files)._asdict()
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.calibrate(found, over=limits, key=key, **call)
    shared.deliver(result, out, plot, result._text(False), result._all_warnings)


def _limits(name: str, text: str) -> Any:
    if text == "positive":
        return text
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise pcrlb.InputError(
            f"--over has {name}={text}. Write {name}, {name}=positive or {name}=low:high, and give "
            "a first value with --set."
        ) from None
    return low, high

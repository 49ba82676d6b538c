"""`pcrlb sensitivity`."""

import warnings
from pathlib import Path
from typing import Any

import pcrlb_jax as pcrlb
from pcrlb_jax._cli import shared
from pcrlb_jax._cli.shared import GroupFlags, Reading, Settings
from pcrlb_jax._cli.source import find_model


def sensitivity(
    model: str,
    /,
    *records: str,
    parameters: str | None = None,
    reading: Reading | None = None,
    settings: Settings = None,
    groups: GroupFlags = None,
    bound: str = "pooled",
    particles: int = 1000,
    sequences: int | None = None,
    steps: int | None = None,
    measured: Path | None = None,
    seed: int = 0,
    precision: shared.Precision = "float64",
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Rank the parameters by the per cent change of the bound for each per cent.

    Args:
        model: A ready-made model, or file.py:name for a model or a function that returns one.
        records: Files of measurements, as for `pcrlb bound`. With none, paths are simulated.
        parameters: As a,b: names in the model's params, Q, R, prior_cov and so on. By default, all.
        settings: An argument of the model's function, as name=value. May be repeated.
        groups: Components whose errors add up, as position=x,y. May be repeated.
        bound: pooled or linearised; without RECORDS, also nominal or weighted.
        particles: The number of particles for each record.
        sequences: The number of paths to simulate (4000).
        steps: The number of steps to simulate (60, or the rows of --measured).
        measured: A table of 0 and 1 that says which components are measured at each simulated step.
            A column of times in it gives the steps' times.
        seed: The seed of all random draws.
        precision: That of all arithmetic. Many GPUs, such as a T4, are far faster in float32.
        out: Save the table as .csv, or everything as .json or .npz.
        plot: Save a plot as .png, .pdf or .svg.
    """
    reading = reading or Reading()
    files = shared.record_files(
        records, reading, sequences=sequences, steps=steps, measured=measured
    )
    out, plot = shared.outputs(out, plot)
    key, found = shared.start(seed, precision), find_model(model, settings or [])
    source: dict[str, Any] = shared.simulation(found, steps, measured) | {"sequences": sequences}
    if files:
        source = reading.read(files)._asdict()
    names, chosen = None if parameters is None else shared.items(parameters), shared.groups(groups)
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.sensitivity(
            found, names, particles=particles, key=key, groups=chosen, bound=bound, **source
        )
    shared.deliver(
        result, out, plot, result._text(False), (*result.bound.warnings, *result.warnings)
    )

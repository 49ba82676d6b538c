"""`pcrlb compare`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Any

import cyclopts
import numpy as np

import pcrlb_jax as pcrlb
from pcrlb_jax._checks.filter_choice import GAUSSIAN_FILTERS, PARTICLE_FILTERS
from pcrlb_jax._cli import shared
from pcrlb_jax._cli.shared import GroupFlags, Reading, Settings
from pcrlb_jax._cli.source import find_model, from_file
from pcrlb_jax._util import arrays, output_files
from pcrlb_jax.analysis.comparison import table

_UNNAMED = (".npy", ".npz", ".mat")  # their columns are taken in order


def compare(
    model: str,
    /,
    *records: str,
    filters: str = "ekf,ukf,bootstrap,regularised",
    states: list[Path] | None = None,
    known: str | None = None,
    reading: Reading | None = None,
    settings: Settings = None,
    groups: GroupFlags = None,
    bound: str = "pooled",
    particles: int = 1000,
    best: Annotated[bool, cyclopts.Parameter(negative="--no-best")] = True,
    sequences: int | None = None,
    steps: int | None = None,
    measured: Path | None = None,
    seed: int = 0,
    precision: shared.Precision = "float64",
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Compare filters with the bound, and with the best achievable error.

    Args:
        model: A ready-made model, or file.py:name for a model or a function that returns one.
        records: Files of measurements, as for `pcrlb bound`. With none, records are simulated.
        filters: As a,b. Each is ekf, ukf, a kind of particle filter such as guided or
            guided:5000, file.py:name for your own, or a file of estimates. Write name=filter to
            name one.
        states: A file of true states, with a row for each measurement and columns that are named
            as the model's components. Repeat it for each of RECORDS.
        known: The components that the files of states and estimates hold, as a,b. By default, all.
        settings: An argument of the model's function, as name=value. May be repeated.
        groups: Components whose errors add up, as position=x,y. May be repeated.
        bound: pooled; or for simulated records, weighted or genie.
        particles: The number of particles, where a filter does not give its own.
        best: Search for the best achievable error.
        sequences: The number of records to simulate (200).
        steps: The number of steps to simulate (60, or the rows of --measured).
        measured: A table of 0 and 1 that says which components are measured at each simulated step.
            A column of times in it gives the steps' times.
        seed: The seed of all random draws.
        precision: That of all arithmetic. Many GPUs, such as a T4, are far faster in float32.
        out: Save the table as .csv, or everything as .json or .npz.
        plot: Save a plot as .png, .pdf or .svg.
    """
    reading, specs = (
        reading or Reading(),
        shared.pairs("--filters", shared.items(filters), optional=True),
    )
    files = shared.record_files(
        records, reading, sequences=sequences, steps=steps, measured=measured
    )
    if not files:
        shared.refuse("needs a RECORDS file", states=states, known=known)
    elif not states:
        raise pcrlb.InputError("--states is missing. Give the true states of RECORDS.")
    for file in [*(states or []), *map(Path, specs.values())]:
        output_files.protect(file)
    out, plot = shared.outputs(out, plot)

    key, found = shared.start(seed, precision), find_model(model, settings or [])
    source: dict[str, Any] = shared.simulation(found, steps, measured) | {"sequences": sequences}
    reader = _StateReader(found.names, _known(known, found.names), reading, None)
    if files and states:
        y, times, inputs = reading.read(files)
        reader = dataclasses.replace(reader, times=times)
        source = {"y": y, "times": times, "inputs": inputs, "states": reader.read(states)}
    entrants = {name: _entrant(spec, particles, reader) for name, spec in specs.items()}
    chosen = shared.groups(groups)
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.compare(
            found, entrants, key=key, groups=chosen, best=best, bound=bound, **source
        )
    doubts = (*result.bound.warnings, *result.warnings)
    shared.deliver(result, out, plot, table.text(result, warnings=False), doubts)


def _known(given: str | None, names: tuple[str, ...]) -> list[str]:
    known = list(names) if given is None else shared.items(given)
    if not known or len(set(known) & set(names)) < len(known):
        raise pcrlb.InputError(
            f"--known is {given!r}. Give different names from {','.join(names)}."
        )
    return known


@dataclasses.dataclass(frozen=True)
class _StateReader:
    names: tuple[str, ...]
    known: list[str]
    reading: Reading  # of the measurements
    times: Any  # theirs

    def read(self, files: list[Path]) -> list[np.ndarray]:
        """Each record's rows, with NaN for the components that the files lack."""
        in_order = all(file.suffix.lower() in _UNNAMED for file in files)
        columns = None if in_order else ",".join(self.known)
        alike = dataclasses.replace(
            self.reading, columns=columns, inputs=None, header=None, sheet=None
        )
        rows, times, _ = (Reading() if in_order else alike).read(files)
        if times is not None and self.times is not None:
            self._require_same(files[0], times)
        if rows[0].shape[1] != len(self.known):
            raise pcrlb.InputError(
                f"{files[0]} has {rows[0].shape[1]} columns, for the components "
                f"{','.join(self.known)}. Say with --known which it holds."
            )
        whole = [np.full((len(record), len(self.names)), np.nan) for record in rows]
        for target, record in zip(whole, rows, strict=True):
            target[:, [self.names.index(name) for name in self.known]] = record
        return whole

    def _require_same(self, file: Path, times: Any) -> None:
        own, other = (np.asarray(arrays.stacked("times", t)[0]) for t in (times, self.times))
        own = own[..., -other.shape[-1] :]  # it may start with the prior's row
        if any(a != b for a, b in zip(own.shape[::-1], other.shape[::-1], strict=False)):
            return  # compare names the shapes
        slack = 0.01 * np.ptp(other) / other.shape[-1]
        if (wrong := np.argwhere(np.abs(own - other) > slack)).size:
            raise pcrlb.InputError(
                f"{file} and RECORDS differ in the time of step {wrong[0, -1] + 1}. Interpolate "
                "the states to the measurements' times."
            )


def _entrant(spec: str, particles: int, reader: _StateReader) -> Any:
    (kind, _, count), (file, _, name) = spec.partition(":"), spec.rpartition(":")
    if spec in GAUSSIAN_FILTERS:
        return getattr(pcrlb.filters, spec)()
    if kind in PARTICLE_FILTERS and (count.isdecimal() or spec == kind):
        return pcrlb.filters.particle(int(count or particles), kind)
    if file.endswith(".py"):
        return from_file(Path(file), name, "--filters", "a filter")
    if Path(spec).is_file():
        return reader.read([Path(spec)])
    raise pcrlb.InputError(
        f"--filters has {spec!r}, which is no filter and no file. Give ekf, ukf, "
        f"{', '.join(PARTICLE_FILTERS)}, file.py:name, or a file of estimates."
    )

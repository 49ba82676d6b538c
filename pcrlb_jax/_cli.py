"""The `pcrlb` command."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import cyclopts
import jax

import pcrlb_jax as pcrlb
from pcrlb_jax import _io, _table
from pcrlb_jax._model_source import find_model
from pcrlb_jax._records import read_csv

_ROWS = 121
_PICTURES = (".png", ".pdf", ".svg")

app = cyclopts.App(
    name="pcrlb",
    help="How well could any estimator know this hidden state?",
    version=pcrlb.__version__,
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)


@app.command
def bound(
    model: str,
    /,
    *records: str,
    columns: str | None = None,
    time: str | None = None,
    inputs: str | None = None,
    sequence: str | None = None,
    settings: Annotated[list[str] | None, cyclopts.Parameter(name="--set")] = None,
    particles: int = 1000,
    pairs: str = "ancestor",
    resampling: str = "systematic",
    resample_below: float | None = None,
    information: str = "auto",
    sequences: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Compute the posterior Cramér-Rao bound from measurements alone, in float64.

    Args:
        model: A ready-made model, or file.py:name for a model or a function that returns one.
        records: CSV files with a header, or example:nile. With none, records are simulated.
        columns: The measurement columns, as a,b. By default, all that no other option names.
        time: The column of times. With none, rows are one unit of time apart.
        inputs: The columns that the model reads as step.u, as a,b.
        sequence: The column that tells several records in one file apart.
        settings: An argument of the model's function, as name=value. May be repeated.
        particles: The number of particles for each record.
        pairs: How a state is paired with the one before it: ancestor, full or diagonal.
        resampling: systematic, stratified, residual or multinomial.
        resample_below: Resample only below this effective share of the particles.
        information: auto, closed, hessian or score.
        sequences: The number of records to simulate (200).
        steps: The number of steps to simulate (60).
        seed: The seed of all random draws.
        out: Save the result as .csv, .json or .npz.
        plot: Save a plot as .png, .pdf or .svg.
    """
    if records:
        _refuse("applies only to simulated records", sequences=sequences, steps=steps)
    else:
        _refuse(
            "needs a RECORDS file", columns=columns, time=time, inputs=inputs, sequence=sequence
        )
    if not 0 <= seed < 2**63:
        raise pcrlb.InputError(f"--seed is {seed}. Give an integer from 0 to 2**63 - 1.")
    files = [_locate(record) for record in records]
    for path, suffixes in ((out, _io.SUFFIXES), (plot, _PICTURES)):
        if path and _io.output_path(path, suffixes).resolve() in map(Path.resolve, files):
            raise pcrlb.InputError(
                f"{path} is one of the records. Choose another name for the output."
            )

    jax.config.update("jax_enable_x64", True)
    found, key = find_model(model, settings or []), jax.random.key(seed)
    if files:
        y, times, u = read_csv(files, _names(columns), time, _names(inputs), sequence)
    else:
        size = {
            "steps": 60 if steps is None else steps,
            "sequences": 200 if sequences is None else sequences,
        }
        y, times, u = pcrlb.simulate(found, key=key, **size)[1], None, None
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.from_measurements(
            found,
            y,
            particles=particles,
            key=key,
            times=times,
            inputs=u,
            pairs=pairs,
            resampling=resampling,
            resample_below=resample_below,
            information=information,
        )
    if out:
        result.save(out)
    if plot:
        _save_plot(result, plot)
    print(_table.text(result, _ROWS if len(result.times) <= _ROWS else 21), flush=True)
    for message in result.warnings:
        print(f"warning: {message}", file=sys.stderr)


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise pcrlb.InputError(f"--{name} {reason}. Leave it out, or change RECORDS.")


def _names(option: str | None) -> list[str]:
    return [] if option is None else [name.strip() for name in option.split(",")]


def _locate(record: str) -> Path:
    examples = {f"example:{name}": path for name, path in pcrlb.data._FILES.items()}
    return examples.get(record, Path(record))


def _save_plot(result: pcrlb.Bound, path: Path) -> None:
    import matplotlib  # slow to import

    matplotlib.use("agg")
    with _io.whole_or_nothing(path) as scratch:
        result.plot().savefig(scratch, dpi=130)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        app(arguments)
    except (pcrlb.InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0

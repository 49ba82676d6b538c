"""What the commands share: reading records, and writing results."""

import dataclasses
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import cyclopts
import jax
from jaxtyping import PRNGKeyArray

import pcrlb_jax as pcrlb
from pcrlb_jax._cli.cache import keep_compiled_code
from pcrlb_jax._util import output_files, output_path, saving
from pcrlb_jax.io.records.flags import read_flags

_PICTURES = (".png", ".pdf", ".svg")
STEPS, SEQUENCES = 60, 200

Settings = Annotated[list[str] | None, cyclopts.Parameter(name="--set")]
Precision = Literal["float64", "float32", "64", "32"]
GroupFlags = Annotated[list[str] | None, cyclopts.Parameter(name="--group")]


@cyclopts.Parameter(name="*", group="Reading the records")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read_records`.

    Attributes:
        columns: The measurement columns, as a,b: names, or positions from 0. By default, all
            columns of numbers that have no other role.
        time: The column of times. It is looked for if --columns is left out too. With none, rows
            are one unit of time apart.
        inputs: The columns that the model reads as step.u, as a,b.
        sequence: The column that tells several records in one file apart.
        decimal: The decimal mark, where the file leaves it open.
        separator: The character between cells, or tab or space.
        header: The row of the column names, from 1; or 0 if there is none.
        encoding: That of a text file that is not Unicode or Windows-1252.
        sheet: The workbook's sheet.
        time_format: The times' unit (ns, us, ms, s or days), or a strptime format.
        missing: Further values that mean not measured, as a,b.
    """

    columns: str | None = None
    time: str | None = None
    inputs: str | None = None
    sequence: str | None = None
    decimal: str | None = None
    separator: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    missing: Annotated[str | None, cyclopts.Parameter(allow_leading_hyphen=True)] = None

    def read(self, files: Sequence[Path]) -> pcrlb.Records:
        """Read these files with the options given, and print any warnings."""
        options: dict[str, Any] = dataclasses.asdict(self)
        options["missing"] = None if self.missing is None else items(self.missing)
        with warnings.catch_warnings(action="always", category=pcrlb.BoundWarning):
            warnings.showwarning = lambda message, *_, **__: warn(message)
            return pcrlb.read_records(files, **options)


def items(text: str) -> list[str]:
    """Return the words of a flag's value a,b."""
    return [word.strip() for word in text.split(",") if word]


def pairs(flag: str, given: list[str], optional: bool = False) -> dict[str, str]:
    """Return a dict from name=value. If the name is `optional`, a value stands for its own."""
    found = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if name in found or not (equals or optional):
            raise pcrlb.InputError(f"{flag} has {text!r}. Write name=value, with each name once.")
        found[name] = value if equals else name
    return found


def groups(given: list[str] | None) -> dict[str, list[str]] | None:
    """Return the groups of components that --group has named, if any."""
    return {name: items(text) for name, text in pairs("--group", given).items()} if given else None


def outputs(out: Path | None, plot: Path | None) -> tuple[Path | None, Path | None]:
    """Return the paths of --out and --plot, once it is known that they can be written."""
    return out and output_path(out, saving.SUFFIXES), plot and output_path(plot, _PICTURES)


def deliver(
    result: Any,
    out: Path | None,
    plot: Path | None,
    text: str,
    doubts: Sequence[str],
    **plotting: Any,
) -> None:
    """Save the result and its plot where asked, and print its text and its doubts."""
    if out:
        result.save(out)
    if plot:
        save_plot(result, plot, **plotting)
    print(text, flush=True)
    for message in doubts:
        warn(message)


def record_files(records: Sequence[str], reading: Reading, **simulation: object) -> list[Path]:
    """Return the files, which no output may replace. Options that cannot apply are refused."""
    if records:
        refuse("applies only to simulated records", **simulation)
    else:
        refuse("needs a RECORDS file", **dataclasses.asdict(reading))
    examples = {f"example:{name}": path for name, path in pcrlb.data._FILES.items()}
    files = [examples.get(record, Path(record)) for record in records]
    for file in [*files, *(value for value in simulation.values() if isinstance(value, Path))]:
        output_files.protect(file)
    return files


def simulation(model: pcrlb.Model, steps: int | None, measured: Path | None) -> dict[str, Any]:
    """Return the arguments that --steps and --measured give a call that simulates."""
    if measured is None:
        return {"steps": STEPS if steps is None else steps}
    flags, times = read_flags(measured, model.measurement_names)
    return {"steps": len(flags) if steps is None else steps, "times": times, "measured": flags}


def start(seed: int, precision: Precision) -> PRNGKeyArray:
    """Switch to this precision and to the cache, and give the key."""
    if not 0 <= seed < 2**63:
        raise pcrlb.InputError(f"--seed is {seed}. Give an integer from 0 to 2**63 - 1.")
    jax.config.update("jax_enable_x64", precision.endswith("64"))
    keep_compiled_code()
    with jax.enable_x64(True):  # or the seed would lose its upper half
        return jax.random.key(seed)


def warn(message: object) -> None:
    """Print a warning to the standard error."""
    print(f"warning: {message}", file=sys.stderr)


def refuse(reason: str, **options: object) -> None:
    """Refuse any of these flags that was given, for this reason."""
    for name, value in options.items():
        if value is not None:
            raise pcrlb.InputError(
                f"--{name.replace('_', '-')} {reason}. Leave it out, or change RECORDS."
            )


def save_plot(result: Any, path: Path, **options: Any) -> None:
    """Draw a result without a display, and write the picture whole or not at all."""
    import matplotlib  # slow to import

    matplotlib.use("agg")
    with output_files.whole_or_nothing(path) as scratch:
        result.plot(**options).savefig(scratch, dpi=130)

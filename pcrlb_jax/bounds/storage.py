"""Saved results. docs/results.md describes the format."""

import csv
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pcrlb_jax._util import InputError, arrays_in, output_path, whole_or_nothing
from pcrlb_jax.bounds.further import storage
from pcrlb_jax.bounds.table import printable
from pcrlb_jax.diagnostics.fit.verdict import CHECKS

if TYPE_CHECKING:
    from pandas import DataFrame

    from pcrlb_jax.bounds.result import Bound

FORMAT = 3
SUFFIXES = (".csv", ".json", ".npz")
_ARRAYS = ("rmse", "stderr", "covariance", "information", "ess")
_REASON = 100  # characters of a decoder's own message


def save(bound: "Bound", path: str | os.PathLike[str]) -> None:
    if not printable(bound):
        raise InputError(
            "This Bound is traced or stacked. Save one at a time, outside jit and vmap."
        )
    write(path, fields_of(bound), bound.to_frame)


def write(
    path: str | os.PathLike[str], fields: dict[str, Any], table: Callable[[], "DataFrame"]
) -> None:
    """All `fields`, or for a CSV file the `table` alone."""
    with whole_or_nothing(output_path(path, SUFFIXES)) as scratch:
        if scratch.suffix == ".csv":
            # No heading starts with a name, and quotes hold it together: it cannot be a formula.
            frame = table().rename(index=_as_text).assign(format=FORMAT)
            frame.to_csv(scratch, quoting=csv.QUOTE_NONNUMERIC)
        elif scratch.suffix == ".npz":
            np.savez_compressed(scratch, **fields)
        else:
            # The history is hundreds of times the rest.
            kept = (name for name in fields if not name.startswith(storage.PREFIX))
            document = {name: _strict_json(fields[name]) for name in kept}
            scratch.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def _as_text(label: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a row's name."""
    is_formula = isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label


def fields_of(bound: "Bound") -> dict[str, Any]:
    fields = {
        "format": FORMAT,
        "kind": bound.kind,
        "names": bound.names,
        "warnings": np.array(bound.warnings, str),
        "stderr_covers": bound.stderr_covers,
        "records": bound.status.records,
        "filter": bound.status._filter,
        "precision": bound.rmse.dtype.name,
        "times": bound.times,
        "row_records": bound.records,
        **{name: getattr(bound, name) for name in _ARRAYS},
        "status_kinds": bound.status.kinds,
        "status": bound.status._counts,
    }
    if bound.status._unknown:
        fields |= {"status_unknown": bound.status._unknown, "status_blamed": bound.status._blamed}
    if bound._history is not None:
        fields |= storage.fields(bound._history, bound._view)
    if bound.fit is not None:
        fields |= {"fit_squares": bound.fit._squares, "fit_measured": bound.fit._measured}
        fields |= {f"fit_{name}": value for name, value in bound.fit._check._asdict().items()}
    return {name: np.asarray(value) for name, value in fields.items() if value is not None}


def _strict_json(array: np.ndarray) -> Any:
    """JSON has no infinity or NaN, so they become the strings "inf", "-inf" and "nan"."""
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array.astype(object), array.astype(str))
    return array.tolist()


def read(path: str | os.PathLike[str], parse: Callable[[dict[str, Any]], Any]) -> Any:
    """What `parse` makes of a file's keys, once they are in the present format."""
    source = Path(path).expanduser()
    if source.suffix.lower() not in (".json", ".npz"):
        raise InputError(
            f"{source} cannot be loaded. Only .npz and .json files hold a whole result."
        )
    try:
        with source.open("rb") as file:
            saved = json.load(file) if source.suffix.lower() == ".json" else arrays_in(file)
        version = int(saved["format"])
        if version <= FORMAT:
            return parse(saved if version > 1 else _from_format_1(saved))
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}. Check the path.") from None
    except (LookupError, ValueError, TypeError, OverflowError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:_REASON]
        raise InputError(
            f"{source} cannot be loaded. It is damaged, or pcrlb_jax did not write it: {reason}. "
            "Copy it again from its source, or compute the result again."
        ) from None
    raise InputError(
        f"{source} has format {version}, and this release reads up to {FORMAT}. Upgrade pcrlb_jax."
    )


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Its records all had one length, and their fit had no verdict."""
    added: dict[str, Any] = {"row_records": np.full(len(saved["times"]), saved["records"])}
    if "fit_squares" in saved:
        rows, m = np.shape(saved["fit_squares"])
        added |= {
            "fit_totals": np.zeros((rows, m, 4)),
            "fit_disagreement": np.zeros((rows, m)),
            "fit_steps": np.zeros((m, len(CHECKS), 2)),
            "fit_values": np.zeros((m, len(CHECKS))),
            "fit_starved": 0,
            "fit_spoiled": False,
        }
    return saved | added


def bound_fields(saved: dict[str, Any]) -> dict[str, Any]:
    """With `status` and `fit` as the arguments of their classes."""

    def array(name: str) -> np.ndarray:
        return np.array(saved[name], str(saved["precision"]))

    def words(name: str) -> tuple[str, ...]:
        return tuple(map(str, saved[name]))

    fit = None
    if "fit_squares" in saved:
        floats = ("squares", "measured", "totals", "disagreement")
        fit = [array(f"fit_{name}") for name in floats]
        fit += [np.array(saved["fit_steps"], np.int32), array("fit_values")]
        fit += [np.array(saved["fit_starved"], np.int32), np.array(saved["fit_spoiled"], bool)]
    return {
        **{name: array(name) for name in _ARRAYS if name != "ess"},
        "ess": array("ess") if "ess" in saved else None,
        "fit": fit,
        "status": (
            np.array(saved["status"], np.int32),
            words("status_kinds"),
            int(saved["records"]),
            str(saved.get("filter", "")),
            *(
                [words("status_unknown"), np.array(saved["status_blamed"], bool)]
                if "status_unknown" in saved
                else []
            ),
        ),
        **dict(zip(("_history", "_view"), storage.parsed(saved), strict=True)),
        "times": np.array(saved["times"], np.float64),
        "records": np.array(saved["row_records"], np.int32),
        "names": words("names"),
        "kind": str(saved["kind"]),
        "stderr_covers": str(saved["stderr_covers"]),
    }

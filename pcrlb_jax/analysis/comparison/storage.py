"""Saved comparisons. docs/results.md describes the format."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from pcrlb_jax._util import components
from pcrlb_jax.analysis.comparison.scores import BestScores, Scores
from pcrlb_jax.bounds import storage

if TYPE_CHECKING:
    from pcrlb_jax.analysis.comparison.result import Comparison

_TYPES: dict[str, type] = dict.fromkeys(
    ("verdicts", "explanation", "filter", "tightness", "words"), str
)
_TYPES |= {"converged": bool}


def save(result: "Comparison", path: str | os.PathLike[str]) -> None:
    names, best = result.bound.names, result._best._asdict() if result._best else {}
    own = {
        "names": result._names,
        **components.saved(names, result.groups),
        "warnings": np.array(result.warnings, str),
        "records": result._records,
        "bound_summary": result._bound_summary,
        **result._scores._asdict(),
        **{f"best_{name}": value for name, value in best.items()},
    }
    fields = storage.fields_of(result.bound) | {
        f"compare_{k}": np.asarray(v) for k, v in own.items()
    }
    storage.write(path, fields, result.to_frame)


def parse(saved: dict[str, Any]) -> dict[str, Any]:
    """A comparison's fields, but for its bound."""

    def words(name: str) -> tuple[str, ...]:
        return tuple(map(str, saved[f"compare_{name}"]))

    def arrays(prefix: str, names: tuple[str, ...]) -> list[np.ndarray]:
        return [np.array(saved[prefix + name], _TYPES.get(name, float)) for name in names]

    has_best = "compare_best_filter" in saved
    return {
        "groups": components.parsed(saved, "compare_"),
        "warnings": words("warnings"),
        "_names": words("names"),
        "_records": int(saved["compare_records"]),
        "_bound_summary": np.array(saved["compare_bound_summary"], float),
        "_scores": Scores(*arrays("compare_", Scores._fields)),
        "_best": BestScores(*arrays("compare_best_", BestScores._fields)) if has_best else None,
    }

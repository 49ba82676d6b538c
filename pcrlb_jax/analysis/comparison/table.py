"""A comparison as a table with its verdicts: for a terminal, a notebook or pandas."""

from typing import TYPE_CHECKING

import numpy as np

from pcrlb_jax._util import as_html, as_text
from pcrlb_jax.analysis.comparison.scores import ComparisonFields
from pcrlb_jax.analysis.comparison.verdict import number

if TYPE_CHECKING:
    from pandas import DataFrame

_HEAD = [
    "group",
    "filter",
    "RMS error",
    "× bound (95%)",
    "× best",
    "bias",
    "lost",
    "NEES",
    "verdict",
]
_WORDS = (0, 1, 8)  # the columns that are set flush left
_KEY = "RMS error and bias are over all steps. In the ratios, each step counts alike."


def frame(result: ComparisonFields) -> "DataFrame":
    """Return a pandas table with a row for each filter and group."""
    import pandas as pd  # slow to import

    scores, groups = result._scores, len(result.groups)
    rmse, ratio, low, high = scores.summary.reshape(-1, 4).T
    best = result._best.summary[:, 0] if result._best else np.full(groups, np.nan)
    with np.errstate(divide="ignore"):
        efficiency = 1 / ratio
    columns = {
        "rmse": rmse,
        "bound": np.tile(result._bound_summary, len(result._names)),
        "best": np.tile(best, len(result._names)),
        "ratio": ratio,
        "ratio_low": low,
        "ratio_high": high,
        "efficiency": efficiency,
        "ratio_to_best": scores.to_best.ravel(),
        "bias": scores.group_bias.ravel(),
        "lost": scores.lost.repeat(groups),
        "nees": scores.mean_nees.repeat(groups),
        "verdict": scores.verdicts.ravel(),
    }
    rows = pd.MultiIndex.from_product(
        [result._names, list(result.groups)], names=["filter", "group"]
    )
    return result.bound._units.attached(pd.DataFrame(columns, rows), result.groups, time=False)


def text(result: ComparisonFields, warnings: bool = True) -> str:
    """Return the table and the verdicts for a terminal, with or without the warnings."""
    return as_text(_title(result), _cells(result), _notes(result, warnings), _WORDS)


def html(result: ComparisonFields) -> str:
    """Return the table and the verdicts for a notebook."""
    return as_html(_title(result), _cells(result), _notes(result, True))


def _title(result: ComparisonFields) -> str:
    count, steps = result._records, len(result.bound.times) - 1
    return f"Filters beside the bound, on {count} record{'s' * (count > 1)} of {steps} steps"


def _cells(result: ComparisonFields) -> list[list[str]]:
    rows, scores = [_HEAD], result._scores
    for g, group in enumerate(result.groups):
        tightness = result.tightness[group] if result._best else ""
        label = result.bound._units.label(group, result.groups[group])
        rows.append([label, "(bound)", _figure(result._bound_summary[g]), *[""] * 5, tightness])
        if result._best:
            converged = "converged" if result._best.converged[g] else "not converged"
            rows.append(["", "(best)", *_errors(result._best.summary[g]), *[""] * 4, converged])
        for f, name in enumerate(result._names):
            figures = _ratio(scores.to_best[f, g]), _figure(scores.group_bias[f, g], 2)
            whole = f"{100 * scores.lost[f]:.3g}%", _ratio(scores.mean_nees[f])
            verdict = str(scores.verdicts[f, g])
            rows.append(["", name, *_errors(scores.summary[f, g]), *figures, *whole, verdict])
    return rows


def _errors(summary: np.ndarray) -> list[str]:
    rmse, ratio, low, high = summary
    return [_figure(rmse), number(ratio) + f" ({number(low)}, {number(high)})" * int(high < np.inf)]


def _figure(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if 10 ** (digits - 1) <= value < 1e7 else f"{value:.{digits}g}"


def _ratio(value: float) -> str:
    return "" if np.isnan(value) else number(value)


def _notes(result: ComparisonFields, warnings: bool) -> list[str]:
    notes = [
        f"{name}: {verdict}. {result.explanation[name]}" for name, verdict in result.verdict.items()
    ]
    notes += result._best.words[result._best.converged].tolist() if result._best else []
    notes.append(f"{_KEY} The bound is {result.bound.kind}.")
    if result._best:
        notes[-1] += f" The best filter found: {result._best.filter}."
    return (
        notes
        + [f"Warning: {words}" for words in (*result.bound.warnings, *result.warnings)] * warnings
    )

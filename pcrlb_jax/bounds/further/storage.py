"""A history, as the keys of a saved result. docs/results.md lists them."""

from typing import Any

import numpy as np

from pcrlb_jax.bounds.further.history import History, Labels, Nested, View
from pcrlb_jax.recursion.covariance_form import Terms
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.recursion.statistics import InformationStatistics, SensorInformation

PREFIX = "history_"
_ARRAYS = ("start", "Q", "null", "slopes", "chain", "seed", "sound")
_SUMS = InformationStatistics._fields[:-1]


def fields(history: History, view: View) -> dict[str, Any]:
    detections = history.sums.detections
    found = {
        **{name: getattr(history, name) for name in _ARRAYS},
        **{f"sums_{name}": getattr(history.sums, name) for name in _SUMS},
        **(detections._asdict() if detections else {}),
        **history.labels._asdict(),
        "outputs": np.array(history.labels.outputs, str),
        "sizes": history.sizes,
        "view": view,
    }
    if (nested := history.nested) is not None:
        parts = nested.terms._asdict() | (nested.detections._asdict() if nested.detections else {})
        parts |= {"slopes": nested.slopes, "switches": nested.chances}
        found |= {f"nested_{name}": value for name, value in parts.items()}
    return {PREFIX + name: value for name, value in found.items()}


def parsed(saved: dict[str, Any]) -> tuple[History | None, View]:
    own = {name.removeprefix(PREFIX): saved[name] for name in saved if name.startswith(PREFIX)}
    if not own:
        return None, View()

    def group(kind: Any, prefix: str = "") -> Any:
        values = [own.get(prefix + name) for name in kind._fields]
        return None if values[0] is None else kind._make(values)

    nested = None
    if (terms := group(Terms, "nested_")) is not None:
        rest = own.get("nested_slopes"), own["nested_switches"]
        nested = Nested(terms, group(SensorInformation, "nested_"), *rest)
    words = (own[name].tolist() for name in Labels._fields)
    lead, count, *flags = own["view"].tolist()
    history = History(
        sums=group(InformationStatistics, "sums_")._replace(detections=group(SensorInformation)),
        nested=nested,
        sizes=Sizes(*own["sizes"].tolist()),
        labels=Labels._make(tuple(x) if isinstance(x, list) else x for x in words),
        **{name: own.get(name) for name in _ARRAYS},  # pyright: ignore[reportArgumentType]
    )
    return history, View(lead, count, *map(bool, flags))

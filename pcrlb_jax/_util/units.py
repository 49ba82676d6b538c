"""The units of a model's components and of its time, as its tables and plots show them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcrlb_jax._util.errors import InputError

_PERIOD = re.compile(r"(\d*\.?\d+(?:[eE][-+]?\d+)?) +(\S.*)")


@dataclass(frozen=True)
class Units:
    """They are labels, and convert no number of the model."""

    named: tuple[tuple[str, str], ...] = ()
    time: str = ""
    period: float = 1.0  # how long a step lasts in that unit, where a call has no times

    def of(self, *names: str) -> str:
        """Return the unit that these components share, or nothing if they share none."""
        known = dict(self.named)  # an entry such as bias[0] has the unit of its whole array
        found = {known.get(name) or known.get(name.partition("[")[0], "") for name in names}
        return found.pop() if len(found) == 1 else ""

    def label(self, text: str, names: Iterable[str] | None = None) -> str:
        """Return a heading with the unit of these components; by default, of the one so named."""
        return _bracketed(text, self.of(*([text] if names is None else names)))

    def after(self, figure: str, *names: str) -> str:
        """Return a figure, followed by the unit of these components."""
        return f"{figure} {self.of(*names)}".rstrip()

    @property
    def time_label(self) -> str:
        return _bracketed("time", self.time)

    def shown(self, times: Any) -> np.ndarray:
        """Return a result's `times` in the unit of `time_label`."""
        return self.period * np.asarray(times, float)

    def as_dict(self) -> dict[str, str]:
        """Return the units as `units=` takes them."""
        time = self.time if self.period == 1 else f"{self.period:.15g} {self.time}"
        return ({"time": time} if time else {}) | dict(self.named)

    def attached(self, frame: Any, groups: Mapping[str, Sequence[str]], time: bool = True) -> Any:
        """Return a pandas table with the units of these groups and of its times in its `attrs`."""
        own = {"time": self.as_dict().get("time", "") * time}
        own |= {group: self.of(*members) for group, members in groups.items()}
        if any(own.values()):
            frame.attrs["units"] = {name: unit for name, unit in own.items() if unit}
        return frame

    def with_times(self, given: bool) -> "Units":
        """Return the units of a call. If its times are `given`, they are in the plain unit."""
        return replace(self, period=1.0) if given else self

    def added(self, given: Any, names: Sequence[str], others: Iterable[str] = ()) -> "Units":
        """Return these units and those `given`: one for each of `names`, or a dict by name."""
        if given is None:
            return self
        if not isinstance(given, Mapping):
            each = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
            if len(each) != len(names):
                raise InputError(
                    f"units is {given!r}. Give {len(names)} strings, one for each of "
                    f"{', '.join(names)}; or a dict by name, which may also have 'time'."
                )
            given = dict(zip(names, each, strict=True))
        known = list(dict.fromkeys([*names, *others, "time"]))
        for name, unit in given.items():
            if name not in known or not isinstance(unit, str):
                raise InputError(
                    f"units has {name!r}: {unit!r}. Give strings for some of {', '.join(known)}."
                )
        own, found = dict(given), self
        if "time" in own and "time" not in names:
            counted = _PERIOD.fullmatch(time := own.pop("time").strip())
            period, time = (float(counted[1]), counted[2]) if counted else (1.0, time)
            found = replace(self, time=time, period=period)
        return replace(found, named=tuple((dict(self.named) | own).items()))

    def saved(self) -> dict[str, np.ndarray]:
        """Return the keys of a saved result, of which there are none without units."""
        own = {"units": np.array(self.named, str), "time_unit": self.time, "period": self.period}
        return {} if self == Units() else {name: np.asarray(each) for name, each in own.items()}

    @classmethod
    def parsed(cls, saved: Mapping[str, Any]) -> "Units":
        """Return the units in a saved result."""
        if "units" not in saved:
            return cls()
        named = tuple((str(name), str(unit)) for name, unit in saved["units"])
        return cls(named, str(saved["time_unit"]), float(saved["period"]))


def _bracketed(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text

"""The variables of a design, as one vector in which a step of 0.1 is modest for every entry."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.statespace.numbers import Values

Point = Float[Array, " size"]
Entries = Float[np.ndarray, " size"]


class Space(NamedTuple):
    """A value is `origin + unit * u`; or with a limit on one side only, `exp(u)` stands for u."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    origin: Entries
    unit: Entries
    one_sided: Bool[np.ndarray, " size"]
    boxed: Bool[np.ndarray, " size"]  # u is then between 0 and 1
    start: Entries

    def values(self, point: Point) -> Values:
        """Return the variables at a point, by name."""
        grown = jnp.exp(jnp.where(self.one_sided, point, 0))
        flat = self.origin + self.unit * jnp.where(self.one_sided, grown, point)
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.shapes])
        parts = zip(self.shapes, jnp.split(flat, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def projected(self, point: Point) -> Point:
        """At a limit itself the gradient is whole, where `jnp.clip` would halve it."""
        return jnp.where(self.boxed & (point < 0), 0, jnp.where(self.boxed & (point > 1), 1, point))

    def random(self, generator: np.random.Generator) -> Entries:
        """Return a point at which to start a search."""
        size = len(self.start)
        return np.where(
            self.boxed, generator.random(size), self.start + generator.normal(size=size)
        )


def limits_of(over: Any) -> dict[str, Any]:
    """Return the argument `over` as a dict from each name to its limits."""
    names = [over] if isinstance(over, str) else over
    if not np.iterable(names) or not (
        limits := dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    ):
        raise InputError(f"over is {over!r}. Give names, or a dict from names to (low, high).")
    return limits


def space_of(limits: dict[str, Any], starts: dict[str, Any]) -> Space:
    """Return the space of variables with these limits and first values."""
    parts = [_variable(name, limits[name], starts[name]) for name in limits]
    shapes = tuple((name, np.shape(starts[name])) for name in limits)
    columns = [
        np.concatenate([np.ravel(part) for part in each]) for each in zip(*parts, strict=True)
    ]
    return arrays.in_working_precision(Space(shapes, *columns))


def _variable(name: str, limits: Any, given: Any) -> tuple[np.ndarray, ...]:
    start = np.asarray(arrays.floats(f"The start of {name}", given), float)
    arrays.require_finite(f"The start of {name}", start)
    low, high = _limits(name, limits, start.shape)
    boxed = np.isfinite(low) & np.isfinite(high)
    one_sided = (np.isfinite(low) | np.isfinite(high)) & ~boxed
    outside = np.where(boxed, (start < low) | (start > high), (start <= low) | (start >= high))
    if outside.any():
        place = tuple(np.argwhere(outside)[0].tolist())
        raise InputError(
            f"{name}{list(place) or ''} starts at {start[place]:g}, which is not between its "
            f"limits {low[place]:g} and {high[place]:g}. Change the limits, or give start."
        )
    origin = np.where(np.isfinite(low), low, np.where(one_sided, high, start))
    spread = np.sqrt(np.mean(start**2)) or 1.0
    unit = np.where(
        boxed, np.where(boxed, high, 0) - origin, np.where(one_sided, start - origin, spread)
    )
    point = np.where(boxed, (start - origin) / np.where(unit == 0, 1, unit), 0)
    return origin, unit, one_sided, boxed, point


def _limits(name: str, given: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    pair = (0, None) if isinstance(given, str) and given == "positive" else given
    try:
        low, high = (None, None) if pair is None else pair
        low, high = (-np.inf if low is None else low), (np.inf if high is None else high)
        low, high = (np.broadcast_to(np.asarray(limit, float), shape) for limit in (low, high))
        if np.all(low <= high):
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"over[{name!r}] is {given!r}. Give None, 'positive' or (low, high), with low ≤ high. A "
        f"limit is None, a number, or an array that fits shape {shape}."
    )

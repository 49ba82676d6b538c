"""Scalar algebra on lanes that skips what is known: zeros, ones, constants and repeats."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import Primitive

from pcrlb_jax._backend.choice import backend
from pcrlb_jax._backend.lanes.batch import Part, identity, is_known
from pcrlb_jax._util import float_type

# Enough to work out the basis of jacfwd and the indices of a subscript. All are exactly rounded.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "lt": np.less,
    "convert_element_type": lambda value: value,
}


_NAMES = {lax.add: "add", lax.mul: "mul"}
_SUMS = ("add", "add_any", "sub")
# The operands in which the sign of a zero decides the sign of an infinity.
_POLES = {"div": slice(1, 2), "rsqrt": slice(1), "pow": slice(1), "integer_pow": slice(1)}


class CannotUnroll(Exception):
    """The function must run as it was written."""


class TooDense(Exception):
    """Lanes would take more operations than they are allowed."""


class _Pending(NamedTuple):
    """A lane in which the particles differ, and which is computed only when it is wanted."""

    dtype: np.dtype
    evaluate: Callable[..., Part]
    args: tuple[int, ...]
    ndim: int = 1


class Table:
    """Numbers each distinct lane, so that an array of lanes is an array of integers."""

    def __init__(self, size: int, allowed: float) -> None:
        self._size = size
        self._allowed = allowed  # further operations
        self.lanes: list[Part] = []
        self._numbers: dict[Any, int] = {}
        self.unsigned: set[int] = set()  # lanes that may be a zero whose sign a shortcut has lost

    def number(self, lane: Part) -> int:
        """Return the lane's number, which is new if the lane is."""
        name = identity(lane)
        if name not in self._numbers:
            self._numbers[name] = len(self.lanes)
            self.lanes.append(lane)
        return self._numbers[name]

    def values(self, numbers: Iterable[Any]) -> list[Part]:
        """These lanes. All that is still to be computed for them passes through one `gate`."""
        numbers, lanes = list(numbers), self.lanes
        due = {number for number in numbers if isinstance(lanes[number], _Pending)}
        for number in range(max(due, default=0), 0, -1):
            if number in due and isinstance(lanes[number], _Pending):
                due.update(lanes[number].args)
        steps = sorted(number for number in due if isinstance(lanes[number], _Pending))
        known = {number: lanes[number] for number in sorted(due.difference(steps))}
        moving = [n for n, v in known.items() if isinstance(v, Tracer) and v.dtype == float_type()]
        sides = [[n for n in moving if known[n].ndim == ndim] for ndim in (0, 1)]
        if moving:
            gated = backend().gate(*([known[n] for n in side] for side in sides), size=self._size)
            known.update(zip(sides[0] + sides[1], gated, strict=True))
        for number in steps:
            lanes[number] = known[number] = lanes[number].evaluate(
                *map(known.get, lanes[number].args)
            )
            self._numbers[id(lanes[number])] = number
        return [lanes[number] for number in numbers]

    def known(self, number: int) -> Any:
        """The lane's value if it is a constant, or None."""
        lane = self.lanes[number]
        return lane if is_known(lane) else None

    def apply(
        self, primitive: Primitive, params: dict[str, Any], dtype: np.dtype, *args: int
    ) -> int:
        """An elementwise operation whose result has type `dtype`."""
        function = functools.partial(evaluate, primitive, params)
        return self._once((primitive, *params.items()), primitive.name, function, dtype, args)

    def combine(self, function: Callable[[Part, Part], Part], left: int, right: int) -> int:
        """`lax.add`, `lax.mul` or the like, of two lanes of one type."""
        dtype = self.lanes[left].dtype
        return self._once(function, _NAMES.get(function, ""), function, dtype, (left, right))

    def _once(
        self,
        operation: Hashable,
        name: str,
        evaluate: Callable[..., Part],
        dtype: np.dtype,
        args: tuple[int, ...],
    ) -> int:
        """The result's number: remembered, found by a shortcut, or else evaluated."""
        key = (operation, dtype, *(sorted(args) if name in ("add", "add_any", "mul") else args))
        if key not in self._numbers:
            number = self._shortcut(name, dtype, args)
            self._numbers[key] = (
                self._new(name, evaluate, dtype, args) if number is None else number
            )
        return self._numbers[key]

    def _new(
        self, name: str, evaluate: Callable[..., Part], dtype: np.dtype, args: tuple[int, ...]
    ) -> int:
        self._allowed -= 1
        if self._allowed < 0:
            raise TooDense
        unsigned = [each in self.unsigned for each in args]
        poles = args[_POLES.get(name, slice(0))]
        if (name == "atan2" and any(unsigned)) or any(map(self._is_unsigned_zero, poles)):
            raise CannotUnroll
        if any(self.lanes[a].ndim for a in args):
            self.lanes.append(_Pending(dtype, evaluate, args))
            number = len(self.lanes) - 1
        else:
            number = self.number(evaluate(*(self.lanes[a] for a in args)))
        if dtype.kind == "f" and (all(unsigned) if name in _SUMS else any(unsigned)):
            self.unsigned.add(number)
        return number

    def _is_unsigned_zero(self, number: int) -> bool:
        return number in self.unsigned and self.known(number) is not None

    def _zero(self, dtype: np.dtype) -> int:
        """Zero times an unknown number, whose sign it would have."""
        if dtype.kind != "f":
            return self.number(dtype.type(0))
        if (key := ("zero", dtype)) not in self._numbers:
            self._numbers[key] = len(self.lanes)
            self.unsigned.add(len(self.lanes))
            self.lanes.append(dtype.type(0))
        return self._numbers[key]

    def _shortcut(self, name: str, dtype: np.dtype, args: tuple[int, ...]) -> int | None:
        values = [self.known(a) for a in args]
        if name in _FOLDS and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                result = np.asarray(_FOLDS[name](*values)).astype(dtype)[()]
            lost = result == 0 and not self.unsigned.isdisjoint(args)
            return self._zero(dtype) if lost else self.number(result)
        if name == "select_n":
            if values[0] is not None:
                return args[1 + int(values[0])]
            if len(set(args[1:])) == 1:
                return args[1]
            return self._zero(dtype) if all(value == 0 for value in values[1:]) else None
        if any(self.lanes[a].dtype != dtype for a in args):
            return None
        match name, *values:
            case ("mul", 0, _) | ("mul", _, 0) | ("div", 0, None):
                return self._zero(dtype)
            case ("add" | "add_any" | "sub", _, 0) | ("mul" | "div", _, 1):
                return args[0]
            case ("add" | "add_any", 0, _) | ("mul", 1, _):
                return args[1]
            case ("div", 0, divisor) if divisor != 0:
                return self._zero(dtype)
        return None


def evaluate(primitive: Primitive, params: dict[str, Any], *lanes: Part) -> Part:
    """Apply an elementwise primitive to lanes, some of which may be scalars."""
    if primitive.name in ("select_n", "add_any"):  # the others take a scalar beside an array
        lanes = tuple(jnp.broadcast_arrays(*lanes))
    return backend().elementwise(primitive, params, *lanes)

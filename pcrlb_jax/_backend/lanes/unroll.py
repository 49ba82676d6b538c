"""Trace a function of one particle, and replay it one lane at a time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Literal

from pcrlb_jax._backend.fence import GATED
from pcrlb_jax._backend.lanes import wide
from pcrlb_jax._backend.lanes.batch import Part, Particles, Shape, is_medium, is_small, stored
from pcrlb_jax._backend.lanes.rules import ELEMENTWISE, Numbers, rule_for
from pcrlb_jax._backend.lanes.scans import Scan
from pcrlb_jax._backend.lanes.table import CannotUnroll, Table, TooDense
from pcrlb_jax._backend.lanes.wide import Whole
from pcrlb_jax._tracing import programs

# Past this many scalar results, unrolling would take the better part of a minute.
_BUDGET = 60_000
SPARSE_BUDGET = 600  # operations on lanes, in a function of arrays of medium size
_LOOP_BUDGET = 2000  # in one turn of a loop; twice as many would add seconds of compilation
_READS_SIGNS = {jax.lax.atan2_p, jax.lax.bitcast_convert_type_p}  # even that of a zero


_Value = Numbers | Whole


def unrolled(
    function: Callable[..., Any], batches: Sequence[Particles], sparse: bool = False
) -> tuple[list[Particles], Any]:
    """Return each result of `jax.vmap(function)` over these particles, and their structure.

    With `sparse`, a result that is not small may stay in lanes, and so keep its zeros.
    """
    one_particle = [jax.ShapeDtypeStruct(b.shape, b.parts[0].dtype) for b in batches]
    # A new function each time, or JAX would reuse a trace with stale values from its closure.
    program, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*one_particle)
    shapes, structure = jax.tree.flatten(results)
    try:
        return _replayed(program, [like.shape for like in shapes], batches, sparse), structure
    except CannotUnroll:
        arrays, structure = jax.tree.flatten(jax.vmap(function)(*map(Particles.to_array, batches)))
        return list(map(Particles.from_array, arrays)), structure


def _replayed(
    program: Any, shapes: list[Shape], batches: Sequence[Particles], sparse: bool
) -> list[Particles]:
    def replayed(fits: Callable[[Shape], bool], allowed: float) -> list[Particles]:
        replay = _Replay(batches[0].size, fits, allowed)
        values = replay.run(program, [replay.unpack(batch) for batch in batches])
        return replay.packed(values, shapes, sparse)

    # Another library's operations, such as diffrax's, may rely on how `jax.vmap` lays out a batch.
    operations = (each for eqn in program.eqns for each in programs.operations(eqn))
    computed = list(_shapes(program))
    small, medium = (sum(map(math.prod, filter(fits, computed))) for fits in (is_small, is_medium))
    if small > _BUDGET or any(map(programs.is_foreign, operations)):
        raise CannotUnroll
    if small < medium <= _BUDGET and not program.effects:  # a failed attempt would repeat those
        with contextlib.suppress(TooDense, CannotUnroll):
            return replayed(is_medium, SPARSE_BUDGET)
    return replayed(is_small, math.inf)


def _shapes(program: Any) -> Iterator[Shape]:
    for eqn in program.jaxpr.eqns:
        if programs.kind_of(eqn.primitive) == "jit":
            yield from _shapes(eqn.params["jaxpr"])
        else:
            yield from (result.aval.shape for result in eqn.outvars)


class _Replay:
    """It takes apart the arrays whose shape `fits`, within so many `allowed` operations."""

    def __init__(self, size: int, fits: Callable[[Shape], bool], allowed: float) -> None:
        self.size, self._fits = size, fits
        self.table = Table(size, allowed)
        self._lanes_of: dict[int, tuple[Part, Numbers]] = {}

    def unpack(self, batch: Particles) -> _Value:
        if batch.in_lanes:
            return np.reshape([self.table.number(part) for part in batch.parts], batch.shape)
        return Whole(batch.parts[0], batch.varies(batch.parts[0]))

    def pack(self, value: _Value, shape: Shape, sparse: bool) -> Particles:
        if is_small(shape) or (sparse and not isinstance(value, Whole)):
            parts = tuple(self.table.values(self._lanes(value).flat))
        else:
            array, varies, _ = self._whole(value)
            parts = (wide.kept(array) if varies else jnp.asarray(array),)
        return Particles(parts, shape, self.size)

    def packed(self, values: list[_Value], shapes: list[Shape], sparse: bool) -> list[Particles]:
        """Return each value packed, with all of their lanes computed together."""
        self.table.values(n for each in values if not isinstance(each, Whole) for n in each.flat)
        return [self.pack(*each, sparse) for each in zip(values, shapes, strict=True)]

    def run(self, program: Any, args: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        constants = [Whole(constant, False) for constant in program.consts]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(atom: Any) -> _Value:
            if isinstance(atom, Literal):
                return Whole(np.asarray(atom.val, atom.aval.dtype), False)  # pyright: ignore
            return values[atom]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [read(atom) for atom in eqn.invars])
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, args: list[_Value]) -> list[_Value]:
        if programs.kind_of(eqn.primitive) == "jit":
            return self.run(eqn.params["jaxpr"], args)
        if programs.kind_of(eqn.primitive) == "scan" and (results := self._scan(eqn, args)):
            return results
        rule = rule_for(eqn)
        if rule and self._takes_apart(eqn, args):
            result = rule(self.table, eqn, [self._lanes(arg) for arg in args])
            if result is not None:
                return list(map(np.asarray, result if eqn.primitive.multiple_results else [result]))
        return [*self._unsplit(eqn, [self._whole(arg) for arg in args])]

    def _scan(self, eqn: JaxprEqn, args: list[_Value]) -> list[_Value] | None:
        """Return the results of a loop whose body is replayed too; or None, if that would not pay.

        A gradient would keep every lane of every turn in an array of its own.
        """
        if GATED.get() or not _READS_SIGNS.isdisjoint(programs.operations(eqn)):
            return None
        if (scan := Scan.of(eqn, [*map(self._differs, args)])) is None:
            return None
        shapes: list[Shape] = [programs.type_of(atom).shape for atom in eqn.invars]
        given = [*map(partial(self.pack, sparse=False), args[: scan.carry.stop], shapes)]
        constants, unsigned = given[: scan.carry.start], [*map(self._is_unsigned, args)]

        def body(carry: list[Particles], rows: Sequence[Part]) -> list[Particles]:
            turn = _Replay(self.size, is_small, _LOOP_BUDGET)
            values = [*map(turn.unpack, constants + carry), *(Whole(row, False) for row in rows)]
            values = turn.run(eqn.params["jaxpr"], values)
            unsigned.extend(map(turn._is_unsigned, values))
            return stored(turn.packed(values, shapes[scan.carry], False))

        rows = [self._whole(arg).array for arg in args[scan.carry.stop :]]
        try:
            results = [*map(self.unpack, scan.run(body, given[scan.carry], rows))]
        except (TooDense, CannotUnroll):
            return None
        if any(unsigned):
            self.table.unsigned.update(n for each in results for n in np.ravel(each))
        return results

    def _differs(self, value: _Value) -> bool:
        if isinstance(value, Whole):
            return value.varies
        return any(self.table.lanes[number].ndim for number in value.flat)

    def _is_unsigned(self, value: _Value) -> bool:
        if isinstance(value, Whole):
            return value.unsigned
        return not self.table.unsigned.isdisjoint(value.flat)

    def _takes_apart(self, eqn: JaxprEqn, args: list[_Value]) -> bool:
        types: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        if not all(self._fits(t.shape) and isinstance(t.dtype, np.dtype) for t in types):
            return False
        ranks = [
            t.ndim
            for arg, t in zip(args, types, strict=False)
            if isinstance(arg, Whole) and isinstance(arg.array, Tracer) and not is_small(t.shape)
        ]
        if not ranks:
            return True
        # An array that was computed whole shows no zeros. So a matrix stays whole, and so does a
        # vector until it is moved, summed or combined with lanes.
        elementwise = programs.kind_of(eqn.primitive) in ELEMENTWISE
        return max(ranks) == 1 and not (elementwise and all(isinstance(x, Whole) for x in args))

    def _unsplit(self, eqn: JaxprEqn, args: list[Whole]) -> list[Whole]:
        unsigned = any(arg.unsigned for arg in args)
        if unsigned and not _READS_SIGNS.isdisjoint(programs.operations(eqn)):
            raise CannotUnroll
        try:
            results = wide.apply(eqn, args, self.size)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise CannotUnroll from error  # if the fault is the function's own, it comes again
        return [result._replace(unsigned=unsigned) for result in results]

    def _lanes(self, value: _Value) -> Numbers:
        if not isinstance(value, Whole):
            return value
        array = value.array
        if id(array) not in self._lanes_of:
            if value.varies:
                lanes = jnp.unstack(array.reshape(-1, self.size))
            elif isinstance(array, Tracer):
                lanes = jnp.unstack(jnp.ravel(array))
            else:
                lanes = tuple(np.array(array, jnp.result_type(array)).flat)
            numbers = [self.table.number(lane) for lane in lanes]
            self.table.unsigned.update(numbers if value.unsigned else ())
            shape = np.shape(array)[: np.ndim(array) - value.varies]
            # The array is kept, so that no other takes its id.
            self._lanes_of[id(array)] = array, np.reshape(numbers, shape)
        return self._lanes_of[id(array)][1]

    def _whole(self, value: _Value) -> Whole:
        if isinstance(value, Whole):
            return value
        lanes = self.table.values(value.flat)
        batch = Particles(tuple(lanes), value.shape, self.size)
        if not is_small(value.shape):  # or XLA would compute them again for each row
            [batch] = stored([batch])
        array = batch.whole() if batch.differs else batch.assemble(lanes)
        return Whole(array, batch.differs, self._is_unsigned(value))

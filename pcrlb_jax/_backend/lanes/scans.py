"""Run a model's own `lax.scan` with lanes for its carry, so that its body can be unrolled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from pcrlb_jax._backend.lanes.batch import Particles, is_small
from pcrlb_jax._tracing.dataflow import sources
from pcrlb_jax._tracing.programs import body_of

# From the carry and one row of what is scanned over, the next carry.
Body = Callable[[list[Particles], Sequence[Array]], list[Particles]]


class Scan(NamedTuple):
    """A scan that returns only its carry. Its operands are constants, that carry, and rows."""

    eqn: JaxprEqn
    carry: slice  # of the operands
    varying: list[bool]  # whether the particles may come to differ in each array of the carry

    @staticmethod
    def of(eqn: JaxprEqn, differs: Sequence[bool]) -> "Scan | None":
        """Describe a scan, if lanes suit it. `differs` marks the operands that are not shared."""
        body = body_of(eqn.params["jaxpr"])
        outer: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
        inner: list[Any] = [atom.aval for atom in (*body.invars, *body.outvars)]
        stacked = [a.ndim > b.ndim for a, b in zip(outer, inner, strict=True)]
        inputs, results = len(eqn.invars), len(eqn.outvars)
        end = inputs - sum(stacked[:inputs])
        if eqn.effects or any(stacked[inputs:]) or any(differs[end:]) or not any(differs):
            return None
        if not all(isinstance(each.dtype, np.dtype) for each in outer):
            return None
        if not all(is_small(x.shape) and x.dtype.kind in "biuf" for x in outer[inputs:]):
            return None
        carry = slice(end - results, end)
        return Scan(eqn, carry, _varying(body, carry, differs))

    def run(self, body: Body, start: list[Particles], rows: Sequence[Array]) -> list[Particles]:
        """Return the last carry."""

        def in_full(carry: list[Particles]) -> list[Particles]:
            return [
                replace(each, parts=each.filled() if varies else (*map(jnp.asarray, each.parts),))
                for each, varies in zip(carry, self.varying, strict=True)
            ]

        options = {name: self.eqn.params[name] for name in ("length", "reverse", "unroll")}
        step = lambda carry, row: (in_full(body(carry, row)), None)  # noqa: E731
        return jax.lax.scan(step, in_full(start), rows, **options)[0]


def _varying(body: Any, carry: slice, differs: Sequence[bool]) -> list[bool]:
    """A counter or a clock, which no particle's state reaches, stays one number for all."""
    marked = {variable for variable, mark in zip(body.invars, differs, strict=True) if mark}
    feeds = dict(zip(body.invars[carry], (sources(body, [x]) for x in body.outvars), strict=True))
    for _ in feeds:
        marked |= {variable for variable, read in feeds.items() if read & marked}
    return [variable in marked for variable in feeds]

"""Loops over steps and over records, in the form that is fastest on this device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.flatten_util import ravel_pytree

from pcrlb_jax._backend.choice import backend

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_FILLS_A_CORE = 400  # particles
_SMALL = 8  # numbers; more could be a small cloud of particles, which is not kept for every step


def recomputed(step: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """Return a loop's step, of which a gradient keeps only the arguments, if that is `wanted`."""
    return jax.checkpoint(step, prevent_cse=False) if wanted else step


def scan_steps(
    step: Callable[[Carry, Any], tuple[Carry, Output]],
    start: Carry,
    rows: Any,
    recompute: bool = False,
) -> tuple[Carry, Output]:
    """Act as `lax.scan`. Each step writes one vector, since each write costs a kernel.

    With `recompute`, the step is `recomputed`. The back end may compute ahead, for all steps at
    once, any small array that does not depend on the carry.
    """
    step, rows = backend().hoisted(step, start, rows, _SMALL)
    step = recomputed(step, recompute)
    unravel: list[Callable[[jax.Array], Output]] = []

    def packed(carry: Carry, row: Any) -> tuple[Carry, jax.Array]:
        carry, output = step(carry, row)
        vector, inverse = ravel_pytree(output)
        unravel.append(inverse)
        return carry, vector

    last, vectors = jax.lax.scan(packed, start, rows)
    return last, jax.vmap(unravel[-1])(vectors)


def map_records(function: Callable[..., Any], particles: int, *rows: Any) -> Any:
    """Act as `jax.vmap(function)` over records with so many particles; in turn, if it is faster."""
    if not backend().side_by_side and particles >= _FILLS_A_CORE:
        return scan_steps(lambda _, row: (None, function(*row)), None, rows)[1]
    return jax.vmap(function)(*rows)


def map_steps(function: Callable[..., Any], *rows: Any) -> Any:
    """Act as `jax.vmap(function)` over steps. A CPU takes them in turn, to save memory."""
    if backend().side_by_side:
        return jax.vmap(function)(*rows)
    return jax.lax.map(lambda row: function(*row), rows)

"""Loops over the steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.flatten_util import ravel_pytree

from pcrlb_jax._backend.choice import backend

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_SMALL = 8  # numbers; more could be a small cloud of particles, which is not kept for every step


def recomputed(step: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """A loop's step, of which a gradient keeps only the arguments and works out the rest again."""
    return jax.checkpoint(step, prevent_cse=False) if wanted else step


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Output]],
    start: Carry,
    rows: Any,
    recompute: bool = False,
    ahead: float = _SMALL,
) -> Output:
    """The outputs of `lax.scan`. Each step writes one vector, since each write costs a kernel.

    With `recompute`, the step is `recomputed`. The back end may compute ahead, for all steps at
    once, any array of up to `ahead` numbers that does not depend on the carry.
    """
    step, rows = backend().hoisted(step, start, rows, ahead)
    step = recomputed(step, recompute)
    unravel: list[Callable[[jax.Array], Output]] = []

    def packed(carry: Carry, row: Any) -> tuple[Carry, jax.Array]:
        carry, output = step(carry, row)
        vector, inverse = ravel_pytree(output)
        unravel.append(inverse)
        return carry, vector

    vectors = jax.lax.scan(packed, start, rows)[1]
    return jax.vmap(unravel[-1])(vectors)

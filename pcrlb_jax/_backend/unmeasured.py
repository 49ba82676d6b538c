"""Keep a component that was not measured out of reverse-mode gradients.

Its value is masked afterwards, but going backward, zero times its non-finite derivative is NaN.
So each component gets its own copy of the function, whose inputs are cut off if it is missing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, Bool

from pcrlb_jax._backend.lanes.batch import Particles
from pcrlb_jax._backend.particles import map_particles

_UNROLLED = 8  # components; with more, only a wholly missing row is cut off


def by_component(function: Callable[..., Any], measured: Bool[Array, " m"], *args: Any) -> Any:
    """Return `function(*args)`, whose rows pass a gradient only if they are `measured`."""
    program, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    inputs, m = (program.consts, jax.tree.leaves(args)), len(measured)

    def run(used: Bool[Array, ""]) -> list[Array]:
        consts, leaves = cut_unless(used, inputs)
        return eval_jaxpr(program.jaxpr, consts, *leaves)

    def rows(index: int) -> list[Array | None]:
        # Entry by entry, so that the other rows of this copy are never touched on the way back.
        values = map_particles(lambda _: run(measured[index]), Particles.from_array(jnp.zeros(1)))
        return [_row(value, index) if value.shape[:1] == (m,) else None for value in values]

    if m > _UNROLLED:
        return jax.tree.structure(shapes).unflatten(run(measured.any()))
    columns = zip(*map(rows, range(m)), strict=True)
    own = [None if each[0] is None else jnp.stack(each) for each in columns]  # pyright: ignore
    shared = run(measured.any()) if any(value is None for value in own) else own
    results = [whole if value is None else value for value, whole in zip(own, shared, strict=True)]
    return jax.tree.structure(shapes).unflatten(results)


def _row(value: Particles, index: int) -> Array:
    if value.part_shape:
        return value.parts[0][index]
    width = len(value.parts) // value.shape[0]
    return jnp.stack(value.parts[index * width : (index + 1) * width]).reshape(value.shape[1:])


def cut_unless(used: Bool[Array, ""], tree: Any) -> Any:
    """Return the same values, through which derivatives pass only if `used`."""

    def cut(leaf: Any) -> Any:
        traced = isinstance(leaf, Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(used, leaf, jax.lax.stop_gradient(leaf)) if traced else leaf

    return jax.tree.map(cut, tree)

"""Gathers and a search that a GPU fuses with the code around them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, Shaped

_BRANCHES = 12  # a sum of more terms than this gets a kernel of its own


def columns(array: Shaped[Array, "*shape N"], indices: Any) -> Array:
    return array.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _plainly(array: Shaped[Array, "N *row"], indices: Any) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def rows(array: Shaped[Array, "N *row"], indices: Int[Array, "*chosen"]) -> Array:
    """Return `array[indices]`. The indices must be in range.

    Under `vmap`, XLA would first store each index together with its record's. So we lay the
    records end to end, and keep one index.
    """
    return _rows(array, indices)


rows.defjvps(lambda change, _, __, indices: _plainly(change, indices), None)
_rows = custom_vmap(_plainly)


@_rows.def_vmap
def _end_to_end(count: int, mapped: list[bool], array: Array, indices: Array) -> tuple[Array, bool]:
    if not mapped[0]:
        return _rows(array, indices), True
    indices = indices if mapped[1] else indices[None]
    size = array.shape[1]
    if count * size >= 2**31:
        return jax.vmap(_plainly)(
            array, jnp.broadcast_to(indices, (count, *indices.shape[1:]))
        ), True
    starts = size * jnp.arange(count, dtype=jnp.int32).reshape(-1, *[1] * (indices.ndim - 1))
    return _rows(jax.lax.collapse(array, 0, 2), indices.astype(jnp.int32) + starts), True


def count_reached(ends: Int[Array, " N"]) -> Int[Array, " N"]:
    """Search a tree of few levels. A bisection or a scatter would take five launches or more."""
    size = len(ends)
    levels = max(1, math.ceil(math.log(size, _BRANCHES)))
    width = next(w for w in range(1, _BRANCHES + 2) if w**levels >= size)
    leaves = jnp.pad(ends, (0, width**levels - size), constant_values=size)
    leaves = jax.lax.optimization_barrier(leaves)
    points, node = jnp.arange(size, dtype=jnp.int32)[:, None], jnp.zeros(size, jnp.int32)
    for level in range(levels):
        last_of_each_branch = rows(leaves.reshape(width**level, width, -1), node)[:, :, -1]
        passed = jnp.sum(last_of_each_branch <= points, axis=1, dtype=jnp.int32)
        node = node * width + jnp.minimum(passed, width - 1)
    return jax.lax.optimization_barrier(node)

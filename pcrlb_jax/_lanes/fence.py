"""Make XLA compute several arrays in one loop, and store them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


@jax.custom_jvp
def fence(arrays: list[Array]) -> list[Array]:
    """The identity, on arrays of one shape.

    On a CPU, XLA gives each array a loop of its own and repeats the work that they share in each.
    The one exception is a reduction of several operands, so we take the maximum of two copies of
    each array. LLVM then removes the copies.
    """
    operands = arrays if len(arrays) > 1 else arrays * 2
    copies = [jnp.broadcast_to(array, (2, *array.shape)) for array in operands]
    least = [_least(array.dtype) for array in operands]
    return jax.lax.reduce(copies, least, _maxima, (0,))[: len(arrays)]


fence.defjvp(lambda primals, tangents: (fence(*primals), *tangents))


def _maxima(left: list[Array], right: list[Array]) -> list[Array]:
    return list(map(jax.lax.max, left, right))


def _least(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, jnp.integer):
        return np.array(np.iinfo(dtype).min, dtype)
    return np.array(False if dtype.kind == "b" else -np.inf, dtype)

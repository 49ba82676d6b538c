"""Elementwise operations whose derivatives are given apart from the code of their values.

`jax.custom_jvp` would not do. A reverse derivative of a `scan` drops its rule, and a second
derivative then follows the code of the value, which gives a plausible wrong number.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from pcrlb_jax._tracing import programs

Operation = Callable[..., Array]


def operation(name: str, value: Operation, *derivatives: Operation | None) -> Operation:
    """Return an operation on arrays of one type, which are broadcast to one shape.

    For each argument, a derivative takes that argument's change, the result and all the arguments,
    and returns the result's change. None stands for zero.
    """
    primitive = Primitive(name)

    def batched(arrays: list[Array], axes: list[int | None]) -> tuple[Array, int]:
        pairs = zip(arrays, axes, strict=True)
        return applied(*(x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs)), 0

    def applied(*arrays: Any) -> Array:
        return primitive.bind(*jnp.broadcast_arrays(*arrays))

    primitive.def_impl(lambda *arrays: value(*map(jnp.asarray, arrays)))
    primitive.def_abstract_eval(lambda first, *_: first)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    ad.defjvp2(primitive, *derivatives)
    batching.primitive_batchers[primitive] = batched
    programs.KNOWN.add(primitive)
    return applied


def known_to_be(value: float, array: Array) -> Array:
    """Return an array whose entries all have this `value`. Only a derivative then computes it."""
    return _KNOWN_TO_BE(array.dtype.type(value), array)


_KNOWN_TO_BE = operation("known to be", lambda value, _: value, None, lambda change, *_: change)

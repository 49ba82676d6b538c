"""Forward derivatives for functions that have only reverse ones, as `jax.custom_vjp` gives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from pcrlb_jax._tracing.constants import traced_with_copies
from pcrlb_jax._tracing.programs import evaluated, is_real
from pcrlb_jax._util import blamed

Function = Callable[..., list[Array]]
_REMEDY = (
    "Each backward rule must be differentiable in turn. Give diffrax "
    "adjoint=diffrax.DirectAdjoint()."
)


def with_forward_mode(function: Function) -> Function:
    """Return the same function, whose derivative is a product with its Jacobians."""
    wrapped = jax.custom_jvp(function)

    def rule(args: tuple, changes: tuple) -> tuple[list[Array], list[Any]]:
        moving = tuple(i for i, each in enumerate(changes) if not isinstance(each, SymbolicZero))
        # A Hessian or a gradient differentiates the Jacobians in turn.
        jacobians = iter(with_forward_mode(_jacobians(function, moving))(*args))

        def change_of(result: Array) -> Any:
            if not is_real(result):
                return np.zeros(result.shape, jax.dtypes.float0)
            terms = (jnp.tensordot(next(jacobians), changes[i], changes[i].ndim) for i in moving)
            return sum(terms, jnp.zeros_like(result)).astype(result.dtype)

        results = wrapped(*args)
        return results, list(map(change_of, results))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _jacobians(function: Function, moving: tuple[int, ...]) -> Function:
    """Return those of each real result, by each of the `moving` arguments."""

    def reals(*args: Array) -> list[Array]:
        return list(filter(is_real, map(jnp.asarray, function(*args))))

    def in_python(*args: Array) -> list[Array]:
        try:  # the part that has no forward derivative may not depend on these arguments
            return jax.tree.leaves(jax.jacfwd(reals, moving)(*args))
        except TypeError:
            with blamed("A reverse derivative of the model", _REMEDY):
                return jax.tree.leaves(jax.jacrev(reals, moving)(*args))

    def jacobians(*args: Array) -> list[Array]:
        program, _ = traced_with_copies(in_python, *args)  # a backward rule is traced only now
        return evaluated(program.jaxpr, program.consts, *args)

    return jacobians

"""A logarithm has no value below zero, but JAX still gives it a finite derivative there.

The information needs only derivatives. So without care, a state outside the model's domain would
add a plausible number to it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing import programs

_LOGARITHMS = {jax.lax.log_p, jax.lax.log1p_p, jax.lax.atanh_p, jax.lax.acosh_p}


def holds_logarithm(program: Any) -> bool:
    """Return whether a program takes a logarithm, at any depth."""
    return any(programs.operations(eqn) & _LOGARITHMS for eqn in program.eqns)


def with_nan_derivative_at_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function, whose derivative is NaN wherever its value is."""

    def marked(value: Any) -> Any:
        is_real = isinstance(value, jax.Array) and programs.is_real(value)
        return _identity(value) if is_real else value

    return lambda *args: jax.tree.map(marked, function(*args))


@jax.custom_jvp
def _identity(value: Array) -> Array:
    return value


@_identity.defjvp
def _identity_jvp(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    # A product with NaN would also spoil the gradient where this value is never used.
    return values[0], jnp.where(jnp.isnan(values[0]), jnp.nan, changes[0])

"""A distance has no derivative where it is zero, and `jnp.hypot` gives an arbitrary one there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxpr_as_fun, primitives
from jaxtyping import Array

from pcrlb_jax._tracing import programs
from pcrlb_jax._tracing.fingerprints import fingerprint


def is_hypot(eqn: JaxprEqn) -> bool:
    """Return whether the equation calls the very program of `jnp.hypot`, under whatever name."""
    if eqn.primitive is not primitives.jit_p or len(eqn.invars) != 2:
        return False
    called, model = eqn.params["jaxpr"], _jaxs_own(*map(programs.type_of, eqn.invars))
    if model is None or len(called.eqns) != len(model.eqns):
        return False
    return fingerprint(called).digest == fingerprint(model).digest


def holds_hypot(program: Any) -> bool:
    """Return whether a program calls `jnp.hypot`, at any depth."""
    return any(
        is_hypot(eqn) or any(map(holds_hypot, programs.inner_programs(eqn))) for eqn in program.eqns
    )


def with_strict_hypot(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function, whose derivative is NaN where a `jnp.hypot` in it is zero."""

    def strict(*args: Array) -> Any:
        program, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        values = jaxpr_as_fun(programs.rewritten(program, _made_strict))(*args)
        return jax.tree.structure(results).unflatten(values)

    return strict


@functools.lru_cache(maxsize=256)
def _jaxs_own(a: jax.ShapeDtypeStruct, b: jax.ShapeDtypeStruct) -> Any:
    try:
        return jax.make_jaxpr(lambda a, b: jnp.hypot(a, b))(a, b).eqns[-1].params["jaxpr"]
    except (TypeError, ValueError):  # it does not take such arguments
        return None


def _made_strict(eqn: JaxprEqn) -> JaxprEqn | None:
    if not is_hypot(eqn):
        return None
    strict = jax.make_jaxpr(_hypot)(*eqn.params["jaxpr"].in_avals)
    return eqn.replace(params=eqn.params | {"jaxpr": strict})


def _hypot(a: Array, b: Array) -> Array:
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    size = jnp.where(size > 0, size, 1)
    return size * jnp.sqrt((a / size) ** 2 + (b / size) ** 2)

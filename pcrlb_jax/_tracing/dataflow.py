"""What a function's program shows about it, whatever the numbers. A False may be overcautious."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from pcrlb_jax._tracing.programs import kind_of

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "select_n"),
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "transpose", "unstack"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
}


def ignores(function: Callable[[Array], Any], example: Array) -> bool:
    """Return whether the result is computed without the argument."""
    try:
        jax.eval_shape(jax.vmap(lambda x: function(x), out_axes=None), example[None])
    except ValueError:
        return False
    return True


def is_affine(function: Callable[[Array], Array], example: Array) -> bool:
    """Return whether the result is a constant plus a matrix times the argument."""
    jaxpr = jax.make_jaxpr(lambda x: function(x))(example).jaxpr
    return is_affine_in(jaxpr, jaxpr.invars[0])


def is_affine_in(jaxpr: Any, argument: Any) -> bool:
    """Return whether a traced program is affine in one of its arguments."""
    return _reached(jaxpr, [each is argument for each in jaxpr.invars]) is not None


def sources(jaxpr: Any, outputs: list[Any], barrier: str | None = None) -> set[Any]:
    """Return the variables from which these outputs are computed, but not through a `barrier`."""
    needed = {atom for atom in outputs if not isinstance(atom, Literal)}
    for eqn in reversed(jaxpr.eqns):
        if kind_of(eqn.primitive) != barrier and not needed.isdisjoint(eqn.outvars):
            needed.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return needed


def _reached(jaxpr: Any, inputs: list[bool]) -> list[bool] | None:
    """The outputs that the marked inputs reach, or None if they pass a nonlinear operation."""
    marked = {variable for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

    def marks(atoms: list[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in marked for atom in atoms]

    for eqn in jaxpr.eqns:
        name, given = kind_of(eqn.primitive), marks(eqn.invars)
        if not any(given):
            continue
        if name == "jit":
            results = _reached(eqn.params["jaxpr"].jaxpr, given)
        else:
            scales = name in ("mul", "dot_general") and not all(given)
            linear = name in _LINEAR or scales or (name == "div" and not given[1])
            real = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)
            results = [True] * len(eqn.outvars) if linear and real else None
        if results is None:
            return None
        marked.update(out for out, mark in zip(eqn.outvars, results, strict=True) if mark)
    return marks(jaxpr.outvars)

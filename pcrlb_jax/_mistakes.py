"""Mistakes in a model's function that JAX lets pass, and that would give a plausible bound."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jaxtyping import Array

from pcrlb_jax._dataflow import digest, held_values
from pcrlb_jax._errors import InputError, blamed
from pcrlb_jax._kernels import Step

_INTEGER_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda value: value,
}


def refuse_mistakes(name: str, function: Callable[..., Any], steps: int, *example: Any) -> None:
    """`function(step, x, ...)` returns the arrays that the model's function `name` computes."""
    first, second = (jax.make_jaxpr(lambda *args: function(*args))(*example) for _ in range(2))
    if digest("", held_values(first)) != digest("", held_values(second)):
        raise InputError(
            f"{name} gives different numbers each time it is called, and compiled code would keep "
            "just one of them. Draw no random numbers in it: give noise as Q, R or a distribution."
        )
    ends = np.array([1, steps])
    known = {first.jaxpr.invars[Step._fields.index("k")]: ends}
    for index, size in _beyond_the_end(first.jaxpr, known):
        place = np.argmax(np.abs(index - size / 2))
        when = f" at step {ends[place]}" if index.ndim else ""
        value = index.flat[place]
        raise InputError(
            f"{name} reads index {value if value >= 0 else value - size} of an array of length "
            f"{size}{when}. JAX would use the nearest entry instead. Indices start at 0, and "
            "step.k at 1."
        )
    step, x, *rest = example
    with blamed(f"{name}'s derivative", "Give that operation a derivative with jax.custom_jvp."):
        slopes = jax.vmap(jax.jacfwd(lambda *a: function(*a), 1), (None, 0, *[None] * len(rest)))
        jax.eval_shape(slopes, step, jax.ShapeDtypeStruct((2, *x.shape), x.dtype), *rest)


def _beyond_the_end(jaxpr: Any, known: dict[Any, Any]) -> Iterator[tuple[np.ndarray, int]]:
    """Each index that is `known` to be out of range, with the length that it indexes."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        values = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in eqn.invars]
        if name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            yield from _beyond_the_end(inner, dict(zip(inner.invars, values, strict=True)))
        elif name == "dynamic_slice":
            sides = zip(
                values[1:], eqn.invars[0].aval.shape, eqn.params["slice_sizes"], strict=True
            )
            for index, size, width in sides:
                if index is not None and width == 1 and not np.all((index >= 0) & (index < size)):
                    yield np.asarray(index), size
        elif name in _INTEGER_OPERATIONS and all(value is not None for value in values):
            [result] = eqn.outvars
            if result.aval.shape == () and result.aval.dtype.kind in "iub":
                known[result] = _INTEGER_OPERATIONS[name](*map(np.asarray, values))


def with_strict_hypot(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, whose derivative is NaN where a `jnp.hypot` in it is zero.

    A distance has no derivative there, and JAX gives an arbitrary one.
    """

    def strict(*args: Array) -> Any:
        program, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        return jax.tree.structure(results).unflatten(jaxpr_as_fun(_rewritten(program))(*args))

    return strict


def _rewritten(program: Any) -> Any:
    def rewrite(eqn: Any) -> Any:
        if eqn.primitive.name != "jit":
            return eqn
        inner = eqn.params["jaxpr"]
        if eqn.params["name"] == "hypot" and len(eqn.invars) == 2:
            inner = jax.make_jaxpr(_hypot)(*inner.in_avals)
        return eqn.replace(params=eqn.params | {"jaxpr": _rewritten(inner)})

    return program.replace(jaxpr=program.jaxpr.replace(eqns=list(map(rewrite, program.jaxpr.eqns))))


def _hypot(a: Array, b: Array) -> Array:
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    size = jnp.where(size > 0, size, 1)
    return size * jnp.sqrt((a / size) ** 2 + (b / size) ** 2)

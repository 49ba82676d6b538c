"""Warn where fixed draws give a biased gradient.

If a random value decides a branch, a change of the parameters moves some paths across it. Autodiff
follows each path on its own side, and misses that. A kink counts too, since the bound is made of
derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

from pcrlb_jax._dataflow import bind, sources
from pcrlb_jax._errors import warn
from pcrlb_jax._kernels import State
from pcrlb_jax._noise import Distribution
from pcrlb_jax._setting import Setting

Deciders = dict[str, list[Array]]

_BRANCHES = {
    *("lt", "le", "gt", "ge", "min", "max", "clamp", "abs", "sign", "floor", "ceil", "round"),
    *("rem", "argmin", "argmax", "reduce_min", "reduce_max", "sort"),
}
_MESSAGE = (
    "This gradient may be biased. In the {part}, a random value decides a branch (such as a "
    "comparison, abs, floor, or a mixture's choice), and autodiff misses the paths that a change "
    "would move across it. Make it smooth, or take differences of two bounds with one key. If "
    "value and slope are continuous there, put jax.lax.stop_gradient around what is compared."
)


def deciders(setting: Setting, states_move: bool) -> Deciders:
    """For each part of the model, a sample of the values that decide its random branches."""
    model, words = setting.model, jnp.zeros(2, jnp.uint32)
    longest = jnp.argmax(setting.steps.dt)
    stage = jax.tree.map(lambda rows: rows[longest], setting.stages())
    # A few steps let a parameter reach every component that it can.
    advance = lambda _, x: model._next(x, stage)._draw(words)  # noqa: E731
    x = jax.lax.fori_loop(0, len(model.names) + 1, advance, model.prior._draw(words))
    laws: dict[str, Callable[[State], Distribution]] = {
        "prior": lambda _: model.prior,
        "transition": lambda x: model._next(x, stage),
        "measurement": lambda x: model._seen(x, stage),
    }
    found = {}
    for part, law in laws.items():
        program = jax.make_jaxpr(lambda x, words, law=law: law(x)._ingredients(words))(x, words)
        given = x if states_move else jax.lax.stop_gradient(x)
        found[part] = []
        _follow(program, [(given, states_move), (words, True)], found[part])
        if states_move and part != "measurement":  # elsewhere, its choice is weighed instead
            found[part] += law(x)._odds
    return found


def message(part: str) -> str:
    return _MESSAGE.format(part=part)


def warn_if_differentiated(found: Deciders) -> None:
    for part, values in found.items():
        watch = jax.custom_jvp(lambda values: values)

        @watch.defjvp
        def _(primals: tuple, tangents: tuple, part: str = part) -> tuple:
            warn(message(part))
            return primals[0], tangents[0]

        if values:
            watch(values)


def _follow(program: Any, args: list[tuple[Any, bool]], found: list[Array]) -> list[tuple]:
    """Run a program on values that are marked if random, and collect what decides its branches."""
    jaxpr = program.jaxpr
    given = [*((constant, False) for constant in program.consts), *args]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, Literal) else known[atom]

    counting = sources(jaxpr, jaxpr.outvars, "stop_gradient")
    for eqn in jaxpr.eqns:
        inputs, counts = list(map(read, eqn.invars)), not counting.isdisjoint(eqn.outvars)
        values, random = [value for value, _ in inputs], any(mark for _, mark in inputs)
        if counts and eqn.primitive.name == "jit" and eqn.params["name"] != "hypot":
            results = _follow(eqn.params["jaxpr"], inputs, found)
        else:
            if counts and random and _branches(eqn):
                found += [v for v in values if jnp.issubdtype(jax.typeof(v).dtype, jnp.floating)]
            results = [(value, random) for value in bind(eqn, *values)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _branches(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        return not jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
    if name.startswith("custom_"):  # whoever wrote its derivative has seen to it
        return "name=relu" in str(eqn)
    if name == "jit" and eqn.params["name"] == "hypot":
        return False
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    on_floats = any(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in eqn.invars)
    return on_floats and (name in _BRANCHES or any(map(_branches, inner)))

"""Warn where fixed draws give a biased gradient.

If a random value decides a branch, a change of the parameters moves some paths across it. Autodiff
follows each path on its own side, and misses that. A kink counts too, since the bound is made of
derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from pcrlb_jax._tracing import programs
from pcrlb_jax._tracing.dataflow import sources
from pcrlb_jax._tracing.hypot import is_hypot
from pcrlb_jax._util import PARTS, warn
from pcrlb_jax.statespace.run_context import RunContext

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


def deciders(run: RunContext, states_move: bool) -> Deciders:
    """Return a sample of the values that decide the random branches in each part of the model."""
    model, words = run.model, jnp.zeros(2, jnp.uint32)
    longest = jnp.argmax(run.steps.dt)
    transition, measurement = run.record().at(longest)
    # A few steps let a parameter reach every component that it can.
    advance = lambda _, x: transition(x)._draw(words)  # noqa: E731
    x = jax.lax.fori_loop(0, model.n + 1, advance, model.prior._draw(words))
    laws = dict(zip(PARTS, (lambda _: model.prior, transition, measurement), strict=True))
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
    """Return the warning about a branch in this part of the model."""
    return _MESSAGE.format(part=part)


def warn_if_differentiated(found: Deciders) -> None:
    """Warn as soon as JAX differentiates any of these values."""
    for part, values in found.items():
        identity = jax.custom_jvp(lambda values: values)

        @identity.defjvp
        def _(primals: tuple, tangents: tuple, part: str = part) -> tuple:
            warn(message(part))
            return primals[0], tangents[0]

        if values:
            identity(values)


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
        if counts and programs.kind_of(eqn.primitive) == "jit" and not is_hypot(eqn):
            results = _follow(eqn.params["jaxpr"], inputs, found)
        else:
            if counts and random and _branches(eqn):
                found += [v for v in values if jnp.issubdtype(jax.typeof(v).dtype, jnp.floating)]
            results = [(value, random) for value in programs.bind(eqn, *values)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _branches(eqn: Any, in_rule: bool = False) -> bool:
    name = programs.kind_of(eqn.primitive)
    if name == "convert_element_type":
        return not jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
    if is_hypot(eqn) or not any(programs.is_real(atom.aval) for atom in eqn.invars):
        return False
    if eqn.primitive in programs.CUSTOM_DERIVATIVES:  # its value may branch and still be smooth
        return not in_rule and _derivative_branches(eqn)
    inner = (each for program in programs.inner_programs(eqn) for each in program.eqns)
    return name in _BRANCHES or any(_branches(each, in_rule) for each in inner)


def _derivative_branches(eqn: Any) -> bool:
    """Whether a custom derivative does, as that of `jax.nn.relu`."""
    try:
        rule = programs.derivative(eqn, programs.differentiable_inputs(eqn)).jaxpr
    except Exception:  # it refuses some input, so its own branches must tell
        inner = (each for program in programs.inner_programs(eqn) for each in program.eqns)
        return any(_branches(each, True) for each in inner)
    needed = sources(rule, rule.outvars, "stop_gradient")
    return any(_branches(each, True) for each in rule.eqns if not needed.isdisjoint(each.outvars))

"""Take out of a loop what does not depend on its carry, and compute it for all steps at once.

Inside the loop, XLA would launch a kernel at every step for each such value, however small.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Literal

ScanStep = Callable[[Any, Any], tuple[Any, Any]]


def hoisted(step: ScanStep, start: Any, rows: Any, largest: float) -> tuple[ScanStep, Any]:
    """Return a shorter step and its rows, for the same `lax.scan`.

    An array of more than `largest` numbers stays inside, since it would be stored for every step.
    """
    one_row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    # A new function each time, or JAX would reuse a trace with stale values from its closure.
    program, results = jax.make_jaxpr(lambda *args: step(*args), return_shape=True)(start, one_row)
    jaxpr, carried = program.jaxpr, len(jax.tree.leaves(start))
    carry, row = jaxpr.invars[:carried], jaxpr.invars[carried:]

    varies = dict.fromkeys(jaxpr.constvars, False) | dict.fromkeys(row, True)  # with the row
    outside, inside = [], []
    for eqn in jaxpr.eqns:
        given = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
        small = all(getattr(out.aval, "size", 0) <= largest for out in eqn.outvars)
        if small and not eqn.effects and all(atom in varies for atom in given):
            varies |= dict.fromkeys(eqn.outvars, any(varies[atom] for atom in given))
            outside.append(eqn)
        else:
            inside.append(eqn)

    read = [*(atom for eqn in inside for atom in eqn.invars), *jaxpr.outvars]
    needed = dict.fromkeys(a for a in read if not isinstance(a, Literal) and a in varies)
    fixed, moving = ([atom for atom in needed if varies[atom] == kind] for kind in (False, True))
    unnamed = jaxpr.debug_info.with_unknown_names()
    before = jaxpr.replace(invars=row, outvars=fixed + moving, eqns=outside, debug_info=unnamed)
    within = jaxpr.replace(constvars=fixed, invars=carry + moving, eqns=inside, debug_info=unnamed)

    def prepare(row: list[Any]) -> tuple[list[Any], list[Any]]:
        values = eval_jaxpr(before, program.consts, *row)
        return values[: len(fixed)], values[len(fixed) :]

    constants, prepared = jax.vmap(prepare, out_axes=(None, 0))(jax.tree.leaves(rows))

    def shorter(carry: Any, row: list[Any]) -> tuple[Any, Any]:
        values = eval_jaxpr(within, constants, *jax.tree.leaves(carry), *row)
        return jax.tree.structure(results).unflatten(values)

    return shorter, prepared

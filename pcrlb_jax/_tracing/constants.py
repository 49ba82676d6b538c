"""Give a program that we keep its own copies of the NumPy arrays that it was traced with.

JAX converts a NumPy array once, and reuses the result for as long as any program holds it. Every
later trace would then miss a write to that array, or a change of precision.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import linear_util
from jax.extend.core import Literal

from pcrlb_jax._tracing import programs

_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")  # of custom derivatives, which keep their traces


def traced_with_copies(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """Return the function's program, and the shapes of its results."""
    # JAX keeps a trace for as long as its function lives.
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    copy_constants(program)
    return program, shapes


def copy_constants(program: Any) -> None:
    """Replace them in place, at any depth, since JAX's caches hold the inner programs too."""
    waiting, seen = [program], {id(program)}
    while waiting:
        program = waiting.pop()
        _copy_each(getattr(program, "consts", []))
        body = programs.body_of(program)
        for atom in [*body.outvars, *(atom for eqn in body.eqns for atom in eqn.invars)]:
            if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
                atom.val = atom.val.copy()
        for eqn in body.eqns:
            inner = {id(each): each for each in programs.inner_programs(eqn)}
            waiting += [each for key, each in inner.items() if key not in seen]
            seen.update(inner)
            for name in eqn.params.keys() & _RULES:
                if not isinstance((rule := eqn.params[name]).f, _Copying):
                    eqn.params[name] = linear_util.wrap_init(
                        _Copying(rule), debug_info=rule.debug_info
                    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Copying:
    """The rule of a custom derivative, whose constants are copied whenever it is traced."""

    rule: Any

    def __call__(self, *zeros: bool) -> tuple[Any, ...]:
        program, constants, *_ = traced = self.rule.call_wrapped(*zeros)
        _copy_each(constants)
        copy_constants(program)
        return traced


def _copy_each(constants: list[Any]) -> None:
    for place, constant in enumerate(constants):
        if isinstance(constant, np.ndarray):
            constants[place] = constant.copy()

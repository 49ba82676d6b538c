"""Trace a model's functions once, to check their shapes and to learn what they read."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from pcrlb_jax import _arrays
from pcrlb_jax._errors import InputError
from pcrlb_jax._model import Model, Step


class Inspection(NamedTuple):
    m: int
    reads_time: bool
    # A digest of what the model computes, and the key to its compiled code. So a function that is
    # defined again is not compiled again, and one whose global variable has changed is.
    fingerprint: str
    traced: bool


def inspect(model: Model, steps: Step) -> Inspection:
    numbers, rest = eqx.partition(model, eqx.is_array)
    step = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), steps)
    x = jax.ShapeDtypeStruct((len(model.names),), _arrays.float_type())

    def values(step: Step, x: jax.Array, numbers: Model) -> list[jax.Array]:
        return _checked_parts(eqx.combine(numbers, rest), x, step)

    program = jax.make_jaxpr(values)(step, x, numbers)
    m, text = program.out_avals[1].size, str(program)
    if "custom_" in text:  # the values do not tell what a user's own derivative does
        both = lambda *args: (values(*args), jax.jacfwd(values, 1)(*args))  # noqa: E731
        program = _blamed("f or h", lambda: jax.make_jaxpr(both)(step, x, numbers), step)
        text = str(program)
    jaxpr = program.jaxpr
    time = jaxpr.invars[Step._fields.index("t")]
    reads_time = any(atom is time for atom in _atoms(jaxpr))
    constants = [*program.consts, *(a.val for a in _atoms(jaxpr) if isinstance(a, Literal))]
    digest = hashlib.sha256(f"{text}{model.angles}".encode())
    for constant in constants:
        if not _arrays.is_traced(constant):
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    # Under `jax.jit`, even a new constant is a tracer.
    traced = _arrays.is_traced((constants, jax.device_put(0)))
    return Inspection(m, reads_time, digest.hexdigest(), traced)


def _atoms(jaxpr: Any) -> Iterator[Any]:
    """Every value that a program reads or returns."""
    yield from jaxpr.outvars
    for eqn in jaxpr.eqns:
        yield from eqn.invars
        for inner in jaxprs_in_params(eqn.params):
            yield from _atoms(inner)


def _checked_parts(model: Model, x: jax.Array, step: Step) -> list[jax.Array]:
    f = _blamed("f", lambda: model._move(x, step), step)
    h = _blamed("h", lambda: model._sense(x, step), step)
    if f.shape != x.shape:
        raise InputError(
            f"f returns shape {f.shape}, but the prior's state has shape {x.shape}. "
            "Return the next state, in the same shape."
        )
    if h.ndim != 1 or not h.size:
        raise InputError(f"h returns shape {h.shape}. Return one measurement, of shape (m,).")
    if any(index >= h.size for index in model.angles):
        raise InputError(
            f"angles is {model.angles}, but h returns shape {h.shape}. "
            f"Give indices of the measurement, from 0 to {h.size - 1}."
        )
    Q = _arrays.covariance("Q", _blamed("Q", lambda: model._call("Q", step), step), x.size)
    R = _arrays.covariance("R", _blamed("R", lambda: model._call("R", step), step), h.size)
    return [f, h, jnp.asarray(Q), jnp.asarray(R)]


def _blamed(name: str, evaluate: Callable[[], Any], step: Step) -> Any:
    """The value of one of the user's functions, or an error that names it."""
    try:
        return evaluate()
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, jax.errors.JAXTypeError):
            remedy = "Use jax.numpy for its functions and tables, and jnp.where in place of `if`."
        elif step.u is None and "NoneType" in str(error):
            remedy = "If it reads step.u, give inputs; if it reads step.params, give params."
        else:
            takes = "(step)" if name in ("Q", "R") else "(x, step), where x is one state"
            remedy = f"It is called as {name}{takes}."
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"{name} raised {type(error).__name__}: {reason}. {remedy}") from error

"""The library's error and its warning."""

import contextlib
import inspect
import itertools
import linecache
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import equinox as eqx
import jax
from jaxtyping import PyTree

_PACKAGE = str(Path(__file__).parents[1])
_LIBRARIES = ("pcrlb_jax", "jax", "jaxlib", "equinox", "numpy", "scipy", "numpyro", "contextlib")


class InputError(ValueError):
    """An argument, a model or a file cannot be used. The message names it and the remedy.

    Example:
        >>> try:
        ...     pcrlb.models.ballistic(case=9)
        ... except pcrlb.InputError as error:
        ...     print(error)
        case is 9. Choose 1, 2, 3 or 4.
    """


class BoundWarning(UserWarning):
    """A bound was computed, but there is a reason to doubt it. `Bound.warnings` keeps the text.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=pcrlb.BoundWarning):
        ...     bound = pcrlb.from_simulation(pcrlb.models.local_level(), steps=1, sequences=2)
    """


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frames = traceback.walk_stack(inspect.currentframe())
    ours = itertools.takewhile(lambda f: f[0].f_code.co_filename.startswith(_PACKAGE), frames)
    warnings.warn(message, BoundWarning, stacklevel=len(list(ours)) + 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether memory ran out. XLA has no type for that, so its words must tell."""
    if isinstance(error, InputError):
        return False
    from_xla = isinstance(error, jax.errors.JaxRuntimeError)
    return (
        isinstance(error, MemoryError)
        or (from_xla and "out of memory" in str(error).lower())
        or str(error).startswith("RESOURCE_EXHAUSTED")
    )


@contextlib.contextmanager
def blamed(name: str, usage: str) -> Iterator[None]:
    """Turn an exception in the user's function `name` into one short error that names it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{name} {_diagnosis(error, usage)}{_users_line(error)}") from None


def _diagnosis(error: Exception, usage: str) -> str:
    reason = str(error).partition("\n")[0].rstrip(".")
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on the state or the step with Python's `if`, `while`, `and`, `or`, `min` or "
            "`max`. Use jax.numpy: jnp.where(condition, a, b), `&`, `|` or jnp.maximum."
        )
    if isinstance(error, jax.errors.TracerIntegerConversionError) or "concrete values" in reason:
        return (
            "uses a traced number as a Python index, count or shape. Index a jax.numpy array, and "
            "keep counts and shapes out of params."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "selects with a mask that depends on the state. Use jnp.where from jax.numpy."
    if isinstance(error, jax.errors.JAXTypeError) or "with a sequence" in reason:
        return (
            "passes the state or the step to NumPy, SciPy, `math` or float(), which JAX cannot "
            "differentiate. Use jax.numpy for every function and table: jnp.sin, jnp.array."
        )
    if "callback" in reason:
        return "leaves JAX through a callback. Write that part with jax.numpy."
    if "immutable" in reason:
        return "assigns into an array. With jax.numpy, write x = x.at[i].set(value)."
    if "NoneType" in reason:
        usage = "If it reads step.u, give inputs; if it reads step.params, give params."
    elif isinstance(error, KeyError):
        usage = "If that is a key of step.params, give it in params."
    elif "'Step'" in reason or "Step" in reason.split("._")[-1]:
        usage = "Its `step` has the fields k, t, dt, u and params."
    return f"raised {type(error).__name__}: {reason}. {usage}"


def _users_line(error: BaseException) -> str:
    """The innermost line of the user's own code. JAX may have moved it to the error's cause."""
    for link in (error.__cause__, error):
        for frame, line in reversed(list(traceback.walk_tb(link and link.__traceback__))):
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
                file = frame.f_code.co_filename
                return f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}"
    return ""


def without_gradient(tree: PyTree, reason: str) -> PyTree:
    """Return the same values. Differentiating them raises an `InputError` with `reason`."""
    identity = jax.custom_jvp(lambda tree: tree)

    @identity.defjvp
    def _(*_: tuple) -> NoReturn:
        raise InputError(reason)

    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(identity(arrays), rest)

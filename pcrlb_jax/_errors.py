"""The library's error and its warning."""

import contextlib
from collections.abc import Iterator
from typing import NoReturn

import jax
from jaxtyping import PyTree


class InputError(ValueError):
    """An argument, a model or a file cannot be used. The message names it and the remedy."""


class BoundWarning(UserWarning):
    """A bound was computed, but there is a reason to doubt it."""


@contextlib.contextmanager
def blamed(name: str, usage: str) -> Iterator[None]:
    """Turn an exception in the user's function `name` into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, jax.errors.JAXTypeError):
            usage = "Use jax.numpy for its functions and tables, and jnp.where in place of `if`."
        elif "NoneType" in str(error):
            usage = "If it reads step.u, give inputs; if it reads step.params, give params."
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"{name} raised {type(error).__name__}: {reason}. {usage}") from error


def without_gradient(tree: PyTree, reason: str) -> PyTree:
    """The same values. Differentiating them raises `reason`."""
    identity = jax.custom_jvp(lambda tree: tree)

    @identity.defjvp
    def _(*_: tuple) -> NoReturn:
        raise InputError(reason)

    return identity(tree)

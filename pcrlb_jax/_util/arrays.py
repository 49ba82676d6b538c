"""Numbers as users give them, turned into arrays or refused."""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array

from pcrlb_jax._util import missing
from pcrlb_jax._util.errors import InputError

# Concrete numbers wait on the host at full precision, so that a model built before float64 is
# switched on loses nothing. Numbers under a transformation are tracers.
Numbers = np.ndarray | Array


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    return jnp.result_type(float)


def rounding(dtype: DTypeLike) -> float:
    """The relative rounding error of one operation."""
    return float(jnp.finfo(dtype).eps)


def slack(dtype: DTypeLike) -> float:
    """How far rounding may take a correlation matrix from symmetry and semi-definiteness."""
    return rounding(dtype) ** 0.6


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """Run our own code by NumPy's rules, however strict the user has made JAX for theirs."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def may_have_gaps(array: Numbers) -> bool:
    return is_traced(array) or bool(np.isnan(np.asarray(array)).any())


def is_concrete(tree: Any) -> bool:
    """Whether every leaf is an array whose numbers are known."""
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, np.ndarray | jax.Array) for leaf in leaves) and not is_traced(tree)


def numbers(name: str, value: Any) -> Numbers:
    """`value` as an array of real numbers, of whatever type it has, and NaN in its gaps."""
    if value is None:
        raise InputError(f"{name} is None. Give real numbers.")
    try:
        array = missing.filled(name, value)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} is of type {array.dtype}. Give real numbers.")
    return array


def floats(name: str, value: Any) -> Numbers:
    array = numbers(name, value)
    return array if array.dtype.kind == "f" else array.astype(float)


def stacked(name: str, value: Any) -> tuple[Any, np.ndarray | None]:
    """A list of records of different lengths as one array, and those lengths.

    A short record repeats its last row. Any other `value` comes back as it is, with None.
    """
    each = missing.listed(value)
    try:
        lengths = np.array([len(part) for part in each] if isinstance(each, list | tuple) else [])
    except TypeError:
        return value, None
    if not lengths.size or lengths.min() == lengths.max():
        return value, None
    parts = [numbers(f"{name}[{index}]", part) for index, part in enumerate(each)]
    fullest = max((part.shape for part in parts), key=len)
    parts = [missing.widened(part, fullest) for part in parts]
    for index, part in enumerate(parts):
        if not len(part) or part.shape[1:] != parts[0].shape[1:]:
            beside = f", and {name}[0] has {parts[0].shape}" * (index > 0)
            raise InputError(
                f"{name}[{index}] has shape {part.shape}{beside}. Records may differ only in "
                "their number of rows, and each needs at least one."
            )
    rows = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    whole = (jnp if is_traced(parts) else np).concatenate(parts)
    return whole[rows + (lengths.cumsum() - lengths)[:, None]], lengths


def without_column(array: Numbers, axes: int) -> Numbers:
    """An array of column vectors has one axis more than the usual `axes`, and loses it."""
    return array[..., 0] if array.ndim == axes + 1 and array.shape[-1] == 1 else array


def vector(name: str, value: Any, least: float | None = None, strict: bool = False) -> Numbers:
    """A number or a vector: finite, and at or (if `strict`) above `least`, as far as is known."""
    array = without_column(floats(name, value), 1)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. Give a number or a vector.")
    require_finite(name, array)
    if least is not None and isinstance(array, np.ndarray):
        lowest, need = array.min(), "above" if strict else "of at least"
        if lowest < least or (strict and lowest == least):
            raise InputError(f"{name} holds {lowest:g}. Give numbers {need} {least}.")
    return array


def spread_to(array: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Broadcast, and stay on the host if possible."""
    if isinstance(array, np.ndarray):
        return np.broadcast_to(array, shape).copy()
    return jnp.broadcast_to(array, shape)


def count(name: str, value: Any, least: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return number


def require_finite(name: str, array: Numbers, remedy: str = "Give finite numbers.") -> None:
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name}{list(place) or ''} is {array[place]}. {remedy}")


def require_measured(name: str, array: Numbers) -> None:
    """Finite, or NaN."""
    if isinstance(array, np.ndarray):
        given = np.where(np.isnan(array), 0, array)
        require_finite(name, given, "Give NaN for what was not measured.")


def covariance(name: str, value: Any, size: int | None = None, definite: bool = False) -> Numbers:
    """A variance, a vector of variances or a matrix, checked as far as its numbers are known."""
    array = floats(name, value)
    if array.ndim > 2 or array.size == 0 or len(set(array.shape)) > 1:
        raise InputError(
            f"{name} has shape {array.shape}. Give a variance, a vector of variances or a square "
            "matrix. If Q or R changes over time, give a function of `step`."
        )
    if size is not None and array.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} has shape {array.shape}, but it describes a vector of shape {(size,)}. "
            f"Give a variance, a vector of shape {(size,)} or a matrix of shape {(size, size)}."
        )
    if isinstance(array, np.ndarray):
        require_finite(name, array)
        flaw = _flaw(array if array.ndim == 2 else np.diag(array.ravel()), definite)
        if flaw:
            need = "definite" if definite else "semi-definite"
            raise InputError(
                f"{name} is not a usable covariance: {flaw}. "
                f"Give a symmetric, positive {need} matrix, or variances."
            )
    return array


def _flaw(matrix: np.ndarray, definite: bool) -> str | None:
    variances = np.diag(matrix).astype(float)
    if (variances < 0).any():
        return f"variance {variances.argmin()} is negative ({variances.min():g})"
    if matrix[variances == 0].any() or matrix[:, variances == 0].any():
        return "a component with no variance is correlated with another"
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = matrix / scale[:, None] / scale
    allowed = max(slack(matrix.dtype), slack(float_type()))
    if np.abs(correlation - correlation.T).max() > allowed:
        return "it is not symmetric"
    least = np.linalg.eigvalsh(correlation).min()
    if least < -allowed:
        return "it has a negative eigenvalue"
    if definite and least <= len(matrix) * np.finfo(float).eps:
        return "it is singular, and a sensor without noise has infinite information"
    return None


def as_matrix(value: Numbers, size: int) -> Array:
    """What `covariance` returned, as a matrix."""
    array = jnp.asarray(value, float_type())
    return array if array.ndim == 2 else jnp.diag(jnp.broadcast_to(array, (size,)))


def with_array_leaves(tree: Any, kinds: Any) -> Any:
    """Python numbers of these kinds become arrays, so that new values need no new compilation."""
    is_number = lambda leaf: isinstance(leaf, kinds) and not isinstance(leaf, bool)  # noqa: E731
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_number(leaf) else leaf, tree)


def in_working_precision(tree: Any) -> Any:
    """Every floating-point leaf, in the precision that JAX is set to."""
    dtype = float_type()
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)

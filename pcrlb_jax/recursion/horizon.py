"""The bound on each state given fewer or more measurements than those up to its own step.

All three are blocks of the inverse of the whole trajectory's information matrix. Every array has
a batch of B recursions. They solve without LAPACK, since several run at once.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import eliminated, gram, sandwich
from pcrlb_jax._util import prepended, row_of
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.step import Terms, pcrlb_step, run_recursion
from pcrlb_jax.recursion.updates import (
    information_update,
    noise_free_update,
    null_space_component,
)

Rows = Float[Array, "T+1 B n n"]
_step = partial(pcrlb_step, solve=eliminated)


class _Later(NamedTuple):
    """What the later steps tell of a state."""

    information: Float[Array, "*batch n n"]
    span: Float[Array, "*batch n n"] | None  # it is infinite on this matrix's range


def covariances_at_lead(prior: Any, terms: Terms, lead: int) -> tuple[Any, Array]:
    """Return the bounds in which row k is given y_{1:k+lead}, and the error from rounding."""
    filtered = run_recursion(prior, terms, _step)
    if lead == 0:
        return filtered.covariances, filtered.rounding
    found = (_smoothed if lead > 0 else _predicted)(filtered.covariances, terms, abs(lead))
    return jax.tree.map(lambda x: x.reshape(*filtered.rounding.shape, *x.shape[1:]), found)


def _predicted(filtered: Rows, terms: Terms, ahead: int) -> tuple[Array, Array]:
    """All rows take their steps without measurements side by side."""
    blind, rows = replace(terms, I=jnp.zeros_like(terms.I)), jnp.arange(len(terms.F) + 1)

    def step(P: Array, offset: Array) -> tuple[Array, Array]:
        own, real = _at(blind, rows + offset)
        moved, error = _step(P, own)
        return jax.tree.map(partial(jnp.where, real), moved, P), error * real[:, 0, 0]

    start = _flat(row_of(filtered, jnp.maximum(rows - ahead, 0)))
    found = run_recursion(start, jnp.arange(-ahead, 0), jax.checkpoint(step))
    return found.last, found.rounding.max(axis=0)


def _smoothed(filtered: Rows, terms: Terms, lag: int) -> tuple[Array, Array]:
    """By a backward information filter. Unlike Rauch's form, it needs no inverse of F or of P."""
    zeros = jnp.zeros_like(diffuse.finite_part(filtered))
    back, rows = jax.vmap(_back), jnp.arange(len(zeros))
    nothing = _Later(zeros, None if terms.infinite_information_range is None else zeros)

    def along(later: _Later, terms: Terms) -> tuple[_Later, _Later]:
        return back(later, terms), later

    def side_by_side(later: _Later, offset: Array) -> tuple[_Later, None]:
        own, real = _at(terms, rows + offset)
        return jax.tree.map(lambda x: jnp.where(real, x, 0), back(later, own)), None

    if lag == len(rows) - 1:
        later = prepended(*jax.lax.scan(along, row_of(nothing, 0), terms, reverse=True))
        later = _flat(later)
    else:
        start = _flat(nothing)
        later, _ = jax.lax.scan(jax.checkpoint(side_by_side), start, jnp.arange(lag), reverse=True)
    P = diffuse.conditioned(_flat(filtered), later.span)
    return jax.vmap(diffuse.information_update)(P, later.information)


def _back(later: _Later, terms: Terms) -> _Later:
    """Return C + Fᵀ (Q + (I + later)⁻¹)⁻¹ F: an update with the roles of its arguments swapped."""
    Q, F, direct, span = terms.Q, terms.F, 0, terms.infinite_information_range
    if span is not None and later.span is not None:
        # What is known exactly of the new state measures the old one, through Q.
        exact = noise_free_update(Q, later.span)
        span += null_space_component(F, F, exact.known)
        Q, F, direct = exact.covariance, exact.keep @ F, gram(exact.whitened @ F)
    passed, _ = information_update(terms.I + later.information, Q, eliminated)
    return _Later(terms.C + direct + sandwich(F.mT, passed), span)


def _at(terms: Terms, steps: Array) -> tuple[Terms, Bool[Array, "rows×B 1 1"]]:
    """Return the terms of these steps, as one batch; and which of them exist."""
    length, batch = terms.F.shape[:2]
    real = jnp.repeat((steps >= 0) & (steps < length), batch)[:, None, None]
    return jax.tree.map(lambda x: _flat(x[jnp.clip(steps, 0, length - 1)]), terms), real


def _flat(rows: Any) -> Any:
    """Turn the axes (rows, B) of each array into one."""
    return jax.tree.map(lambda each: jax.lax.collapse(each, 0, 2), rows)

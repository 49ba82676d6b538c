"""The bound on each state given fewer or more measurements than those up to its own step.

All three are blocks of the inverse of the whole trajectory's information matrix. Every array has
a batch of B recursions. They solve without LAPACK, since several run at once; see `_compile`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Matrix, eliminated, gram, sandwich
from pcrlb_jax.recursion.covariance_form import (
    Terms,
    conditioned,
    information_update,
    noise_free_update,
    pcrlb_step,
)
from pcrlb_jax.recursion.statistics import null_space_component

Rows = Float[Array, "T+1 B n n"]


class _Later(NamedTuple):
    """What the later steps tell of a state."""

    information: Float[Array, "*batch n n"]
    rigid: Float[Array, "*batch n n"]  # it is infinite on this matrix's range


def covariances(
    start: Float[Array, "B n n"], terms: Terms, lead: int, may_collapse: bool
) -> tuple[Rows, Float[Array, "T+1 B"]]:
    """Row k is given y_{1:k+lead}. And the relative error that rounding may add to it."""

    def step(P: Array, terms: Terms) -> tuple[Array, tuple[Array, Array]]:
        P, error = pcrlb_step(P, terms, may_collapse, eliminated)
        return P, (P, error)

    later, errors = jax.lax.scan(step, start, terms)[1]
    filtered = jnp.concatenate([start[None], later])
    if lead == 0:
        return filtered, jnp.pad(errors, ((1, 0), (0, 0)))
    found = (_smoothed if lead > 0 else _predicted)(filtered, terms, abs(lead), may_collapse)
    return jax.tree.map(lambda x: x.reshape(*filtered.shape[:2], *x.shape[1:]), found)


def _predicted(filtered: Rows, terms: Terms, ahead: int, may_collapse: bool) -> tuple[Array, Array]:
    """All rows take their steps without measurements side by side."""
    blind, rows = terms._replace(I=jnp.zeros_like(terms.I)), jnp.arange(len(filtered))

    def step(P: Array, offset: Array) -> tuple[Array, Array]:
        own, real = _at(blind, rows + offset)
        moved, error = pcrlb_step(P, own, may_collapse, eliminated)
        return jnp.where(real, moved, P), error * real[:, 0, 0]

    start = _flat(filtered[jnp.maximum(rows - ahead, 0)])
    P, errors = jax.lax.scan(jax.checkpoint(step), start, jnp.arange(-ahead, 0))
    return P, errors.max(axis=0)


def _smoothed(filtered: Rows, terms: Terms, lag: int, may_collapse: bool) -> tuple[Array, Array]:
    """By a backward information filter. Unlike Rauch's form, it needs no inverse of F or of P."""
    back, rows = jax.vmap(partial(_back, may_collapse=may_collapse)), jnp.arange(len(filtered))
    nothing = _Later(jnp.zeros_like(filtered), jnp.zeros_like(filtered))

    def along(later: _Later, terms: Terms) -> tuple[_Later, _Later]:
        return back(later, terms), later

    def abreast(later: _Later, offset: Array) -> tuple[_Later, None]:
        own, real = _at(terms, rows + offset)
        return jax.tree.map(lambda x: jnp.where(real, x, 0), back(later, own)), None

    if lag == len(filtered) - 1:
        first, rest = jax.lax.scan(along, _Later(*(x[0] for x in nothing)), terms, reverse=True)
        later = jax.tree.map(lambda x, xs: _flat(jnp.concatenate([x[None], xs])), first, rest)
    else:
        start = jax.tree.map(_flat, nothing)
        later = jax.lax.scan(jax.checkpoint(abreast), start, jnp.arange(lag), reverse=True)[0]
    P = _flat(filtered)
    if may_collapse:
        P = conditioned(P, later.rigid)
    return jax.vmap(lambda P, more: information_update(P, more, eliminated))(P, later.information)


def _back(later: _Later, terms: Terms, may_collapse: bool) -> _Later:
    """C + Fᵀ (Q + (I + later)⁻¹)⁻¹ F. `information_update` serves, with the roles of its arguments swapped."""
    Q, F, direct, rigid = terms.Q, terms.F, 0, terms.rigid
    if may_collapse:  # what is known exactly of the new state measures the old one, through Q
        Q, keep, seen, unblurred = noise_free_update(Q, later.rigid)
        F, direct, rigid = keep @ F, gram(seen @ F), rigid + null_space_component(F, F, unblurred)
    passed: Matrix = information_update(terms.I + later.information, Q, eliminated)[0]
    return _Later(terms.C + direct + sandwich(F.mT, passed), rigid)


def _at(terms: Terms, steps: Array) -> tuple[Terms, Bool[Array, "rows×B 1 1"]]:
    """The terms of these steps, as one batch; and which of them exist."""
    length, batch = terms.F.shape[:2]
    real = jnp.repeat((steps >= 0) & (steps < length), batch)[:, None, None]
    return jax.tree.map(lambda x: _flat(x[jnp.clip(steps, 0, length - 1)]), terms), real


def _flat(rows: Float[Array, "rows B n n"]) -> Float[Array, "rows×B n n"]:
    return rows.reshape(-1, *rows.shape[2:])

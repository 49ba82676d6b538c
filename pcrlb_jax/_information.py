"""From particles or states to the terms (F, Q, C, I) of the recursion, as sums that merge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax import _lanes
from pcrlb_jax._lanes import Batch
from pcrlb_jax._linalg import Factor, Matrix, gram, product, rounding, symmetric
from pcrlb_jax._model import Model, Stage, State
from pcrlb_jax._recursion import Terms

Matrices = Float[Array, "*batch n n"]


class Sums(NamedTuple):
    """Expectations at one step, over so many `records`. Below, D = ∂f/∂x - F."""

    records: Float[Array, "*batch"]
    F: Matrices  # E[∂f/∂x]
    W: Matrices  # E[Q⁻¹]
    B: Matrices  # E[Q⁻¹ D], which is zero unless Q differs between records
    C: Matrices  # E[Dᵀ Q⁻¹ D]
    rigid: Matrices  # its range is where D leaves the range of a singular Q, making C infinite
    I: Matrices  # E[Hᵀ R⁻¹ H]


class Moments(NamedTuple):
    """Means over one cloud. Below, D = ∂f/∂x - centre."""

    centre: Matrix
    D: Matrix
    spread: Matrix  # Dᵀ Q⁻¹ D
    rigid: Matrix
    I: Matrix


def moments(
    model: Model,
    stage: Stage,
    parents: Batch,
    parent_weights: Float[Array, " N"],
    typical: Int[Array, ""],
    children: Batch,
    child_weights: Float[Array, " N"],
) -> tuple[Moments, bool]:
    """The moments of one step's cloud, and whether any state could change them.

    The centre is a typical particle's slope: near enough to the mean that C keeps its digits.
    """

    def slope(x: State) -> Matrix:
        return jax.jacfwd(model._move)(x, stage.step)

    def sensed(x: State) -> Matrix:
        H = jnp.where(stage.measured[:, None], jax.jacfwd(model._sense)(x, stage.step), 0)
        return gram(stage.sensor.whiten @ H)

    slopes, informations = _lanes.each(slope, parents), _lanes.each(sensed, children)
    centre, deviations = _lanes.about(slopes, typical)
    spreads = _lanes.each(lambda D: [D, gram(stage.process.whiten @ D)], deviations)
    D, spread = _lanes.averages(spreads, parent_weights)
    [I] = _lanes.averages([informations], child_weights)

    def escapes() -> Matrix:
        each = jax.vmap(_escape, (0, None, None))(
            _lanes.join(slopes) - centre, centre, stage.process.null
        )
        return jnp.tensordot(parent_weights, each, 1)

    rigid = jnp.zeros_like(I)
    if slopes.differs:
        rigid = jax.lax.cond(stage.process.singular, escapes, lambda: rigid)
    return Moments(centre, D, spread, rigid, I), slopes.differs or informations.differs


def sums(cloud: Moments, process: Factor, count: Float[Array, ""]) -> Sums:
    """One cloud's moments at every step, counted as `count` records."""
    W = gram(process.whiten)
    C = cloud.spread - gram(process.whiten @ cloud.D)
    counts = jnp.full(len(W), count, W.dtype)
    return Sums(counts, cloud.centre + cloud.D, W, jnp.zeros_like(W), C, cloud.rigid, cloud.I)


def _escape(D: Matrix, F: Matrix, null: Matrix) -> Matrix:
    """A matrix whose range is where `D` leaves the range of Q by more than rounding."""
    D, F, null = jax.lax.stop_gradient((D, F, null))
    eps = rounding(D.dtype)
    outside = product(null, D)
    noise = product(jnp.abs(null), eps**0.5 * jnp.abs(D) + 32 * eps * jnp.abs(F))
    outside = jnp.where(jnp.abs(outside) > noise, outside, 0)
    size = jnp.abs(outside).sum(axis=1, keepdims=True)  # rows have different units
    outside = outside / jnp.where(size > 0, size, 1)
    return product(outside.T, outside)


def pool(members: Sums, null: Matrix, chosen: Float[Array, "pools K"]) -> Sums:
    """Merge K sums of one step, once for each row of `chosen`, which has ones and zeros."""
    present = (members.records > 0)[:, None, None]
    offsets = jnp.where(present, members.F - members.F[0], 0)
    counts = chosen @ members.records
    shares = chosen * members.records / counts[:, None]
    centre = members.F[0] + jnp.tensordot(shares[0], offsets, 1)
    offsets = jnp.where(present, members.F - centre, 0)
    escapes = jax.vmap(_escape, (0, None, None))(offsets, centre, null)
    about_centre = _shift(members, offsets)._replace(F=offsets, rigid=members.rigid + escapes)
    means = Sums(counts, *(jnp.tensordot(shares, field, 1) for field in about_centre[1:]))
    return _shift(means, -means.F)._replace(F=centre + means.F)


def _shift(about: Sums, offset: Matrices) -> Sums:
    """B and C with D + `offset` in place of D."""
    B = about.B + product(about.W, offset)
    return about._replace(B=B, C=about.C + symmetric(product(offset.mT, about.B + B)))


def terms(total: Sums, Q: Matrix, process: Factor, shared: bool) -> Terms:
    """The recursion's terms at one step. `Q` is the first record's, and all have it if `shared`."""
    if shared:
        return Terms(total.F, Q, total.C, total.rigid, total.I)
    # The pooled Q is E[Q⁻¹]⁻¹ on the common range, and F is weighted by Q⁻¹.
    root = process.root
    unused = jnp.diag(jnp.all(root == 0, axis=0))
    Q = symmetric(root @ jnp.linalg.solve(root.T @ total.W @ root + unused, root.T))
    C = total.C - symmetric(total.B.T @ Q @ total.B)
    return Terms(total.F + Q @ total.B, Q, C, total.rigid, total.I)

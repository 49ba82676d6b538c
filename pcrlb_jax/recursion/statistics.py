"""The terms (F, Q, C, I) of the recursion, as sums that merge.

At each state the transition tells as much as a Gaussian would, whose mean has some slope and whose
covariance is some Q, and perhaps more through its shape. Below, D is that slope less a centre F.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import Factor, Matrix, factor, gram, product, symmetric, units
from pcrlb_jax._util import rounding
from pcrlb_jax.recursion.covariance_form import Terms

Matrices = Float[Array, "*batch n n"]

_AVERAGING = 8  # its square is how much more rounding a mean of covariances may hold than one does


class Noise(NamedTuple):
    """Means over one cloud, where Q may differ between states."""

    W: Matrix  # Q⁻¹
    B: Matrix  # Q⁻¹ D
    Q: Matrix  # only its range counts
    nullity: Float[Array, ""]  # of Q


class TransitionInformation(NamedTuple):
    """Means over one cloud. An additive kernel gives `D`, and any other gives `noise`."""

    centre: Matrix
    D: Matrix | None
    C: Matrix  # Dᵀ Q⁻¹ D, plus the shape's information
    rigid: Matrix
    noise: Noise | None


class SensorInformation(NamedTuple):
    """The information of S sensors, for an estimator who knows which of them detected."""

    chances: Float[Array, "*batch S"]  # E[Pd]
    parts: Float[Array, "*batch S n n"]  # E[Pd I], of each sensor
    pattern: Matrices  # what the detections and misses tell in themselves


class InformationStatistics(NamedTuple):
    """Expectations at one step, over so many `records`."""

    records: Float[Array, "*batch"]
    F: Matrices  # where all share one Q, the mean slope
    W: Matrices  # E[Q⁻¹]
    B: Matrices  # E[Q⁻¹ D], which is zero where all share one Q
    C: Matrices  # E[Dᵀ Q⁻¹ D], plus the shape's information
    rigid: Matrices  # its range is where D leaves the range of a singular Q, making C infinite
    I: Matrices  # the measurement's information
    # None where all share one Q.
    Q: Matrices | None
    nullity: Float[Array, "*batch"] | None
    detections: SensorInformation | None = None


def sums(
    motion: TransitionInformation,
    I: Matrices,
    process: Factor | None,
    counts: Float[Array, "B T"],
    same_Q: bool,
) -> InformationStatistics:
    """Each cloud's means at every step, counted there as so many records."""
    F, C, noise = motion.centre, motion.C, motion.noise
    if noise is None:
        assert process is not None and motion.D is not None
        F, C = F + motion.D, C - gram(product(process.whiten, motion.D))
        nullity = jnp.any(process.null != 0, axis=-1).sum(axis=-1).astype(I.dtype)
        noise = Noise(gram(process.whiten), jnp.zeros_like(I), gram(process.root.mT), nullity)
    extent = (None, None) if same_Q else (noise.Q, noise.nullity)
    return InformationStatistics(counts, F, noise.W, noise.B, C, motion.rigid, I, *extent)


def null_space_component(D: Matrix, F: Matrix, null: Matrix) -> Matrix:
    """A matrix whose range is where `D` leaves the range of Q by more than rounding."""
    D, F, null = jax.lax.stop_gradient((D, F, null))
    eps = rounding(D.dtype)
    outside = product(null, D)
    noise = product(jnp.abs(null), eps**0.5 * jnp.abs(D) + 32 * eps * jnp.abs(F))
    outside = jnp.where(jnp.abs(outside) > noise, outside, 0)
    size = jnp.abs(outside).sum(axis=1, keepdims=True)  # rows have different units
    outside = outside / jnp.where(size > 0, size, 1)
    return product(outside.T, outside)


def common_range(members: InformationStatistics) -> tuple[Factor, Bool[Array, ""]]:
    """Where any of K sums of one step has process noise, and whether some have it in less."""
    assert members.Q is not None and members.nullity is not None
    shares = members.records / _or_one(members.records.sum())
    Q, nullity = jnp.tensordot(shares, members.Q, 1), shares @ members.nullity
    span = factor(Q, _AVERAGING * units(Q))
    root = jnp.where(nullity == 0, jnp.diag(units(Q)), span.root)
    null = jnp.where(nullity == 0, 0, span.null)
    mixed = nullity > 1.001 * jnp.any(null != 0, axis=1).sum()
    return span._replace(root=root, null=null), mixed


def pool(
    members: InformationStatistics, null: Matrix, chosen: Float[Array, "pools K"]
) -> InformationStatistics:
    """Merge K sums of one step, once for each row of `chosen`, which has ones and zeros."""
    present = (members.records > 0)[:, None, None]
    first = members.F[jnp.argmax(members.records > 0)]
    offsets = jnp.where(present, members.F - first, 0)
    counts = chosen @ members.records
    shares = chosen * members.records / _or_one(counts)[:, None]
    centre = first + jnp.tensordot(shares[0], offsets, 1)
    offsets = jnp.where(present, members.F - centre, 0)
    escapes = jax.vmap(null_space_component, (0, None, None))(offsets, centre, null)
    about_centre = _shift(members, offsets)._replace(F=offsets, rigid=members.rigid + escapes)
    means = InformationStatistics(
        counts, *jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), about_centre[1:])
    )
    return _shift(means, -means.F)._replace(F=centre + means.F)


def _or_one(counts: Array) -> Array:
    return jnp.where(counts > 0, counts, 1)


def _shift(about: InformationStatistics, offset: Matrices) -> InformationStatistics:
    """B and C with D + `offset` in place of D."""
    B = about.B + product(about.W, offset)
    return about._replace(B=B, C=about.C + symmetric(product(offset.mT, about.B + B)))


def shared_terms(total: InformationStatistics, Q: Matrix) -> Terms:
    """The recursion's terms at one step, where all share `Q`."""
    return Terms(total.F, Q, total.C, total.rigid, total.I)


def pooled_terms(total: InformationStatistics, root: Matrix) -> tuple[Terms, Bool[Array, ""]]:
    """The recursion's terms at one step, and whether E[Q⁻¹] is definite on the range of `root`.

    The pooled Q is E[Q⁻¹]⁻¹ on that range, and F is weighted by Q⁻¹.
    """
    unused = jnp.diag(jnp.all(root == 0, axis=0))
    parts = factor(symmetric(root.T @ total.W @ root) + unused)
    half = parts.whiten @ root.T
    Q, C = gram(half), symmetric(total.C) - gram(half @ total.B)
    terms = Terms(total.F + Q @ total.B, Q, C, total.rigid, symmetric(total.I))
    return terms, parts.valid & ~parts.singular

"""Covariance matrices that may be singular, handled without jitter."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend.choice import backend
from pcrlb_jax._backend.plain import Plain
from pcrlb_jax._util import rounding, slack

Matrix = Float[Array, "n n"]

# Pivots within this ratio of each other tie, and the first is taken. Always taking the largest
# would let rounding choose, and the same key would then give different draws.
_PIVOT_RATIO = 14.0
_PENDING, _LIVE, _NULL = 0, 1, 2


class Factor(NamedTuple):
    """A covariance `S`, taken apart. Each of its n directions is in `whiten` or in `null`."""

    root: Matrix  # S = root @ root.T
    whiten: Matrix  # whiten.T @ whiten is a generalised inverse of S
    null: Matrix  # null @ S = 0
    valid: Bool[Array, ""]  # S is finite, symmetric and positive semi-definite

    @property
    def singular(self) -> Bool[Array, "..."]:
        return jnp.any(self.null != 0, axis=(-2, -1))

    def coloured(self, normals: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return `root @ normals`."""
        return self.root @ normals

    def whitened(self, rows: Float[Array, "n *columns"]) -> Float[Array, "n *columns"]:
        """Return `whiten @ rows`."""
        return self.whiten @ rows


class DiagonalFactor(Factor):
    """The factor of a covariance that is known to be diagonal. It keeps a Jacobian's zeros."""

    def coloured(self, normals: Float[Array, " n"]) -> Float[Array, " n"]:
        return diagonal(self.root) * normals

    def whitened(self, rows: Float[Array, "n *columns"]) -> Float[Array, "n *columns"]:
        return diagonal(self.whiten).reshape(-1, *[1] * (rows.ndim - 1)) * rows


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return the symmetric part of each matrix."""
    return 0.5 * (matrix + matrix.mT)  # in a model, a division would get a kernel of its own


def product(
    left: Float[Array, "*batch n n"], right: Float[Array, "*batch n n"]
) -> Float[Array, "*batch n n"]:
    """Return `left @ right`. For a batch of tiny matrices, a library call costs far more."""
    if left.shape[-1] > 6:
        return left @ right
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def sandwich(outer: Float[Array, "*batch k n"], inner: Float[Array, "*batch n n"]) -> Array:
    """Return `outer @ inner @ outer.T`, exactly symmetric."""
    return symmetric(product(product(outer, inner), outer.mT))


def gram(rows: Float[Array, "*batch m n"]) -> Float[Array, "*batch n n"]:
    """Return `rows.T @ rows`."""
    return rows.mT @ rows if rows.ndim == 2 else product(rows.mT, rows)


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """Return each matrix's diagonal, in the way that is fastest on this device."""
    return backend().diagonal(matrix)


def safe_sqrt(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the square root, with a finite gradient at zero."""
    zero = variance == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def log_of(weights: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the logarithms, with a finite derivative where a weight is zero."""
    return jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))


def units(covariance: Matrix) -> Float[Array, " n"]:
    """Return each component's standard deviation, or 1 where it has none."""
    variance = jnp.abs(diagonal(jax.lax.stop_gradient(covariance)))
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))


def invert(matrix: Matrix) -> tuple[Matrix, Float[Array, ""]]:
    """Return the inverse, and the log of the determinant's size."""
    return _gauss_jordan(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def solved(matrix: Matrix, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Act as `jnp.linalg.solve`, without a library's calls if the back end unrolls the matrix."""
    return (eliminated if backend().unrolls(len(matrix)) else jnp.linalg.solve)(matrix, right)


def eliminated(matrix: Matrix, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Act as `jnp.linalg.solve`, and never call LAPACK."""
    return _gauss_jordan(matrix, right)[0]


def _gauss_jordan(matrix: Matrix, right: Float[Array, "n k"]) -> tuple[Array, Float[Array, ""]]:
    """For a large batch of small matrices, LAPACK can deadlock, as `_tracing.lapack` explains."""
    n = len(matrix)
    if n == 1:
        return right / matrix, jnp.log(jnp.abs(matrix[0, 0]))
    sizes = jax.lax.stop_gradient(jnp.abs(matrix).max(axis=1))  # rows have different units
    order, row_of = jnp.arange(n), backend().row

    def eliminate(rows: Array, column: Array) -> tuple[Array, Array]:
        entries = row_of(rows.T, column)
        index = jnp.argmax(jnp.where(order >= column, jnp.abs(entries), -1))
        pivot = row_of(entries, index)
        row = row_of(rows, index) / pivot
        rows = rows - entries[:, None] * row
        rows = jnp.where((order == index)[:, None], row_of(rows, column), rows)
        return jnp.where((order == column)[:, None], row, rows), pivot

    start = jnp.hstack([matrix, right]) / sizes[:, None]
    rows, pivots = jax.lax.scan(eliminate, start, order, unroll=backend().unrolls(n))
    return rows[:, n:], jnp.log(jnp.abs(pivots) * sizes).sum()


def diagonal_factor(variances: Float[Array, " n"]) -> Factor:
    """Return the `Factor` of independent components. A negative variance gives NaN."""
    zero, on = variances == 0, jnp.eye(len(variances), dtype=bool)
    deviations = jnp.sqrt(jnp.where(zero, 1, variances))
    parts = (jnp.where(zero, 0, deviations), jnp.where(zero, 0, 1 / deviations), zero)
    root, whiten, null = (jnp.where(on, part.astype(variances.dtype), 0) for part in parts)
    return Factor(root, whiten, null, jnp.all(variances >= 0))


def factor(covariance: Matrix, scale: Float[Array, " n"] | None = None) -> Factor:
    """Factor by pivoted Cholesky elimination on the correlations, so that units decide no rank.

    Unlike an eigendecomposition, it has a finite gradient at repeated eigenvalues. `scale`
    is the size against which each component is judged: its own standard deviation by default.
    """
    if covariance.shape == (1, 1) and scale is None:  # the same, in a tenth of the code
        variance = covariance[0]
        found = diagonal_factor(jnp.where(variance > 0, variance, 0))
        return found._replace(valid=jnp.all((variance >= 0) & (variance < jnp.inf)))
    return _factor(covariance, scale, backend())


@functools.partial(jax.jit, static_argnames="code")
def _factor(covariance: Matrix, scale: Float[Array, " n"] | None, code: Plain) -> Factor:
    n, dtype = covariance.shape[0], covariance.dtype
    scale = units(covariance) if scale is None else scale
    correlation = covariance / scale[:, None] / scale
    negligible = 4 * n * rounding(dtype)

    def eliminate(_: int, rows: Array) -> Array:
        """Each row holds what is left of the matrix, the operations so far, and its own state."""
        rest, pending = code.diagonal(rows[:, :n]), rows[:, -1] == _PENDING
        size = jnp.log(jnp.clip(rest, negligible / _PIVOT_RATIO, 1)) * (1 / math.log(_PIVOT_RATIO))
        rank = jnp.where(pending, jnp.ceil(size) + (rest > negligible), -jnp.inf)
        index = jnp.argmax(rank)
        chosen, row, pivot = jnp.arange(n) == index, code.row(rows, index), code.row(rest, index)
        live = pivot > negligible
        row = row * jax.lax.rsqrt(jnp.where(live, pivot, 1))
        update = jnp.where(live & pending[:, None], row[:n, None] * row, 0)
        state = jnp.where(chosen, jnp.where(live, _LIVE, _NULL), rows[:, -1])
        rows = jnp.where(chosen[:, None], row, rows - update)
        return jnp.where(jnp.arange(2 * n + 1) == 2 * n, state[:, None], rows)

    start = jnp.hstack([symmetric(correlation), jnp.eye(n, n + 1, dtype=dtype)])
    rows = jax.lax.fori_loop(0, n, eliminate, start, unroll=code.unrolls(n))
    rest, operations, live = rows[:, :n], rows[:, n:-1], rows[:, -1:] == _LIVE
    flaw = jnp.where(live, 0, jnp.abs(rest)) + jnp.abs(correlation - correlation.T)
    allowed = jnp.where(diagonal(covariance) == 0, 0, slack(dtype) + negligible)
    return Factor(
        root=(jnp.where(live, rest, 0) * scale).T,
        whiten=jnp.where(live, operations / scale, 0),
        null=jnp.where(live | (jnp.abs(operations) <= negligible), 0, operations / scale),
        valid=jnp.all(flaw <= allowed),
    )

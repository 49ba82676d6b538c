"""Apply a function of one particle to all of them, and take expectations under their weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend.choice import backend
from pcrlb_jax._backend.lanes.batch import Particles, averages, is_medium, is_small, stored
from pcrlb_jax._backend.lanes.unroll import SPARSE_BUDGET, unrolled
from pcrlb_jax._backend.linalg import Matrix
from pcrlb_jax._backend.plain import Weights


class Gram(NamedTuple):
    """In a result for `expect`, this stands for `rows.T @ rows`, whose mean is found faster."""

    rows: Any


def map_particles(function: Callable[..., Any], *particles: Particles) -> Any:
    """Act as `jax.vmap(function)`. Each array that it returns comes back as `Particles`."""
    results, structure = unrolled(function, particles)
    return structure.unflatten(stored(results))


def move(function: Callable[..., Array], states: Particles, *others: Particles) -> Particles:
    """Return each particle's new state, with its label. A loop may carry the result."""
    moved = map_particles(function, states, *others)
    return Particles(moved.filled(), moved.shape, moved.size, states.labels)


def map_terms(
    function: Callable[..., Any], weights: Weights, *particles: Particles, reused: bool = False
) -> Any:
    """Act as `map_particles`, for results that only `expect` reads; or if `reused`, `expect_if`."""
    results, structure = unrolled(function, particles, sparse=True)
    branches = reused and not backend().unrolls(particles[0].shape[0])
    keeps = branches or backend().stores_terms(weights)
    return structure.unflatten(stored(results) if keeps else results)


def expect(function: Callable[..., Any], weights: Weights, *particles: Particles) -> Any:
    """Return the mean of each array that `function` returns, under weights that sum to one."""
    return expect_and_varies(function, weights, *particles)[0]


def expect_and_varies(
    function: Callable[..., Any], weights: Weights, *particles: Particles
) -> tuple[Any, bool]:
    """Return the means of `expect`, and whether the particles may differ in any of those arrays."""
    values, structure = jax.tree.flatten(
        map_terms(function, weights, *particles), lambda node: isinstance(node, Particles | Gram)
    )
    terms = [_grams(each.rows, weights) if isinstance(each, Gram) else each for each in values]
    varies = any((each.rows if isinstance(each, Gram) else each).differs for each in values)
    return structure.unflatten(averages(terms, weights)), varies


def expect_if(
    wanted: Array, function: Callable[..., Matrix], weights: Weights, *particles: Particles
) -> Matrix:
    """Return the mean of a square matrix if it is `wanted`, which is seldom; or else zeros."""
    n = particles[0].shape[-1]

    def mean() -> Matrix:
        if backend().unrolls(n):  # then it runs at every step, and so must be cheap
            return expect(function, weights, *particles)
        return jnp.tensordot(weights, jax.vmap(function)(*map(Particles.to_array, particles)), 1)

    return backend().cond(wanted, mean, lambda: jnp.zeros((n, n)))


def _grams(rows: Particles, weights: Weights) -> Particles:
    """Large ones are averaged in one product."""
    if (
        not rows.differs
        or (is_small(rows.shape) and is_small(rows.shape[1:] * 2))
        or _is_sparse(rows)
    ):
        return map_terms(lambda rows: rows.T @ rows, weights, rows)
    whole = rows.whole()
    mean = jnp.einsum("kip,kjp->kij", whole * weights, whole).sum(axis=0)
    return map_terms(lambda _: mean, weights, rows)


def _is_sparse(rows: Particles) -> bool:
    """Whether a product and a sum for each pair of entries in a row are few, without the zeros."""
    if not (rows.in_lanes and is_medium(rows.shape[1:] * 2)):
        return False
    entries = (~rows.known_zeros).sum(axis=1)
    return entries @ (entries + 1) <= SPARSE_BUDGET


class WeightedSample(NamedTuple):
    """States whose weights sum to one."""

    states: Particles
    weights: Weights

    @staticmethod
    def evenly(states: Particles) -> "WeightedSample":
        return WeightedSample(states, jnp.full(states.size, 1 / states.size))

    def mean(self) -> Array:
        """Return the mean state."""
        return averages([self.states], self.weights)[0]

    def moments(self) -> tuple[Array, Matrix]:
        """Return the mean and the covariance."""
        mean = self.mean()
        return mean, expect(lambda x: jnp.outer(x - mean, x - mean), self.weights, self.states)


def softmax_or(logs: Float[Array, " N"], otherwise: Weights) -> Weights:
    """Return the weights that have these logs; or `otherwise`, if all of them are zero."""
    top = backend().largest(logs)
    return jnp.where(top > -jnp.inf, backend().normalised(logs, top)[0], otherwise)

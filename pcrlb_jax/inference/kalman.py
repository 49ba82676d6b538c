"""The extended and the unscented Kalman filter, as one square-root filter.

They differ only in how they linearise a function. No covariance is ever formed or subtracted, so
both hold in float32, and neither needs a definite Q or prior.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, backend, diagonal
from pcrlb_jax.distributions import masked, matched
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext

Summary = TypeVar("Summary")
Function = Callable[[Array], Array]

MOMENT_DRAWS = 4096  # for the moments of a distribution that does not state them


class Belief(NamedTuple):
    mean: State
    root: Matrix  # of the covariance; lower triangular

    @property
    def covariance(self) -> Matrix:
        return self.root @ self.root.T


class Image(NamedTuple):
    """A function of `mean + root u`, as `value + slope u + rest v`; u and v are standard normal."""

    value: Float[Array, " k"]
    jacobian: Float[Array, "k n"]
    rest: Float[Array, "k extra"]


class Extended(NamedTuple):
    filter: str = "ekf"

    def points(self, belief: Belief) -> Float[Array, "1 n"]:
        return belief.mean[None]

    def image(self, function: Function, belief: Belief, _: Function) -> Image:
        value = function(belief.mean)
        jacobian = jax.jacfwd(function)(belief.mean) @ belief.root
        return Image(value, jacobian, jacobian[:, :0])


class Unscented(NamedTuple):
    """With the scaled sigma points of Wan and van der Merwe (2000)."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0
    filter: str = "ukf"

    def reach(self, n: int) -> float:
        """Of the points, in standard deviations."""
        return self.alpha * math.sqrt(n + self.kappa)

    def margin(self, n: int) -> float:
        """If it is negative, the transform can give negative variances."""
        return 1 + (self.beta - self.alpha**2) * n / self.reach(n) ** 2

    def points(self, belief: Belief) -> Float[Array, "2n n"]:
        offsets = self.reach(len(belief.mean)) * belief.root.T
        return belief.mean + jnp.vstack([offsets, -offsets])

    def image(self, function: Function, belief: Belief, wrap: Function) -> Image:
        n, centre = len(belief.mean), function(belief.mean)
        ahead, behind = jnp.split(
            jax.vmap(lambda x: wrap(function(x) - centre))(self.points(belief)), 2
        )
        reach, bends = self.reach(n), (ahead + behind) / 2
        # This shift stands for the centre's weight, which may be negative and so has no root.
        rest = bends - (1 - math.sqrt(max(self.margin(n), 0))) * bends.mean(axis=0)
        value = centre + bends.sum(axis=0) / reach**2
        return Image(value, (ahead - behind).T / (2 * reach), rest.T / reach)


Scheme = Extended | Unscented
SCHEMES: dict[str, Scheme] = {"ekf": Extended(), "ukf": Unscented()}


class Beliefs(NamedTuple):
    """One step of a filter."""

    smoothed: Belief  # x_{k-1} given y_{1:k}
    predicted: Belief
    filtered: Belief
    squared_miss: Float[Array, ""]  # the innovation's, in its standard deviations
    evidence: Float[Array, ""]  # log p(y_k | y_{1:k-1})


def first_belief(model: Model) -> Belief:
    prior = matched(model.prior, None, MOMENT_DRAWS)
    return Belief(prior.mean, triangular(prior.noise.root))


def run_kalman(
    model: Model,
    contexts: StepContext,
    scheme: Scheme,
    summarise: Callable[[Beliefs, StepContext], Summary],
) -> Summary:
    """Filter one record, and keep only `summarise` of each step."""

    def advance(belief: Belief, context: StepContext) -> tuple[Belief, Summary]:
        found = _step(model, context, scheme, belief)
        return found.filtered, summarise(found, context)

    return jax.lax.scan(advance, first_belief(model), contexts)[1]


def _step(model: Model, context: StepContext, scheme: Scheme, old: Belief) -> Beliefs:
    n, m, measured = len(old.mean), len(context.y), context.measured
    f = model._strictly(lambda x: model._next(x, context)._mean(MOMENT_DRAWS))
    h = model._strictly(lambda x: masked(model._seen(x, context)._mean(MOMENT_DRAWS), measured))

    moved = scheme.image(f, old, lambda offset: offset)
    process = matched(model._next(old.mean, context), None, MOMENT_DRAWS).noise
    joint = _jointly(jnp.hstack([moved.jacobian, moved.rest, process.root]), old.root)
    predicted, (back, forgotten) = Belief(moved.value, joint[:n, :n]), jnp.split(joint[n:], 2, 1)

    seen = scheme.image(h, predicted, model._wrap)
    sensor = matched(model._seen(predicted.mean, context), measured, MOMENT_DRAWS).noise
    columns = [seen.jacobian, seen.rest, sensor.root]
    joint = _jointly(jnp.hstack(columns), jnp.eye(n, dtype=old.root.dtype))
    miss = _solve_lower(joint[:m, :m], masked(model._wrap(context.y - seen.value), measured))
    shift, shrink = joint[m:, :m] @ miss, joint[m:, m:]  # in the prediction's own units

    heights = masked(jnp.log(math.sqrt(2 * math.pi) * diagonal(joint[:m, :m])), measured)
    return Beliefs(
        Belief(old.mean + back @ shift, triangular(jnp.hstack([back @ shrink, forgotten]))),
        predicted,
        Belief(predicted.mean + predicted.root @ shift, predicted.root @ shrink),
        miss @ miss,
        -miss @ miss / 2 - heights.sum(),
    )


def _jointly(outputs: Float[Array, "k columns"], inputs: Matrix) -> Float[Array, "k+n k+n"]:
    """The joint root of a function's value and its argument, which share the first n columns."""
    return triangular(
        jnp.vstack([outputs, jnp.pad(inputs, ((0, 0), (0, outputs.shape[1] - len(inputs))))])
    )


def triangular(rows: Float[Array, "k columns"]) -> Float[Array, "k k"]:
    """The Cholesky factor of `rows @ rows.T`, by modified Gram-Schmidt. It may be singular."""
    order = jnp.arange(len(rows))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        square = rest[index] @ rest[index]
        direction = rest[index] * jax.lax.rsqrt(jnp.where(square == 0, 1, square))
        column = jnp.where(order >= index, jnp.sum(rest * direction, axis=1), 0)
        return rest - column[:, None] * direction, column

    return jax.lax.scan(eliminate, rows, order, unroll=backend().unrolls(len(rows)))[1].T


def _solve_lower(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """Without LAPACK, which can deadlock on a batch, as `_compile` explains."""

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        value = rest[index] / matrix[index, index]
        return rest - value * matrix[:, index], value

    order = jnp.arange(len(vector))
    return jax.lax.scan(substitute, vector, order, unroll=backend().unrolls(len(order)))[1]

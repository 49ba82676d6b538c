"""The extended and the unscented Kalman filter, as one square-root filter.

They differ only in how they linearise a function. No covariance is ever formed or subtracted, so
both hold in float32, and neither needs a definite Q or prior.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, Particles, RandomStream, WeightedSample, backend, diagonal
from pcrlb_jax.distributions import masked, matched
from pcrlb_jax.inference.filtering import Sampler, Start, StepSamples
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import Record
from pcrlb_jax.statespace.step_context import StepContext
from pcrlb_jax.statespace.traced import TracedModel

Function = Callable[[Array], Array]

MOMENT_DRAWS = 4096  # for the moments of a distribution that does not state them


class Belief(NamedTuple):
    """A Gaussian estimate of a state."""

    mean: State
    root: Matrix  # of the covariance; lower triangular

    def moments(self) -> tuple[State, Matrix]:
        """Return the mean and the covariance."""
        return self.mean, self.root @ self.root.T


class Image(NamedTuple):
    """A function of `mean + root u`, as `value + jacobian u + rest v`, for normal u and v."""

    value: Float[Array, " k"]
    jacobian: Float[Array, "k n"]
    rest: Float[Array, "k extra"]


class KalmanStepInfo(NamedTuple):
    """All that one step of a Gaussian filter has found."""

    previous: Belief
    predicted: Belief
    filtered: Belief
    smoothed: Belief  # x_{k-1} given y_{1:k}
    squared_miss: Float[Array, ""]  # the innovation's, in its standard deviations
    log_evidence: Float[Array, ""]  # log p(y_k | y_{1:k-1})


class GaussianFilter(Sampler):
    """Its samples are the `points` of its Gaussians, which approximate the bound.

    That is the method of Lei, van Wyk and Qi (2011). More records leave its bias as it is.
    """

    has_particles: ClassVar[bool] = False

    @abc.abstractmethod
    def points(self, belief: Belief) -> Float[Array, "points n"]: ...

    @abc.abstractmethod
    def image(self, function: Function, belief: Belief, wrap: Function) -> Image:
        """Linearise a function. `wrap` is applied to each difference of its values."""

    @property
    def size(self) -> int:
        return 1

    def init(self, record: Record) -> Start:
        belief = prior_belief(record.run.model)
        return Start(self._sample(belief), belief, None)

    def step(self, state: Belief, context: StepContext, row: None) -> tuple[Belief, KalmanStepInfo]:
        model, (transition, sensor), measured = context.model, context, context.measurement.measured
        n, m = model.n, model.m
        f = model.strictly(lambda x: transition(x)._mean(MOMENT_DRAWS))
        h = model.strictly(lambda x: masked(sensor(x)._mean(MOMENT_DRAWS), measured))

        moved = self.image(f, state, lambda offset: offset)
        Q = matched(transition(state.mean), None, MOMENT_DRAWS).noise
        joint = _jointly(jnp.hstack([moved.jacobian, moved.rest, Q.root]), state.root)
        predicted, (back, lost) = Belief(moved.value, joint[:n, :n]), jnp.split(joint[n:], 2, 1)

        seen = self.image(h, predicted, model.wrap)
        R = matched(sensor(predicted.mean), measured, MOMENT_DRAWS).noise
        joint = _jointly(jnp.hstack([seen.jacobian, seen.rest, R.root]), jnp.eye(n))
        miss = _solve_lower(joint[:m, :m], masked(model.wrap(sensor.y - seen.value), measured))
        shift, shrink = joint[m:, :m] @ miss, joint[m:, m:]  # in the prediction's own units
        heights = masked(jnp.log(math.sqrt(2 * math.pi) * diagonal(joint[:m, :m])), measured)

        filtered = Belief(predicted.mean + predicted.root @ shift, predicted.root @ shrink)
        smoothed = Belief(state.mean + back @ shift, _triangular(jnp.hstack([back @ shrink, lost])))
        fit = miss @ miss, -miss @ miss / 2 - heights.sum()
        return filtered, KalmanStepInfo(state, predicted, filtered, smoothed, *fit)

    def samples(self, info: KalmanStepInfo, context: StepContext) -> StepSamples:
        beliefs = info.previous, info.predicted, info.filtered, info.smoothed
        previous, predicted, filtered, smoothed = map(self._sample, beliefs)
        unused = RandomStream.of(jnp.zeros(2, jnp.uint32), previous.states.size)
        blind = StepSamples.of(context, previous, predicted, unused)
        return blind._replace(filtered=filtered, smoothed=smoothed, info=info)

    def _sample(self, belief: Belief) -> WeightedSample:
        return WeightedSample.evenly(Particles.from_array(self.points(belief)))


def prior_belief(model: TracedModel) -> Belief:
    """Return the Gaussian with the mean and the covariance of the model's prior."""
    prior = matched(model.prior, None, MOMENT_DRAWS)
    return Belief(prior.mean, _triangular(prior.noise.root))


class Extended(GaussianFilter):
    """It linearises at the mean."""

    name: ClassVar[str] = "ekf"

    def points(self, belief: Belief) -> Float[Array, "1 n"]:
        return belief.mean[None]

    def image(self, function: Function, belief: Belief, wrap: Function) -> Image:
        value = function(belief.mean)
        jacobian = jax.jacfwd(function)(belief.mean) @ belief.root
        return Image(value, jacobian, jacobian[:, :0])


class Unscented(GaussianFilter):
    """It uses the scaled sigma points of Wan and van der Merwe (2000)."""

    name: ClassVar[str] = "ukf"

    alpha: float = eqx.field(static=True, default=1.0)
    beta: float = eqx.field(static=True, default=2.0)
    kappa: float = eqx.field(static=True, default=0.0)

    def reach(self, n: int) -> float:
        """Return how far out the points lie, in standard deviations."""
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


def _jointly(outputs: Float[Array, "k columns"], inputs: Matrix) -> Float[Array, "k+n k+n"]:
    """The joint root of a function's value and its argument, which share the first n columns."""
    return _triangular(
        jnp.vstack([outputs, jnp.pad(inputs, ((0, 0), (0, outputs.shape[1] - len(inputs))))])
    )


def _triangular(rows: Float[Array, "k columns"]) -> Float[Array, "k k"]:
    """Return the Cholesky factor of `rows @ rows.T`, even if singular, by Gram-Schmidt."""
    order = jnp.arange(len(rows))

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        direction = _unit(rest[index])
        column = jnp.where(order >= index, jnp.sum(rest * direction, axis=1), 0)
        return rest - column[:, None] * direction, column

    return jax.lax.scan(eliminate, rows, order, unroll=backend().unrolls(len(rows)))[1].T


@jax.custom_jvp
def _unit(row: Float[Array, " columns"]) -> Float[Array, " columns"]:
    return row * _inverse_norm(row)


@_unit.defjvp
def _unit_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Autodiff would cube the inverse norm, which overflows float32 for a norm under 1e-13."""
    unit, change = _unit(*primals), tangents[0] * _inverse_norm(*primals)
    return unit, change - unit * (unit @ change)


def _inverse_norm(row: Float[Array, " columns"]) -> Float[Array, ""]:
    return jax.lax.rsqrt(jnp.where(row @ row == 0, 1, row @ row))


def _solve_lower(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """Without LAPACK, which can deadlock on a batch, as `_tracing.lapack` explains."""

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        value = rest[index] / matrix[index, index]
        return rest - value * matrix[:, index], value

    order = jnp.arange(len(vector))
    return jax.lax.scan(substitute, vector, order, unroll=backend().unrolls(len(order)))[1]

"""The extended and the unscented Kalman filter, as one square-root filter.

They differ only in how they linearise a function. No covariance is ever formed or subtracted, so
both hold in float32, and neither needs a definite Q or prior.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import Matrix, Particles, RandomStream, WeightedSample, diagonal, safe_sqrt
from pcrlb_jax._util.angles import Angles, wrapped
from pcrlb_jax.distributions import masked, matched
from pcrlb_jax.inference.diffuse_start import Revealed, revealed
from pcrlb_jax.inference.filtering import Sampler, Start, StepSamples
from pcrlb_jax.inference.square_roots import joint_root, solve_lower, triangular
from pcrlb_jax.recursion.diffuse import Diffuse, as_array, with_infinite
from pcrlb_jax.recursion.updates import ROUNDING_ALLOWED
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import Record
from pcrlb_jax.statespace.step_context import StepContext
from pcrlb_jax.statespace.traced import TracedModel

Function = Callable[[Array], Array]

_WIDEST = math.pi / 2  # a sigma point's angle from the mean, so that it cannot go round the circle
MOMENT_DRAWS = 4096  # for the moments of a distribution that does not state them


class Belief(NamedTuple):
    """A Gaussian estimate of a state."""

    mean: State
    root: Matrix  # of the covariance; lower triangular
    diffuse: Matrix | None = None  # its columns span the directions of which nothing is known

    def moments(self) -> tuple[State, Matrix]:
        """Return the mean and the covariance."""
        P = self.root @ self.root.T
        return self.mean, P if self.diffuse is None else as_array(Diffuse(P, self.diffuse))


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
    log_peak: Float[Array, ""]  # of the predicted measurement's density
    imprecise: Any = False  # whether it may have taken rounding for a first sight of a direction
    log_volume: Any = 0.0  # added to the diffuse likelihood, it gives the marginal one

    @property
    def log_evidence(self) -> Float[Array, ""]:
        """log p(y_k | y_{1:k-1})."""
        return self.log_peak - self.squared_miss / 2


class GaussianFilter(Sampler):
    """Its samples are the `points` of its Gaussians, which approximate the bound.

    That is the method of Lei, van Wyk and Qi (2011). More records leave its bias as it is.
    """

    has_particles: ClassVar[bool] = False

    @abc.abstractmethod
    def points(self, belief: Belief) -> Float[Array, "points n"]: ...

    @abc.abstractmethod
    def image(
        self, function: Function, belief: Belief, model: TracedModel, angles: Angles
    ) -> Image:
        """Linearise a function of the model's state, whose values have these `angles`."""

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

        moved = self.image(f, state, model, model.state_angles)
        Q = matched(transition(state.mean), None, MOMENT_DRAWS).noise
        joint = joint_root(jnp.hstack([moved.jacobian, moved.rest, Q.root]), state.root)
        predicted, (back, lost) = Belief(moved.value, joint[:n, :n]), jnp.split(joint[n:], 2, 1)

        seen = self.image(h, predicted, model, model.angles)
        R = matched(sensor(predicted.mean), measured, MOMENT_DRAWS).noise
        joint = joint_root(jnp.hstack([seen.jacobian, seen.rest, R.root]), jnp.eye(n))
        miss = solve_lower(joint[:m, :m], masked(model.wrap(sensor.y - seen.value), measured))
        shift, shrink = joint[m:, :m] @ miss, joint[m:, m:]  # in the prediction's own units
        heights = masked(jnp.log(math.sqrt(2 * math.pi) * diagonal(joint[:m, :m])), measured)

        filtered = Belief(predicted.mean + predicted.root @ shift, predicted.root @ shrink)
        smoothed = Belief(state.mean + back @ shift, triangular(jnp.hstack([back @ shrink, lost])))
        info = KalmanStepInfo(state, predicted, filtered, smoothed, miss @ miss, -heights.sum())
        if state.diffuse is not None:
            F, H = jax.jacfwd(f)(state.mean), jax.jacfwd(h)(predicted.mean)
            gains = jnp.vstack([predicted.root, back]) @ joint[m:, :m]
            info = _corrected(info, revealed(F, H, state.diffuse, joint[:m, :m], miss), gains, miss)
        return info.filtered, info

    def estimate(self, sample: WeightedSample, model: TracedModel) -> State:
        return sample.mean()  # its points lie about that, and are never wrapped

    def samples(self, info: KalmanStepInfo, context: StepContext) -> StepSamples:
        beliefs = info.previous, info.predicted, info.filtered, info.smoothed
        previous, predicted, filtered, smoothed = map(self._sample, beliefs)
        unused = RandomStream.of(jnp.zeros(2, jnp.uint32), previous.states.size)
        blind = StepSamples.of(context, previous, predicted, unused)
        return blind._replace(filtered=filtered, smoothed=smoothed, info=info)

    def _sample(self, belief: Belief) -> WeightedSample:
        return WeightedSample.evenly(Particles.from_array(self.points(belief)))


def _corrected(
    info: KalmanStepInfo, found: Revealed, gains: Float[Array, "2n m"], miss: Float[Array, " m"]
) -> KalmanStepInfo:
    """Return a step that took the unknown directions for zero, with what it has shown of them."""

    def belief(old: Belief, effects: Matrix, left: Matrix) -> Belief:
        root = triangular(jnp.hstack([old.root, effects]))
        return Belief(old.mean + effects @ found.estimate, root, left)

    effects = jnp.split(found.in_states - gains @ found.in_innovation, 2)
    beliefs = map(belief, (info.filtered, info.smoothed), effects, jnp.split(found.left, 2))
    rest = miss - found.in_innovation @ found.estimate
    evidence = info.log_peak - found.log_scale
    filtered, smoothed = beliefs
    fared = rest @ rest, evidence, found.error >= ROUNDING_ALLOWED, found.log_volume
    return KalmanStepInfo(info.previous, info.predicted, filtered, smoothed, *fared)


def prior_belief(model: TracedModel) -> Belief:
    """Return the Gaussian with the mean and the covariance of the model's prior."""
    prior = matched(model.prior, None, MOMENT_DRAWS)
    root = triangular(prior.noise.root)
    unknown = with_infinite(root, model.diffuse)[1] if model.diffuse else None
    return Belief(prior.mean, root, unknown)


class Extended(GaussianFilter):
    """It linearises at the mean."""

    name: ClassVar[str] = "ekf"

    def points(self, belief: Belief) -> Float[Array, "1 n"]:
        return belief.mean[None]

    def image(
        self, function: Function, belief: Belief, model: TracedModel, angles: Angles
    ) -> Image:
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

    def margin(self, n: int, share: Any = 1.0) -> Any:
        """If it is negative, the transform can give negative variances. `share` scales alpha."""
        return 1 + (self.beta / share**2 - self.alpha**2) * n / self.reach(n) ** 2

    def points(self, belief: Belief) -> Float[Array, "2n n"]:
        offsets = self.reach(len(belief.mean)) * belief.root.T
        return belief.mean + jnp.vstack([offsets, -offsets])

    def image(
        self, function: Function, belief: Belief, model: TracedModel, angles: Angles
    ) -> Image:
        n, centre, share = len(belief.mean), function(belief.mean), 1.0
        if model.state_angles:  # as with a smaller alpha
            widest = self.reach(n) * jnp.abs(belief.root[np.array(model.state_angles)]).max()
            share = _WIDEST / jnp.maximum(widest, _WIDEST)
        points = self.points(belief._replace(root=share * belief.root))
        ahead, behind = jnp.split(
            jax.vmap(lambda x: wrapped(function(x) - centre, angles))(points), 2
        )
        reach, bends = share * self.reach(n), (ahead + behind) / 2
        # This shift stands for the centre's weight, which may be negative and so has no root.
        shift = 1 - safe_sqrt(jnp.maximum(self.margin(n, share), 0))
        rest, value = bends - shift * bends.mean(axis=0), centre + bends.sum(axis=0) / reach**2
        return Image(value, (ahead - behind).T / (2 * reach), rest.T / reach)

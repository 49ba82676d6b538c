"""Block sampling (Doucet, Briers and Sénécal, 2006), on the public `ParticleFilter` interface.

Each step draws the last `lag` states afresh, from the state before them, which is the particle.
The proposal is that of an extended Kalman smoother. It only steers: the weights use the model's own
densities. As the paper advises, it also serves as the density that takes the old block out of the
weight. The old block then cancels, and so it need not be kept.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import Matrix, Scalar
from pcrlb_jax.inference.proposals import DEFENSIVE
from pcrlb_jax.inference.square_roots import joint_root, solve_lower, triangular
from pcrlb_jax.inference.users_filter import ParticleFilter, UsersFilter, WeightedPairs
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.step_context import StepModel

LAG = 3

Steps = Int[Array, " lag"]  # how far each step of the block lies before the newest


class BlockFilter(UsersFilter):
    """`BlockSampler`, under the name that results give it."""

    name: ClassVar[str] = "block"


class Starts(NamedTuple):
    """The states before the next block. Weighted, they sample the filter's density at that step."""

    states: Float[Array, "N n"]
    logs: Float[Array, " N"]  # of the weights, over the likelihood of all measurements so far


class Tangent(NamedTuple):
    """One step of the model, made linear about an EKF's estimates."""

    predicted: State
    shift: State  # from the last step's prediction to its estimate
    F: Matrix
    root: Matrix  # of Q
    H: Float[Array, "m n"]  # in standard deviations of the noise, like the residual
    residual: Float[Array, " m"]


class Guide(NamedTuple):
    """A step's measurement and all later ones, as one: `values = rows (x - predicted) + noise`."""

    rows: Matrix
    values: State
    joint: Float[Array, "2n 2n"]  # the root of the covariance of the values and the process noise


@dataclass(frozen=True)
class BlockSampler(ParticleFilter):
    """With a lag of 1 it is a guided filter."""

    lag: int = LAG

    @property
    def earlier_steps(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.lag - 1

    def init(self, particles: Float[Array, "N n"], key: PRNGKeyArray) -> Starts:
        return Starts(particles, jnp.full(len(particles), -math.log(len(particles))))

    def step(
        self, state: Starts, model: StepModel, key: PRNGKeyArray
    ) -> tuple[Starts, WeightedPairs]:
        (count, n), ago = state.states.shape, jnp.arange(self.lag)[::-1]
        keys = jax.random.split(key, 3)
        normals = jax.random.normal(keys[0], (count, self.lag, n), state.states.dtype)
        blind = jax.random.uniform(keys[1], (count,)) < DEFENSIVE
        draw = jax.vmap(lambda *each: _block(model, ago, *each))
        paths, fits, ratios, ahead = draw(state.states, normals, blind)
        # A measurement that no particle can explain is reported elsewhere, and is passed over.
        fits = jnp.where(jnp.all(fits == -jnp.inf, axis=0), 0, fits)

        logs = state.logs + fits.sum(axis=1) - _mixed(ratios.sum(axis=1))
        evidence, weights = jax.nn.logsumexp(logs), jax.nn.softmax(logs)
        first = state.logs + fits[:, 0] - _mixed(ratios[:, 0])
        # By the weights alone, a good start would be lost if the rest of its block is unlucky.
        odds = (weights + jax.nn.softmax(first + ahead)) / 2
        places = (jnp.arange(count) + jax.random.uniform(keys[2])) / count
        chosen = jnp.searchsorted(sums := jnp.cumsum(odds), places * sums[-1])
        kept = jnp.where(odds > 0, first - jnp.log(count * odds) - evidence, -jnp.inf)[chosen]
        pairs = WeightedPairs(paths[:, -2], paths[:, -1], weights, evidence)
        return Starts(paths[chosen, 1], kept), pairs


def _mixed(ratios: Float[Array, " N"]) -> Float[Array, " N"]:
    """From the log ratio of the smoother's density to the transition's, return the proposal's."""
    return jnp.logaddexp(math.log(DEFENSIVE), math.log1p(-DEFENSIVE) + ratios)


def _block(
    model: StepModel, ago: Steps, start: State, normals: Float[Array, "lag n"], blind: Bool
) -> tuple[Array, Array, Array, Scalar]:
    """Draw one block, from the transition alone if it is `blind`.

    Return its states, `start` first. For each step, return the log-likelihood and the log ratio of
    the smoother's density to the transition's. Last, return roughly the log-likelihood of the
    block's later measurements, given its first state.
    """
    tangents, evidence = _forward(model, ago, start)
    guides, n = _backward(tangents), len(start)
    steers = jnp.isfinite(evidence + guides.joint.sum() + guides.values.sum())

    def move(x: State, each: tuple[Array, State, State, Guide]) -> tuple[State, tuple]:
        back, normal, predicted, (rows, values, joint) = each
        mean, root = _motion(model, back, x)
        miss = solve_lower(joint[:n, :n], values - rows @ model.difference(mean, predicted))
        noise = jnp.where(blind | ~steers, normal, joint[n:] @ jnp.concatenate([miss, normal]))
        drawn = solve_lower(joint[n:, n:], noise - joint[n:, :n] @ miss)
        ratio = (noise @ noise - drawn @ drawn) / 2 + jnp.log(jnp.diag(joint)[:n]).sum()
        new = mean + root @ noise
        fit = jnp.where(back < model.step.k, model.earlier(back).log_likelihood(new), 0)
        sound = jnp.isfinite(new).all() & ~jnp.isnan(fit)
        new = jnp.where(sound, new, x)
        return new, (new, jnp.where(sound, fit, -jnp.inf), jnp.where(steers & sound, ratio, 0))

    _, (path, fits, ratios) = jax.lax.scan(move, start, (ago, normals, tangents.predicted, guides))
    miss = tangents.residual[0] - tangents.H[0] @ model.difference(path[0], tangents.predicted[0])
    ahead = evidence + ratios[0] + miss @ miss / 2
    return jnp.vstack([start, path]), fits, ratios, jnp.where(jnp.isfinite(ahead), ahead, 0)


def _motion(model: StepModel, back: Array, x: State) -> tuple[State, Matrix]:
    """Return the next state's mean and root. Nothing moves in a block's steps before step 1."""
    mean, root = model.earlier(back).gaussian_transition(x)
    return jnp.where(back < model.step.k, mean, x), jnp.where(back < model.step.k, root, 0)


def _forward(model: StepModel, ago: Steps, start: State) -> tuple[Tangent, Scalar]:
    """Run an EKF from a known state. Return its linear models, and its log-likelihood."""

    def step(belief: tuple[State, State, Matrix], back: Array) -> tuple:
        x, shift, spread = belief
        predicted, root = _motion(model, back, x)
        F = jax.jacfwd(lambda x: _motion(model, back, x)[0])(x)
        spread = triangular(jnp.hstack([F @ spread, root]))
        seen = model.earlier(back).innovation(predicted)
        H, residual = (jnp.where(back < model.step.k, part, 0) for part in seen)
        m = len(residual)
        joint = joint_root(jnp.hstack([H @ spread, jnp.eye(m)]), spread)
        miss = solve_lower(joint[:m, :m], residual)
        evidence = -miss @ miss / 2 - jnp.log(jnp.diag(joint)[:m]).sum()
        gain = joint[m:, :m] @ miss
        found = Tangent(predicted, shift, F, root, H, residual), evidence
        return (predicted + gain, gain, joint[m:, m:]), found

    known = start, jnp.zeros(start.shape, start.dtype), jnp.zeros(2 * start.shape, start.dtype)
    _, (tangents, logs) = jax.lax.scan(step, known, ago)
    return tangents, logs.sum()


def _backward(tangents: Tangent) -> Guide:
    """Gather the later measurements into each step's guide, by a square-root information filter."""
    n = tangents.predicted.shape[1]

    def step(later: Float[Array, "n n+1"], own: Tangent) -> tuple[Array, Guide]:
        stacked = jnp.vstack([later, jnp.column_stack([own.H, own.residual])])
        merged = triangular(stacked.T).T[:n]
        rows, values = merged[:, :n], merged[:, n]
        joint = joint_root(jnp.hstack([rows @ own.root, jnp.eye(n)]), jnp.eye(n))
        moved = jnp.column_stack([rows @ own.F, values + rows @ own.F @ own.shift])
        earlier = jax.vmap(solve_lower, (None, 1), 1)(joint[:n, :n], moved)
        return earlier, Guide(rows, values, joint)

    nothing = jnp.zeros((n, n + 1), tangents.F.dtype)
    return jax.lax.scan(step, nothing, tangents, reverse=True)[1]

"""Find a state at which a model's function was not finite, and tell whether it overflowed.

The loops over time keep no particles. So once a run has failed, it is repeated up to that step,
with the same draws. A run that succeeds never compiles any of this.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import call, lanes
from pcrlb_jax._checks.methods import Method
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._util import ERRORS, arrays, overflow
from pcrlb_jax.distributions import ClosedForm, masked
from pcrlb_jax.inference import particle_filter
from pcrlb_jax.inference.kalman import Beliefs, first_belief, run_kalman
from pcrlb_jax.inference.samples import Options, first_modes, propagate, switch_and_propagate
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.run_context import PARTICLES, STATES, RunContext

# For each kind of error that a state can cause: the function's name, and whether it is the motion.
_PARTS = {
    "nonfinite_f": ("f", True),
    "invalid_transition": ("The transition", True),
    "nonfinite_h": ("h", False),
    "invalid_measurement": ("The measurement", False),
}
_BLOCK = 2**15  # particles and steps, of the records that are repeated at once
_MOST_BLOCKS = 1000
_LEAP = 1e3  # a state that grew so many times in one step is shown with its parent
_SHOWN = 12  # components of a state

States = Float[np.ndarray, "B N n"]
Sizes = Callable[[States], Float[np.ndarray, "B N 2"]]  # of the function's value, and of its slope


class Rerun(NamedTuple):
    """What it takes to repeat a run. It serves as the `explain` of `_status.report`."""

    problem: Problem
    run: RunContext
    runs: Any  # their indices, which choose their draws
    data: Any = None  # measurements if there is a `method`; otherwise true paths, or None
    method: Method | None = None

    def __call__(self, kind: str, k: int) -> str | None:
        return explained(self.run.model, kind, self._suspects(k))

    def _suspects(self, k: int) -> Iterator[tuple]:
        particles = self.method.particles if isinstance(self.method, Options) else 1
        size = int(np.clip(_BLOCK // (particles + len(self.run.steps.k)), 1, len(self.runs)))
        for start in range(0, min(len(self.runs), size * _MOST_BLOCKS), size):
            rows = np.minimum(np.arange(start, start + size), len(self.runs) - 1)
            own, data = jax.tree.map(
                lambda each, rows=rows: np.asarray(each)[rows % len(each)],
                (self.problem.schedule.own, self.data),
            )
            index = np.array([self.runs[row] for row in rows], np.int32)
            args = self.run, self.method, np.int32(k), index, own, data
            yield call(_around_step, False, *args)


def one_step(model: Model, context: StepContext, states: Array, seeds: Array) -> tuple:
    """The suspects of one step from these clouds of particles, as `_around_step` gives them."""

    def run(before: Array, seed: Array) -> tuple:
        return context, before, lanes.join(propagate(model, context, lanes.split(before), seed))

    return jax.vmap(run)(states, seeds)


def explained(model: Model, kind: str, suspects: Iterable[tuple]) -> str | None:
    """The message, with {where} still to fill. Each of `suspects` is a result of `_around_step`."""
    if kind not in _PARTS:
        return None
    (name, moves), limit = _PARTS[kind], np.sqrt(np.finfo(arrays.float_type()).max)
    for contexts, before, after in suspects:

        def sizes(states: States, contexts: StepContext = contexts) -> np.ndarray:
            return np.asarray(call(_sizes, False, model, moves, contexts, states))

        states = np.asarray(before if moves else after)
        found, usable = sizes(states), np.isfinite(states).all(axis=2)
        # A value that is too large to square spoils the sums as surely.
        ranks = (~np.isfinite(found[..., 0]), ~np.isfinite(found[..., 1]), found.max(2) > limit)
        for bad in ranks:
            if not (places := np.argwhere(bad & usable)).size:
                continue
            record, particle = places[0]
            x = states[record, particle]
            shown = f"the state {_in_words(model.names, x)}"
            parent = np.asarray(before)[record, particle]
            if np.abs(x).max() > _LEAP * max(np.abs(parent).max(), 1):
                shown += f", which came from {_in_words(model.names, parent)}"
            size = found[record, particle]
            vast = np.any(np.isfinite(size) & (size > limit))
            if vast or _overflows(sizes, states, record, x, model.prior._centre):
                return overflow(name, shown, arrays.float_type().name)
            return f"{ERRORS[kind]} It is so at {shown}."
    return None


def _overflows(sizes: Sizes, states: States, record: int, bad: np.ndarray, usual: Any) -> bool:
    """Whether the function grows vastly on the way to `bad` from a state where it is finite.

    An overflow mostly ends as NaN, like a root of a negative number. But on the edge of its domain
    a root is of ordinary size, and a pole is infinite at `bad` alone.
    """

    def size_at(x: np.ndarray) -> float:
        return sizes(np.broadcast_to(x, states.shape).astype(states.dtype))[record, 0, 0]

    least = np.argmin(np.nan_to_num(sizes(states)[record, :, 0], nan=np.inf, posinf=np.inf))
    starts = (states[record, least], np.asarray(usual), np.zeros_like(bad))
    finite = [(size, x) for x in starts if np.isfinite(size := size_at(x))]
    if not finite:
        return False
    (first, good), edge, floats = min(finite, key=lambda pair: pair[0]), bad, np.finfo(bad.dtype)
    for _ in range(floats.nmant):
        middle = (good / 2 + edge / 2).astype(states.dtype)
        good, edge = (middle, edge) if np.isfinite(size_at(middle)) else (good, middle)
    return bool(np.any(edge != bad) and size_at(good) / max(first, 1) > floats.max**0.25)


def _in_words(names: tuple[str, ...], x: Any) -> str:
    """Safe to put in a template."""
    parts = [f"{name} = {value:.6g}" for name, value in zip(names, np.asarray(x), strict=True)]
    words = ", ".join(parts[:_SHOWN]) + ", …" * (len(parts) > _SHOWN)
    return f"({words})".replace("{", "{{").replace("}", "}}")


def _around_step(
    run: RunContext,
    method: Method | None,
    k: Int[Array, ""],
    index: Array,
    own: PerRecordInputs,
    data: Any,
) -> tuple[StepContext, Float[Array, "B N n"], Float[Array, "B N n"]]:
    """For each record: stage k, the states that it moves, and those that it measures."""

    def record(index: Array, own: PerRecordInputs, data: Any) -> tuple:
        index = index if own.index is None else own.index
        contexts = run.contexts(own, None if method is None else data)
        if isinstance(method, Options):
            ends = _of_particles(run, contexts, k, index, method)
        elif method is not None:
            ends = _of_gaussians(run.model, contexts, k, method)
        elif data is None:
            ends = _of_a_path(run, contexts, k, index[None])
        else:
            ends = data[k - 1][None], data[k][None]
        live = True if own.live is None else own.live[k - 1]
        return _row(contexts, k), *(jnp.where(live, states, jnp.nan) for states in ends)

    return jax.vmap(record)(index, own, data)


def _row(rows: Any, k: Array) -> Any:
    return jax.tree.map(lambda each: each[k - 1], rows)


def _of_particles(
    run: RunContext, contexts: StepContext, k: Array, index: Array, options: Options
) -> tuple[Array, Array]:
    model, seeds, one = run.model, run.seeds(PARTICLES, index), jnp.array(1)

    def step(j: Array, now: tuple) -> tuple:
        particles, cloud = particle_filter.filter_step(
            model, _row(contexts, j), now[0], seeds[j], options, one
        )
        return particles, *map(lanes.join, cloud.prediction[:2])

    first = run.draw_prior(seeds[0], jnp.arange(options.particles))
    start = (
        particle_filter.begin(model, first, seeds[0], options, one, False),
        *[lanes.join(first)] * 2,
    )
    return jax.lax.fori_loop(1, k + 1, step, start)[1:]


def _of_gaussians(
    model: Model, contexts: StepContext, k: Array, scheme: Any
) -> tuple[Array, Array]:
    def observe(found: Beliefs, _: StepContext) -> tuple[Array, Array]:
        return scheme.points(found.filtered), scheme.points(found.predicted)

    filtered, predicted = run_kalman(model, contexts, scheme, observe)
    return jnp.where(k > 1, filtered[k - 2], scheme.points(first_belief(model))), predicted[k - 1]


def _of_a_path(
    run: RunContext, contexts: StepContext, k: Array, index: Array
) -> tuple[Array, Array]:
    model, seeds = run.model, run.seeds(STATES)

    def step(j: Array, now: tuple) -> tuple:
        _, x, modes = now
        moved, modes = switch_and_propagate(
            model, _row(contexts, j), lanes.split(x), modes, seeds[j], index
        )
        return x, lanes.join(moved), modes

    first = lanes.join(run.draw_prior(seeds[0], index))
    return jax.lax.fori_loop(1, k + 1, step, (first, first, first_modes(model, 1)))[:2]


def _sizes(
    model: Model, moves: bool, contexts: StepContext, states: Array
) -> Float[Array, "B N 2"]:
    """The largest of the function's values at each state, and of its slopes. NaN if any is."""

    def values(model: Model, context: StepContext, x: State) -> Array:
        law = model._next(x, context) if moves else model._seen(x, context)
        parts = law._parameters if isinstance(law, ClosedForm) else [law._centre]
        used = None if moves else context.measured
        return jnp.concatenate([masked(part, used).ravel() for part in parts])

    def at(context: StepContext, x: State) -> Array:
        def function(x: State) -> Array:
            if moves and model._modes is not None:
                return model._by_mode(lambda own, context: values(own, context, x), context)
            return values(model, context, x)

        both = function(x), jax.jacfwd(model._strictly(function))(x)
        return jnp.array([jnp.where(jnp.isnan(v).any(), jnp.nan, jnp.abs(v).max()) for v in both])

    return jax.vmap(jax.vmap(at, (None, 0)))(contexts, states)

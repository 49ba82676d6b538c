"""Find a state at which a model's function was not finite, and tell whether it overflowed.

The loops over time keep no particles. So once a run has failed, it is repeated with the same
draws. A run that succeeds never compiles any of this.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import call
from pcrlb_jax._util import ERRORS, arrays, overflow, row_of
from pcrlb_jax.distributions import Parametric, masked
from pcrlb_jax.inference.filtering import Sampler, Start, StepSamples, run_filter
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.run_context import PerRecordInputs, Record, RunContext
from pcrlb_jax.statespace.step_context import StepContext
from pcrlb_jax.statespace.traced import TracedModel
from pcrlb_jax.statespace.transition import SwitchingTransition, Transition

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
Magnitudes = Callable[[States], Float[np.ndarray, "B N 2"]]  # of a value, and of its derivative


class Explainer(NamedTuple):
    """What it takes to repeat a run. It serves as the `explain` of `report`."""

    run: RunContext
    sampler: Sampler
    indices: Any  # of the runs, which choose their draws
    own: PerRecordInputs
    data: Any = None  # measurements for a filter; otherwise true paths, or None

    def __call__(self, kind: str, k: int) -> str | None:
        return explained(self.run.model, kind, self._suspects(k))

    def _suspects(self, k: int) -> Iterator[tuple]:
        count = len(self.indices)
        size = int(np.clip(_BLOCK // (self.sampler.size + self.run.length), 1, count))
        for start in range(0, min(count, size * _MOST_BLOCKS), size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            given = jax.tree.map(
                lambda each, rows=rows: np.asarray(each)[rows % len(each)], (self.own, self.data)
            )
            index = np.array([self.indices[row] for row in rows], np.int32)
            keeping = _Keeping(self.sampler, np.int32(k))
            yield call(_around_step, False, self.run, keeping, index, *given)


class _Keeping(Sampler):
    """It runs another sampler, and keeps the states that step k moves and measures."""

    inner: Sampler
    k: Any

    @property
    def size(self) -> int:
        return self.inner.size

    def init(self, record: Record) -> Start:
        prior, state, rows = self.inner.init(record)
        return Start(prior, (state, jnp.stack([prior.states.to_array()] * 2)), rows)

    def step(self, state: Any, context: StepContext, row: Any) -> tuple[Any, StepSamples]:
        own, kept = state
        own, info = self.inner.step(own, context, row)
        samples = self.inner.samples(info, context)
        ends = jnp.stack([each.states.to_array() for each in (samples.previous, samples.predicted)])
        return (own, jnp.where(context.step.k == self.k, ends, kept)), samples


def explained(model: TracedModel, kind: str, suspects: Iterable[tuple]) -> str | None:
    """Return an error's message, with {where} to fill. `suspects` are as `_around_step` gives."""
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
            shown = f"the state {_in_words(model, x)}"
            parent = np.asarray(before)[record, particle]
            if np.abs(x).max() > _LEAP * max(np.abs(parent).max(), 1):
                shown += f", which came from {_in_words(model, parent)}"
            size = found[record, particle]
            vast = np.any(np.isfinite(size) & (size > limit))
            if vast or _overflows(sizes, states, record, x, model.prior._centre):
                return overflow(name, shown, arrays.float_type().name)
            return f"{ERRORS[kind]} It is so at {shown}."
    return None


def _overflows(sizes: Magnitudes, states: States, record: int, bad: np.ndarray, usual: Any) -> bool:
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


def _in_words(model: TracedModel, x: Any) -> str:
    """Safe to put in a template."""
    each = zip(model.names, np.asarray(x), strict=True)
    parts = [model.units.after(f"{name} = {value:.6g}", name) for name, value in each]
    words = ", ".join(parts[:_SHOWN]) + ", …" * (len(parts) > _SHOWN)
    return f"({words})".replace("{", "{{").replace("}", "}}")


def _around_step(run: RunContext, keeping: _Keeping, *records: Any) -> tuple:
    """Return each record's context of step k, the states that it moves, and those it measures."""

    def of_record(index: Array, own: PerRecordInputs, data: Any) -> tuple:
        record = keeping.inner.record(run, index, own, data, jnp.array(True))
        _, (_, ends), _ = run_filter(keeping, record, lambda _: ())
        live = True if own.live is None else own.live[keeping.k - 1]
        return row_of(record.contexts, keeping.k - 1), *jnp.where(live, ends, jnp.nan)

    return jax.vmap(of_record)(*records)


def _sizes(model: TracedModel, moves: bool, contexts: StepContext, states: Array) -> Array:
    """Return the largest of the function's values at each state, and of its derivatives, or NaN."""

    def values(kernel: Transition | Measurement, x: State) -> Array:
        if isinstance(kernel, SwitchingTransition):
            return kernel.by_mode(lambda own: values(own, x))
        law, used = kernel(x), kernel.measured if isinstance(kernel, Measurement) else None
        parts = law._parameters if isinstance(law, Parametric) else [law._centre]
        return jnp.concatenate([masked(part, used).ravel() for part in parts])

    def at(stacked: StepContext, x: State) -> Array:
        transition, measurement = stacked.of(model)
        function = partial(values, transition if moves else measurement)
        both = function(x), jax.jacfwd(model.strictly(function))(x)
        return jnp.array([jnp.where(jnp.isnan(v).any(), jnp.nan, jnp.abs(v).max()) for v in both])

    return jax.vmap(jax.vmap(at, (None, 0)))(contexts, states)

"""The bound for the next state, given the measurements seen so far, one step at a time."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pcrlb_jax._backend import call, if_memory_runs_out
from pcrlb_jax._checks import candidates, footprint, problems
from pcrlb_jax._checks.methods import particle_options
from pcrlb_jax._util import InputError, Numbers, arrays, missing, report
from pcrlb_jax.bounds.online import steps
from pcrlb_jax.bounds.online.steps import NextBound, OnlineState
from pcrlb_jax.diagnostics import culprit
from pcrlb_jax.inference.samples import Options
from pcrlb_jax.statespace.kernels import Step
from pcrlb_jax.statespace.model import Model


class Online(eqx.Module):
    """The conditional bound of Zuo, Niu and Varshney (2011), for choosing the next sensor.

    `init` and `step` follow one record at a constant cost, and `bound` looks one step ahead. All
    three work under `jax.jit`, `lax.scan`, `vmap` and `grad`. The recursion is an approximation,
    unless the model is linear and Gaussian.

    Args:
        model: from `additive`, `general`, `nonadditive` or `pcrlb.models`, without modes.
        particles: N, for each of 8 filters. Their differences give the error bars.
        filter: a particle filter, as in `from_measurements`.
        inputs: an example of one step's `step.u`, if the model reads it.

    Example:
        >>> online = pcrlb.Online(pcrlb.models.local_level())
        >>> state = online.step(online.init(), 0.3)
        >>> for measured in ([True], [False]):
        ...     print(online.bound(state, measured=measured).covariance.round(3))
        [[0.625]]
        [[1.667]]
    """

    _model: Model  # as written: each call freezes it anew, and so sees what its functions read
    _example: Step  # of one step
    _options: Options = eqx.field(static=True)
    _m: int = eqx.field(static=True)
    _counts: bool = eqx.field(static=True)

    def __init__(
        self, model: Model, *, particles: int = 1000, filter: str = "bootstrap", inputs: Any = None
    ) -> None:
        self._options = particle_options(filter, particles, "systematic", None, None)
        rows = None if inputs is None else arrays.numbers("inputs", inputs)[None]
        problem = problems.problem(model, 1, 1, None, None, rows)
        if problem.model._modes is not None:
            raise InputError(
                "model has modes, and the online bound cannot average over their sequences. Give "
                "the mode as inputs, or use from_measurements."
            )
        footprint.of_tracks(problem, steps.SIZES.runs * self._options.particles)
        self._model, self._example, self._m = model, problem.schedule.steps, problem.m
        self._counts = problem.counts

    def init(self, key: PRNGKeyArray | None = None, *, t0: Any = 0.0) -> OnlineState:
        """The state at the prior's time `t0`. With no `key`, a fixed one is used."""
        args = self._example, problems.random_key(key), _time("t0", t0), self._m
        return self._run(steps.init, 0, self._example.u, *args)

    def step(self, state: OnlineState, y: Any, *, inputs: Any = None, dt: Any = 1.0) -> OnlineState:
        """The state once `y` is measured, `dt` later.

        Args:
            y: shape `(m,)`, with NaN for what was not measured, or None if nothing was. With
                clutter, `(K, m)`.
            inputs: this step's `step.u`.
        """
        step = self._next(state, inputs, dt)
        return self._run(steps.update, step.k, _as_rows(step.u), state, step, self._measurement(y))

    def bound(
        self, state: OnlineState, *, inputs: Any = None, dt: Any = 1.0, measured: Any = None
    ) -> NextBound:
        """The bound for the next state, before its measurement is seen. It changes nothing.

        Args:
            inputs, dt: as `step` would get them.
            measured: `(m,)`, true for the components that would be measured. By default, all.
        """
        step = self._next(state, inputs, dt)
        return self._run(
            steps.look_ahead, step.k, _as_rows(step.u), state, step, self._mask(measured)
        )

    @if_memory_runs_out("Use fewer particles.")
    def _run(self, function: Any, k: Any, inputs: Numbers | None, *args: Any) -> Any:
        problem = problems.problem(self._model, 1, 1, None, None, inputs)
        traced = problem.traced or arrays.is_traced((self, args))
        model = dataclasses.replace(problem.model, _guards_gaps=traced)
        found = call(function, traced, model, self._options, *args)
        if not arrays.is_traced(found):
            report(found.status, first=int(k), explain=partial(self._explain, model, args))
        return found

    def _explain(self, model: Model, args: tuple, kind: str, _: int) -> str | None:
        if not isinstance(args[0], OnlineState):  # `init` moves and measures nothing
            return None
        found = call(steps.suspects, False, model, *args)
        return culprit.explained(model, kind, [found])

    def _next(self, state: Any, inputs: Any, dt: Any) -> Step:
        shape = (steps.SIZES.runs, self._options.particles, len(self._model.names))
        if not isinstance(state, OnlineState) or state._states.shape != shape:
            raise InputError("state is not one of this Online's. Give what init or step returned.")
        u = (
            None
            if inputs is None
            else arrays.in_working_precision(arrays.numbers("inputs", inputs))
        )
        given = None if u is None else u.shape
        wanted = None if self._example.u is None else self._example.u.shape[1:]
        if given != wanted:
            raise InputError(
                f"inputs has shape {given}, but Online's example has shape {wanted}. Give both the "
                "same shape."
            )
        duration = _time("dt", dt)
        if isinstance(duration, np.ndarray) and duration < 0:
            raise InputError(f"dt is {duration:g}. Give the time since the last step, 0 or more.")
        return Step(state.k + 1, state.t + duration, jnp.asarray(duration), u)

    def _measurement(self, y: Any) -> Numbers:
        given = arrays.in_working_precision(arrays.floats("y", np.nan if y is None else y))
        if self._model._cluttered:
            return candidates.one(given, self._m)
        given = missing.widened(arrays.without_column(given, 1), (self._m,))
        if given.shape != (self._m,) and (given.ndim or self._m > 1):
            raise InputError(f"y has shape {given.shape}. Give one measurement, {(self._m,)}.")
        arrays.require_measured("y", given)
        if self._counts:
            problems.require_whole(given)
        return given.reshape(self._m)

    def _mask(self, measured: Any) -> Numbers:
        if measured is None:
            return np.ones(self._m, bool)
        if self._model._detector is not None:
            raise InputError(
                "measured is given, but this model's sensors decide by their probability of "
                "detection. Let that be 0 for a sensor that inputs switches off."
            )
        mask = arrays.numbers("measured", measured)
        if mask.shape != (self._m,) or mask.dtype != bool:
            raise InputError(f"measured is {measured!r}. Give {self._m} of True and False.")
        return mask


def _as_rows(u: Numbers | None) -> Numbers | None:
    return None if u is None else u[None]


def _time(name: str, value: Any) -> Numbers:
    time = arrays.floats(name, value)
    if time.ndim:
        raise InputError(f"{name} has shape {time.shape}. Give one number.")
    arrays.require_finite(name, time)
    return arrays.in_working_precision(time)

"""What a model is: a prior, a way to move a state, and a way to measure it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax import _arrays
from pcrlb_jax._errors import InputError
from pcrlb_jax._linalg import Factor, diagonal, factor
from pcrlb_jax._noise import Gaussian

State = Float[Array, " n"]
Measurement = Float[Array, " m"]


class Step(NamedTuple):
    """What a model's functions know of the step that they compute."""

    k: Int[Array, ""]  # 1..T: the index of the state being produced or measured
    t: Float[Array, ""]  # that state's time
    dt: Float[Array, ""]  # the time since the state before it
    u: Any  # this step's row of `inputs`
    params: Any = None


class Stage(NamedTuple):
    """All that one step of one record needs, and that no particle changes."""

    step: Step
    y: Measurement
    measured: Bool[Array, " m"]
    process: Factor  # of Q
    variances: Measurement  # the diagonal of R
    sensor: Factor  # of R's marginal on the measured components, and the identity elsewhere


class Model(eqx.Module):
    """A model with additive Gaussian noise. Build one with `additive`."""

    f: Callable[[State, Step], Any]
    h: Callable[[State, Step], Any]
    Q: Any
    R: Any
    prior: Gaussian
    params: Any
    angles: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def _call(self, name: str, step: Step, *state: State) -> Array:
        """`f`, `h`, `Q` or `R` at a step."""
        part = getattr(self, name)
        value = part(*state, step._replace(params=self.params)) if callable(part) else part
        if value is None:
            raise InputError(f"{name} returned None. Return an array.")
        return jnp.asarray(value, _arrays.float_type())

    def _move(self, x: State, step: Step) -> State:
        return jnp.atleast_1d(self._call("f", step, x))

    def _sense(self, x: State, step: Step) -> Measurement:
        return jnp.atleast_1d(self._call("h", step, x))

    def _process_noise(self, step: Step) -> Float[Array, "n n"]:
        return _arrays.as_matrix(self._call("Q", step), len(self.names))

    def _stage(self, step: Step, y: Measurement, process: Factor) -> Stage:
        measured = ~jnp.isnan(y)
        R = _arrays.as_matrix(self._call("R", step), len(y))
        R = jnp.where(measured[:, None] & measured, R, jnp.eye(len(y)))
        return Stage(step, jnp.where(measured, y, 0), measured, process, diagonal(R), factor(R))

    def _wrap(self, y: Measurement) -> Measurement:
        if not self.angles:
            return y
        wrapped = y - 2 * math.pi * jnp.rint(y * (0.5 / math.pi))
        return jnp.where(jnp.array([i in self.angles for i in range(len(y))]), wrapped, y)

    def _propagate(self, x: State, noise: State, stage: Stage) -> State:
        """The next state, from standard normal `noise`."""
        return self._move(x, stage.step) + stage.process.root @ noise.astype(x.dtype)

    def _measure(self, x: State, noise: Measurement, stage: Stage) -> Measurement:
        """A measurement, from standard normal `noise`."""
        return self._wrap(self._sense(x, stage.step) + stage.sensor.root @ noise)

    def _residual(self, x: State, stage: Stage) -> Measurement:
        return jnp.where(stage.measured, self._wrap(stage.y - self._sense(x, stage.step)), 0)

    def _log_likelihood(self, x: State, stage: Stage) -> Float[Array, ""]:
        """Less its value at a perfect fit."""
        whitened = stage.sensor.whiten @ self._residual(x, stage)
        return -0.5 * (whitened @ whitened)


def additive(
    f: Callable[[State, Step], Any],
    h: Callable[[State, Step], Any],
    *,
    Q: Any,
    R: Any,
    prior: Gaussian,
    params: Any = None,
    angles: Sequence[int] = (),
    names: Sequence[str] | None = None,
) -> Model:
    """The model `x' = f(x, step) + v`, `y = h(x', step) + w`, with Gaussian `v` and `w`.

    Args:
        f: maps one state of shape `(n,)` and a `step` to the next state's mean, `(n,)`.
            `step` has `k`, `t`, `dt`, `u` and `params`.
        h: maps one state and a `step` to the measurement's mean, `(m,)`.
        Q: the covariance of `v`: a variance, n variances, an `(n, n)` matrix, or a function of
            `step` that returns one of these. It may be singular.
        R: the covariance of `w`, in the same forms. It must be positive definite.
        prior: the `Gaussian` of the state before the first step.
        params: any pytree, given to the functions as `step.params`.
        angles: the indices of the measurement components that wrap at ±π.
        names: a name for each component of the state.

    Example:
        >>> move, sense = lambda x, step: 0.9 * x, lambda x, step: x**2
        >>> model = pcrlb.additive(move, sense, Q=1.0, R=0.1, prior=pcrlb.Gaussian([5.0], 1.0))
    """
    if not isinstance(prior, Gaussian):
        raise InputError(f"prior is a {type(prior).__name__}. Give pcrlb.Gaussian(mean, cov).")
    n = len(prior.mean)
    return Model(
        f=_function("f", f),
        h=_function("h", h),
        Q=_function("Q", Q) if callable(Q) else _arrays.covariance("Q", Q, n),
        R=_function("R", R) if callable(R) else _arrays.covariance("R", R, definite=True),
        prior=prior,
        params=_arrays.with_array_leaves(params),
        angles=_angles(angles),
        names=_names(names, n),
    )


def _function(name: str, function: Any) -> Callable[..., Any]:
    """As a pytree, so that a model passes through `jax.jit` and `jax.grad`."""
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Give a function of (x, step).")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _angles(angles: Any) -> tuple[int, ...]:
    indices = _arrays.numbers("angles", angles).ravel().tolist()
    return tuple(_arrays.count("Each index in angles", index, least=0) for index in indices)


def _names(names: Sequence[str] | None, n: int) -> tuple[str, ...]:
    if names is None:
        return ("x",) if n == 1 else tuple(f"x{i}" for i in range(n))
    given = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in given) or not len(given) == len(set(given)) == n:
        raise InputError(
            f"names is {names!r}. Give {n} different strings, one for each component of the prior."
        )
    return given

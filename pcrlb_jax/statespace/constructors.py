"""The three ways to write a model."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcrlb_jax._util import InputError, arrays, warn
from pcrlb_jax.distributions import Distribution, adopt
from pcrlb_jax.statespace.kernels import (
    Additive,
    Density,
    Driven,
    Kernel,
    State,
    Step,
    as_function,
    require_noises,
)
from pcrlb_jax.statespace.model import Model


def additive(
    f: Callable[[State, Step], Any],
    h: Callable[[State, Step], Any],
    *,
    Q: Any,
    R: Any,
    prior: Any,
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
        prior: the distribution of the state before the first step.
        params: any pytree, given to the functions as `step.params`.
        angles: the indices of the measurement components that wrap at ±π.
        names: a name for each component of the state.

    Example:
        >>> move, sense = lambda x, step: 0.9 * x, lambda x, step: x**2
        >>> model = pcrlb.additive(move, sense, Q=1.0, R=0.1, prior=pcrlb.Gaussian([5.0], 1.0))
    """
    prior = continuous("prior", prior)
    Q = as_function("Q", Q) if callable(Q) else arrays.covariance("Q", Q, prior._size)
    R = as_function("R", R) if callable(R) else arrays.covariance("R", R, definite=True)
    transition = Additive(as_function("f", f), Q, "f", "Q")
    measurement = Additive(as_function("h", h), R, "h", "R")
    return _model(transition, measurement, prior, params, angles, names)


def general(
    transition: Callable[[State, Step], Any],
    measurement: Callable[[State, Step], Any],
    *,
    prior: Any,
    params: Any = None,
    angles: Sequence[int] = (),
    names: Sequence[str] | None = None,
) -> Model:
    """The model `x' ~ transition(x, step)`, `y ~ measurement(x', step)`.

    A distribution is one of ours, one of NumPyro's, or any object with `sample(key)` and
    `log_prob(value)`. Any of its parameters may depend on the state.

    Args:
        transition: maps one state of shape `(n,)` and a `step` to the next state's distribution.
        measurement: maps one state and a `step` to its measurement's distribution.
        prior, params, angles, names: as in `additive`.

    Example:
        >>> model = pcrlb.general(
        ...     lambda x, step: pcrlb.StudentT(4, 0.9 * x, 0.1),
        ...     lambda x, step: pcrlb.Poisson(jnp.exp(x)),
        ...     prior=pcrlb.Laplace(0.0, 0.5),
        ... )
    """
    kernels = (
        Density(as_function(name, function), name)
        for name, function in (("transition", transition), ("measurement", measurement))
    )
    return _model(next(kernels), next(kernels), continuous("prior", prior), params, angles, names)


def nonadditive(
    f: Callable[[State, Array, Step], Any],
    h: Callable[[State, Array, Step], Any],
    *,
    process_noise: Any,
    measurement_noise: Any,
    prior: Any,
    params: Any = None,
    angles: Sequence[int] = (),
    names: Sequence[str] | None = None,
) -> Model:
    """The model `x' = f(x, v, step)`, `y = h(x', w, step)`.

    The densities follow by change of variables. So each function must be one-to-one in its noise,
    and `h` must take as many noises as it has outputs. `f` may take fewer, as odometry does. The
    pooled bound and some filters then refuse it, and name the calls that serve.

    Args:
        f: maps one state of shape `(n,)`, a noise `v` of up to n entries and a `step` to the next.
        h: maps one state, a noise `w` of shape `(m,)` and a `step` to the measurement, `(m,)`.
        process_noise: the distribution of `v`.
        measurement_noise: the distribution of `w`.
        prior, params, angles, names: as in `additive`.

    Example:
        >>> model = pcrlb.nonadditive(
        ...     lambda x, v, step: x * jnp.exp(v),
        ...     lambda x, w, step: x * (1 + w),
        ...     process_noise=pcrlb.Gaussian(0.0, 0.01),
        ...     measurement_noise=pcrlb.StudentT(5, 0.0, 0.1),
        ...     prior=pcrlb.Gaussian([10.0], 1.0),
        ... )
    """
    prior = continuous("prior", prior)
    transition = _driven("f", f, "process_noise", process_noise)
    require_noises(*transition.names, (prior._size,), transition.noise._size)
    _warn_if_shared(transition, prior, params)
    measurement = _driven("h", h, "measurement_noise", measurement_noise)
    return _model(Density(transition, "f"), Density(measurement, "h"), prior, params, angles, names)


def _model(
    transition: Kernel,
    measurement: Kernel,
    prior: Distribution,
    params: Any,
    angles: Sequence[int],
    names: Sequence[str] | None,
) -> Model:
    params = arrays.with_array_leaves(params, int | float)
    labels = _angles(angles), _names(names, prior._size)
    return Model(transition, measurement, prior, params, *labels, isinstance(transition, Additive))


def _driven(name: str, function: Any, noise_name: str, noise: Any) -> Driven:
    if (law := continuous(noise_name, noise))._is_users_closed_form:
        warn(
            f"{noise_name} has a fisher_information, which nonadditive does not use: its "
            "information comes from draws. To use the formula, write the model with pcrlb.general."
        )
    return Driven(as_function(name, function), law, (name, noise_name))


def _warn_if_shared(f: Driven, prior: Distribution, params: Any) -> None:
    """One noise that moves every component alike was most likely meant as one for each."""
    if f.noise._size > 1 or prior._size == 1:
        return
    step = Step(jnp.array(1), jnp.array(1.0), jnp.array(1.0), None, params)
    try:
        gains = np.ravel(jax.jacfwd(f.function, 1)(prior._centre, f.noise._centre, step))
    except Exception:  # it needs inputs, is traced, or has a mistake that tracing will name
        return
    if gains.all() and np.ptp(gains) == 0:
        warn(
            f"process_noise has one component, which f adds alike to all {prior._size} of the "
            f"state's. For independent noises, give it {prior._size} components."
        )


def continuous(name: str, given: Any) -> Distribution:
    """Return the distribution that was given as the argument `name`, unless it draws counts."""
    law = adopt(name, given)
    if law._discrete:
        raise InputError(
            f"{name} draws whole numbers, so it has no density to differentiate. Give a continuous "
            "distribution. For counts as measurements, use pcrlb.general."
        )
    return law


def _angles(angles: Any) -> tuple[int, ...]:
    indices = arrays.numbers("angles", angles).ravel().tolist()
    return tuple(arrays.count("Each index in angles", index, least=0) for index in indices)


def _names(names: Sequence[str] | None, n: int) -> tuple[str, ...]:
    if names is None:
        return ("x",) if n == 1 else tuple(f"x{i}" for i in range(n))
    given = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in given) or not len(given) == len(set(given)) == n:
        raise InputError(
            f"names is {names!r}. Give {n} different strings, one for each component of the prior."
        )
    return given

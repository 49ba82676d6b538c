"""The two halves of a model. Each gives a distribution for a state and a step."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._backend import DiagonalFactor, Factor, Matrix, Particles, RandomStream
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.distributions import (
    Analytic,
    Distribution,
    Factored,
    Gaussian,
    adopt,
    diffuse_components,
    transform,
    working,
)

State = Float[Array, " n"]


class Step(NamedTuple):
    """What a model's functions know of the step that they compute.

    Attributes:
        k: `()`, from 1 to T: the index of the state being produced or measured.
        t: `()`, that state's time.
        dt: `()`, the time since the state before it.
        u: this step's row of `inputs`, or None.
        params: the model's `params`.

    Example:
        >>> def move(x, step: pcrlb.Step):
        ...     return x + step.dt * step.params["speed"]
        >>> move(1.0, pcrlb.Step(k=1, t=2.0, dt=2.0, u=None, params={"speed": 3.0}))
        7.0
    """

    k: Int[Array, ""]
    t: Float[Array, ""]
    dt: Float[Array, ""]
    u: Any
    params: Any = None


class Purpose(enum.IntEnum):
    """What a step's random stream is branched for."""

    SHUFFLE = 0
    FRESH_STATES = 1
    FRESH_MEASUREMENTS = 2
    FRESH_PARENTS = 3
    SELECTION = 4
    PROPOSALS = 5
    JITTER = 6
    MODES = 7
    DETECTIONS = 8
    EXPECTATIONS = 9
    SUBSAMPLE = 10


class Traits(NamedTuple):
    """What tracing has shown of a kernel or a prior."""

    family: type[Distribution] = Factored
    estimator: str = "closed"  # of its information; or "score" or "hessian"
    has_marginals: bool = True
    discrete: bool = False
    users_closed_form: bool = False
    has_density: bool = True
    additive: bool = False  # Gaussian, with a covariance that ignores the state
    diagonal: bool = False  # and that covariance is known to be diagonal

    @property
    def sampled(self) -> bool:
        """Whether its information is estimated from draws."""
        return self.estimator != "closed"

    @property
    def tested(self) -> bool:
        """Whether its density is tested before its information is trusted."""
        return self.sampled or self.users_closed_form

    @property
    def analytic(self) -> bool:
        return issubclass(self.family, Analytic)

    def structured(self, noise: Factor | None) -> Factor | None:
        """Return the factor of an additive noise, with what is known of its zeros."""
        return DiagonalFactor(*noise) if noise is not None and self.diagonal else noise

    def randomness(self, stream: RandomStream, size: int) -> Particles:
        """Return what the family's `_draw` takes, for each of the stream's ids."""
        normal = issubclass(self.family, Factored | Gaussian)
        return stream.normals(size) if normal else stream.keys()


class Additive(eqx.Module):
    """`function(x, step)` plus Gaussian noise that the state does not change."""

    function: Callable[[State, Step], Any]
    noise: Any  # a covariance, or a function of the step
    name: str = eqx.field(static=True)
    noise_name: str = eqx.field(static=True)

    def mean(self, x: State, step: Step) -> Array:
        """Return the function's value as a vector."""
        return jnp.atleast_1d(returned(self.name, self.function(x, step)))

    def cov(self, step: Step) -> Array:
        """Return the noise's covariance at this step: a variance, variances or a matrix."""
        return returned(self.noise_name, self.noise(step) if callable(self.noise) else self.noise)

    def matrix(self, step: Step, size: int) -> Matrix:
        """Return that covariance as a matrix of this size."""
        return arrays.as_matrix(self.cov(step), size)

    def __call__(self, x: State, step: Step) -> Gaussian:
        return Gaussian(self.mean(x, step), self.cov(step))


class Density(eqx.Module):
    """`function(x, step)` returns the distribution."""

    function: Callable[[State, Step], Any]
    name: str = eqx.field(static=True)

    def __call__(self, x: State, step: Step) -> Distribution:
        return adopt(f"What {self.name} returns", self.function(x, step))


class Proposal(eqx.Module):
    """`function(x, y, step)` returns the distribution from which a filter draws the next state."""

    function: Callable[[State, Array, Step], Any]
    traits: Traits = eqx.field(static=True, default=Traits())

    def __call__(self, x: State, y: Array, step: Step) -> Distribution:
        return adopt("What proposal returns", self.function(x, y, step))


class Driven(eqx.Module):
    """The distribution of `function(x, noise, step)`."""

    function: Callable[[State, Array, Step], Any]
    noise: Distribution
    names: tuple[str, str] = eqx.field(static=True)

    def __call__(self, x: State, step: Step) -> Distribution:
        def outputs(v: Array) -> Array:
            value = jnp.atleast_1d(returned(self.names[0], self.function(x, v, step)))
            require_noises(*self.names, value.shape, len(v))
            return value

        return transform(outputs, self.noise)


Kernel = Additive | Density


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """Return the function as a pytree, so that a model passes through `jax.jit` and `jax.grad`."""
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Give a function.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def require_noises(function: str, noise: str, shape: tuple[int, ...], noises: int) -> None:
    """Refuse a function with outputs of this `shape` and so many noises. Only f may have fewer."""
    found = f"{noise} has shape {(noises,)}, but {function} returns shape {shape}"
    if len(shape) != 1:
        raise InputError(f"{found}. Return one vector.")
    if noises > shape[0]:
        raise InputError(
            f"{found}. With more noises than outputs the map is not one-to-one, and no density "
            "follows from it. Use pcrlb.general, with the distribution of their joint effect."
        )
    if noises < shape[0] and function != "f":
        raise InputError(
            f"{found}. With fewer noises than outputs there is no density. Give each output a "
            "noise of its own, or use pcrlb.general on fewer outputs."
        )


def require_shape(name: str, found: tuple[int, ...], state: tuple[int, ...] | None) -> None:
    """Refuse a result that is no vector, or that differs from the shape of the `state`."""
    if state is not None and found != state:
        raise InputError(
            f"{name} returns shape {found}, but the prior's state has shape {state}. "
            "Return the next state, in the same shape."
        )
    if len(found) != 1 or not found[0]:
        raise InputError(f"{name} returns shape {found}. Return one measurement, of shape (m,).")


def returned(name: str, value: Any) -> Array:
    """Return what the user's function `name` returned as an array of floats, or refuse it."""
    if value is None:
        raise InputError(f"{name} returned None. Return an array.")
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise InputError(f"{name} returns complex numbers. Return their real and imaginary parts.")
    return jnp.asarray(value, arrays.float_type())


def one_state(x: Any, n: int) -> State:
    """Return a user's argument `x` as one state, or refuse it."""
    state = jnp.atleast_1d(working(arrays.floats("x", x)))
    if state.shape != (n,):
        raise InputError(
            f"x has shape {state.shape}. Give one state, {(n,)}; use jax.vmap for many."
        )
    return state


def continuous_law(name: str, given: Any, may_be_diffuse: bool = False) -> Distribution:
    """Return the distribution that was given as the argument `name`, unless it draws counts."""
    law = adopt(name, given)
    if law._discrete:
        raise InputError(
            f"{name} draws whole numbers, so it has no density to differentiate. Give a continuous "
            "distribution. For counts as measurements, use pcrlb.general."
        )
    return law if may_be_diffuse else require_proper(name, law)


def require_proper(name: str, law: Distribution) -> Distribution:
    """Return the distribution of a noise, unless it has an infinite variance."""
    if diffuse_components(law):
        raise InputError(
            f"{name} has an infinite variance, which only a prior may have. Give a finite one. "
            "For a sensor that does not report, use measured=, or NaN in y."
        )
    return law

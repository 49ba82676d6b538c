"""The distribution of a function of a noise, by change of variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pcrlb_jax._backend import Matrix, invert
from pcrlb_jax._tracing.dataflow import is_affine
from pcrlb_jax._tracing.frozen import freeze
from pcrlb_jax._util import InputError, as_matrix, float_type, rounding
from pcrlb_jax._util.angles import turned
from pcrlb_jax.distributions.base import Distribution, Mask, Value, key_of, working
from pcrlb_jax.distributions.gaussian import AffineGaussian, Gaussian

Map = Callable[[Value], Value]
_MOST_STEPS = 100


def transform(function: Map, noise: Distribution) -> Distribution:
    """Return the distribution of `function(noise)`."""
    affine = is_affine(function, jnp.zeros(noise._size))
    if affine and isinstance(noise, Gaussian):
        mean, root = working(noise.mean), noise._factored(None).noise.root
        gain = jax.jacfwd(function)(mean)
        return AffineGaussian(function(mean), gain @ noise._matrix @ gain.T, gain @ root)
    size = jax.eval_shape(function, jnp.zeros(noise._size)).size
    if size > noise._size:
        return Degenerate(function, noise, affine, size)
    return Transformed(function, noise, affine)


class Transformed(Distribution):
    """p(value) = p(v) / |det ∂function/∂v|, at the one v that gives the value."""

    function: Map
    noise: Distribution
    affine: bool = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray) -> Value:
        return self.function(self._noise_of(key))

    def _noise_of(self, key: PRNGKeyArray) -> Value:
        return working(self.noise.sample(key)).ravel()

    @property
    def _size(self) -> int:
        return self.noise._size

    @property
    def _has_marginals(self) -> bool:
        return self._size == 1

    @property
    def _centre(self) -> Value:
        return self.function(self.noise._centre)

    def _frozen(self) -> Distribution:
        noise = jax.ShapeDtypeStruct((self.noise._size,), float_type())
        return replace(self, function=freeze(self.function, noise), noise=self.noise._frozen())

    def _on_circle(self, angles: tuple[int, ...]) -> Distribution:
        if self.affine:
            return self
        return replace(self, function=lambda v: turned(self.function(v), self._centre, angles))

    def _log_odds(self, randomness: Array, measured: Mask) -> Float[Array, ""]:
        return self.noise._log_odds(randomness, None)

    def _mean(self, draws: int) -> Value:
        """To first order in the noise, like the covariance."""
        return self.function(self.noise._mean(draws))

    def _covariance(self, draws: int) -> Array:
        gain = jax.jacfwd(self.function)(self.noise._mean(draws))
        return gain @ as_matrix(self.noise._covariance(draws), self.noise._size) @ gain.T

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        return self._log_density_of(self.invert(value), measured)

    def _log_density_near(self, value: Value, measured: Mask, randomness: Array) -> Array:
        v = self.invert(value, self._noise_of(key_of(randomness)))
        return self._log_density_of(v, measured)

    def _log_density_of(self, v: Value, measured: Mask) -> Float[Array, ""]:
        stretch = invert(jax.jacfwd(self.function)(v))[1]
        density = self.noise._log_density(v, None) - stretch
        density = jnp.where(jnp.isnan(density), -jnp.inf, density)  # no noise gives the value
        return density if measured is None else jnp.where(measured.any(), density, 0)

    def invert(self, value: Value, known: Value | None = None) -> Value:
        """The noise that gives `value`, or NaN. Its derivatives are the implicit function's."""
        if self.affine:
            zero = jnp.zeros_like(value)
            return _inverse(jax.jacfwd(self.function)(zero)) @ (value - self.function(zero))
        size = jax.lax.stop_gradient(jnp.abs(value))
        return jax.lax.custom_root(
            lambda v: self.function(v) - value,
            self._start() if known is None else known,
            lambda miss, start: _newton(miss, start, size) if known is None else start,
            lambda linear, change: _inverse(jax.jacfwd(linear)(jnp.zeros_like(size))) @ change,
        )

    def _start(self) -> Value:
        """In the bulk but off the centre, where a function such as v³ is flat."""
        return 0.75 * self.noise._centre + 0.25 * self._noise_of(
            key_of(jnp.array([0, 1], jnp.uint32))
        )


class Degenerate(Transformed):
    """A function of fewer noises than it has outputs. It can be drawn from, but has no density."""

    outputs: int = eqx.field(static=True)

    @property
    def _size(self) -> int:
        return self.outputs

    @property
    def _has_density(self) -> bool:
        return False

    def invert(self, value: Value, known: Value | None = None) -> Value:
        raise InputError(
            "f takes fewer noises than the state has components, so the transition has no density. "
            "Leave out pairs=, proposal= and its log_prob, and choose the bootstrap, auxiliary or "
            "regularised filter, the EKF or the UKF."
        )


def _inverse(matrix: Matrix) -> Matrix:
    return invert(matrix)[0]


class _Search(NamedTuple):
    v: Value
    inverse: Matrix  # of the Jacobian at v
    step: Value  # Newton's, from v
    found: Bool[Array, ""]
    reach: Float[Array, ""]  # the longest step to try next
    tries: Int[Array, ""]


def _newton(miss: Map, start: Value, size: Value) -> Value:
    """A root of `miss`, which is a difference of numbers of this `size`.

    A step is cut until it brings the next one down, measured with the old Jacobian. So the units
    of the outputs do not matter.
    """
    eps = rounding(start.dtype)

    def at(v: Value, error: Value, reach: Array, tries: Array) -> _Search:
        inverse = _inverse(jax.jacfwd(miss)(v))
        step = inverse @ error
        exact = jnp.all(jnp.abs(error) <= 8 * eps * size)
        close = jnp.all(jnp.abs(step) <= eps**0.5 * (jnp.abs(v) + jnp.abs(start)))
        return _Search(v, inverse, step, exact | close, reach, tries)

    def advance(old: _Search) -> _Search:
        whole = jnp.abs(old.step).sum()
        length = jnp.minimum(whole, old.reach)
        v = old.v - old.step * (length / whole)
        error = miss(v)
        new = at(v, error, 2 * length, old.tries + 1)
        nearer = jnp.abs(old.inverse @ error).sum() <= whole
        better = new.found | (nearer & jnp.isfinite(new.step).all())
        cut = old._replace(reach=length / 4, tries=new.tries)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, cut)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return ~search.found & (search.tries < _MOST_STEPS) & jnp.isfinite(search.step).all()

    first = at(start, miss(start), jnp.array(jnp.inf, start.dtype), jnp.array(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    return jnp.where(last.found, last.v - last.step, jnp.nan)

"""A user's own distribution with a formula for its information; and how any is taken in."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax._backend import diagonal_factor
from pcrlb_jax._util import InputError, blamed, warn
from pcrlb_jax.distributions.base import Distribution, Fisher, Mask, Parametric, masked, working
from pcrlb_jax.distributions.foreign import Foreign


class ClosedForm(abc.ABC):
    """The base class for a distribution of your own whose Fisher information you know.

    Its m components are independent, and each has k parameters. In a transition or a prior, the
    first parameter must be a location: adding to it adds the same to every draw. The formula is
    tested against draws, as docs/extending.md describes.

    Example:
        >>> class Bernoulli(pcrlb.ClosedForm):
        ...     def __init__(self, p): self.p = p
        ...     def sample(self, key): return jax.random.bernoulli(key, self.p)
        ...     def log_prob(self, value): return jnp.log(jnp.where(value, self.p, 1 - self.p))
        ...     def parameters(self): return [self.p]
        ...     def fisher_information(self): return [[1 / (self.p * (1 - self.p))]]
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Array:
        """Return one draw: a number, or a vector of shape `(m,)`."""

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """Return the log density at one value, with a term for each component."""

    @abc.abstractmethod
    def parameters(self) -> Sequence[Any]:
        """Return all k parameters that may depend on the state: each a number, or `(m,)`."""

    @abc.abstractmethod
    def fisher_information(self) -> Sequence[Sequence[Any]]:
        """Return k rows of k entries about those parameters: each a number, or `(m,)`."""


class UsersClosedForm(Foreign, Parametric):
    """A `ClosedForm`, with the methods that the library needs."""

    def __init__(self, name: str, given: ClosedForm, angles: tuple[int, ...] = ()) -> None:
        super().__init__(name, given, angles)
        kind, each = type(given).__name__, f"each a number or of shape {(self._size,)}"
        with blamed(f"{kind}.parameters", f"Return a list of them, {each}."):
            k = len(jax.eval_shape(lambda: self._parameters))
        usage = f"Return {k} rows of {k} entries, as in [[a, b], [b, c]] or [[a]], {each}."
        with blamed(f"{kind}.fisher_information", usage):
            shape = jax.eval_shape(self._information).shape[:2]
        if shape != (k, k):
            raise InputError(f"{kind}.fisher_information has the shape {shape}. {usage}")

    @property
    def _is_users_closed_form(self) -> bool:
        return True

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return tuple(self._stacked(self._source().parameters()))

    def _information(self) -> Float[Array, "k k m"]:
        return jnp.stack([self._stacked(row) for row in self._source().fisher_information()])

    def _stacked(self, entries: Any) -> Float[Array, "k m"]:
        return jnp.stack([jnp.broadcast_to(working(entry), (self._size,)) for entry in entries])

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        """The other parameters act as a shift of the first, and their Schur complement is left."""
        G, (location, *others) = self._information(), (masked(J, measured) for J in jacobians)
        G = G if measured is None else jnp.where(measured, G, jnp.eye(len(G))[..., None])
        shape = jnp.zeros((location.shape[1],) * 2)
        for i, left in enumerate(others, 1):
            location += (G[0, i] / G[0, 0])[:, None] * left
            for j, right in enumerate(others, 1):
                shape += (left.T * (G[i, j] - G[i, 0] * G[0, j] / G[0, 0])) @ right
        return Fisher(location, diagonal_factor(1 / G[0, 0]), shape)


def adopt(name: str, given: Any) -> Distribution:
    """Return `given` with the methods that we need. A user's subclass of ours counts as foreign."""
    if isinstance(given, Distribution) and type(given).__module__.startswith("pcrlb_jax."):
        return given
    if isinstance(given, type) or not all(
        callable(getattr(given, method, None)) for method in ("sample", "log_prob")
    ):
        kind = "array" if eqx.is_array(given) else type(given).__name__
        raise InputError(
            f"{name} is {'an' if kind[0] in 'aeiou' else 'a'} {kind}. Give a distribution, such as "
            "pcrlb.Gaussian(mean, cov), or any object with sample(key) and log_prob(value)."
        )
    if isinstance(given, ClosedForm):
        return UsersClosedForm(name, given)
    if hasattr(given, "fisher_information"):
        warn(
            f"{type(given).__name__} has a fisher_information, which is not used: its information "
            "comes from draws. To use the formula, derive the class from pcrlb.ClosedForm."
        )
    return Foreign(name, given)

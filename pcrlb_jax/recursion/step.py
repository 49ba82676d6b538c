"""The recursion of Tichavský, Muravchik and Nehorai (1998), from the terms to covariances.

    J⁺ = D22 − D12ᵀ (J + D11)⁻¹ D12,  with  D11 = C + Fᵀ Q⁻¹ F,  D12 = −Fᵀ Q⁻¹,  D22 = Q⁻¹ + I
       = I + (Q + F (J + C)⁻¹ Fᵀ)⁻¹

We carry P = J⁻¹ through the second form. It inverts neither Q nor P, and subtracts no two large
matrices, so it holds for a singular Q and in float32. B recursions run side by side: the bound's
own, and those that give its error bars.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import product, solved
from pcrlb_jax._util import prepended
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.updates import (
    ROUNDING_ALLOWED,
    Solve,
    update_predict_update,
)

Covariances = Float[Array, "*batch n n"]


class Terms(eqx.Module):
    """What the recursion needs to know of each step. It is a pytree.

    Attributes:
        F: the mean Jacobian of the transition.
        Q: the covariance of the process noise.
        C: the information in how the Jacobian varies between states. A linear model has none.
        I: the mean Fisher information of the measurement.
        infinite_information_range: a matrix on whose range C is infinite. It is zero unless Q
            is singular.

    Example:
        >>> bound = pcrlb.from_simulation(pcrlb.models.local_level(), steps=3, sequences=2)
        >>> bound.terms().I.shape
        (3, 1, 1)
    """

    F: Covariances
    Q: Covariances
    C: Covariances
    I: Covariances
    infinite_information_range: Covariances | None = None


class Recursion(NamedTuple):
    """The result of B recursions over T steps."""

    covariances: Any  # (T + 1, B, n, n); `Diffuse`, if the prior is
    last: Any
    rounding: Float[Array, "T+1 B"]  # the relative error that it may add to a variance

    @property
    def imprecise(self) -> Bool[Array, " T+1"]:
        """Where rounding matters in the first of the recursions."""
        return ~(self.rounding[:, 0] < ROUNDING_ALLOWED)


def pcrlb_step(P: Any, terms: Terms, solve: Solve = solved) -> tuple[Any, Array]:
    """Advance B bounds by one step. The second result is the error that rounding may add."""

    def predict(P: Covariances) -> Covariances:
        return terms.Q + product(product(terms.F, P), terms.F.mT)

    P = diffuse.conditioned(P, terms.infinite_information_range)
    if isinstance(P, diffuse.Diffuse):  # the same three operations, with infinite variances
        P, first = jax.vmap(diffuse.information_update)(P, terms.C)
        P, second = _kalman_step(P, (terms.F, terms.Q, terms.I))
        return P, first + second
    return update_predict_update(P, terms.C, predict, terms.I, solve)


def run_recursion(prior: Any, terms: Any, step: Callable = pcrlb_step) -> Recursion:
    """Run B recursions from their `prior`. The terms have axes (T, B), or are what `step` takes."""

    def advance(P: Covariances, row: Any) -> tuple[Covariances, tuple[Covariances, Array]]:
        P, rounding = step(P, row)
        return P, (P, rounding)

    last, (later, rounding) = jax.lax.scan(advance, prior, terms)
    return Recursion(prepended(prior, later), last, jnp.pad(rounding, ((1, 0), (0, 0))))


def kalman_recursion(prior: Any, F: Array, Q: Array, I: Array) -> Recursion:
    """Run B recursions with C = 0, which are a Kalman filter's. The terms have axes (T, B)."""
    return run_recursion(prior, (F, Q, I), _kalman_step)


def _kalman_step(P: Any, terms: tuple[Array, Array, Array]) -> tuple[Any, Array]:
    F, Q, I = terms
    return jax.vmap(diffuse.information_update)(diffuse.transformed(F, P, Q), I)

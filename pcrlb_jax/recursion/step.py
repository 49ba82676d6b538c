"""The recursion of Tichavský, Muravchik and Nehorai (1998), from the terms to covariances.

    J⁺ = D22 − D12ᵀ (J + D11)⁻¹ D12,  with  D11 = C + Fᵀ Q⁻¹ F,  D12 = −Fᵀ Q⁻¹,  D22 = Q⁻¹ + I
       = I + (Q + F (J + C)⁻¹ Fᵀ)⁻¹

We carry P = J⁻¹ through the second form. It inverts neither Q nor P, and subtracts no two large
matrices, so it holds for a singular Q and in float32. B recursions run side by side: the bound's
own, and those that give its error bars.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import eliminated, product, sandwich, solved
from pcrlb_jax._util import prepended
from pcrlb_jax.recursion.updates import (
    ROUNDING_ALLOWED,
    Solve,
    conditioned,
    information_update,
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

    covariances: Float[Array, "T+1 B n n"]
    last: Float[Array, "B n n"]
    rounding: Float[Array, "T+1 B"]  # the relative error that it may add to a variance

    @property
    def imprecise(self) -> Bool[Array, " T+1"]:
        """Where rounding matters in the first of the recursions."""
        return ~(self.rounding[:, 0] < ROUNDING_ALLOWED)


def pcrlb_step(P: Covariances, terms: Terms, solve: Solve = solved) -> tuple[Covariances, Array]:
    """Advance B bounds by one step. The second result is the error that rounding may add."""

    def predict(P: Covariances) -> Covariances:
        return terms.Q + product(product(terms.F, P), terms.F.mT)

    P = conditioned(P, terms.infinite_information_range)
    return update_predict_update(P, terms.C, predict, terms.I, solve)


def run_recursion(prior: Covariances, terms: Any, step: Callable = pcrlb_step) -> Recursion:
    """Run B recursions from their `prior`. The terms have axes (T, B), or are what `step` takes."""

    def advance(P: Covariances, row: Any) -> tuple[Covariances, tuple[Covariances, Array]]:
        P, rounding = step(P, row)
        return P, (P, rounding)

    last, (later, rounding) = jax.lax.scan(advance, prior, terms)
    return Recursion(prepended(prior, later), last, jnp.pad(rounding, ((1, 0), (0, 0))))


def kalman_recursion(prior: Covariances, F: Array, Q: Array, I: Array) -> Recursion:
    """Run B recursions with C = 0, which are a Kalman filter's. The terms have axes (T, B)."""

    def step(P: Covariances, row: tuple[Array, Array, Array]) -> tuple[Covariances, Array]:
        F, Q, I = row
        return jax.vmap(partial(information_update, solve=eliminated))(Q + sandwich(F, P), I)

    return run_recursion(prior, (F, Q, I), step)

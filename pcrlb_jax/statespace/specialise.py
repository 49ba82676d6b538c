"""Choose how each part of a model is computed, from what its functions return."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcrlb_jax._tracing.dataflow import ignores
from pcrlb_jax._util import InputError, arrays, blamed
from pcrlb_jax.distributions import Distribution, Gaussian, Parametric
from pcrlb_jax.statespace.kernels import Additive, Density, Kernel, State, Step, Traits

INFORMATION = ("auto", "closed", "hessian", "score")
DERIVATIVES = {"hessian": "Hessian", "score": "score"}  # those that mean the paper's Algorithm 2


class _MeanOf(eqx.Module):
    law: Density

    def __call__(self, x: State, step: Step) -> Array:
        return self.law(x, step)._centre


class _CovOf(eqx.Module):
    """Of a Gaussian whose covariance ignores the state."""

    law: Any
    n: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        return self.law(jnp.zeros(self.n), step).cov


def traits_of(part: str, law: Distribution, information: str, has_formula: bool = True) -> Traits:
    """Return the traits of the prior, transition or measurement whose distribution this is."""
    closed = has_formula and isinstance(law, Parametric)
    if information == "closed" and not closed:
        raise InputError(
            f"information is 'closed', but the {part} has no closed form. Choose 'auto', 'score' "
            "or 'hessian'. docs/reference/distributions.md lists the distributions that have one."
        )
    if closed and (information == "auto" or part == "prior"):
        information = "closed"
    estimator = "score" if information == "auto" else information
    users = law._is_users_closed_form and estimator == "closed"
    return Traits(type(law), estimator, law._has_marginals, law._discrete, users, law._has_density)


def kernel_traits(part: str, kernel: Kernel, x: State, step: Step, information: str) -> Traits:
    """Return a kernel's traits, among them whether it is additive however it was written."""
    law = kernel(x, step)
    if law._support is not None and not ignores(lambda x: kernel(x, step)._support, x):
        raise InputError(
            f"{kernel.name} has trials that depend on the state, and a whole number has no "
            "derivative. Let the probability depend on it, or use Poisson or NegativeBinomial."
        )
    covered = law._outside_formula is None or ignores(lambda x: kernel(x, step)._outside_formula, x)
    traits = traits_of(part, law, information, covered)
    additive = not traits.sampled and isinstance(law, Gaussian)
    if additive and not isinstance(kernel, Additive):
        with blamed(kernel.name, "It must work under jax.vmap."):
            additive = ignores(lambda x: jnp.asarray(kernel(x, step).cov), x)  # pyright: ignore
    return traits._replace(additive=additive, diagonal=additive and law.cov.ndim < 2)  # pyright: ignore


def with_zeros_seen(traits: Traits, kernel: Kernel) -> Traits:
    """Return the traits, as `diagonal` too if the noise is a known matrix of that form.

    Whatever changes the numbers of a traced model must then keep those zeros.
    """
    if not isinstance(kernel, Additive) or callable(kernel.noise) or arrays.is_traced(kernel.noise):
        return traits
    cov = np.asarray(kernel.noise)
    if cov.ndim < 2 or cov[~np.eye(*cov.shape, dtype=bool)].any():
        return traits
    return traits._replace(diagonal=traits.additive)


def specialise(kernel: Kernel, traits: Traits, n: int) -> Kernel:
    """Return the same kernel as an `Additive` if its traits allow, and otherwise as a `Density`."""
    if isinstance(kernel, Additive):
        return kernel if traits.additive else Density(kernel, kernel.name)
    if traits.additive:
        return Additive(_MeanOf(kernel), _CovOf(kernel, n), kernel.name, kernel.name)
    return kernel

"""Choose how each part of a model is computed, from what its functions return."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from pcrlb_jax._tracing.dataflow import ignores
from pcrlb_jax._util import InputError, blamed
from pcrlb_jax.distributions import ClosedForm, Distribution, Gaussian
from pcrlb_jax.statespace.kernels import (
    Additive,
    CovOf,
    Density,
    Kernel,
    MeanOf,
    State,
    Step,
    Traits,
)
from pcrlb_jax.statespace.model import Model

INFORMATION = ("auto", "closed", "hessian", "score")


class Plan(NamedTuple):
    traits: Traits
    additive: bool  # Gaussian, with a covariance that ignores the state


def plan_kernel(
    part: str, kernel: Kernel, law: Distribution, step: Step, x: State, information: str
) -> Plan:
    """`law` is `kernel(x, step)`."""
    traits = plan_traits(part, law, information)
    additive = not traits.sampled and isinstance(law, Gaussian)
    if additive and not isinstance(kernel, Additive):
        with blamed(kernel.name, "It must work under jax.vmap."):
            additive = ignores(lambda x: jnp.asarray(kernel(x, step).cov), x)  # pyright: ignore
    return Plan(traits, additive)


def plan_traits(part: str, law: Distribution, information: str) -> Traits:
    closed = isinstance(law, ClosedForm)
    if information == "closed" and not closed:
        raise InputError(
            f"information is 'closed', but the {part} has no closed form. Gaussian, StudentT, "
            "Laplace and Poisson have one. Choose 'auto', 'score' or 'hessian'."
        )
    if closed and (information == "auto" or part == "prior"):
        information = "closed"
    estimator = "score" if information == "auto" else information
    return Traits(type(law), estimator, law._has_marginals, law._discrete)


def specialise(model: Model, prior: Traits, transition: Plan, measurement: Plan) -> Model:
    n = len(model.names)
    return dataclasses.replace(
        model,
        _transition=_kernel(model._transition, transition, n),
        _measurement=_kernel(model._measurement, measurement, n),
        _prior_traits=prior,
    )


def _kernel(kernel: Kernel, plan: Plan, n: int) -> Kernel:
    if isinstance(kernel, Additive):
        return kernel if plan.additive else Density(kernel, kernel.name, plan.traits)
    if plan.additive:
        return Additive(MeanOf(kernel), CovOf(kernel, n), kernel.name, kernel.name)
    return Density(kernel.function, kernel.name, plan.traits)

"""A model's numbers by name, to read and to replace, whether or not the model is traced yet."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Named
from pcrlb_jax._util import InputError, Numbers, arrays, named_params
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.statespace.kernels import Additive, returned
from pcrlb_jax.statespace.model import Model, require_model
from pcrlb_jax.statespace.prior_function import PriorFunction
from pcrlb_jax.statespace.state_dependent import StateDependent
from pcrlb_jax.statespace.traced import TracedModel

Values = dict[str, Numbers]
AnyModel = TypeVar("AnyModel", Model, TracedModel)


def _places(model: Model | TracedModel) -> dict[str, Callable[[Any], Any]]:
    """Return where a model keeps its other numbers. A name in `params` hides any of these."""
    prefix = "_" * isinstance(model, Model)
    paths = {
        "Q": f"{prefix}transition.noise",
        "R": f"{prefix}measurement.noise",
        "detection": f"{prefix}detector.probability",
        "clutter": f"{prefix}detector.clutter.density",
    }
    if isinstance(model.prior, Gaussian) and not getattr(model, "prior_function", None):
        paths |= {"prior_mean": "prior.mean", "prior_cov": "prior.cov"}
    places, own = {}, named_params.named(model.params)
    for name, path in paths.items():
        with contextlib.suppress(AttributeError):  # the model lacks that part
            if name not in own and eqx.is_array((place := operator.attrgetter(path))(model)):
                places[name] = place
    return places


def numbers_of(model: Model | TracedModel) -> Values:
    """Return the model's `params`, its covariances and their factors, and its other numbers."""
    others = {name: place(model) for name, place in _places(model).items()}
    return named_params.named(model.params) | _named_numbers(model) | others


def with_numbers(model: AnyModel, values: Values) -> AnyModel:
    """Return the model with these of its numbers replaced. Other names are ignored."""

    def change(node: Any) -> Any:
        given = _is_named(node) and node.name in values
        return replace(node, value=values[node.name]) if given else node

    for name, place in _places(model).items():
        if name in values:  # a study sees infinite variances as zeros
            old = place(model)
            kept = isinstance(old, np.ndarray) and np.isinf(old).any()
            model = eqx.tree_at(
                place, model, np.where(np.isinf(old), old, values[name]) if kept else values[name]
            )
    if _named_numbers(model):  # a model with unknown parameters holds its functions twice
        model = jax.tree.map(change, model, is_leaf=_is_named)
    params, prior = named_params.replaced(model.params, values), model.prior
    if isinstance(prior, PriorFunction):
        prior = replace(prior, params=params)
    elif isinstance(model, TracedModel) and model.prior_function:
        prior = model.prior_function(params)
    return replace(model, params=params, prior=prior)


def with_floats(model: Any, names: Iterable[Any]) -> Model:
    """Return the same model, in which these parameters are no longer whole numbers."""
    require_model(model)
    model = replace(model, params=arrays.with_array_leaves(model.params, int | float))
    chosen = named_params.named(model.params).items()
    return with_numbers(model, {k: value.astype(float) for k, value in chosen if k in list(names)})


def require_outside_state(model: Model, names: Iterable[str]) -> None:
    """Refuse to fit a parameter that `with_unknown` has made a part of the state."""
    if model._unknown and (both := [name for name in names if name in model._unknown.names]):
        raise InputError(
            f"over names {both[0]!r}, which with_unknown has made a part of the state. Fit it on "
            "the model from before that call."
        )


class _Factors(Named):
    """They stand in for a Q or R that is a function, and so has no numbers to vary."""


class _Scaled(eqx.Module):
    """A function's covariance, with a factor on each variance. It keeps the correlations."""

    function: Callable[..., Any]
    factors: Named

    def __call__(self, *args: Any) -> Array:
        cov, factors = returned(self.factors.name, self.function(*args)), self.factors.value
        return cov * (factors if cov.ndim < 2 else jnp.sqrt(jnp.outer(factors, factors)))


def with_noise_factors(model: Model, sizes: Mapping[str, int]) -> Model:
    """Put factors of 1 on those of Q and R in `sizes` that are functions, and have no numbers."""

    def wanted(node: Any) -> bool:
        is_gaussian = isinstance(node, Additive | StateDependent)
        return is_gaussian and callable(node.noise) and node.noise_name in sizes

    def scaled(kernel: Any) -> Any:
        factors = _Factors(np.ones(sizes[kernel.noise_name]), kernel.noise_name)
        return replace(kernel, noise=_Scaled(kernel.noise, factors))

    return jax.tree.map(lambda node: scaled(node) if wanted(node) else node, model, is_leaf=wanted)


def noise_factors(model: Model | TracedModel) -> Values:
    """Return the factors that `with_noise_factors` has put into the model."""
    return _named_numbers(model, _Factors)


def _named_numbers(model: Model | TracedModel, kind: type[Named] = Named) -> Values:
    nodes = jax.tree.leaves(model, is_leaf=_is_named)
    return {node.name: node.value for node in nodes if isinstance(node, kind)}


def _is_named(node: Any) -> bool:
    return isinstance(node, Named)

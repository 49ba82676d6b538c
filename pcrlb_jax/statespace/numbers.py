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
from pcrlb_jax._util import Numbers, arrays, named_params
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.statespace.kernels import Additive, Step, returned
from pcrlb_jax.statespace.model import Model, require_model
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
    if isinstance(model.prior, Gaussian):
        paths |= {"prior_mean": "prior.mean", "prior_cov": "prior.cov"}
    places, own = {}, named_params.named(model.params)
    for name, path in paths.items():
        with contextlib.suppress(AttributeError):  # the model lacks that part
            if name not in own and eqx.is_array((place := operator.attrgetter(path))(model)):
                places[name] = place
    return places


def numbers_of(model: Model | TracedModel) -> Values:
    """Return the model's `params`, its noise factors, and its covariances and other numbers."""
    others = {name: place(model) for name, place in _places(model).items()}
    return named_params.named(model.params) | noise_factors(model) | others


def with_numbers(model: AnyModel, values: Values) -> AnyModel:
    """Return the model with these of its numbers replaced. Other names are ignored."""

    def change(node: Any) -> Any:
        given = _is_factor(node) and node.name in values
        return replace(node, value=values[node.name]) if given else node

    for name, place in _places(model).items():
        model = eqx.tree_at(place, model, values[name]) if name in values else model
    if noise_factors(model):  # a model with unknown parameters holds its functions twice
        model = jax.tree.map(change, model, is_leaf=_is_factor)
    return replace(model, params=named_params.replaced(model.params, values))


def with_floats(model: Any, names: Iterable[Any]) -> Model:
    """Return the same model, in which these parameters are no longer whole numbers."""
    require_model(model)
    model = replace(model, params=arrays.with_array_leaves(model.params, int | float))
    chosen = named_params.named(model.params).items()
    return with_numbers(model, {k: value.astype(float) for k, value in chosen if k in list(names)})


class _Scaled(eqx.Module):
    """`function(step)`, with a factor on each component's variance. It keeps the correlations."""

    function: Callable[[Step], Any]
    factors: Named

    def __call__(self, step: Step) -> Array:
        cov, factors = returned(self.factors.name, self.function(step)), self.factors.value
        return cov * (factors if cov.ndim < 2 else jnp.sqrt(jnp.outer(factors, factors)))


def with_noise_factors(model: Model, sizes: Mapping[str, int]) -> Model:
    """Put factors of 1 on those of Q and R in `sizes` that are functions, and have no numbers."""

    def wanted(node: Any) -> bool:
        return isinstance(node, Additive) and callable(node.noise) and node.noise_name in sizes

    def scaled(kernel: Additive) -> Additive:
        factors = Named(np.ones(sizes[kernel.noise_name]), kernel.noise_name)
        return replace(kernel, noise=_Scaled(kernel.noise, factors))

    return jax.tree.map(lambda node: scaled(node) if wanted(node) else node, model, is_leaf=wanted)


def noise_factors(model: Model | TracedModel) -> Values:
    """Return the factors that `with_noise_factors` has put into the model."""
    nodes = jax.tree.leaves(model, is_leaf=_is_factor)
    return {node.name: node.value for node in nodes if _is_factor(node)}


def _is_factor(node: Any) -> bool:
    return isinstance(node, Named)

"""A factor on a Q or an R that is a function of the step, and so has no numbers of its own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Named
from pcrlb_jax._util import Numbers
from pcrlb_jax.statespace.kernels import Additive, Step, returned
from pcrlb_jax.statespace.model import Model


class _Scaled(eqx.Module):
    """`function(step)`, with a factor on each component's variance. It keeps the correlations."""

    function: Callable[[Step], Any]
    factors: Named

    def __call__(self, step: Step) -> Array:
        cov, factors = returned(self.factors.name, self.function(step)), self.factors.value
        return cov * (factors if cov.ndim < 2 else jnp.sqrt(jnp.outer(factors, factors)))


def added(model: Model, sizes: Mapping[str, int]) -> Model:
    """With factors of 1 on those of Q and R that are in `sizes`, and are functions."""

    def wanted(node: Any) -> bool:
        return isinstance(node, Additive) and callable(node.noise) and node.noise_name in sizes

    def scaled(kernel: Additive) -> Additive:
        noise = _Scaled(kernel.noise, Named(np.ones(sizes[kernel.noise_name]), kernel.noise_name))
        return dataclasses.replace(kernel, noise=noise)

    return jax.tree.map(lambda node: scaled(node) if wanted(node) else node, model, is_leaf=wanted)


def named(model: Model) -> dict[str, Numbers]:
    nodes = jax.tree.leaves(model, is_leaf=_is_factor)
    return {node.name: node.value for node in nodes if _is_factor(node)}


def replaced(model: Model, values: Mapping[str, Any]) -> Model:
    """Wherever they occur: a model with unknown parameters holds its functions twice."""

    def change(node: Any) -> Any:
        given = _is_factor(node) and node.name in values
        return dataclasses.replace(node, value=values[node.name]) if given else node

    return jax.tree.map(change, model, is_leaf=_is_factor) if named(model) else model


def _is_factor(node: Any) -> bool:
    return isinstance(node, Named)

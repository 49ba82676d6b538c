"""A prior that follows from the model's `params`, so that a study can vary it by name."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from pcrlb_jax._tracing.dataflow import ignores
from pcrlb_jax._util import InputError, blamed, named_params
from pcrlb_jax.distributions import Distribution, jointly
from pcrlb_jax.statespace.kernels import continuous_law


class PriorFunction(eqx.Module):
    """Its other attributes are those of the distribution that `function(params)` returns."""

    function: Callable[[Any], Any]
    params: Any  # only for those attributes: a call uses the model's own
    unknown: tuple[Distribution, ...] = ()  # the priors of the parameters that join the state

    def at(self, params: Any) -> Distribution:
        """Return the prior for these parameters."""
        with blamed("prior", "It is called as prior(params), and returns a distribution."):
            law = continuous_law("What prior returns", self.function(params), may_be_diffuse=True)
        return jointly([law, *self.unknown]) if self.unknown else law

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "params" not in vars(self):
            raise AttributeError(name)
        return getattr(self.at(self.params), name)

    def require_unread(self, argument: str, names: Sequence[str], params: Any) -> None:
        """Refuse to make a parameter random if the prior reads it."""
        for name in names:

            def prior(value: Any, name: str = name) -> Any:
                law = self.at(named_params.replaced(params, {name: value}))
                return eqx.filter(law._frozen(), eqx.is_array)

            if not ignores(prior, jnp.asarray(named_params.named(params)[name])):
                raise InputError(
                    f"{argument} names {name!r}, which the prior reads. Give the prior a parameter "
                    "of its own."
                )

"""Modes of motion that switch as a Markov chain. Each is a value of some of the parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._util import named_params
from pcrlb_jax.distributions import score_function_weight


class Modes(eqx.Module):
    """The parameters in `names` have a row for each mode."""

    chain: Float[Array, "K+1 K"]  # the transition matrix, then the first step's probabilities
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        """K, which is also the mode "before the first step", as a row of `chain`."""
        return self.chain.shape[1]

    def switch_weights(self, before: Any, after: Any) -> Float[Array, "*N"]:
        """Return the score-function weight of each drawn switch."""
        return score_function_weight(jnp.asarray(self.chain)[before, after])

    def params(self, stacked: Any, index: Int[Array, ""] | int) -> Any:
        """Return the model's `params` in one mode."""
        rows = named_params.named(stacked)
        return named_params.replaced(stacked, {k: jnp.asarray(rows[k])[index] for k in self.names})


def next_modes(
    chain: Float[Array, "K+1 K"], before: Int[Array, " N"], uniform: Float[Array, " N"]
) -> Int[Array, " N"]:
    """Return a draw of the mode that follows each of those `before`."""
    edges = jnp.cumsum(jax.lax.stop_gradient(chain), axis=1)
    edges = edges[:, :-1] / edges[:, -1:]
    return jnp.sum(uniform[:, None] > edges[before], axis=1, dtype=jnp.int32)

"""Modes of motion that switch as a Markov chain. Each is a value of some of the parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pcrlb_jax._util import named_params


class Modes(eqx.Module):
    """The parameters in `names` have a row for each mode."""

    chain: Float[Array, "K+1 K"]  # the transition matrix, then the first step's probabilities
    names: tuple[str, ...] = eqx.field(static=True)
    current: Int[Array, ""] | None = None  # by default, the first

    @property
    def count(self) -> int:
        """Also the mode "before the first step", as a row of `chain`."""
        return self.chain.shape[1]

    def params(self, stacked: Any) -> Any:
        rows, index = named_params.named(stacked), 0 if self.current is None else self.current
        return named_params.replaced(stacked, {k: jnp.asarray(rows[k])[index] for k in self.names})


def following(
    chain: Float[Array, "K+1 K"], before: Int[Array, " N"], uniform: Float[Array, " N"]
) -> Int[Array, " N"]:
    """A draw of each next mode."""
    edges = jnp.cumsum(jax.lax.stop_gradient(chain), axis=1)
    edges = edges[:, :-1] / edges[:, -1:]
    return jnp.sum(uniform[:, None] > edges[before], axis=1, dtype=jnp.int32)


def luck(
    chain: Array, before: Int[Array, "*N"] | None, after: Int[Array, "*N"] | None
) -> Float[Array, "*N"]:
    """One, with the slope of the log of each switch's probability, which the draws lack."""
    chances = jnp.asarray(chain)[before, after]
    fixed = jax.lax.stop_gradient(chances)
    return 1 + (chances - fixed) / fixed

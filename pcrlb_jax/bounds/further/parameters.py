"""What a joint bound says of its unknown parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import diagonal
from pcrlb_jax.bounds.further import sequences
from pcrlb_jax.bounds.further.history import History, View
from pcrlb_jax.recursion import horizon
from pcrlb_jax.recursion.covariance_form import condition

_WIDER = 100.0  # a prior's variance, over the given one
_SHARE = 0.5


def told(rows: Float[Array, "rows B n n"], held: int) -> Float[Array, "rows B n n"]:
    """For an estimator who is told the last `held` components."""
    n = rows.shape[-1]
    parameters = jnp.diag(jnp.arange(n) >= n - held).astype(rows.dtype)
    return jax.vmap(jax.vmap(lambda P: condition(P, parameters)))(rows)


def blamed(history: History, may_collapse: bool) -> Bool[Array, "2 p"]:
    """The parameters that each of `_faults.NAMING` is about, by the last row of three bounds.

    One has a far wider prior: a bound that grows with it is not set by the data. Another has no
    measurements: a bound that falls all the same is not set by them either.
    """
    history = jax.lax.stop_gradient(history)
    cases = history.cases().of_variants(jnp.zeros(3, int))
    measured = jnp.array([1, 1, 0])[:, None, None]
    cases = cases._replace(terms=cases.terms._replace(I=cases.terms.I * measured))
    start = history.start[0] * jnp.array([1, _WIDER, 1])[:, None, None]

    def recursion(start: Array, terms: horizon.Terms) -> tuple[Array, Array]:
        return horizon.covariances(start, terms, 0, may_collapse)

    if cases.chain is None:
        rows = recursion(start, jax.tree.map(lambda x: x[:, 0], cases.terms))[0]
    else:
        rows = sequences.roughly(recursion, start, cases, View(sequences=1))
    held = history.labels.held
    prior, (given, wide, blind) = diagonal(start[0])[-held:], diagonal(rows[-1])[:, -held:]
    unidentified = wide > _SHARE * _WIDER * given
    return jnp.stack([unidentified, (blind < _SHARE * prior) & (given > _SHARE * blind)])

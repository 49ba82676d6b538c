"""What a joint bound says of its unknown parameters."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pcrlb_jax._util import row_of
from pcrlb_jax.bounds.further import sequences
from pcrlb_jax.bounds.further.history import History, View
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.horizon import covariances_at_lead

_WIDER = 100.0  # a prior's variance, over the given one
_SHARE = 0.5


def told(rows: Any, unknowns: int) -> Any:
    """Return the bounds of an estimator who is told the last so many components."""
    n = diffuse.finite_part(rows).shape[-1]
    parameters = jnp.diag(jnp.arange(n) >= n - unknowns).astype(float)
    return jax.vmap(jax.vmap(lambda P: diffuse.noise_free_update(P, parameters)))(rows)


def unidentified(history: History, may_collapse: bool) -> Bool[Array, "2 p"]:
    """Return the parameters that each fault in `NAMING` is about, by the last row of three bounds.

    One has a far wider prior: a bound that grows with it is not set by the data. Another has no
    measurements: a bound that falls all the same is not set by them either.
    """
    history = jax.lax.stop_gradient(history)
    cases = history.cases(may_collapse).of_replicates(jnp.zeros(3, int))
    measured = jnp.array([1, 1, 0])[:, None, None]
    cases = cases._replace(terms=replace(cases.terms, I=cases.terms.I * measured))
    start = history.start[0] * jnp.array([1, _WIDER, 1])[:, None, None]

    start = diffuse.with_infinite(start, history.diffuse)
    recursion = partial(covariances_at_lead, lead=0)
    if cases.chain is None:
        rows, _ = recursion(start, row_of(cases.terms, np.s_[:, 0]))
    else:
        rows = sequences.roughly(recursion, start, cases, View(sequences=1))
    last = np.s_[..., -history.labels.unknowns :]
    prior = diffuse.variances(start)[0][last]
    given, wide, blind = diffuse.variances(rows)[-1][last]
    unidentified = wide > _SHARE * _WIDER * given
    return jnp.stack([unidentified, (blind < _SHARE * prior) & (given > _SHARE * blind)])

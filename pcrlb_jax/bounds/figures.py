"""From the covariances of all jackknife replicates to the numbers that a bound shows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import diagonal, safe_sqrt
from pcrlb_jax._util import row_of
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.jackknife import Sizes, error_correlation, standard_error


class Figures(NamedTuple):
    """Those of `Bound`'s fields that follow from the replicates."""

    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    error_correlation: Float[Array, "T+1 n n"]

    def as_fields(self) -> dict[str, Any]:
        """Return them as arguments of `Bound`."""
        fields = self._asdict()
        return {"_error_correlation": fields.pop("error_correlation"), **fields}


def figures(
    rows: Any, sizes: Sizes, sound: Float[Array, " T+1"], unsure: Bool[Array, " T+1"]
) -> Figures:
    """`rows` has axes (T + 1, replicates). `sound` is NaN after an error, and otherwise one."""
    first = row_of(rows, np.s_[:, 0])
    each = safe_sqrt(diagonal(diffuse.finite_part(rows))).swapaxes(0, 1)
    rmse, stderr = sound[:, None] * each[0], sound[:, None] * standard_error(each, sizes)
    if isinstance(rows, diffuse.Diffuse):
        infinite = diffuse.unknown(rows) & ~jnp.isnan(rmse[:, None])
        rmse = jnp.where(infinite[:, 0], jnp.inf, rmse)
        # If only one group of records makes a variance finite, its error has no limit.
        stderr = jnp.where(infinite[:, 0], 0, jnp.where(infinite.any(axis=1), jnp.inf, stderr))
    return Figures(
        covariance=spoiled_array(first, sound),
        information=sound[:, None, None] * jax.vmap(diffuse.inverse)(first),
        rmse=rmse,
        stderr=jnp.where(unsure[:, None], jnp.nan, stderr),
        error_correlation=error_correlation(each, sizes),
    )


def spoiled_array(rows: Any, sound: Float[Array, " T+1"]) -> Array:
    """Return covariances with T + 1 rows as one array, which is NaN where `sound` is."""
    finite = (sound * diffuse.finite_part(rows).T).T  # before the infinities, or a gradient is NaN
    is_diffuse = isinstance(rows, diffuse.Diffuse)
    return diffuse.as_array(rows._replace(finite=finite)) if is_diffuse else finite

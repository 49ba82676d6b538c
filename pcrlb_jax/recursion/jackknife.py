"""The Monte Carlo error of a pooled bound, from variants of it that pool other groups.

The random part is a jackknife over groups. A filter with too few particles is also biased, alike
in every group, which no jackknife can see. So a few groups are filtered again with a quarter
of the particles, and the change is scaled to the full number, as in Richardson's extrapolation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._backend import diagonal, safe_sqrt
from pcrlb_jax._parallel.layout import group_count
from pcrlb_jax._util import usual_rules
from pcrlb_jax.recursion.statistics import InformationStatistics

_THINNING = 4  # no more: with very few particles the bias stops growing, and the change hides it
_RERUNS = 5  # groups: an eighth of the most that there are


class Sizes(NamedTuple):
    records: int
    runs: int  # more than the records where one record is filtered several times
    particles: int  # zero for true paths

    @property
    def groups(self) -> int:
        return group_count(self.runs)

    @property
    def thinning(self) -> int:
        """A rerun uses one in so many particles: a power of two that leaves two or more."""
        return min(_THINNING, 1 << max(self.particles.bit_length() - 2, 0))

    @property
    def reruns(self) -> int:
        """How many of the first groups are filtered again. One record is too few to show a bias."""
        return min(self.groups, _RERUNS) if self.thinning > 1 and self.records > 1 else 0


def variants(sizes: Sizes) -> Float[Array, "variants groups+reruns"]:
    """Ones for the groups that each variant pools.

    First all of them, then all but one in turn, then the rerun groups before and after thinning.
    """
    size, column = sizes.groups, jnp.arange(sizes.groups + sizes.reruns)
    rows = [(column < size) & (column != jnp.arange(-1, size if size > 1 else 0)[:, None])]
    if sizes.reruns:
        rows += [column < sizes.reruns, column >= size]
    return jnp.vstack(rows).astype(float)


def usable(members: InformationStatistics, sizes: Sizes) -> InformationStatistics:
    """One step's sums. A rerun that strayed to where the model is not finite shows no change."""
    if not sizes.reruns:
        return members
    finite = jnp.isfinite(members.F + members.W + members.C + members.I).all(axis=(1, 2))
    source = stand_ins(finite, sizes)
    return jax.tree.map(lambda field: field[source], members)


def stand_ins(finite: Bool[Array, " members"], sizes: Sizes) -> Int[Array, " members"]:
    """Each member's own index; or for a rerun that is not finite, that of its first run."""
    own = jnp.arange(len(finite))
    return jnp.where(finite, own, own % sizes.groups)


def still_running(
    chosen: Float[Array, "variants members"], records: Float[Array, " members"]
) -> Float[Array, "variants members"]:
    """A variant whose records have all ended goes on with the rest."""
    return jnp.where((chosen @ records > 0)[:, None], chosen, chosen[0])


def groups_left(records: Float[Array, "members *T"], sizes: Sizes) -> Int[Array, "*T"]:
    return jnp.sum(records[: sizes.groups] > 0, axis=0)


def dominated(
    information: Float[Array, "members n n"], records: Float[Array, " members"], sizes: Sizes
) -> Bool[Array, ""]:
    """Whether one group holds a larger share of some sum than chance gives, with light tails."""
    parts = jnp.abs(diagonal(information[: sizes.groups]))
    return jnp.any(parts.max(axis=0) > (0.4 + 4 / groups_left(records, sizes)) * parts.sum(axis=0))


@usual_rules()
def standard_error(rmse: Float[Array, "variants n"], sizes: Sizes) -> Float[Array, " n"]:
    size = sizes.groups
    if size == 1:
        return jnp.zeros_like(rmse[0])
    variance = (size - 1) * jnp.var(rmse[1 : size + 1] - rmse[0], axis=0)
    if sizes.reruns:
        # A degenerate filter's bias falls about as 1/√N, and a healthy one's faster.
        variance += ((rmse[-1] - rmse[-2]) / (sizes.thinning**0.5 - 1)) ** 2
    return safe_sqrt(variance)

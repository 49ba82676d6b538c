"""A prior with infinite variances, taken apart into those components and a finite rest."""

import jax.numpy as jnp
import numpy as np

from pcrlb_jax._util import is_traced, poison
from pcrlb_jax.distributions.base import Distribution
from pcrlb_jax.distributions.gaussian import Gaussian, infinite_variances, without_variances
from pcrlb_jax.distributions.joint import Joint


def diffuse_components(law: Distribution) -> tuple[int, ...]:
    """Return the components whose variance is infinite."""
    if isinstance(law, Joint):
        return tuple(start + i for start, part in law._starts for i in diffuse_components(part))
    if not isinstance(law, Gaussian):
        return ()
    if is_traced(law.cov):
        return law._infinite
    return tuple(np.flatnonzero(np.broadcast_to(infinite_variances(law.cov), law._size)).tolist())


def finite_part(law: Distribution, diffuse: tuple[int, ...]) -> Distribution:
    """Return the distribution in which these components stay at their means."""
    if isinstance(law, Joint) and diffuse:
        parts = (finite_part(x, tuple(i - start for i in diffuse)) for start, x in law._starts)
        return type(law)(tuple(parts))
    chosen = np.isin(range(law._size), diffuse)
    if not (isinstance(law, Gaussian) and chosen.any()):
        return law
    cov = without_variances(law.cov, chosen)
    if is_traced(law.cov):  # it may have been replaced since the infinities were noted
        own = jnp.where(chosen, jnp.diag(law.cov) if law.cov.ndim == 2 else law.cov, 0)
        cov = cov * poison(jnp.any(jnp.isfinite(own) & (own != 0)))
    return Gaussian(law.mean, cov)

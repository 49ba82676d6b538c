"""Ready-made models. They are built as a user's are, from the public constructors."""

from pcrlb_jax.models._ballistic import ballistic
from pcrlb_jax.models._ranging import ranging
from pcrlb_jax.models._scalar import growth, local_level, stochastic_volatility

__all__ = ["ballistic", "growth", "local_level", "ranging", "stochastic_volatility"]

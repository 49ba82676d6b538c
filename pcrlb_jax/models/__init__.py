"""Ready-made models. They are built as a user's are, from the public constructors."""

from pcrlb_jax.models._ballistic import ballistic
from pcrlb_jax.models._bearings import bearings_only
from pcrlb_jax.models._inertial import inertial
from pcrlb_jax.models._odometry import odometry
from pcrlb_jax.models._orbit import orbit
from pcrlb_jax.models._ranging import ranging
from pcrlb_jax.models._reactor import reactor
from pcrlb_jax.models._scalar import growth, local_level, stochastic_volatility
from pcrlb_jax.models._terrain import terrain
from pcrlb_jax.models._turn import coordinated_turn

__all__ = [
    "ballistic",
    "bearings_only",
    "coordinated_turn",
    "growth",
    "inertial",
    "local_level",
    "odometry",
    "orbit",
    "ranging",
    "reactor",
    "stochastic_volatility",
    "terrain",
]

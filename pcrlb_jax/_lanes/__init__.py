"""Fast arithmetic on a small array per particle. All tuning for speed lives in this package.

The rest of the library writes functions of one particle, in ordinary matrix algebra, and applies
them with `each`. See docs/speed.md for why that beats `jax.vmap`.
"""

from pcrlb_jax._lanes.across import cumsum, largest
from pcrlb_jax._lanes.batch import Batch, about, averages, join, split, take
from pcrlb_jax._lanes.draws import Seed, normal, threefry, uniform
from pcrlb_jax._lanes.loop import scan
from pcrlb_jax._lanes.unroll import each

__all__ = [
    "Batch",
    "Seed",
    "about",
    "averages",
    "cumsum",
    "each",
    "join",
    "largest",
    "normal",
    "scan",
    "split",
    "take",
    "threefry",
    "uniform",
]

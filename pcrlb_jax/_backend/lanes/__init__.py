"""Fast arithmetic on a small array per particle, for either back end.

The rest of the library writes functions of one particle, in ordinary matrix algebra, and applies
them with `each`. See docs/speed.md for why that beats `jax.vmap`.
"""

from pcrlb_jax._backend.lanes.batch import Batch, about, averages, join, one_of, split, take
from pcrlb_jax._backend.lanes.draws import Seed, branch, keys, normal, threefry, uniform
from pcrlb_jax._backend.lanes.loop import recomputed, scan
from pcrlb_jax._backend.lanes.unroll import each, grams, terms

__all__ = [
    "Batch",
    "Seed",
    "about",
    "averages",
    "branch",
    "each",
    "grams",
    "join",
    "keys",
    "normal",
    "one_of",
    "recomputed",
    "scan",
    "split",
    "take",
    "terms",
    "threefry",
    "uniform",
]

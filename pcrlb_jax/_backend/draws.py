"""Cheap random draws for particles.

The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011). JAX
runs its rounds as a loop on a CPU; written out, they fuse into one vector kernel.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int, UInt32

from pcrlb_jax._backend.choice import backend, random_words
from pcrlb_jax._backend.lanes.batch import Particles, is_small

Bits = UInt32[Array, "..."]
Seed = UInt32[Array, "2"] | list[Bits]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_UNIFORM_STREAM = 2**31 - 1
_ROOT_OF_HALF = 0x3F3504F3  # the bits of that float32
# Chebyshev fits from mpmath.chebyfit, good to 5e-8, highest power first: sin(a) / a and cos(a) in
# a², and log(1 + t) / t.
_SINE = (2.60510764e-06, -0.000198090174, 0.00833305017, -0.166666579, 0.999999996)
_COSINE = (2.31524167e-05, -0.00138536295, 0.0416635732, -0.499999048, 0.999999953)
_LOG = (
    *(0.0853331308, -0.142692582, 0.149774013, -0.165779929, 0.199559334),
    *(-0.250013522, 0.333341933, -0.499999964, 0.999999974),
)


@jax.jit
def threefry(seed: Seed, first: Bits | int, second: Bits | int) -> list[Bits]:
    """Return two random words for each pair of counters. They may seed further draws."""
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = words[0] + jnp.uint32(first), words[1] + jnp.uint32(second)
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + words[block % 3], right + words[(block + 1) % 3] + block
    return [left, right]


def uniform_draws(seed: Seed, ids: Bits | int = 0) -> Float32[Array, "..."]:
    """Return a number strictly between 0 and 1 for each id, independent of its normal draws."""
    return _unit(threefry(seed, _UNIFORM_STREAM, ids)[0])


def branch_seed(seed: Seed, purpose: Int[Array, ""] | int) -> UInt32[Array, "2"]:
    """Return a seed whose draws are independent of this one's, and of each other purpose's."""
    return jnp.stack(threefry(seed, _UNIFORM_STREAM - 1, jnp.uint32(purpose)))


def _unit(bits: Bits) -> Float32[Array, "..."]:
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


@jax.jit
def box_muller(first: Bits, second: Bits) -> list[Float32[Array, "..."]]:
    """Two independent standard normal draws. They reach ±6.7."""
    radius = jnp.sqrt(-2 * _log((first.astype(jnp.float32) + 0.5) * 2.0**-32))
    # An angle in the right half plane, where short series do, and a spare bit to mirror it.
    angle = _times(math.pi, _unit(second) - 0.5)
    square = _times(angle, angle)
    sine, cosine = _times(angle, _series(_SINE, square)), _series(_COSINE, square)
    return [radius * sine, radius * jnp.where(second & 1, cosine, -cosine)]


def _times(left: Any, right: Any) -> Float32[Array, "..."]:
    """A product without its last bit, which no compiler can then merge with a sum.

    A merged product rounds otherwise, and a draw would depend on the code around it.
    """
    return ((left * right).view(jnp.int32) & -2).view(jnp.float32)


def _series(coefficients: tuple[float, ...], x: Float32[Array, "..."]) -> Float32[Array, "..."]:
    return functools.reduce(lambda total, term: _times(total, x) + term, coefficients)  # pyright: ignore


def _log(x: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """As a power of two, times a number between √½ and √2."""
    bits = x.view(jnp.int32) - _ROOT_OF_HALF
    excess = ((bits & (2**23 - 1)) + _ROOT_OF_HALF).view(jnp.float32) - 1
    power = (bits >> 23).astype(jnp.float32)
    return _times(power, math.log(2)) + _times(excess, _series(_LOG, excess))


class RandomStream(NamedTuple):
    """Random numbers for some particles. Each one's depend on the seed and on its own id alone."""

    seed: Seed
    ids: Int[Array, " size"]

    @staticmethod
    def of(seed: Seed, size: int) -> "RandomStream":
        return RandomStream(seed, jnp.arange(size, dtype=jnp.uint32))

    def branch(self, purpose: Int[Array, ""] | int) -> "RandomStream":
        """Return a stream that is independent of this one, and of each other purpose's."""
        return self._replace(seed=branch_seed(self.seed, purpose))

    def turn(self, index: Int[Array, ""]) -> "RandomStream":
        """Return an independent stream for each turn of a loop."""
        return self._replace(seed=threefry(self.seed, 0, index))

    def uniforms(self) -> Float32[Array, " size"]:
        """Return a number strictly between 0 and 1 for each id."""
        return uniform_draws(self.seed, self.ids)

    def keys(self) -> Particles:
        """Return the two words of a JAX key for each id."""
        return Particles(tuple(random_words(threefry(self.seed, 0, self.ids))), (2,), len(self.ids))

    def normals(self, n: int) -> Particles:
        """Return n standard normal draws for each id, in float32."""
        seed, ids, streams = self.seed, self.ids, (n + 1) // 2
        if backend().unrolls(n):  # and so fuse with their use, without being stored
            pairs = [box_muller(*random_words(threefry(seed, row, ids))) for row in range(streams)]
            return Particles(tuple(pairs[i // 2][i % 2] for i in range(n)), (n,), len(ids))
        words = random_words(threefry(seed, jnp.arange(streams)[:, None], ids))
        pairs = backend().store(box_muller(*words))
        if is_small((n,)):
            return Particles(tuple(pairs[i % 2][i // 2] for i in range(n)), (n,), len(ids))
        return Particles((jnp.concatenate(pairs)[:n],), (n,), len(ids))

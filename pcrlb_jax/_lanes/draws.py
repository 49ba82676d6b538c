"""Cheap normal draws for particles.

The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011). JAX
runs its rounds as a loop on a CPU; written out, they fuse into one vector kernel.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int, UInt32

from pcrlb_jax._lanes.batch import Batch, is_small
from pcrlb_jax._lanes.fence import fence

Bits = UInt32[Array, "..."]
Seed = UInt32[Array, "2"] | list[Bits]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_UNIFORM_STREAM = 2**31 - 1


@jax.jit
def threefry(seed: Seed, first: Bits | int, second: Bits | int) -> list[Bits]:
    """Two random words for each pair of counters. They may seed further draws."""
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = words[0] + jnp.uint32(first), words[1] + jnp.uint32(second)
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + words[block % 3], right + words[(block + 1) % 3] + block
    return [left, right]


def uniform(seed: Seed, ids: Bits | int = 0) -> Float32[Array, "..."]:
    """For each id, a number strictly between 0 and 1. It is independent of `normal(seed, ...)`."""
    return _unit(threefry(seed, _UNIFORM_STREAM, ids)[0])


def branch(seed: Seed, purpose: int) -> UInt32[Array, "2"]:
    """A seed whose draws are independent of this one's, and of each other purpose's."""
    return jnp.stack(threefry(seed, _UNIFORM_STREAM - 1, purpose))


def keys(seed: Seed, ids: Int[Array, " size"]) -> Batch:
    """The two words of a JAX key for each id."""
    return Batch(tuple(fence(threefry(seed, 0, ids))), (2,), len(ids))


def _unit(bits: Bits) -> Float32[Array, "..."]:
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


@jax.jit
def box_muller(first: Bits, second: Bits) -> list[Float32[Array, "..."]]:
    """Two independent standard normal draws. They reach ±6.7."""
    radius = jnp.sqrt(-2 * jnp.log((first.astype(jnp.float32) + 0.5) * 2.0**-32))
    # An angle in the right half plane, where short series do, and a spare bit to mirror it.
    angle = math.pi * (_unit(second) - 0.5)
    sine, cosine = 0.0, 0.0
    for power in range(12, -1, -2):
        sine = 1 / math.factorial(power + 1) - angle * angle * sine
        cosine = 1 / math.factorial(power) - angle * angle * cosine
    return [radius * angle * sine, radius * jnp.where(second & 1, cosine, -cosine)]


def normal(seed: Seed, ids: Int[Array, " size"], n: int) -> Batch:
    """n standard normal draws for each id, in float32."""
    size, streams = len(ids), jnp.arange((n + 1) // 2)[:, None]
    pairs = fence(box_muller(*fence(threefry(seed, streams, ids))))
    if is_small((n,)):
        return Batch(tuple(pairs[i % 2][i // 2] for i in range(n)), (n,), size)
    return Batch((jnp.concatenate(pairs)[:n].T,), (n,), size)

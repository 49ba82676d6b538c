"""The layout of one array per particle, and the operations that cross particles."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from pcrlb_jax._backend.choice import backend

Shape = tuple[int, ...]
# A NumPy scalar if known while tracing; otherwise a JAX array, with particles on its last axis
# if they differ in it.
Part = Any


def is_small(shape: Shape) -> bool:
    """Whether unrolling beats matrix products at this size."""
    return all(0 < side <= 8 for side in shape) and math.prod(shape) <= 64


class Batch(eqx.Module):
    """An array of `shape` for each of `size` particles.

    A small array has one part, a lane, for each of its entries. A large one is a single part.
    """

    parts: tuple[Part, ...]
    shape: Shape = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def part_shape(self) -> Shape:
        return () if is_small(self.shape) else self.shape

    @property
    def differs(self) -> bool:
        """Whether the particles may differ in it."""
        return any(map(self.varies, self.parts))

    def varies(self, part: Part) -> bool:
        return part.ndim > len(self.part_shape)

    def filled(self) -> tuple[Array, ...]:
        """The parts, each with a particle axis."""
        parts = (p if self.varies(p) or not p.ndim else p[..., None] for p in self.parts)
        return tuple(jnp.broadcast_to(part, (*self.part_shape, self.size)) for part in parts)

    def whole(self) -> Shaped[Array, "*shape particles"]:
        return jnp.stack(self.filled()).reshape(*self.shape, self.size)

    def spread(self) -> "Batch":
        """With a particle axis on each part, as a loop's carry must have."""
        return Batch(self.filled(), self.shape, self.size)

    def at(self, index: Int[Array, ""] | int) -> Array:
        """One particle's array."""
        return self.assemble([backend().take(part, index) for part in self.filled()])

    def assemble(self, values: list[Part]) -> Array:
        """One array, from a value for each part."""
        return jnp.stack(values).reshape(self.shape)


def split(array: Shaped[Array, "particles *shape"]) -> Batch:
    size, *shape = array.shape
    if not is_small(tuple(shape)):
        return Batch((jnp.moveaxis(array, 0, -1),), tuple(shape), size)
    return Batch(tuple(jnp.unstack(array.reshape(size, -1), axis=1)), tuple(shape), size)


def join(batch: Batch) -> Shaped[Array, "particles *shape"]:
    if not is_small(batch.shape):
        return jnp.moveaxis(batch.whole(), -1, 0)
    return jnp.stack(batch.filled(), axis=1).reshape(batch.size, *batch.shape)


def stored(batches: list[Batch]) -> list[Batch]:
    """The same values, with all their lanes computed in one pass."""
    lanes = _varying_lanes(batches)
    done = dict(zip(lanes, backend().store(list(lanes.values())), strict=True)) if lanes else {}
    return [Batch(tuple(done.get(id(p), p) for p in b.parts), b.shape, b.size) for b in batches]


def take(batch: Batch, indices: Int[Array, " chosen"]) -> Batch:
    """The particles at `indices`, which must be in range."""
    parts = tuple(backend().take(part, indices) for part in batch.filled())
    return Batch(parts, batch.shape, len(indices))


def one_of(batch: Batch, index: Int[Array, ""]) -> Batch:
    """The same number of particles, all equal to the one at `index`."""
    parts = tuple(backend().take(part, index) for part in batch.filled())
    return Batch(parts, batch.shape, batch.size)


def averages(batches: list[Batch], weights: Float[Array, " particles"]) -> list[Array]:
    """Each batch's mean, under weights that sum to one. It is exact where `differs` is false."""
    lanes = _varying_lanes(batches)
    means = backend().dots(list(lanes.values()), weights) if lanes else weights[:0]

    def average(batch: Batch) -> Array:
        if not is_small(batch.shape):
            [whole] = batch.parts
            return backend().store([whole])[0] @ weights if batch.differs else whole
        fixed = {id(part): part for part in batch.parts if not batch.varies(part)}
        values = jnp.concatenate([means, jnp.array(list(fixed.values()), means.dtype)])
        order = [*lanes, *fixed]
        places = np.reshape([order.index(id(part)) for part in batch.parts], batch.shape)
        return backend().take(values, places)

    return [average(batch) for batch in batches]


def about(batch: Batch, index: Int[Array, ""]) -> tuple[Float[Array, "*shape"], Batch]:
    """One particle's value, and each particle's difference from it."""
    chosen = tuple(
        backend().take(part, index[None]) if batch.varies(part) else part for part in batch.parts
    )
    [one] = stored([Batch(chosen, batch.shape, 1)])
    centres = [part[..., 0] if one.varies(part) else part for part in one.parts]
    differences = tuple(
        part - centre[..., None] if batch.varies(part) else np.zeros(part.shape, part.dtype)[()]
        for part, centre in zip(batch.parts, centres, strict=True)
    )
    return batch.assemble(centres), Batch(differences, batch.shape, batch.size)


def _varying_lanes(batches: list[Batch]) -> dict[int, Array]:
    return {id(p): p for b in batches if is_small(b.shape) for p in b.parts if b.varies(p)}

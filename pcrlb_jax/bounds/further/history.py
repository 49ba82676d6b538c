"""What a bound keeps of its computation, and which of the bounds in it is shown."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from pcrlb_jax.recursion.covariance_form import Terms
from pcrlb_jax.recursion.jackknife import Sizes, stand_ins, still_running, variants
from pcrlb_jax.recursion.pooling import by_step, variant_terms
from pcrlb_jax.recursion.statistics import InformationStatistics, SensorInformation

COPIES = 15  # matrices in memory for each step of a recursion: its five terms, three times over


class View(NamedTuple):
    lead: int = 0  # row k is given the measurements up to step k + lead
    sequences: int = 0  # of modes or detections to average over, if any
    detections: bool = False  # the estimator's bound depends on which there were
    known: bool = False  # the estimator is told the unknown parameters
    outputs: bool = False

    def last_steps(self, length: int) -> Int[Array, " T+1"]:
        """Whose terms each row depends on."""
        return jnp.minimum(jnp.arange(length + 1) + max(self.lead, 0), length)


class Labels(NamedTuple):
    source: str  # the first part of `kind`
    covers: str
    names: tuple[str, ...]  # the unknown parameters last
    held: int  # how many those are
    outputs: tuple[str, ...]
    cluttered: bool
    # The terms would change with earlier detections, or modes.
    detections_linger: bool
    modes_linger: bool


class Nested(NamedTuple):
    """The terms of T steps along each of S drawn sequences of modes."""

    terms: Terms
    detections: SensorInformation | None
    slopes: Float[Array, "T+1 S g n"] | None
    chances: Float[Array, "T S"]  # of each switch


class Cases(NamedTuple):
    """The terms of T steps, in each of K modes, for each variant.

    Or if they are `nested`, along each of its sequences, alike for all variants.
    """

    terms: Terms
    detections: SensorInformation | None
    chain: Float[Array, "K+1 K"] | None
    seed: UInt32[Array, "2"]
    nested: Nested | None = None

    def of_variants(self, chosen: Int[Array, "*variants"]) -> "Cases":
        if self.nested is not None:
            return self
        terms, detections = jax.tree.map(lambda x: x[:, :, chosen], self[:2])
        return self._replace(terms=terms, detections=detections)


class History(eqx.Module):
    sums: InformationStatistics  # of each group, with T × K rows
    start: Float[Array, "variants n n"]
    Q: Float[Array, "T n n"] | None  # if all share it
    null: Float[Array, "T n n"] | None  # of that Q
    slopes: Float[Array, "members T+1 g n"] | None
    chain: Float[Array, "K+1 K"] | None
    seed: UInt32[Array, "2"]
    sound: Float[Array, " T+1"]  # one, or NaN from the first error on
    sizes: Sizes = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    nested: Nested | None = None

    @property
    def length(self) -> int:
        return len(self.sound) - 1

    @property
    def _rows(self) -> InformationStatistics:
        return by_step(self.sums, self.sums.records.shape[1] // self.length)

    def cases(self) -> Cases:
        def in_mode(members: InformationStatistics, Q: Array | None, null: Array | None) -> tuple:
            return variant_terms(members, Q, null, self.sizes)[:2]

        def of_step(row: tuple) -> tuple:
            return jax.vmap(in_mode, (0, None, None))(*row)

        terms, detections = jax.lax.map(of_step, (self._rows, self.Q, self.null))
        return Cases(terms, detections, self.chain, self.seed)

    def mean_slopes(self) -> Float[Array, "T+1 variants g n"]:
        assert self.slopes is not None

        def of_row(totals: Array, records: Array) -> Array:
            source = stand_ins(jnp.isfinite(totals).all(axis=(1, 2)), self.sizes)
            chosen = still_running(variants(self.sizes), records)
            return jnp.tensordot(chosen / (chosen @ records)[:, None], totals[source], 1)

        records = self._rows.records.sum(axis=1)
        return jax.vmap(of_row, (1, 0))(self.slopes, jnp.concatenate([records[:1], records]))

"""What a bound keeps of its computation, and which of the bounds in it is shown."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from pcrlb_jax._util import row_of
from pcrlb_jax.recursion.jackknife import Sizes, replicate_means
from pcrlb_jax.recursion.pooling import Pooling
from pcrlb_jax.recursion.statistics import InformationStatistics, SensorInformation
from pcrlb_jax.recursion.step import Terms

COPIES = 15  # matrices in memory for each step of a recursion: its five terms, three times over


class View(NamedTuple):
    """Which of the bounds in a history is shown."""

    lead: int = 0  # row k is given the measurements up to step k + lead
    sequences: int = 0  # of modes or detections to average over, if any
    detections: bool = False  # the estimator's bound depends on which there were
    known: bool = False  # the estimator is told the unknown parameters
    outputs: bool = False

    def last_steps(self, length: int) -> Int[Array, " T+1"]:
        """Return the last step whose terms each row depends on."""
        return jnp.minimum(jnp.arange(length + 1) + max(self.lead, 0), length)


class Labels(NamedTuple):
    """What it takes to describe any of the bounds in words."""

    source: str  # the first part of `kind`
    covers: str
    names: tuple[str, ...]  # the unknown parameters last
    unknowns: int  # how many those are
    outputs: tuple[str, ...]
    cluttered: bool
    # The terms would change with earlier detections, or modes.
    detections_linger: bool
    modes_linger: bool


class Nested(NamedTuple):
    """The terms of T steps along each of S drawn sequences of modes."""

    terms: Terms
    sensors: SensorInformation | None
    jacobians: Float[Array, "T+1 S g n"] | None
    chances: Float[Array, "T S"]  # of each switch


class Cases(NamedTuple):
    """The terms of T steps, in each of K modes, for each replicate.

    Or if they are `nested`, along each of its sequences, alike for all replicates.
    """

    terms: Terms
    sensors: SensorInformation | None
    chain: Float[Array, "K+1 K"] | None
    seed: UInt32[Array, "2"]
    nested: Nested | None = None

    def of_replicates(self, chosen: Int[Array, "*replicates"]) -> "Cases":
        """Return the cases of the chosen replicates alone."""
        if self.nested is not None:
            return self
        terms, sensors = row_of((self.terms, self.sensors), np.s_[:, :, chosen])
        return self._replace(terms=terms, sensors=sensors)


class History(eqx.Module):
    """All that further bounds need of a run."""

    statistics: InformationStatistics  # of each group, with T × K rows
    start: Float[Array, "replicates n n"]
    Q: Float[Array, "T n n"] | None  # if all share it
    null: Float[Array, "T n n"] | None  # of that Q
    jacobians: Float[Array, "members T+1 g n"] | None  # of the outputs, summed over the records
    chain: Float[Array, "K+1 K"] | None
    seed: UInt32[Array, "2"]
    sound: Float[Array, " T+1"]  # one, or NaN from the first error on
    sizes: Sizes = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    nested: Nested | None = None
    diffuse: tuple[int, ...] = eqx.field(static=True, default=())  # infinite in the prior
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def length(self) -> int:
        return len(self.sound) - 1

    @property
    def modes(self) -> int:
        return self.statistics.records.shape[1] // self.length

    def cases(self, may_collapse: bool) -> Cases:
        """Return the pooled terms of each mode, whether or not there are nested ones too."""
        pooling = Pooling(self.sizes, self.modes, self.Q, self.null, may_collapse)
        pooled = pooling.merge(self.statistics)
        return Cases(pooled.by_mode, pooled.sensors, self.chain, self.seed)

    def mean_jacobians(self) -> Float[Array, "T+1 replicates g n"]:
        """Return the outputs' mean Jacobian in each row, for each replicate."""
        assert self.jacobians is not None
        records = self.statistics.records.reshape(-1, self.length, self.modes).sum(axis=2)
        return replicate_means(self.jacobians, jnp.hstack([records[:, :1], records]), self.sizes)

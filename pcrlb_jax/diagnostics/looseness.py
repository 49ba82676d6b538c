"""Whether pooling has made the bound loose, beside a few records' own Kalman covariances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._backend import factor, gram
from pcrlb_jax._parallel.segments import Segments
from pcrlb_jax._util import arrays, namespace, row_of
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.information.means import StepInformation
from pcrlb_jax.information.statistic import Statistic
from pcrlb_jax.recursion import diffuse
from pcrlb_jax.recursion.step import kalman_recursion
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.step_context import StepContext

_LOOSE = 0.8  # the pooled RMS error over the linearised one, on average over the steps
_MOST_STEPS = 1000


class OwnTerms(NamedTuple):
    """The terms of one record by itself, in the first steps."""

    live: Float[Array, " steps"]
    F: Float[Array, "steps n n"]
    Q: Float[Array, "steps n n"]
    I: Float[Array, "steps n n"]


class FirstTerms(Statistic):
    """It keeps the terms of each group's first record, nearly all of which are at hand anyway."""

    def empty(self, run: RunContext) -> OwnTerms:
        steps, n = min(run.length, _MOST_STEPS), run.model.n
        return OwnTerms(arrays.zeros(steps), *[arrays.zeros(steps, n, n)] * 3)

    def from_step(self, samples: StepSamples) -> State | None:
        """True paths share one mean of I, so keep the first path if its own I is cheap."""
        cheap = not samples.measurement.traits.sampled and samples.model.detector is None
        return samples.predicted.states.at(0) if samples.info is None and cheap else None

    def from_record(self, rows: Any, record: Record, prior: Any, terms: StepInformation) -> Any:
        live = jnp.minimum(record.counts(record.run.length), record.run.steps.k <= _MOST_STEPS)
        found = OwnTerms(live, *record.map(_own_terms, rows, terms))
        return jax.tree.map(lambda x: jnp.where(live > 0, x.T, 0).T[:_MOST_STEPS], found)

    def merge(self, parts: OwnTerms) -> OwnTerms:
        return row_of(parts, jnp.argmax(parts.live[:, 0]))

    def joined(self, totals: OwnTerms, segments: Segments) -> OwnTerms:
        return row_of(segments.flattened(totals), np.s_[:, :_MOST_STEPS])


def _own_terms(context: StepContext, x: State | None, terms: StepInformation) -> tuple:
    """F is a typical state's Jacobian, which among true paths is the first one's."""
    (transition, measurement), (motion, I) = context, (terms.transition, terms.measurement.I)
    if x is not None:
        H, R, shape = measurement.fisher(x)
        I = gram(R.whitened(H)) + shape
    if motion.noise is None:
        assert transition.noise is not None
        return motion.centre, gram(transition.noise.root.T), I
    sampled = transition.traits.sampled
    return motion.centre, gram(factor(motion.noise.W).whiten) if sampled else motion.noise.Q, I


def linearised_variances(
    groups: OwnTerms, start: Any, first_step: Int[Array, ""]
) -> tuple[Float[Array, "steps n"], Any]:
    """Return the mean of the records' own variances after each step, and their last covariances.

    A segment that lies past the steps that `looseness` compares is skipped, and gets zeros.
    """
    live, *terms = jax.tree.map(lambda x: x.swapaxes(0, 1), groups)

    def computed() -> tuple[Array, Any]:
        found = kalman_recursion(start, *terms)
        own = jnp.where(live[..., None] > 0, diffuse.variances(found.covariances)[1:], 0)
        return own.sum(axis=1) / jnp.maximum(live.sum(axis=1, keepdims=True), 1), found.last

    zeros = jnp.zeros((len(live), groups.F.shape[-1]), groups.F.dtype)
    return jax.lax.cond(first_step <= _MOST_STEPS, computed, lambda: (zeros, start))


def looseness(
    linearised: Float[Array, "T n"], pooled: Float[Array, "T+1 n"]
) -> Bool[Array, " T+1"]:
    """Flag the last step compared, if some pooled variance is on average far below the other."""
    xp, steps = namespace(pooled), min(len(linearised), _MOST_STEPS)
    linearised, usable = linearised[:steps], ((linearised > 0) & (linearised < np.inf))[:steps]
    ratios = xp.where(usable, xp.sqrt(pooled[1 : steps + 1] / linearised), 1)
    return (ratios.mean(axis=0) < _LOOSE).any() & (np.arange(len(pooled)) == steps)

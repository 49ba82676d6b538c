"""What else may be summed over records beside the information, such as the outputs' Jacobians."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import WeightedSample
from pcrlb_jax._parallel.segments import Segments
from pcrlb_jax._util import arrays, prepended
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.information.derivatives import expect_on_support
from pcrlb_jax.information.means import StepInformation
from pcrlb_jax.statespace.kernels import State, Step
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.traced import TracedModel


class Statistic(eqx.Module):
    """An observer of a run. Any one gets chunks, devices, processes and checkpoints."""

    @abc.abstractmethod
    def empty(self, run: RunContext) -> Any:
        """Return the total of no records."""

    @abc.abstractmethod
    def from_step(self, samples: StepSamples) -> Any:
        """Return the few numbers that must be kept of one step."""

    def from_record(
        self, rows: Any, record: Record, prior: WeightedSample, terms: StepInformation
    ) -> Any:
        """Return one record's total, from the T rows of `from_step`."""
        return record.total(rows)

    def first_carry(self, run: RunContext) -> Any:
        """Return zeros in the shape of what one segment of a record must tell the next."""
        return None

    def from_segment(
        self, rows: Any, record: Record, prior: WeightedSample, terms: Any, carry: Any
    ) -> tuple[Any, Any]:
        """Act as `from_record`, after segments that left this `carry`. Return the next one too."""
        return self.from_record(rows, record, prior, terms), None

    def joined(self, totals: Any, segments: Segments) -> Any:
        """Return each group's total, from one with axes (groups, segments)."""
        return segments.flattened(totals)

    def merge(self, parts: Any) -> Any:
        """Return one total for several, which are stacked."""
        return jax.tree.map(lambda each: each.sum(axis=0, dtype=each.dtype), parts)


class OutputJacobians(Statistic):
    """The mean Jacobian of the model's outputs, in T + 1 rows."""

    def empty(self, run: RunContext) -> Any:
        return arrays.zeros(run.length + 1, len(run.model.findings.outputs), run.model.n)

    def from_step(self, samples: StepSamples) -> Float[Array, "g n"]:
        return _mean_jacobian(samples.model, samples.context.step, samples.filtered)

    def from_record(self, rows: Any, record: Record, prior: WeightedSample, terms: Any) -> Any:
        step = record.at(0).step
        step = step._replace(k=step.k - 1, t=step.t - step.dt, dt=0 * step.dt)
        return record.total(prepended(_mean_jacobian(record.run.model, step, prior), rows))

    def joined(self, totals: Any, segments: Segments) -> Any:
        return np.concatenate([totals[:, 0, :1], segments.flattened(totals[:, :, 1:])], axis=1)


def _mean_jacobian(model: TracedModel, step: Step, sample: WeightedSample) -> Float[Array, "g n"]:
    def values(x: State) -> Array:
        return jnp.concatenate([jnp.ravel(value) for value in model.output_values(x, step)])

    return expect_on_support(jax.jacfwd(model.strictly(values)), sample.weights, sample.states)

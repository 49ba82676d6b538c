"""A filter's real error on simulated records. It is the upper end of a bracket."""

from typing import Any, ClassVar

import jax.numpy as jnp

from pcrlb_jax._util import prepended
from pcrlb_jax._util.angles import wrapped
from pcrlb_jax.bounds.formulas.formula import FormulaStep, OnSimulatedRecords
from pcrlb_jax.inference.filtering import Sampler, StepSamples
from pcrlb_jax.statespace.run_context import Record
from pcrlb_jax.statespace.traced import TracedModel


class FilterError(OnSimulatedRecords):
    """Its total is that of the outer products of the filter's errors."""

    name: ClassVar[str] = "error"
    differentiated: ClassVar[tuple[str, ...]] = ()
    on_circle: ClassVar[bool] = True

    filter: Sampler

    @property
    def words(self) -> str:
        return f"the error of the {self.filter.name} filter"

    def sampler(self, usual: Sampler, model: TracedModel) -> Sampler:
        return self.filter

    def from_step(self, samples: StepSamples) -> FormulaStep:
        estimate = self.filter.estimate(samples.filtered, samples.model)
        return FormulaStep(estimate, [], jnp.zeros(()), {})

    def from_record(self, rows: FormulaStep, record: Record, prior: Any, terms: Any) -> Any:
        means = prepended(self.filter.estimate(prior, model := record.run.model), rows.values)
        errors = wrapped(means - record.path, model.state_angles)
        return record.total(errors[:, :, None] * errors[:, None])

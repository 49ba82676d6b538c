"""The Kalman covariance along the noise-free path, as textbooks plot it. It is no bound."""

from typing import Any, ClassVar

import jax
from jaxtyping import Array

from pcrlb_jax._util import prepended
from pcrlb_jax.bounds.formulas.linearised import Linearised
from pcrlb_jax.inference.filtering import Sampler
from pcrlb_jax.inference.kalman import MOMENT_DRAWS
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.step_context import StepContext


class Nominal(Linearised):
    """Its one path begins at the prior's mean, and goes on to the mean of each transition."""

    name: ClassVar[str] = "nominal"
    simulation_only: ClassVar[bool] = True
    draws_paths: ClassVar[bool] = False

    def record(self, sampler: Sampler, run: RunContext, *given: Any) -> Record:
        def step(x: State, context: StepContext) -> tuple[Array, Array]:
            after = context.of(run.model).transition(x)._mean(MOMENT_DRAWS)
            return after, after

        record, first = sampler.record(run, *given), run.model.prior._mean(MOMENT_DRAWS)
        _, later = jax.lax.scan(step, first, record.contexts)
        return record._replace(paths=prepended(first, later)[None])

"""Each path's or record's own Kalman covariance, averaged. It is an approximation, and no bound.

The pooled bound averages the information over all records, and then inverts it. This runs the
recursion for each record by itself, with C = 0, and averages the covariances.
"""

from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array

from pcrlb_jax._backend import Matrix, expect_and_varies
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._util import InputError, arrays, row_of
from pcrlb_jax.bounds.formulas.formula import APPROXIMATION, Formula, FormulaStep
from pcrlb_jax.distributions import equivalent_covariance
from pcrlb_jax.inference.filtering import Sampler, StepSamples
from pcrlb_jax.inference.kalman import MOMENT_DRAWS
from pcrlb_jax.inference.true_paths import TruePaths
from pcrlb_jax.information.terms import measurement_information
from pcrlb_jax.recursion.diffuse import Diffuse, with_infinite
from pcrlb_jax.recursion.jackknife import Sizes
from pcrlb_jax.recursion.step import kalman_recursion
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.run_context import Record, RunContext
from pcrlb_jax.statespace.specialise import DERIVATIVES
from pcrlb_jax.statespace.state_angles import unwrapped
from pcrlb_jax.statespace.traced import TracedModel

_DRAWS = 256  # for one state's I without a closed form; its noise then adds under 1% to a variance


class Linearised(Formula):
    """Its totals are the covariances, and how often rounding has spoiled one.

    Of infinite ones, the sum of D Dᵀ spans the directions D of them all.
    """

    name: ClassVar[str] = "linearised"
    differentiated: ClassVar[tuple[str, ...]] = ("measurement",)
    simulation_only: ClassVar[bool] = False
    takes_diffuse: ClassVar[bool] = True

    @property
    def words(self) -> str:
        return f"{self.name}: {APPROXIMATION}"

    def prepared(self, problem: Problem) -> Formula:
        self.refuse(modes=problem.model.modes)
        if (information := problem.model.findings.information) in DERIVATIVES:
            raise InputError(
                f"information is {information!r}, which bound={self.name!r} does not use. "
                "Leave it out."
            )
        return self

    def sampler(self, usual: Sampler, model: TracedModel) -> Sampler:
        if not isinstance(usual, TruePaths):
            return usual
        return TruePaths(max(usual.size, _DRAWS) if model.findings.measurement.sampled else 1)

    def empty(self, run: RunContext) -> Any:
        rows = super().empty(run)
        return Diffuse(rows, rows) if run.model.diffuse else rows, arrays.zeros(run.length + 1)

    def from_step(self, samples: StepSamples) -> FormulaStep:
        """Take F, Q and I under the record's own posterior."""
        (F, Q), varies = _motion(samples)
        of_y = measurement_information(samples._replace(predicted=samples.filtered))
        return FormulaStep((F, Q, of_y.I), [F, Q], of_y.I, of_y.faults, varies | of_y.varies)

    def from_record(self, rows: FormulaStep, record: Record, prior: Any, terms: Any) -> Any:
        model = record.run.model
        start = with_infinite(equivalent_covariance(model.prior, MOMENT_DRAWS)[None], model.diffuse)
        found = kalman_recursion(start, *row_of(rows.values, np.s_[:, None]))
        P = row_of(found.covariances, np.s_[:, 0])
        P = P._replace(directions=P.directions @ P.directions.mT) if model.diffuse else P
        return record.total((P, found.imprecise))

    def finish(self, means: Any, records: Array) -> Matrix:
        return means[0]

    def doubts(self, totals: Any, records: Array, sizes: Sizes) -> dict[str, Array]:
        return {"low_precision": totals[1][: sizes.groups].any(axis=0)}


def _motion(samples: StepSamples) -> tuple[tuple[Matrix, Matrix], Any]:
    """Return the mean of F and of Q, and whether the state changes them."""
    transition, (states, weights) = samples.context.transition, samples.smoothed
    mean = transition.model.strictly(lambda x: transition(x)._mean(MOMENT_DRAWS))

    def at(x: State) -> tuple[Matrix, Matrix]:
        return jax.jacfwd(mean)(x), equivalent_covariance(transition(x), MOMENT_DRAWS)

    if transition.traits.sampled:  # its moments may take many draws, and so one state must do
        return at(unwrapped(samples.smoothed, transition.model.state_angles).mean()), True
    return expect_and_varies(at, weights, states)

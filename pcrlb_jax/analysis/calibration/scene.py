"""The records of a calibration, and which filter should run on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx

from pcrlb_jax._checks import problems
from pcrlb_jax._checks.filter_choice import FilterOptions, chosen_filter
from pcrlb_jax._checks.problems import Timing
from pcrlb_jax._parallel.resources import of_this_process
from pcrlb_jax._util import InputError, arrays, report
from pcrlb_jax.bounds import jobs
from pcrlb_jax.bounds.formulas.linearised import Linearised
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.filters.tracks import run_tracks
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.validate_extensions import is_linear


@dataclass(frozen=True)
class Scene:
    """The model at its first values, with all that the call has said of the records."""

    model: Model
    y: Any
    when: Timing
    particles: Any

    def job(self, filter: Any, differentiated: bool = True) -> Job:
        """Return the job of a bound by this filter, which must then give a gradient too."""
        chosen = chosen_filter(filter, FilterOptions(self.particles), gaussian=True)
        if differentiated and not chosen.differentiable:
            raise InputError(
                f"The {chosen.name} filter gives no gradient of the likelihood. Choose 'auto', "
                "'ekf', 'ukf', 'bootstrap', 'auxiliary' or 'guided'."
            )
        pools = self._problem.model.findings.transition.has_density
        bound = None if pools else Linearised()
        return jobs.measured(
            self.model, self.y, self.when, chosen, of_this_process(), "auto", bound
        )

    def usual_job(self) -> Job:
        """Return the EKF's job if it suits the noises, or else the bootstrap filter's."""
        model = self._problem.model
        gaussian = issubclass(model.findings.transition.family, Gaussian)
        gaussian &= model.findings.measurement.additive and not model.findings.prior.sampled
        gaussian &= (
            model.modes is None and not model.clutter and not model.findings.detection_varies
        )
        return self.job("ekf" if gaussian or model.diffuse else "bootstrap")

    def may_need_particles(self, job: Job) -> bool:
        """Return whether a particle filter might give a better likelihood than this job's."""
        model = job.problem.model
        if job.sampler.has_particles or model.diffuse:
            return False
        example = model, arrays.example(model.n), job.problem.schedule.example_step()
        with arrays.usual_rules():
            return not (
                isinstance(model.prior, Gaussian) and eqx.filter_eval_shape(is_linear, *example)
            )

    def checking_job(self, job: Job) -> Job:
        """Return a job that also checks the fit, unless the prior cannot be drawn from."""
        if job.sampler.has_particles or job.problem.model.diffuse:
            return job
        return self.job("regularised", differentiated=False)

    def raise_any_error(self, job: Job) -> None:
        """Run the filter in the usual way, which names what is wrong with a model."""
        assert job.data is not None
        run = job.problem, job.data, job.sampler, problems.random_key(None), False, job.resources
        _, status, explain = run_tracks(*run)
        report(status, warns=False, explain=explain)

    @cached_property
    def _problem(self) -> problems.Problem:
        problem, records = problems.measurements(self.model, self.y, self.when)
        if problem.traced or arrays.is_traced(records):
            raise InputError("calibrate reports in words. Call it outside jax.jit, vmap and grad.")
        return problem

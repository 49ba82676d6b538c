"""The bound as a Gaussian filter approximates it, after Lei, van Wyk and Qi (2011).

The same terms are averaged over the filter's Gaussians in place of the posterior: at the mean for
the extended filter, and at the sigma points for the unscented one. More records leave its bias.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import lanes
from pcrlb_jax._checks.schedules import Own
from pcrlb_jax._parallel.layout import Block
from pcrlb_jax._util.errors import InputError
from pcrlb_jax.bounds.reduction import Clouds, Evidence, merge
from pcrlb_jax.diagnostics.filter_health import judge_beliefs, without_particles
from pcrlb_jax.inference.kalman import Belief, Beliefs, Scheme, first_belief, run_kalman
from pcrlb_jax.information.expectations import Sample
from pcrlb_jax.information.step_terms import conditional, output_slope, output_slopes
from pcrlb_jax.statespace.model import Model, Stage
from pcrlb_jax.statespace.run_context import Setting


def require_closed_forms(model: Model, scheme: Scheme) -> None:
    for part, traits in model._traits.items():
        if traits.sampled:
            raise InputError(
                f"filter={scheme.filter!r} needs information in closed form, and the {part}'s "
                "comes from draws. Choose a particle filter; or Gaussian, StudentT, Laplace or "
                "Poisson noise, with information='auto'."
            )


def add_approximations(total: Evidence, block: Block, setting: Setting, scheme: Scheme) -> Evidence:
    """Filter a block of measured records."""
    model, unused = setting.model, jnp.zeros(2, jnp.uint32)

    def sample(belief: Belief) -> Sample:
        return Sample.evenly(lanes.split(scheme.points(belief)))

    def observe(found: Beliefs, stage: Stage) -> tuple:
        before, after = sample(found.smoothed), sample(found.predicted)
        terms = conditional(model, stage, before, jnp.array(0), after, unused, unused)
        faults = terms.faults | judge_beliefs(model, found, stage, terms.from_f, terms.I)
        tally = without_particles(setting, faults, terms.nonlinear * jnp.abs(found.predicted.mean))
        return terms, tally, output_slope(model, stage.step, sample(found.filtered))

    def record(real: Array, y: Array, own: Own) -> Clouds:
        stages = setting.stages(own, y)
        terms, tallies, slopes = run_kalman(model, stages, scheme, observe)
        slopes = output_slopes(model, stages.step, sample(first_belief(model)), slopes)
        return Clouds(terms, tallies, None, stages.process, real, slopes)

    return merge(total, jax.vmap(record)(block.real, *block.data), setting, block.data[1].live)

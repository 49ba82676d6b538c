"""The bound as a Gaussian filter approximates it, after Lei, van Wyk and Qi (2011).

The same terms are averaged over the filter's Gaussians in place of the posterior: at the mean for
the extended filter, and at the sigma points for the unscented one. More records leave its bias.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import lanes
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._parallel.layout import Block
from pcrlb_jax._util import InputError
from pcrlb_jax.bounds.reduction import Clouds, Totals, merge
from pcrlb_jax.diagnostics.filter_health import judge_beliefs, without_particles
from pcrlb_jax.inference.kalman import Belief, Beliefs, Scheme, first_belief, run_kalman
from pcrlb_jax.information.expectations import WeightedSample
from pcrlb_jax.information.step_terms import conditional, output_slope, output_slopes
from pcrlb_jax.statespace.model import Model, StepContext
from pcrlb_jax.statespace.run_context import RunContext


def require_closed_forms(model: Model, scheme: Scheme) -> None:
    for part, traits in model._traits.items():
        if traits.sampled:
            raise InputError(
                f"filter={scheme.filter!r} needs information in closed form, and the {part}'s "
                "comes from draws. Choose a particle filter; or Gaussian, StudentT, Laplace or "
                "Poisson noise, with information='auto'."
            )


def add_approximations(total: Totals, block: Block, run: RunContext, scheme: Scheme) -> Totals:
    """Filter a block of measured records."""
    model, unused = run.model, jnp.zeros(2, jnp.uint32)

    def sample(belief: Belief) -> WeightedSample:
        return WeightedSample.evenly(lanes.split(scheme.points(belief)))

    def observe(found: Beliefs, context: StepContext) -> tuple:
        before, after = sample(found.smoothed), sample(found.predicted)
        terms = conditional(model, context, before, jnp.array(0), after, unused, unused)
        faults = terms.faults | judge_beliefs(model, found, context, terms.from_f, terms.I)
        tally = without_particles(run, faults, terms.nonlinear * jnp.abs(found.predicted.mean))
        return terms, tally, output_slope(model, context.step, sample(found.filtered))

    def record(real: Array, y: Array, own: PerRecordInputs) -> Clouds:
        contexts = run.contexts(own, y)
        terms, tallies, slopes = run_kalman(model, contexts, scheme, observe)
        slopes = output_slopes(model, contexts.step, sample(first_belief(model)), slopes)
        return Clouds(terms, tallies, None, contexts.process, real, slopes)

    return merge(total, jax.vmap(record)(block.real, *block.data), run, block.data[1].live)

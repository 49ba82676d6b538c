"""The terms of one step, as expectations over one record's samples: the paper's Algorithm 3.

For x' = f(x) + v and y = h(x') + w, with Gaussian noises of covariances Q and R:

    F = E[∂f/∂x]    C = E[(∂f/∂x − F)ᵀ Q⁻¹ (∂f/∂x − F)]    over x_{k-1} given y_{1:k}
    I = E[∂h/∂xᵀ R⁻¹ ∂h/∂x]                                over x_k given y_{1:k-1}

Unless `pairs=` asks for the paper's smoother, x_{k-1} is each particle's own parent. Any other
noise, and sensors that miss, reduce to the same terms in the files beside this one.
"""

import jax

from pcrlb_jax._backend import Gram, Matrix, RandomStream, WeightedSample, expect, expect_and_varies
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.inference.samples import FilterStepInfo
from pcrlb_jax.information.closed_form import (
    at_smoothed_states,
    infinite_information_range,
    transition_in_closed_form,
)
from pcrlb_jax.information.derivatives import (
    measurement_from_draws,
    observed_information,
    transition_from_draws,
)
from pcrlb_jax.information.means import (
    MeasurementInformation,
    StepInformation,
    TransitionInformation,
)
from pcrlb_jax.information.modes import in_each_mode
from pcrlb_jax.information.sensors import of_sensors
from pcrlb_jax.information.subsample import subsampled
from pcrlb_jax.statespace.detection import MissedDetections
from pcrlb_jax.statespace.kernels import State
from pcrlb_jax.statespace.measurement import Measurement
from pcrlb_jax.statespace.specialise import DERIVATIVES
from pcrlb_jax.statespace.transition import SwitchingTransition


def information_terms(samples: StepSamples, runs: int | None = None) -> StepInformation:
    """Return the information in one step of one record.

    If it will be pooled over a known number of `runs`, the motion's may come from a subsample.
    """
    if isinstance(transition := samples.context.transition, SwitchingTransition):
        return in_each_mode(information_terms, transition, samples)
    by_particles = isinstance(samples.info, FilterStepInfo)
    if by_particles and samples.model.findings.information in DERIVATIVES:
        return observed_information(samples)  # the paper's Algorithm 2
    # A sensor may draw most of its information from a few states, so it gets them all.
    closed = not transition.traits.sampled
    fewer = subsampled(samples, runs) if runs and by_particles and closed else samples
    return StepInformation(transition_information(fewer), measurement_information(samples))


def transition_information(samples: StepSamples) -> TransitionInformation:
    """Return F = centre + E[D] and C, where D is a smoothed state's Jacobian less a typical one."""
    transition, weights = samples.context.transition, samples.smoothed.weights
    if transition.traits.sampled:
        return transition_from_draws(samples)
    if (Q := transition.noise) is None:
        return transition_in_closed_form(samples)
    jacobians = at_smoothed_states(jax.jacfwd(transition.mean_function()), samples)
    centre, deviations = jacobians.about(samples.typical)  # so that C loses no digits
    D, C = expect(lambda D: (D, Gram(Q.whitened(D))), weights, deviations)
    span = infinite_information_range(jacobians, centre, transition.singular, Q.null, weights)
    return TransitionInformation(centre, D, C, span, None, jacobians.differs)


def measurement_information(samples: StepSamples) -> MeasurementInformation:
    """Return I, with regard to any missed detections and clutter."""
    if isinstance(measurement := samples.measurement, MissedDetections):
        return of_sensors(expected_fisher_information, measurement, samples)
    return expected_fisher_information(measurement, samples.predicted, samples.stream)


def expected_fisher_information(
    measurement: Measurement, predicted: WeightedSample, stream: RandomStream
) -> MeasurementInformation:
    """Return I, from the predicted states alone. Only noise without a closed form needs draws."""
    if measurement.traits.sampled:
        return measurement_from_draws(measurement, predicted, stream)

    def at(x: State) -> tuple[Gram, Matrix]:
        H, R, shape = measurement.fisher(x)  # Gaussian noise with a fixed R has no shape's part
        return Gram(R.whitened(H)), shape

    (of_mean, of_shape), varies = expect_and_varies(at, predicted.weights, predicted.states)
    return MeasurementInformation(of_mean + of_shape, varies, {})

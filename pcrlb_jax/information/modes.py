"""The terms of each mode, from the states that are in it."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._backend import WeightedSample
from pcrlb_jax.inference.filtering import StepSamples
from pcrlb_jax.information.means import StepInformation
from pcrlb_jax.statespace.transition import SwitchingTransition, Transition

# The weight of all states in every mode. It decides only the terms of a mode that no state is in.
_TRACE = 1e-12


def in_each_mode(
    terms: Callable[[StepSamples], StepInformation],
    transition: SwitchingTransition,
    samples: StepSamples,
) -> StepInformation:
    """Return the `terms` of each mode, stacked, with the share of the states that it has."""

    def in_mode(own: Transition) -> StepInformation:
        def among(sample: WeightedSample, modes: Array | None) -> tuple[WeightedSample, Array]:
            count, mode = own.model.mode_count, own.model.mode
            inside = 1 / count if modes is None else (modes == mode) + _TRACE
            weights = sample.weights * inside
            return WeightedSample(sample.states, weights / weights.sum()), weights.sum()

        # A parent counts for the mode that has led to its child.
        smoothed, share = among(samples.smoothed, samples.filtered.states.labels)
        predicted, _ = among(samples.predicted, samples.predicted.states.labels)
        context, typical = samples.context._replace(transition=own), jnp.argmax(smoothed.weights)
        inside = samples._replace(smoothed=smoothed, predicted=predicted, typical=typical)
        return terms(inside._replace(context=context))._replace(shares=share)

    return transition.by_mode(in_mode)

"""Replace each of the user's functions in a model by its frozen program, or name what is wrong."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Frozen, freeze
from pcrlb_jax._util import arrays, blamed
from pcrlb_jax._util.angles import Angles
from pcrlb_jax.distributions import Distribution, adopt, diffuse_components, finite_part
from pcrlb_jax.statespace.kernels import (
    Additive,
    Driven,
    Kernel,
    Proposal,
    State,
    Step,
    Traits,
    require_proper,
    require_shape,
    returned,
)
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.prior_function import PriorFunction
from pcrlb_jax.statespace.sensors import Detector
from pcrlb_jax.statespace.state_dependent import StateDependent
from pcrlb_jax.statespace.traced import TracedModel


def freeze_model(model: Model, step: Step, x: State) -> TracedModel:
    """Return the model for steps and states of these shapes, as yet without findings."""
    parts = model._transition, model._measurement, model.prior, model.params, model.angles
    features = model._is_additive, model._unknown, model._modes, model._detector, model._outputs
    labels = {"state_angles": model.state_angles, "measurement_names": model.measurement_names}
    written = TracedModel(*parts, model.names, *features, **labels, units=model._units)
    step, plain = _arguments(written, step, x)
    transition = _kernel(model._transition, x, step, model.state_angles)
    measurement = _kernel(model._measurement, x, step)
    with blamed("prior", "Its sample(key) and log_prob(value) must be JAX code."):
        prior = _prior(model)
    with blamed("A function in outputs", "It is called as function(x, step)."):
        named = zip(model._output_names, model._outputs, strict=True)
        outputs = tuple(_of_array(f"outputs[{name!r}]", each, *plain) for name, each in named)
    return dataclasses.replace(
        written,
        transition=transition,
        measurement=measurement,
        **prior,
        params=eqx.filter(model.params, eqx.is_array),
        detector=model._detector and _detector(model._detector, *plain),
        outputs=outputs,
        accuracy=model._accuracy and _of_array("drift", model._accuracy, *plain),
    )


def freeze_proposal(function: Any, model: TracedModel, step: Step) -> Proposal:
    """Return a filter's proposal, checked and frozen, for steps like this one with its `params`."""
    function = arrays.in_working_precision(arrays.with_array_leaves(function, float))
    example = arrays.example(model.n), arrays.example(model.m), step
    with blamed("proposal", "It is called as proposal(x, y, step), where x is the old state."):
        proposal = Proposal(_of_law("proposal", function, *example, angles=model.state_angles))
    law = eqx.filter_eval_shape(Proposal.__call__, proposal, *example)
    require_shape("proposal", (law._size,), (model.n,))
    return Proposal(proposal.function, Traits(type(law)))


def _arguments(model: TracedModel, step: Step, x: State) -> tuple[Step, tuple[State, Step]]:
    """Return the step that the kernels get, and the state and step that the other functions get."""

    def both(step: Step, x: State) -> Any:
        return model.with_params(step), model.as_written(x, step)

    return eqx.filter_eval_shape(both, step, x) if model.modes or model.unknown else both(step, x)


def _prior(model: Model) -> dict[str, Any]:
    """Return the fields of a traced model that describe its prior."""
    given, params = model.prior, model.params
    diffuse = diffuse_components(given.at(params) if isinstance(given, PriorFunction) else given)

    def finite(law: Distribution) -> Distribution:
        return _on_circle(finite_part(law, diffuse), model.state_angles)._frozen()

    if not isinstance(given, PriorFunction):
        return {"prior": finite(given), "diffuse": diffuse}
    function = freeze(given, params, use=lambda given, params: finite(given.at(params)))
    return {"prior": function(params), "diffuse": diffuse, "prior_function": function}


def _on_circle(law: Distribution, angles: Angles) -> Distribution:
    return law._on_circle(angles) if angles else law


def _kernel(kernel: Kernel, x: State, step: Step, angles: Angles = ()) -> Kernel:
    name, driven = kernel.name, isinstance(kernel.function, Driven)
    usage = f"It is called as {name}(x, {'noise, ' * driven}step), where x is one state."
    both = isinstance(kernel.function, StateDependent) and callable(kernel.function.noise)
    with blamed(f"{name} or {kernel.function.noise_name}" if both else name, usage):  # pyright: ignore
        frozen = _of_array if isinstance(kernel, Additive) else partial(_of_law, angles=angles)
        kernel = dataclasses.replace(kernel, function=frozen(name, kernel.function, x, step))
    if not isinstance(kernel, Additive):
        return kernel
    return dataclasses.replace(kernel, noise=_of_step(kernel.noise_name, kernel.noise, step))


def _detector(detector: Detector, x: State, step: Step) -> Detector:
    probability, clutter = detector.probability, detector.clutter
    if callable(probability):
        with blamed("probability", "It is called as probability(x, step), where x is one state."):
            probability = _of_array("probability", probability, x, step)
    if clutter is not None:
        density = _of_step("clutter", clutter.density, step)
        region = _of_step("region", clutter.region, step)
        clutter = dataclasses.replace(clutter, density=density, region=region)
    return dataclasses.replace(detector, probability=probability, clutter=clutter)


def _of_step(name: str, given: Any, step: Step) -> Any:
    """Numbers stay as they are."""
    with blamed(name, f"It is called as {name}(step)."):
        return _of_array(name, given, step) if callable(given) else given


def _of_array(name: str, function: Any, *example: Any) -> Frozen:
    return freeze(function, *example, use=partial(_array_from, name))


def _of_law(name: str, function: Any, *example: Any, angles: Angles = ()) -> Frozen:
    return freeze(function, *example, use=partial(_law_from, name, angles))


def _array_from(name: str, function: Callable[..., Any], *args: Any) -> Array:
    return returned(name, function(*args))


def _law_from(name: str, angles: Angles, function: Callable[..., Any], *args: Any) -> Distribution:
    label = f"What {name} returns"
    return _on_circle(require_proper(label, adopt(label, function(*args))), angles)._frozen()

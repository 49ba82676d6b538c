"""Replace each of the user's functions in a model by its frozen program, or name what is wrong."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Frozen, freeze
from pcrlb_jax._util import blamed
from pcrlb_jax.distributions import Distribution, adopt
from pcrlb_jax.statespace.detection import Detector
from pcrlb_jax.statespace.kernels import Additive, Driven, Kernel, Proposal, State, Step, returned
from pcrlb_jax.statespace.model import Model


def frozen(model: Model, step: Step, x: State) -> Model:
    """Return the model for steps and states of these shapes. Only arrays remain in its `params`."""
    step, written = _arguments(model, step, x)
    kernels = _kernel(model._transition, x, step), _kernel(model._measurement, x, step)
    with blamed("prior", "Its sample(key) and log_prob(value) must be JAX code."):
        prior = model.prior._frozen()
    with blamed("A function in outputs", "It is called as function(x, step)."):
        named = zip(model._output_names, model._outputs, strict=True)
        outputs = tuple(_of_array(f"outputs[{name!r}]", each, *written) for name, each in named)
    return dataclasses.replace(
        model,
        _transition=kernels[0],
        _measurement=kernels[1],
        prior=prior,
        params=eqx.filter(model.params, eqx.is_array),
        _detector=model._detector and _detector(model._detector, *written),
        _outputs=outputs,
    )


def frozen_proposal(function: Any, x: State, y: Array, step: Step) -> Proposal:
    with blamed("proposal", "It is called as proposal(x, y, step), where x is the old state."):
        return Proposal(_of_law("proposal", function, x, y, step))


def _arguments(model: Model, step: Step, x: State) -> tuple[Step, tuple[State, Step]]:
    """Return the step that the kernels get, and the state and step that the other functions get."""

    def both(step: Step, x: State) -> Any:
        return model._with_params(step), model._as_written(x, step)

    return eqx.filter_eval_shape(both, step, x) if model._modes or model._unknown else both(step, x)


def _kernel(kernel: Kernel, x: State, step: Step) -> Kernel:
    name, driven = kernel.name, isinstance(kernel.function, Driven)
    usage = f"It is called as {name}(x, {'noise, ' * driven}step), where x is one state."
    with blamed(name, usage):
        frozen = _of_array if isinstance(kernel, Additive) else _of_law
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


def _of_law(name: str, function: Any, *example: Any) -> Frozen:
    return freeze(function, *example, use=partial(_law_from, name))


def _array_from(name: str, function: Callable[..., Any], *args: Any) -> Array:
    return returned(name, function(*args))


def _law_from(name: str, function: Callable[..., Any], *args: Any) -> Distribution:
    return adopt(f"What {name} returns", function(*args))._frozen()

"""Check a model's features while it is inspected."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing.dataflow import ignores, is_affine
from pcrlb_jax._util import InputError
from pcrlb_jax.distributions import Distribution
from pcrlb_jax.statespace.kernels import Kernel, State, Step
from pcrlb_jax.statespace.model import Features, Model
from pcrlb_jax.statespace.specialise import plan_kernel
from pcrlb_jax.statespace.unknown import entries


def examine(model: Model, x: State, step: Step, seen: Distribution) -> tuple[Features, list[Array]]:
    """What there is to know of them, and values whose program holds all that they compute."""
    values, varies = values_of(model, x, step, seen._size), False
    shapes = zip(model._output_names, values, strict=False)  # the outputs come first
    names = tuple(entry for name, value in shapes for entry in entries(name, value.shape))
    if model._detector is not None:
        _check_sensors(model, x, step, seen)
        varies = not ignores(lambda x: model._chances(x, step), x)
        values.append(jnp.asarray(model._detector.masks(seen._size)))
    if model._modes is None:
        return Features(names, varies), values
    _require_modes_of_motion(model, x, step, seen._size)
    kernels, full = (model._transition, model._measurement), model._with_params(step)
    linear = all(_is_linear(kernel, x, full) for kernel in kernels)
    linear &= is_affine(lambda x: model._output_values(x, step), x)  # pyright: ignore[reportArgumentType]
    return Features(names, varies, model._modes.count > 1 and (varies or not linear)), values


def users_functions(model: Model) -> list[str]:
    """The arguments that gave them."""
    detector = model._detector
    clutter = detector and detector.clutter
    given = {
        "probability": detector and detector.probability,
        "clutter": clutter and clutter.density,
        "region": clutter and clutter.region,
        "outputs": next(iter(model._outputs), None),
    }
    return [name for name, value in given.items() if callable(value)]


def values_of(model: Model, x: State, step: Step, m: int) -> list[Array]:
    values = model._output_values(x, step)
    if model._detector is None:
        return values
    return [*values, model._chances(x, step), *_of_clutter(model, x, step, m)]


def _of_clutter(model: Model, x: State, step: Step, m: int) -> list[Array]:
    if model._detector is None or (clutter := model._detector.clutter) is None:
        return []
    step = model._as_written(x, step)[1]
    values = [clutter.densities(step, model._detector.count)]
    return values if clutter.region is None else [*values, clutter.corners(step, m)]


def _check_sensors(model: Model, x: State, step: Step, seen: Distribution) -> None:
    assert model._detector is not None
    if model._detector.count > 1 and not seen._has_marginals:
        raise InputError(
            "sensors splits the measurement, but its density cannot be split. Use pcrlb.general "
            "with a log_prob that returns one term for each independent component."
        )
    if not model._cluttered:
        return
    if not _is_additive(model._measurement, x, model._with_params(step)):
        raise InputError(
            "Clutter needs Gaussian measurement noise whose covariance depends on neither the "
            "state nor an unknown parameter. Write the sensor as h and R of pcrlb.additive."
        )
    if not ignores(lambda x: _of_clutter(model, x, step, seen._size), x):
        raise InputError(
            "clutter or region reads an unknown parameter. Give the clutter as known numbers."
        )


def _require_modes_of_motion(model: Model, x: State, step: Step, m: int) -> None:
    def all_but_motion(mode: Array) -> Any:
        own = model._in_mode(mode)
        law = own._measurement(x, own._with_params(step))
        return law._ingredients(jnp.zeros(2, jnp.uint32)), values_of(own, x, step, m)

    if not ignores(all_but_motion, jnp.array(0)):
        raise InputError(
            "A parameter in modes is read by the measurement, its detection or an output. Only "
            "the motion may switch: give the others parameters of their own."
        )


def _is_additive(kernel: Kernel, x: State, step: Step) -> bool:
    return plan_kernel(kernel.name, kernel, kernel(x, step), step, x, "auto").additive


def _is_linear(kernel: Kernel, x: State, step: Step) -> bool:
    return _is_additive(kernel, x, step) and is_affine(lambda x: kernel(x, step)._centre, x)


def require_estimator(model: Model, information: str) -> None:
    """Once the model is specialised."""
    if information in ("score", "hessian") and (model._modes or model._detector):
        raise InputError(
            f"information is {information!r}, which knows nothing of modes, missed detections or "
            "clutter. Choose 'auto'."
        )
    if model._modes is not None and model._transition.traits.sampled:
        raise InputError(
            "Modes need a transition whose information has a closed form. Use Gaussian, StudentT "
            "or Laplace process noise."
        )

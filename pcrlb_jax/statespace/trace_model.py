"""Freeze a model's functions, check their shapes, and learn what they read."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing.dataflow import is_affine_in, sources
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._tracing.frozen import contents
from pcrlb_jax._tracing.hypot import holds_hypot
from pcrlb_jax._tracing.logarithms import holds_logarithm
from pcrlb_jax._tracing.programs import type_of
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.distributions import Analytic, Distribution, Gaussian, Joint, Transformed
from pcrlb_jax.statespace.freezing import freeze_model
from pcrlb_jax.statespace.kernels import Additive, Kernel, State, Step, require_shape
from pcrlb_jax.statespace.lint_model import lint_function, require_repeatable
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.specialise import kernel_traits, specialise, traits_of, with_zeros_seen
from pcrlb_jax.statespace.state_angles import may_wrap
from pcrlb_jax.statespace.traced import Findings, TracedModel
from pcrlb_jax.statespace.unknown import entries
from pcrlb_jax.statespace.validate_extensions import (
    extension_values,
    require_estimator,
    users_functions,
    validate_extensions,
)

_REMEMBERED = 256  # models
# For each form of model, its findings; and the numbers and the length with which it last passed.
_FOUND: dict[Hashable, tuple[Findings, str, int]] = {}


def trace_model(written: Model, step: Step, length: int, information: str) -> TracedModel:
    """Freeze, check and specialise a model, for `length` steps with the shapes of this one."""
    x = arrays.example(len(written.names))
    model = freeze_model(written, step, x)
    leaves, structure = jax.tree.flatten((model, step))
    outputs = written._output_names
    form = fingerprint(structure).digest, *map(type_of, leaves), information, outputs
    found, passed, longest = _FOUND.get(form, (None, None, 0))
    again = None if (numbers := contents(model)) == passed else freeze_model(written, step, x)
    with arrays.usual_rules():
        found = found or _findings(model, step, x, information, outputs)
        if again is not None:
            _require_same(model, again)
        if length > longest:
            _lint(model, step, x, length, found.m)
    if len(_FOUND) >= _REMEMBERED:
        _FOUND.clear()
    _FOUND[form] = found, numbers, max(length, longest)
    found = found._replace(
        transition=with_zeros_seen(found.transition, model.transition),
        measurement=with_zeros_seen(found.measurement, model.measurement),
    )
    transition = specialise(model.transition, found.transition, model.n)
    measurement = specialise(model.measurement, found.measurement, model.n)
    model = replace(model, transition=transition, measurement=measurement, findings=found)
    require_estimator(model, information)
    return model


def _findings(
    model: TracedModel, step: Step, x: State, information: str, outputs: tuple[str, ...]
) -> Findings:
    learnt: dict[str, Any] = {"information": information}

    def values(step: Step, x: State, model: TracedModel) -> tuple[list[Array], list[Array]]:
        full = model.with_params(step)
        after, seen = _checked_laws(model, x, full)
        learnt["prior"] = traits_of("prior", model.prior, information)
        for part in ("transition", "measurement"):
            learnt[part] = kernel_traits(part, getattr(model, part), x, full, information)
        found, others = validate_extensions(model, x, step, seen)
        shapes = zip(outputs, others, strict=False)  # the outputs come first
        names = tuple(entry for name, value in shapes for entry in entries(name, value.shape))
        learnt.update(found, m=seen._size, outputs=names)
        return _outline(after, x), [*_outline(model.prior, x), *_outline(seen, x), *others]

    program, (moves, _) = jax.make_jaxpr(values, return_shape=True)(step, x, model)
    jaxpr = program.jaxpr
    time, duration = (jaxpr.invars[Step._fields.index(name)] for name in ("t", "dt"))
    state = jaxpr.invars[len(jax.tree.leaves(step))]
    of_motion = sources(jaxpr, jaxpr.outvars[: len(moves)])
    return Findings(
        reads_time=time in sources(jaxpr, jaxpr.outvars),
        ignores_durations=time not in of_motion and duration not in of_motion,
        may_wrap=any(may_wrap(eqn) for eqn in jaxpr.eqns if not of_motion.isdisjoint(eqn.outvars)),
        has_hypot=holds_hypot(program),
        has_logarithm=holds_logarithm(program) and not is_affine_in(jaxpr, state),
        **learnt,
    )


def _require_same(model: TracedModel, again: TracedModel) -> None:
    """`again` is the same model, frozen a second time."""
    require_repeatable("prior", model.prior, again.prior)
    for part in ("transition", "measurement"):
        kernel = getattr(model, part)
        require_repeatable(_name_of(kernel), kernel, getattr(again, part))
    if name := " or ".join(users_functions(model)):
        require_repeatable(name, model, again)


def _lint(model: TracedModel, step: Step, x: State, length: int, m: int) -> None:
    def of_kernel(part: str, step: Step, x: State, model: TracedModel) -> list[Array]:
        return _outline(getattr(model, part)(x, model.with_params(step)), x)

    def of_features(step: Step, x: State, model: TracedModel) -> list[Array]:
        return extension_values(model, x, step, m)

    for part in ("transition", "measurement"):
        name = _name_of(getattr(model, part))
        lint_function(name, partial(of_kernel, part), length, step, x, model)
    if name := " or ".join(users_functions(model)):
        lint_function(name, of_features, length, step, x, model)


def _name_of(kernel: Kernel) -> str:
    if isinstance(kernel, Additive) and callable(kernel.noise):
        return f"{kernel.name} or {kernel.noise_name}"
    return kernel.name


def _outline(law: Distribution, x: State) -> list[Array]:
    """Values whose program holds all that the distribution computes."""
    if isinstance(law, Analytic):
        return list(law._parameters)
    if isinstance(law, Joint):
        return [value for part in law.parts for value in _outline(part, x)]
    if isinstance(law, Transformed):
        return [law.function(jnp.full(law.noise._size, x[0])), *_outline(law.noise, x)]
    draw = law._draw(jnp.zeros(2, jnp.uint32))
    return [draw, law._log_density(draw + x[0], draw > 0)]


def _checked_laws(model: TracedModel, x: State, step: Step) -> tuple[Distribution, Distribution]:
    after = _law(model.transition, x, step, x.shape)
    seen = _law(model.measurement, x, step, None)
    if after._discrete:
        raise InputError(
            "transition draws whole numbers, and the bound needs a continuous state. Give it a "
            "continuous distribution. Only measurements may be counts."
        )
    if any(index >= seen._size for index in model.angles):
        raise InputError(
            f"angles is {model.angles}, but {model.measurement.name} returns shape "
            f"{(seen._size,)}. Give indices of the measurement, from 0 to {seen._size - 1}."
        )
    if len(model.measurement_names) not in (0, seen._size):
        raise InputError(
            f"measurement_names has {len(model.measurement_names)} names, but "
            f"{model.measurement.name} returns shape {(seen._size,)}. Give one for each component."
        )
    return after, seen


def _law(kernel: Kernel, x: State, step: Step, shape: tuple[int, ...] | None) -> Distribution:
    """The kernel's distribution, whose values must have this `shape` if one is given."""
    if not isinstance(kernel, Additive):
        law = kernel(x, step)
        require_shape(kernel.name, (law._size,), shape)
        return law
    mean = kernel.mean(x, step)
    require_shape(kernel.name, mean.shape, shape)
    return Gaussian(mean, arrays.covariance(kernel.noise_name, kernel.cov(step), mean.size))

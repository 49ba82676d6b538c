"""Freeze a model's functions, check their shapes, and learn what they read."""

import dataclasses
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing.dataflow import is_affine_in, sources
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._tracing.hypot import holds_hypot
from pcrlb_jax._tracing.logarithms import holds_logarithm
from pcrlb_jax._tracing.programs import type_of
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.distributions import ClosedForm, Distribution, Gaussian, Joint, Transformed
from pcrlb_jax.statespace.freezing import frozen, frozen_proposal
from pcrlb_jax.statespace.kernels import (
    Additive,
    Kernel,
    Proposal,
    State,
    Step,
    Traits,
    as_function,
    require_shape,
)
from pcrlb_jax.statespace.lint_model import refuse_mistakes, require_repeatable
from pcrlb_jax.statespace.model import Features, Model
from pcrlb_jax.statespace.specialise import Plan, plan_kernel, plan_traits, specialise
from pcrlb_jax.statespace.validate_extensions import examine, users_functions, values_of


class Findings(NamedTuple):
    m: int
    counts: bool  # the measurements are whole numbers
    reads_time: bool
    ignores_durations: bool  # it moves the state alike, however long a step takes
    plans: tuple[Traits, Plan, Plan]
    features: Features
    has_hypot: bool
    has_logarithm: bool  # and is not affine, so that it may take one of the state


_FOUND: dict[Hashable, Findings] = {}


def inspect(written: Model, steps: Step, information: str) -> tuple[Model, Findings]:
    """Return the model with its functions frozen and specialised, and what was found."""
    step, x = _one_of(steps), _vector(len(written.names))
    model = frozen(written, step, x)
    leaves, structure = jax.tree.flatten((model, step))
    form = fingerprint(structure).digest, *map(type_of, leaves), information, len(steps.k)
    if (found := _FOUND.get(form)) is None:
        again = frozen(written, step, x)
        with arrays.usual_rules():
            found = _findings(model, step, x, information)
            _refuse_mistakes(model, again, step, x, len(steps.k), found.m)
        _FOUND[form] = found
    model = specialise(model, *found.plans)
    hazards = {"_has_hypot": found.has_hypot, "_has_logarithm": found.has_logarithm}
    return dataclasses.replace(model, _features=found.features, **hazards), found


def _findings(model: Model, step: Step, x: State, information: str) -> Findings:
    learnt: dict[str, Any] = {}

    def values(step: Step, x: State, model: Model) -> tuple[list[Array], list[Array]]:
        full = model._with_params(step)
        after, seen = _checked_laws(model, x, full)
        learnt["m"], learnt["counts"] = seen._size, seen._discrete
        learnt["plans"] = (
            plan_traits("prior", model.prior, information),
            plan_kernel("transition", model._transition, after, full, x, information),
            plan_kernel("measurement", model._measurement, seen, full, x, information),
        )
        learnt["features"], others = examine(model, x, step, seen)
        return _outline(after, x), [*_outline(model.prior, x), *_outline(seen, x), *others]

    program, (moves, _) = jax.make_jaxpr(values, return_shape=True)(step, x, model)
    jaxpr = program.jaxpr
    time, duration = (jaxpr.invars[Step._fields.index(name)] for name in ("t", "dt"))
    state = jaxpr.invars[len(jax.tree.leaves(step))]
    of_motion = sources(jaxpr, jaxpr.outvars[: len(moves)])
    return Findings(
        reads_time=time in sources(jaxpr, jaxpr.outvars),
        ignores_durations=time not in of_motion and duration not in of_motion,
        has_hypot=holds_hypot(program),
        has_logarithm=holds_logarithm(program) and not is_affine_in(jaxpr, state),
        **learnt,
    )


def _refuse_mistakes(model: Model, again: Model, step: Step, x: State, length: int, m: int) -> None:
    """`again` is the same model, frozen a second time."""

    def of_kernel(part: str, step: Step, x: State, model: Model) -> list[Array]:
        return _outline(getattr(model, part)(x, model._with_params(step)), x)

    def of_features(step: Step, x: State, model: Model) -> list[Array]:
        return values_of(model, x, step, m)

    require_repeatable("prior", model.prior, again.prior)
    for part in ("_transition", "_measurement"):
        kernel = getattr(model, part)
        varies = isinstance(kernel, Additive) and callable(kernel.noise)
        name = f"{kernel.name} or {kernel.noise_name}" if varies else kernel.name
        require_repeatable(name, kernel, getattr(again, part))
        refuse_mistakes(name, partial(of_kernel, part), length, step, x, model)
    if name := " or ".join(users_functions(model)):
        require_repeatable(name, model, again)
        refuse_mistakes(name, of_features, length, step, x, model)


def with_proposal(model: Model, written: Model, steps: Step, m: int, function: Any) -> Model:
    """Return the inspected `model`, whose filter draws from this proposal."""
    function = arrays.with_array_leaves(as_function("proposal", function), float)
    function, x = arrays.in_working_precision(function), _vector(len(model.names))
    params = eqx.combine(model.params, written.params)
    example = x, _vector(m), _one_of(steps)._replace(params=params)
    proposal = frozen_proposal(function, *example)
    law = eqx.filter_eval_shape(Proposal.__call__, proposal, *example)
    require_shape("proposal", (law._size,), x.shape)
    return dataclasses.replace(model, _proposal=Proposal(proposal.function, Traits(type(law))))


def _one_of(steps: Step) -> Step:
    return jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), steps)


def _vector(size: int) -> Any:
    return jax.ShapeDtypeStruct((size,), arrays.float_type())


def _outline(law: Distribution, x: State) -> list[Array]:
    """Values whose program holds all that the distribution computes."""
    if isinstance(law, ClosedForm):
        return list(law._parameters)
    if isinstance(law, Joint):
        return [value for part in law.parts for value in _outline(part, x)]
    if isinstance(law, Transformed):
        return [law.function(jnp.full(law._size, x[0])), *_outline(law.noise, x)]
    draw = law._draw(jnp.zeros(2, jnp.uint32))
    return [draw, law._log_density(draw + x[0], draw > 0)]


def _checked_laws(model: Model, x: State, step: Step) -> tuple[Distribution, Distribution]:
    after = _law(model._transition, x, step, x.shape)
    seen = _law(model._measurement, x, step, None)
    if after._discrete:
        raise InputError(
            "transition draws whole numbers, and the bound needs a continuous state. Give it a "
            "continuous distribution. Only measurements may be counts."
        )
    if any(index >= seen._size for index in model.angles):
        raise InputError(
            f"angles is {model.angles}, but {model._measurement.name} returns shape "
            f"{(seen._size,)}. Give indices of the measurement, from 0 to {seen._size - 1}."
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

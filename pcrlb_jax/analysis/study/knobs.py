"""The numbers of a problem, by name: to read them, and to put others in their place."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pcrlb_jax._checks import problems
from pcrlb_jax._checks.schedules import Schedule
from pcrlb_jax._util import Numbers, arrays, named_params
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.diagnostics import branches
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.statespace import noise_factors
from pcrlb_jax.statespace.kernels import Additive
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.run_context import setting_of

Values = dict[str, Numbers]

COVARIANCES = ("Q", "R", "prior_cov")


def parameters(model: Model) -> Values:
    return named_params.named(model.params)


def _places(model: Model) -> dict[str, Callable[[Model], Any]]:
    """Where a model keeps its other numbers. A name in `params` hides any of these."""
    places: dict[str, Callable[[Any], Any]] = {}
    for name, part in (("Q", "_transition"), ("R", "_measurement")):
        kernel = getattr(model, part)
        if isinstance(kernel, Additive) and eqx.is_array(kernel.noise):
            places[name] = lambda model, part=part: getattr(model, part).noise
    detector = model._detector
    if detector is not None and eqx.is_array(detector.probability):
        places["detection"] = lambda model: model._detector.probability
    if detector is not None and detector.clutter and eqx.is_array(detector.clutter.density):
        places["clutter"] = lambda model: model._detector.clutter.density
    if isinstance(model.prior, Gaussian):
        places |= {"prior_mean": lambda m: m.prior.mean, "prior_cov": lambda m: m.prior.cov}
    return {name: place for name, place in places.items() if name not in parameters(model)}


def of_model(model: Model) -> Values:
    others = {name: place(model) for name, place in _places(model).items()}
    return parameters(model) | noise_factors.named(model) | others


def of_job(job: Job) -> Values:
    plan, found = job.problem.schedule, of_model(job.problem.model)
    others = {
        "inputs": plan.steps.u if plan.own.u is None else plan.own.u,
        "dt": plan.steps.dt if plan.own.t is None else None,
    }
    return found | {k: v for k, v in others.items() if v is not None and k not in found}


def with_floats(model: Any, names: Iterable[Any]) -> Model:
    """The same model, in which these parameters are no longer whole numbers."""
    problems.require_model(model)
    model = dataclasses.replace(model, params=arrays.with_array_leaves(model.params, int | float))
    chosen = {name: value for name, value in parameters(model).items() if name in list(names)}
    return in_model(model, {name: value.astype(float) for name, value in chosen.items()})


def as_floats(inputs: Any) -> Any:
    """The same inputs, or records of them, which a study can then vary."""
    return jax.tree.map(lambda each: 1.0 * each, inputs)


def in_model(model: Model, values: Values) -> Model:
    for name, place in _places(model).items():
        model = eqx.tree_at(place, model, values[name]) if name in values else model
    model = noise_factors.replaced(model, values)
    return dataclasses.replace(model, params=named_params.replaced(model.params, values))


def in_job(job: Job, values: Values) -> Job:
    model, plan = job.problem.model, job.problem.schedule
    others = {name: values[name] for name in values.keys() - of_model(model).keys()}
    problem = job.problem._replace(
        model=in_model(model, values),
        schedule=_in_schedule(plan, others),
        traced=arrays.is_traced((job, values)),
    )
    return job._replace(problem=problem)


def _in_schedule(plan: Schedule, values: dict[str, Any]) -> Schedule:
    steps, own = plan.steps, plan.own
    if "inputs" in values and own.u is None:
        steps = steps._replace(u=values["inputs"])
    elif "inputs" in values:
        own = own._replace(u=values["inputs"])
    if "dt" in values:
        steps = steps._replace(dt=values["dt"], t=steps.t + jnp.cumsum(values["dt"] - steps.dt))
    return plan._replace(steps=steps, own=own)


def moves_a_branch(
    job_at: Callable[[Array], Job], point: Array
) -> dict[str, Bool[Array, " knobs"]]:
    """For each part of the model, the entries of `point` whose gradient `_jumps` would warn of."""

    def totals(point: Array) -> dict[str, Array]:
        job = job_at(point)
        found = branches.deciders(setting_of(job.problem, jax.random.key(0)), job.states_move)
        flat = {
            part: jnp.concatenate([*map(jnp.ravel, each)]) for part, each in found.items() if each
        }
        # Uneven noise_factors, or weights that sum to one would seem to stand still.
        return {part: v @ np.sqrt(np.arange(2.0, len(v) + 2)) for part, v in flat.items()}

    if not jax.eval_shape(totals, point):
        return {}
    return {part: slope != 0 for part, slope in jax.jacrev(totals)(point).items()}

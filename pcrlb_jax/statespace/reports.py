"""What simulated sensors report: misses, and clutter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._util import InputError
from pcrlb_jax.distributions import key_of
from pcrlb_jax.statespace.clutter import scatter
from pcrlb_jax.statespace.model import Model, StepContext


def candidates(problem: Problem) -> int:
    """The rows of a scan with clutter, or 0."""
    model, plan = problem.model, problem.schedule
    if model._detector is None or (clutter := model._detector.clutter) is None:
        return 0
    if clutter.region is None:
        raise InputError(
            "simulate must know where the clutter falls. Give with_detection a region."
        )
    if clutter.candidates is not None:
        return clutter.candidates
    if problem.traced:
        raise InputError("Under jax.jit, vmap or grad, give with_detection its candidates.")
    masks = model._detector.masks(problem.m)
    of_steps = jax.vmap(lambda step: clutter.expected(model._with_params(step), masks))
    each = jax.vmap(lambda own: of_steps(own.applied_to(plan.steps)))
    expected = each(plan.own) if plan.own.changes_steps else of_steps(plan.steps)
    most = float(jnp.nan_to_num(expected).max())
    # Fewer than one scan in 1e11 holds more.
    return math.ceil(most + 7 * math.sqrt(most)) + 10 if most else 1


def reported(
    model: Model, context: StepContext, x: Array, y: Array, words: Array, rows: int
) -> tuple[Array, Array, dict[str, Any]]:
    """What the sensors report of `y`; numbers that must be finite; and faults."""
    assert model._detector is not None
    masks, clutter = model._detector.masks(len(y)), model._detector.clutter
    keys, chances = jax.random.split(key_of(words)), model._chances(x, context.step)
    seen = jax.random.uniform(keys[0], chances.shape, jnp.float32) < chances
    y = jnp.where(seen[masks.argmax(axis=0)], y, jnp.nan)
    if clutter is None:
        return y, chances, {}
    step = model._with_params(context.step)
    corners, expected = clutter.corners(step, len(y)), clutter.expected(step, masks)
    scan, overflows = scatter(keys[1], y, corners, expected, masks, rows)
    within = y - model._turns(y - corners.mean(axis=0))
    outside = ((within < corners[0]) | (within > corners[1])) & (expected @ masks > 0)
    faults = {"too_many_candidates": overflows, "outside_region": outside.any()}
    return model._wrap(scan), chances + expected, faults

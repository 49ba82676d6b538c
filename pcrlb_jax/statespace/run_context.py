"""What all the records of one call share, worked out once."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from pcrlb_jax._backend import Batch, Factor, Matrix, Seed, call, factor, gram, lanes
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._checks.schedules import PerRecordInputs
from pcrlb_jax._util import arrays, tabulate
from pcrlb_jax.distributions import ClosedForm, Distribution, Factored, Gaussian, fisher
from pcrlb_jax.statespace.kernels import Additive, Step
from pcrlb_jax.statespace.model import Model, StepContext

# Separate streams, so that one key may serve both to simulate records and to filter them.
STATES, MEASUREMENTS, PARTICLES = range(3)
_SUMS_TO_ONE = 1e-3


class Shared(NamedTuple):
    seeds: UInt32[Array, "streams 2"]
    prior: Matrix | None  # the inverse of its information, if that has a closed form
    prior_factor: Factor | None
    # If all records and states have one Q:
    Q: Float[Array, "T n n"] | None
    process: Factor | None
    faults: Float[Array, "T+1 kinds"]


class RunContext(NamedTuple):
    model: Model
    steps: Step  # the first record's
    shared: Shared
    m: int
    traced: bool  # under a transformation of the user's, which may differentiate it
    definite: bool  # all share one Q, and it is known to be nowhere singular

    @property
    def same_Q(self) -> bool:
        return self.shared.Q is not None

    def contexts(self, own: PerRecordInputs | None = None, y: Array | None = None) -> StepContext:
        """The stages of one record: by default the first, with everything measured."""
        steps, process = own.applied_to(self.steps) if own else self.steps, self.shared.process
        if not self.same_Q and isinstance(self.model._transition, Additive):
            process = jax.vmap(lambda step: factor(self.model._process_noise(step)))(steps)
        y = jnp.zeros((len(steps.k), self.m)) if y is None else y
        contexts = jax.vmap(self.model._stage)(steps, y, process)
        return contexts._replace(singular=None) if self.definite else contexts

    def seeds(self, stream: int, record: Int[Array, ""] | int = 0) -> UInt32[Array, "T+1 2"]:
        """A seed for the prior and for each step."""
        rows = jnp.arange(len(self.steps.k) + 1)
        return jnp.stack(lanes.threefry(self.shared.seeds[stream], record, rows), axis=1)

    def draw_prior(self, seed: Seed, ids: Int[Array, " size"]) -> Batch:
        prior, parts = self.model.prior, self.shared.prior_factor
        randomness = self.model._prior_traits.randomness(seed, ids, prior._size)
        if isinstance(prior, Gaussian) and parts is not None:
            prior = Factored(prior._centre, parts)
        return lanes.each(prior._draw, randomness)


def setting_of(problem: Problem, key: PRNGKeyArray) -> RunContext:
    model, kernel = problem.model, problem.model._transition
    same_Q = (
        isinstance(kernel, Additive)
        and model._modes is None
        and (not problem.schedule.own.changes_steps or eqx.is_array(kernel.noise))
    )
    steps = problem.schedule.first_record()
    shared = call(share, problem.traced, model, steps, key, same_Q)
    null = None if problem.traced or shared.process is None else shared.process.null
    definite = null is not None and arrays.is_concrete(null) and not np.asarray(null).any()
    return RunContext(model, steps, shared, problem.m, problem.traced, definite)


def setting_for(problem: Problem, key: PRNGKeyArray, others: Any, gaps: bool) -> RunContext:
    """Ready to be differentiated, if it or the call's `others` are traced.

    `gaps` says whether some measurements may be missing.
    """
    run = setting_of(problem, key)
    if not (problem.traced or arrays.is_traced((run, others))):
        return run
    model = dataclasses.replace(run.model, _guards_gaps=gaps)
    return run._replace(model=model, traced=True)


def share(model: Model, steps: Step, key: PRNGKeyArray, same_Q: bool) -> Shared:
    prior = _equivalent_covariance(model.prior)
    Q = jax.vmap(model._process_noise)(steps) if same_Q else None
    factors = jax.vmap(factor)(prior[None] if Q is None else jnp.concatenate([prior[None], Q]))
    dt = jnp.pad(steps.dt, (1, 0))
    usable = factors.valid[0] & finite(model.prior._centre)
    faults = {
        "invalid_prior": (jnp.arange(len(dt)) == 0) & ~usable,
        "invalid_times": ~(jnp.isfinite(dt) & (dt >= 0)),
    }
    if model._modes is not None:
        chain = model._modes.chain
        sound = (chain >= 0).all() & (jnp.abs(chain.sum(axis=1) - 1) < _SUMS_TO_ONE).all()
        faults["invalid_modes"] = (jnp.arange(len(dt)) == 1) & ~sound
    process = jax.tree.map(lambda rows: rows[1:], factors) if same_Q else None
    seeds = jax.random.bits(key, (3, 2), jnp.uint32)
    known = (
        (None, None)
        if model._prior_traits.sampled
        else (prior, jax.tree.map(lambda x: x[0], factors))
    )
    return Shared(seeds, *known, Q, process, tabulate(faults))


def _equivalent_covariance(prior: Distribution) -> Matrix:
    """Of the Gaussian that has the same information; or without a closed form, any covariance."""
    if isinstance(prior, Gaussian):
        return prior._matrix
    zero = jnp.zeros(prior._size)
    if isinstance(prior, ClosedForm):
        return gram(fisher(lambda _: prior, zero, None).noise.root.T)
    return jnp.eye(len(zero))


def stage_faults(model: Model, context: StepContext, from_f: Any, from_h: Any) -> dict[str, Any]:
    """The errors that only the numbers show, given any arrays computed from each kernel."""
    bad_Q = context.process is not None and ~context.process.valid
    sensor = context.sensor if context.scan is None else context.scan.noises
    bad_R = sensor is not None and jnp.any(~sensor.valid | sensor.singular)
    bad_f, bad_h = ~finite(from_f), ~finite(from_h)
    found = {}
    if context.scan is not None:
        found, bad_h = {"invalid_detection": bad_h, "partly_detected": context.scan.partial}, False
    if model._is_additive and context.process is not None:
        return found | {
            "invalid_Q": bad_Q,
            "invalid_R": bad_R,
            "nonfinite_f": bad_f,
            "nonfinite_h": bad_h,
        }
    return found | {"invalid_transition": bad_Q | bad_f, "invalid_measurement": bad_R | bad_h}


def finite(tree: Any) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])).all()

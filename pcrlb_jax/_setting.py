"""What all the records of one call share, worked out once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from pcrlb_jax import _lanes
from pcrlb_jax._checks import Problem
from pcrlb_jax._compile import compiled
from pcrlb_jax._lanes import Batch, Seed
from pcrlb_jax._linalg import Factor, Matrix, factor
from pcrlb_jax._model import Model, Stage, Step
from pcrlb_jax._schedule import with_inputs
from pcrlb_jax._status import tabulate

# Separate streams, so that one key may serve both to simulate records and to filter them.
STATES, MEASUREMENTS, PARTICLES = range(3)


class Shared(NamedTuple):
    seeds: UInt32[Array, "streams 2"]
    prior: Matrix
    prior_root: Matrix
    Q: Float[Array, "T n n"]  # the first record's
    process: Factor  # of each Q
    faults: Float[Array, "T+1 kinds"]


class Setting(NamedTuple):
    model: Model
    steps: Step  # with the first record's inputs
    shared: Shared
    m: int
    same_Q: bool  # in every record

    def stages(self, inputs: Array | None = None, y: Array | None = None) -> Stage:
        """The stages of the record with these inputs and measurements; by default, all measured."""
        steps, process = with_inputs(self.steps, inputs), self.shared.process
        if not self.same_Q:
            process = jax.vmap(lambda step: factor(self.model._process_noise(step)))(steps)
        y = jnp.zeros((len(steps.k), self.m)) if y is None else y
        return jax.vmap(self.model._stage)(steps, y, process)

    def seeds(self, stream: int, record: Int[Array, ""] | int = 0) -> UInt32[Array, "T+1 2"]:
        """A seed for the prior and for each step."""
        rows = jnp.arange(len(self.steps.k) + 1)
        return jnp.stack(_lanes.threefry(self.shared.seeds[stream], record, rows), axis=1)

    def draw_prior(self, seed: Seed, ids: Int[Array, " size"]) -> Batch:
        mean, root = self.model.prior.mean, self.shared.prior_root
        noise = _lanes.normal(seed, ids, len(mean))
        return _lanes.each(lambda z: mean + root @ z.astype(root.dtype), noise)


def setting_of(problem: Problem, key: PRNGKeyArray) -> Setting:
    model, steps = problem.model, problem.schedule.first_record()
    shared = compiled(_share, problem.fingerprint, problem.traced, model, steps, key)(
        model, steps, key
    )
    same_Q = problem.schedule.record_inputs is None or eqx.is_array(model.Q)
    return Setting(model, steps, shared, problem.m, same_Q)


def _share(model: Model, steps: Step, key: PRNGKeyArray) -> Shared:
    prior, Q = model.prior._matrix, jax.vmap(model._process_noise)(steps)
    factors = jax.vmap(factor)(jnp.concatenate([prior[None], Q]))
    is_prior, dt = jnp.arange(len(Q) + 1) == 0, jnp.pad(steps.dt, (1, 0))
    faults = {
        "invalid_prior": is_prior & ~(factors.valid & finite(model.prior.mean)),
        "invalid_times": ~(jnp.isfinite(dt) & (dt >= 0)),
    }
    process = jax.tree.map(lambda rows: rows[1:], factors)
    seeds = jax.random.bits(key, (3, 2), jnp.uint32)
    return Shared(seeds, prior, factors.root[0], Q, process, tabulate(faults))


def stage_faults(stage: Stage, from_f: Any, from_h: Any) -> dict[str, Bool[Array, ""]]:
    """The errors that only the numbers show, given any arrays computed from `f` and from `h`."""
    return {
        "invalid_Q": ~stage.process.valid,
        "invalid_R": ~stage.sensor.valid | stage.sensor.singular,
        "nonfinite_f": ~finite(from_f),
        "nonfinite_h": ~finite(from_h),
    }


def finite(tree: Any) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(tree)])).all()

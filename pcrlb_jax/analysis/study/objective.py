"""A design's criterion as a function of a point in its space."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax._backend import call
from pcrlb_jax._tracing.frozen import Frozen
from pcrlb_jax._util import arrays
from pcrlb_jax.analysis.study import knobs
from pcrlb_jax.analysis.study.criteria import Criterion
from pcrlb_jax.analysis.study.space import Point, Space
from pcrlb_jax.bounds import runner
from pcrlb_jax.bounds.jobs import Job
from pcrlb_jax.bounds.runner import Outcome
from pcrlb_jax.statespace.numbers import Values


class Objective(NamedTuple):
    """All that it takes to compute the criterion at any point."""

    job: Job
    space: Space
    criterion: Criterion
    inputs: Frozen | None  # a function of the variables

    def values(self, point: Point) -> Values:
        """Return the variables, and the inputs if they follow from them."""
        values = self.space.values(self.space.projected(point))
        if self.inputs is None:
            return values
        shape = knobs.of_job(self.job)["inputs"].shape
        inputs = arrays.in_working_precision(jnp.asarray(self.inputs(values)))
        return values | {"inputs": inputs.reshape(shape)}

    def job_at(self, point: Point) -> Job:
        return knobs.in_job(self.job, self.values(point))

    def loss(self, point: Point, key: PRNGKeyArray) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return what the search minimises, and the criterion from which that follows."""
        size = self.criterion.size(runner.compute(self.job_at(point), key).bound.covariance)
        return self.criterion.loss(size), size

    def value_and_grad(self, point: Point, key: PRNGKeyArray) -> tuple[tuple[Array, Array], Point]:
        """Return the results of `loss`, and the gradient of the first."""
        return jax.value_and_grad(self.loss, has_aux=True)(point, key)

    def branching(self, point: Point) -> dict[str, Array]:
        """Return the variables that move a random branch, for each part of the model."""
        return knobs.moves_a_branch(self.job_at, point)

    def size(self, point: Any, key: PRNGKeyArray) -> float:
        """Return the criterion at a point."""
        sizes, _ = self.sizes(point, key)
        return float(sizes[0])

    def sizes(self, point: Any, key: PRNGKeyArray) -> tuple[np.ndarray, Outcome]:
        """Return the criterion of each replicate behind the error bars; and their bound."""
        found = runner.compute(self.job_at(jnp.asarray(point)), key, keep_replicates=True)
        sizes = call(_each_size, False, self.criterion, found.replicates)
        return np.asarray(sizes), found


def _each_size(criterion: Criterion, replicates: Float[Array, "T+1 replicates n n"]) -> Array:
    return jax.vmap(criterion.size, 1)(replicates)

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
from pcrlb_jax.analysis.study.knobs import Values
from pcrlb_jax.analysis.study.space import Point, Space
from pcrlb_jax.bounds import runner
from pcrlb_jax.bounds.jobs import Job


class Objective(NamedTuple):
    job: Job
    space: Space
    criterion: Criterion
    inputs: Frozen | None  # a function of the variables

    def values(self, point: Point) -> Values:
        """The variables, and the inputs if they follow from them."""
        values = self.space.values(self.space.projected(point))
        if self.inputs is None:
            return values
        shape = knobs.of_job(self.job)["inputs"].shape
        inputs = arrays.in_working_precision(jnp.asarray(self.inputs(values)))
        return values | {"inputs": inputs.reshape(shape)}

    def job_at(self, point: Point) -> Job:
        return knobs.in_job(self.job, self.values(point))

    def loss(self, point: Point, key: PRNGKeyArray) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """And the criterion."""
        size = self.criterion.size(runner.compute(self.job_at(point), key).bound.covariance)
        return self.criterion.loss(size), size

    def slope(self, point: Point, key: PRNGKeyArray) -> tuple[tuple[Array, Array], Point]:
        return jax.value_and_grad(self.loss, has_aux=True)(point, key)

    def branching(self, point: Point) -> dict[str, Array]:
        return knobs.moves_a_branch(self.job_at, point)

    def sizes(self, point: Any, key: PRNGKeyArray) -> tuple[Float[np.ndarray, " variants"], Any]:
        """The criterion of each variant behind the error bars; and the `Bound`."""
        found = runner.compute(self.job_at(jnp.asarray(point)), key, keep_variants=True)
        sizes = call(_each_size, False, self.criterion, found.variants)
        return np.asarray(sizes), found.bound


def _each_size(criterion: Criterion, variants: Float[Array, "T+1 variants n n"]) -> Array:
    return jax.vmap(criterion.size, 1)(variants)

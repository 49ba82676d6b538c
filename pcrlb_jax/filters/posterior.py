"""The particle filter and the one-step smoother, in their own right."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax._backend import if_memory_runs_out
from pcrlb_jax._checks import problems
from pcrlb_jax._checks.methods import Method, particle_options
from pcrlb_jax._parallel.resources import Resources, of_this_process
from pcrlb_jax._util import Numbers, Status, report
from pcrlb_jax.filters.tracks import run_tracks
from pcrlb_jax.inference.samples import Options
from pcrlb_jax.statespace.model import Model


class Posterior(eqx.Module):
    """Estimates of each record's states, with T + 1 rows, the prior's time first. It is a pytree.

    The axis M is left out if `y` was one record without it. After a record's end, its rows are NaN.

    Attributes:
        mean: `(M, T + 1, n)`.
        covariance: `(M, T + 1, n, n)`, the filter's own estimate of its error.
        log_likelihood: `(M,)`, the estimate of log p(y). It is -inf if no particle allows some y.
        ess: `(M, T + 1)`, the filter's effective sample size; None for a Gaussian filter.
        times: `(T + 1,)`.
        status: what went wrong and at which step, as in `Bound`.
        names: the state's components.

    Example:
        >>> pcrlb.particle_filter(pcrlb.models.local_level(), [0.3, -0.1, 0.4]).ess.shape
        (4,)
    """

    mean: Float[Array, "*M T+1 n"]
    covariance: Float[Array, "*M T+1 n n"]
    log_likelihood: Float[Array, "*M"]
    ess: Float[Array, "*M T+1"] | None
    times: Numbers
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)


def particle_filter(
    model: Model,
    y: Any,
    *,
    particles: int = 1000,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    t0: Any = None,
    inputs: Any = None,
    filter: str = "bootstrap",
    resampling: str = "systematic",
    resample_below: float | None = None,
    proposal: Callable[..., Any] | None = None,
) -> Posterior:
    """The moments of p(x_k | y_1..k) for each record: the paper's Algorithm 1.

    The arguments are those of `from_measurements`. With one key, both run the same particles.

    Example:
        >>> found = pcrlb.particle_filter(pcrlb.models.local_level(), [0.3, -0.1, 0.4])
        >>> found.mean.shape, found.covariance.shape, found.log_likelihood.shape
        ((4, 1), (4, 1, 1), ())
    """
    options = particle_options(filter, particles, resampling, resample_below, proposal)
    return posterior(model, y, key, (times, t0, inputs), options, proposal)


def one_step_smoother(
    model: Model,
    y: Any,
    *,
    particles: int = 1000,
    key: PRNGKeyArray | None = None,
    times: Any = None,
    t0: Any = None,
    inputs: Any = None,
    filter: str = "bootstrap",
    pairs: str = "ancestor",
    resampling: str = "systematic",
    resample_below: float | None = None,
    proposal: Callable[..., Any] | None = None,
) -> Posterior:
    """The moments of p(x_k | y_1..k+1) for each record: the paper's Section IV-B.

    The last row has no later measurement, and is the filter's. The arguments are those of
    `from_measurements`.

    Example:
        >>> pcrlb.one_step_smoother(pcrlb.models.local_level(), [0.3, -0.1, 0.4]).mean.shape
        (4, 1)
    """
    options = particle_options(filter, particles, resampling, resample_below, proposal, pairs)
    return posterior(model, y, key, (times, t0, inputs), options, proposal, True)


@if_memory_runs_out("Use fewer particles, or filter fewer records in one call.")
def posterior(
    model: Any,
    y: Any,
    key: Any,
    when: tuple,
    method: Method,
    proposal: Any,
    smooth: bool = False,
    resources: Resources | None = None,
    reports: bool = True,
) -> Posterior:
    """`when` holds times, t0 and inputs. Unless it `reports`, only the status shows a fault."""
    problem, records = problems.measurements(model, y, *when)
    problem = problems.with_proposal(problem, model, proposal)
    fields, status, rerun = run_tracks(
        problem, records, method, problems.random_key(key), smooth, resources or of_this_process()
    )
    if reports:
        report(status, explain=rerun)
    if problems.lacks_record_axis(model, y, records):
        fields = [field[0] for field in fields]
    mean, covariance, evidence, ess = fields
    ess = ess if isinstance(method, Options) else None
    return Posterior(mean, covariance, evidence, ess, problem.schedule.times, status, model.names)

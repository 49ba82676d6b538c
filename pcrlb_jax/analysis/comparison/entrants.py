"""The estimates of any filter: one of ours, a user's JAX function, or arrays from elsewhere."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._backend import on_cpu
from pcrlb_jax._checks.schedules import is_coarse
from pcrlb_jax._parallel.batching import sharded
from pcrlb_jax._tracing import lapack
from pcrlb_jax._tracing.fingerprints import fingerprint
from pcrlb_jax._util import ERRORS, InputError, arrays, blamed
from pcrlb_jax._util.angles import turned
from pcrlb_jax.analysis.comparison.trial import Trial, by_record
from pcrlb_jax.filters import Filter, particle
from pcrlb_jax.filters.posterior import Posterior
from pcrlb_jax.inference.kalman import MOMENT_DRAWS
from pcrlb_jax.inference.users_filter import ParticleFilter
from pcrlb_jax.statespace.run_context import PerRecordInputs

_OFFERED = ("model", "key", "times", "t0", "inputs")
_USAGE = (
    "It is called under jax.vmap with one record, y of shape (T, m), and with those of "
    f"{', '.join(_OFFERED)} that it names. If it is not JAX code, run it yourself and give its "
    "estimates as an array."
)


class Estimates(NamedTuple):
    """One filter's estimates of all records."""

    mean: Float[np.ndarray, "M T+1 n"]
    covariance: Float[np.ndarray, "M T+1 n n"] | None
    cause: str = ""  # of estimates that are not finite, if it is known


def named(filters: Any) -> dict[str, Any]:
    """Return the argument `filters` as a dict by name, or refuse it."""
    if not isinstance(filters, Mapping) or not filters:
        raise InputError(
            "filters must be a dict with a name for each, such as {'EKF': pcrlb.filters.ekf()}."
        )
    for name, entrant in filters.items():
        if not isinstance(name, str):
            raise InputError(f"filters has the key {name!r}. Name each filter with a string.")
        uncalled = getattr(entrant, "__module__", None) == Filter.__module__
        if isinstance(entrant, str) or (uncalled and not isinstance(entrant, Filter)):
            raise InputError(
                f"filters[{name!r}] is {entrant!r}. Call one of pcrlb.filters, as in ekf() or "
                "particle(kind='guided')."
            )
    return {k: particle(kind=v) if isinstance(v, ParticleFilter) else v for k, v in filters.items()}


def estimates(name: str, entrant: Any, trial: Trial, judged: set[str]) -> Estimates:
    """Run one entrant if it is a filter, and return its estimates of the `judged` components."""
    found = _as_given(f"filters[{name!r}]", entrant, trial, judged)
    # From here on, plain differences are errors on the circle.
    mean = turned(found.mean, np.nan_to_num(trial.states), trial.model.state_angles)
    return found._replace(mean=mean)


def _as_given(label: str, entrant: Any, trial: Trial, judged: set[str]) -> Estimates:
    if isinstance(entrant, Filter):
        try:
            entrant = entrant._run(trial.model, trial.y, trial.key, trial.when, trial.resources)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    elif callable(entrant):
        entrant = _run(label, entrant, trial)
    elif trial.simulated:
        raise InputError(
            f"{label} holds estimates, but compare has simulated records of its own. Give the "
            "states and y from which they were made."
        )
    if isinstance(entrant, Posterior):
        return _from_posterior(label, entrant, trial, judged)
    n, prior = len(trial.model.names), trial.problem.model.prior
    mean, covariance = entrant if _is_pair(entrant) else (entrant, None)
    mean = by_record(label, mean, trial.problem, (n,), prior._mean(MOMENT_DRAWS))
    if covariance is not None:
        first = arrays.as_matrix(prior._covariance(MOMENT_DRAWS), n)
        covariance = by_record(
            f"The covariance of {label}", covariance, trial.problem, (n, n), first
        )
    return Estimates(mean, covariance)


def _is_pair(entrant: Any) -> bool:
    return isinstance(entrant, tuple) and len(entrant) == 2


def _from_posterior(label: str, found: Posterior, trial: Trial, judged: set[str]) -> Estimates:
    """Its components are matched to the model's by name, unless they are as many and all differ."""
    names, n = trial.model.names, len(found.names)
    own = names if n == len(names) and set(names).isdisjoint(found.names) else found.names
    if not judged <= set(own):
        raise InputError(
            f"{label} estimates {own}, which lacks {sorted(judged - set(own))}. Give its model the "
            "same names as the compared one, or leave those components out of groups."
        )
    mean = by_record(label, found.mean, trial.problem, (n,))
    covariance = by_record(label, found.covariance, trial.problem, (n, n))
    places = np.array([own.index(name) if name in own else -1 for name in names])
    return Estimates(
        np.where(places >= 0, mean[..., places], np.nan),
        covariance[..., places[:, None], places],
        next(iter(found.status._describe(ERRORS)), ""),
    )


def _run(label: str, function: Callable[..., Any], trial: Trial) -> Any:
    plan, wanted = trial.problem.schedule, _keywords(function)
    clocks = np.broadcast_to(plan.clocks, (len(trial.records), plan.clocks.shape[1]))
    if "times" in wanted and is_coarse(plan.clocks, arrays.float_type()).any():
        raise InputError(
            f"{label} takes times, and float32 cannot resolve them. Subtract the first time from "
            "all of them, or use float64."
        )

    def one(y: Array, key: Array, clock: Array, own: PerRecordInputs) -> Any:
        times = (None, None) if trial.when.times is None else (clock[1:], clock[0])
        offered = (trial.model, key, *times, own.applied_to(plan.steps).u)
        return function(y, **{k: v for k, v in zip(_OFFERED, offered, strict=True) if k in wanted})

    keys = jax.random.split(jax.random.fold_in(trial.key, 1), len(trial.records))
    count, devices = len(keys), trial.resources.devices[: len(keys)]
    given = trial.records, keys, clocks, plan.own
    with blamed(label, _USAGE), jax.default_matmul_precision("highest"):
        if len(devices) > 1 and on_cpu():
            program = jax.make_jaxpr(jax.vmap(one))(*given)
            devices = devices[:1] if lapack.may_call(fingerprint(program).operations) else devices
        rows = np.arange(count + -count % len(devices)) % count  # as many for each device
        found = jax.jit(sharded(jax.vmap(one), devices))(*jax.tree.map(lambda x: x[rows], given))
    return jax.tree.map(lambda x: np.asarray(x)[:count], found)


def _keywords(function: Callable[..., Any]) -> set[str]:
    try:
        return set(list(inspect.signature(function).parameters)[1:])
    except (TypeError, ValueError):
        return set()

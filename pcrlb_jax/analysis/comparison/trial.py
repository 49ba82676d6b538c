"""The records on which filters are compared, their true states, and the groups to judge."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from pcrlb_jax._backend import limits
from pcrlb_jax._checks import problems
from pcrlb_jax._checks.diffuse_prior import require_finite_prior
from pcrlb_jax._checks.problems import Problem, Timing
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._util import Groups, InputError, arrays, components
from pcrlb_jax.analysis.simulation import simulate
from pcrlb_jax.statespace.model import Model, require_model

_SEQUENCES = 200
_COPIES = 8  # of one filter's covariances, while they are scored


class Trial(NamedTuple):
    """The records on which filters are compared, with all that it takes to run one."""

    model: Model
    y: Any  # as given
    when: Timing
    key: PRNGKeyArray
    problem: Problem
    records: Float[np.ndarray, "M T m"]
    states: Float[np.ndarray, "M T+1 n"]  # NaN where unknown
    simulated: bool
    resources: Resources


def trial(
    model: Any,
    steps: Any,
    sequences: Any,
    states: Any,
    y: Any,
    key: Any,
    when: Timing,
    resources: Resources,
) -> Trial:
    """Check the given records and their true states, or simulate them."""
    require_model(model)
    key, simulated = problems.random_key(key), states is None and y is None
    if simulated:
        if steps is None:
            raise InputError("steps is missing. Give it to simulate records, or give states and y.")
        sequences = _SEQUENCES if sequences is None else sequences
        states, y = simulate(model, steps=steps, sequences=sequences, key=key, **when._asdict())
    elif states is None or y is None:
        raise InputError(
            f"{'states' if states is None else 'y'} is missing. A filter's error needs both the "
            "true states and their measurements. Give both, or neither to simulate them."
        )
    elif steps is not None or sequences is not None:
        raise InputError("steps and sequences apply only to simulated records. Leave them out.")
    problem, records = problems.measurements(model, y, when)
    if problem.traced or arrays.is_traced((records, states, key)):
        raise InputError("compare reports in words. Call it outside jax.jit, vmap and grad.")
    require_finite_prior(problem.model, "compare")
    n = len(model.names)
    size = _COPIES * records.shape[0] * (records.shape[1] + 1) * n * n * 8
    limits.require_memory("Comparing these records", size, "Use fewer sequences or steps.")
    truth = by_record("states", states, problem, (n,))
    if np.isinf(truth).any():
        remedy = "Give NaN for what is not known."
        arrays.require_finite("states", np.where(np.isnan(truth), 0, truth), remedy)
    return Trial(model, y, when, key, problem, np.asarray(records), truth, simulated, resources)


def _live_rows(problem: Problem) -> Bool[np.ndarray, "M T+1"]:
    """Those up to each record's end."""
    live, length = problem.schedule.own.live, problem.length
    live = np.ones((problem.records, length), bool) if live is None else live
    return np.pad(live, ((0, 0), (1, 0)), constant_values=True)


def by_record(
    name: str, value: Any, problem: Problem, entry: tuple[int, ...], first: Any = np.nan
) -> Float[np.ndarray, "M T+1 *entry"]:
    """Return an `entry` for each record and row, and NaN after a record's end.

    If the prior's row is left out, it becomes `first`. Axes of length one are optional.
    """
    value, lengths = arrays.stacked(name, value)
    array, live = np.asarray(arrays.floats(name, value), float), _live_rows(problem)
    count, full = live.shape
    for rows in (full, full - 1):
        if array.squeeze().shape == tuple(side for side in (count, rows, *entry) if side != 1):
            break
    else:
        raise InputError(
            f"{name} has shape {array.shape}. Give {(count, full, *entry)}: records, rows and the "
            f"state's components. With {full - 1} rows, the prior's time is left out."
        )
    expected = live.sum(axis=1) - (full - rows)
    if lengths is not None and (wrong := np.flatnonzero(lengths != expected)).size:
        raise InputError(
            f"{name}[{wrong[0]}] has {lengths[wrong[0]]} rows. Give it {expected[wrong[0]]}, to "
            "match that record of y."
        )
    whole = np.empty((count, full, *entry))
    whole[:, 0] = first
    whole[:, full - rows :] = array.reshape(count, rows, *entry)
    whole[~live] = np.nan
    return whole


def groups_of(given: Any, trial: Trial) -> Groups:
    """Return the user's groups, or the usual ones of the components whose truth is known."""
    names, known = trial.model.names, ~np.isnan(trial.states[:, 1:])
    if given is None:
        seen = {names[index] for index in np.flatnonzero(known.any(axis=(0, 1)))}
        usual = components.usual(names).items()
        given = {g: kept for g, members in usual if (kept := [m for m in members if m in seen])}
        if not given:
            raise InputError("states is NaN at every step. Give some true values.")
    groups = components.checked(given, names)
    for group, members in groups.items():
        if not known[..., [names.index(name) for name in members]].all(axis=-1).any():
            raise InputError(
                f"groups[{group!r}] holds {members}, and states never has them all at one step. "
                "Leave the unknown components out of groups."
            )
    return groups

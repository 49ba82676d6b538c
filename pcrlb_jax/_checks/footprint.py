"""Refuse a job that is past the limits, from an estimate of its peak memory.

Records stream through in chunks, so the particles of one record must fit, and the results.
"""

from pcrlb_jax._backend import limits
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._parallel.layout import workspace
from pcrlb_jax._util import KINDS, arrays
from pcrlb_jax.recursion.jackknife import Sizes

_COPIES = 3  # of the results, while they are gathered and pooled


def of_bound(problem: Problem, sizes: Sizes, particles: int) -> None:
    """Refuse a bound whose groups' totals, or one record's `particles`, would not fit."""
    n, groups = problem.model.n, sizes.groups + sizes.reruns
    detector = problem.model.detector
    matrices = (7 + (detector.count + 1 if detector else 0)) * problem.model.mode_count
    kept = (groups + 1) * (matrices * n * n + 10 * problem.model.m + len(KINDS))
    _require(problem, particles, _COPIES * kept)


def of_tracks(problem: Problem, particles: int) -> None:
    """Refuse a filter whose estimates, or one record's particles, would not fit."""
    n = problem.model.n
    kept = problem.records * (n * n + 3 * n + len(KINDS))
    _require(problem, particles, _COPIES * kept)


def of_simulation(problem: Problem, candidates: int) -> None:
    """Refuse a simulation whose paths and scans of so many candidates would not fit."""
    n, m = problem.model.n, problem.model.m * candidates
    _require(problem, 0, _COPIES * (problem.records * (n + m) + 2 * n * n + len(KINDS)))


def _require(problem: Problem, particles: int, for_each_step: int) -> None:
    n, records, steps = problem.model.n, problem.records, problem.length
    limits.require_work(max(particles, 1), records, n)
    parts = {
        "Use fewer particles.": workspace(particles, n, problem.model.m),
        "Use fewer steps or sequences, or cut a long record into parts.": steps * for_each_step,
        "Use fewer sequences.": 2 * records * problem.traced,  # one program lists them all
    }
    job = f"{records:,} × {steps:,} steps" + f" with {particles:,} particles" * (particles > 0)
    size = sum(parts.values()) * arrays.float_type().itemsize
    limits.require_memory(f"A job of {job}", size, max(parts, key=parts.__getitem__), True)

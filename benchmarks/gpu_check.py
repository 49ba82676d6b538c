"""Check this machine's GPU against its CPU, and then time it. The tables are in Markdown.

    make gpu-check

It needs only the library's own dependencies. With no GPU, the CPU takes the GPU's path at small
sizes. That checks the code, and says nothing of a GPU's speed.
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from gpu import checks, timings
from gpu.timings import OURS, PLAIN_FILTER, SMCX, Timing

import pcrlb_jax as pcrlb

_LARGE_CALLS = 3  # at once, since each may take a quarter of the card's memory
_LAST_ROW = 60  # seconds before the limit, after which nothing more is started


class Runner:
    """Runs calls side by side, since most of their time goes to the compiler."""

    def __init__(self, minutes: float) -> None:
        self._deadline = time.monotonic() + 60 * minutes - _LAST_ROW

    def one(self, device: Any, call: Callable[[], Any]) -> Any:
        """Return the call's result, or the exception that it raised."""
        if time.monotonic() > self._deadline:
            return TimeoutError("Not started. Give more --minutes.")
        try:
            with jax.default_device(device):
                return call()
        except Exception as error:  # so that one failure hides no other
            return error

    def all(self, device: Any, calls: Iterable[Callable[[], Any]], most: int = 12) -> list[Any]:
        with ThreadPoolExecutor(min(most, os.cpu_count() or 1)) as threads:
            return list(threads.map(partial(self.one, device), calls))


def failure(results: Iterable[Any]) -> str:
    errors = (f"{type(x).__name__}: {x}" for x in results if isinstance(x, Exception))
    return next(errors, "").split("\n")[0]


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def check(runner: Runner, cpu: Any, card: Any) -> int:
    """Print each check's verdict, and return the number that failed."""
    os.environ["PCRLB_BACKEND"] = "auto"
    jax.config.update("jax_disable_most_optimizations", True)  # these runs are short
    runner.one(cpu, checks.records)
    expected = runner.all(cpu, (each.expected for each in checks.checks().values()))
    os.environ["PCRLB_BACKEND"] = "plain"
    jax.config.update("jax_disable_most_optimizations", card == cpu)
    named = checks.checks()
    found = runner.all(card, (each.found for each in named.values()))

    print("\n| Check | Largest relative difference | Allowed there | Verdict |\n|---|--:|--:|---|")
    failures = 0
    for name, reference, values in zip(named, expected, found, strict=True):
        cells, verdict = ["", ""], failure([reference, values])
        if not verdict:
            (mean, allowed), gaps = map(np.ravel, reference), np.ravel(values - reference[0])
            worst = np.argmax(np.abs(gaps) / allowed)
            cells = [f"{abs(x[worst] / mean[worst]):.1e}" for x in (gaps, allowed)]
            verdict = "" if np.all(np.abs(gaps) <= allowed) else "It differs."
        row(name, *cells, f"FAILED. {verdict}" if verdict else "passed")
        failures += bool(verdict)
    return failures


def records_for(job: Timing) -> np.ndarray:
    """Simulate up to 200 records, and repeat them. The filter's time does not depend on them."""
    y = pcrlb.simulate(job.scene().model(), steps=job.steps, sequences=min(job.records, 200))[1]
    return np.asarray(y, f"float{job.bits}")[np.arange(job.records) % len(y)]


def measure(runner: Runner, cpu: Any, card: Any, small: bool) -> int:
    """Print each job's times, and return the number that failed."""
    jobs = timings.timings(small)
    with mock.patch.dict(os.environ, PCRLB_BACKEND="auto"):
        records = runner.all(cpu, (partial(records_for, job) for job in jobs))
    programs = [job.programs(y) for job, y in zip(jobs, records, strict=True)]
    every_call = [call for each in programs for call in each.values()]
    first = iter(runner.all(card, every_call, _LARGE_CALLS))
    with jax.default_device(card):
        speed = timings.bandwidth(2**26 if small else 2**30)

    print(f"\nThe memory's bandwidth, as measured, is {speed / 1e9:,.1f} GB/s.\n")
    row(
        *("Job", "M", "N", "T", "Precision", f"{OURS}, ms", "ns a particle-step"),
        *(f"{PLAIN_FILTER}, ms", f"{SMCX}, ms", "× the fastest peer", "Floor, ms", "× the floor"),
    )
    print("|---|--:|--:|--:|---|" + "--:|" * 7)
    failures = 0
    for job, calls in zip(jobs, programs, strict=True):
        label = job.name, f"{job.records:,}", f"{job.particles:,}", f"{job.steps:,}"
        taken = {name: next(first) for name in calls}
        for name, call in calls.items():
            taken[name] = taken[name] or runner.one(card, partial(timings.seconds, call))
        if problem := failure(taken.values()):
            row(*label, f"float{job.bits}", f"FAILED. {problem}", *[""] * 6)
            failures += 1
            continue
        ours, floor = taken.pop(OURS), job.least_bytes / speed
        row(
            *(*label, f"float{job.bits}", f"{1e3 * ours:,.1f}"),
            f"{1e9 * ours / job.particle_steps:.3g}",
            *(
                f"{1e3 * taken[peer]:,.1f}" if peer in taken else ""
                for peer in (PLAIN_FILTER, SMCX)
            ),
            *(f"{min(taken.values()) / ours:.2f}", f"{1e3 * floor:.3g}", f"{ours / floor:,.1f}"),
        )
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use the sizes that a CPU gets")
    parser.add_argument("--minutes", type=float, help="the limit: 8 with a GPU, and none without")
    options, start = parser.parse_args(), time.monotonic()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)  # a lost track changes no verdict or time

    cpu, card = jax.devices("cpu")[0], jax.devices()[0]
    alone = card == cpu
    print(f"jax {jax.__version__}, on {card.device_kind}, with {os.cpu_count()} CPU cores")
    if alone:
        print("JAX finds no GPU, so the CPU takes its path. The times say nothing of a GPU.")
    runner = Runner(options.minutes or (float("inf") if alone else 8))
    failures = check(runner, cpu, card) + measure(runner, cpu, card, options.small or alone)
    print(f"\nIt took {time.monotonic() - start:.0f} s.")
    sys.exit(f"{failures} failed." if failures else 0)


if __name__ == "__main__":
    main()

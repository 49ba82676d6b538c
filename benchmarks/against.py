"""Time this checkout beside an earlier commit, in one run.

    make against ARGS=67ec57b

Each version has a process of its own. They take turns, since the machine's speed may drift.
"""

import argparse
import dataclasses
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from large_states import in_substeps, lorenz96, navigator, with_varying_noise
from speed_jobs import users_model
from timing import Job, Worker

import pcrlb_jax as pcrlb

ROOT = Path(__file__).resolve().parents[1]


def measured(y: np.ndarray, **options: object) -> Job:
    return lambda: pcrlb.from_measurements(users_model(), y, **options).rmse


def jitted(y: np.ndarray) -> Job:
    return partial(jax.jit(lambda y: pcrlb.from_measurements(users_model(), y).rmse), y)


def simulated() -> Job:
    return lambda: pcrlb.from_simulation(users_model(), steps=60, sequences=200_000).rmse


def derived() -> Job:
    return lambda: pcrlb.from_simulation(users_model(), steps=60, sequences=2000).smoothed().rmse


def gradient(y: np.ndarray) -> Job:
    def size(gamma: float) -> jax.Array:
        model = pcrlb.models.ballistic()
        model = dataclasses.replace(model, params=model.params | {"gamma": gamma})
        return pcrlb.from_measurements(model, y, particles=200).rmse.sum()

    differentiate = jax.jit(jax.grad(size))
    return lambda: differentiate(1.0)


def online(y: np.ndarray) -> Job:
    tracker = pcrlb.Online(users_model())
    return lambda: tracker.bound(reduce(tracker.step, y, tracker.init())).rmse


def on_fresh_records(build: Callable[[], pcrlb.Model], sets: np.ndarray) -> Job:
    """Each call takes the next set of records, and another key."""
    waiting = enumerate(sets)

    def job() -> jax.Array:
        index, y = next(waiting)
        return pcrlb.from_measurements(build(), y, key=jax.random.key(index)).rmse[1:]

    return job


def worker(folder: Path | str, build: Callable[[], Job]) -> Worker:
    with mock.patch.object(sys, "path", [str(folder), *sys.path]):  # a new process inherits it
        return Worker(build)


def usual_jobs(old: str, commit: str, rounds: int) -> None:
    y = np.asarray(pcrlb.simulate(users_model(), steps=60, sequences=200)[1], float)
    jobs = {
        "Ballistic, M = 200": partial(measured, y),
        "The same inside `jax.jit`": partial(jitted, y),
        "The regularised filter": partial(measured, y, filter="regularised"),
        "Full pairs, M = 8, N = 200": partial(measured, y[:8], particles=200, pairs="full"),
        "The UKF": partial(measured, y, filter="ukf"),
        "200,000 simulated paths": simulated,
        "2,000 paths, smoothed": derived,
        "A gradient, M = 40, N = 200": partial(gradient, y[:40]),
        "20 steps online": partial(online, y[0, :20]),
    }
    print(f"| Job | Warm, s | × {commit} | First call, s | × {commit} |\n|---|--:|--:|--:|--:|")
    for name, build in jobs.items():
        both = [worker(folder, build) for folder in (ROOT, old)]
        first, *warm = [[w.run().seconds for w in both] for _ in range(rounds + 1)]
        seconds = statistics.median(new for new, _ in warm)
        ratio = statistics.median(new / before for new, before in warm)
        cells = seconds, ratio, first[0], first[0] / first[1]
        print(f"| {name} | {' | '.join(f'{x:.2f}' for x in cells)} |", flush=True)


def large_states(old: str, commit: str, rounds: int) -> None:
    """The error is the bound's scatter between rounds. Halving it takes four times as long."""
    jobs = {
        "Lorenz-96, 40 states, M = 100, T = 3": (partial(lorenz96, 40), 100, 3),
        "A navigator, 15 states, M = 200, T = 10": (navigator, 200, 10),
        "The navigator, M = 1, T = 30": (navigator, 1, 30),
        "12 states and a varying Q, M = 100, T = 1": (partial(with_varying_noise, 12), 100, 1),
        "4 states and a loop in `f`, M = 100, T = 10": (partial(in_substeps, 4), 100, 10),
    }
    print(f"| Job | Warm, s | Speed, × {commit} | Error, × {commit} | Speed at equal error |")
    print("|---|--:|--:|--:|--:|")
    for name, (build, records, steps) in jobs.items():
        y = pcrlb.simulate(build(), steps=steps, sequences=(rounds + 1) * records)[1]
        sets = np.asarray(y).reshape(rounds + 1, records, steps, -1)
        both = [worker(folder, partial(on_fresh_records, build, sets)) for folder in (ROOT, old)]
        runs = [[w.run() for w in both] for _ in range(rounds + 1)]
        seconds = statistics.median(new.seconds for new, _ in runs[1:])
        speed = statistics.median(before.seconds / new.seconds for new, before in runs[1:])
        scatter = np.log([[run.result for run in pair] for pair in runs]).var(axis=0)
        error = (scatter[0].mean() / scatter[1].mean()) ** 0.5
        cells = f"{seconds:.2f} | {speed:.1f} | {error:.2f} | {speed / error**2:.1f}"
        print(f"| {name} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--large", action="store_true", help="large states, at equal error")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.check_output(["git", "archive", options.commit, "pcrlb_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=old, check=True)
        (large_states if options.large else usual_jobs)(old, options.commit, options.rounds)


if __name__ == "__main__":
    main()

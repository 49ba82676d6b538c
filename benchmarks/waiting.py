"""What a user waits for: the command's first result, and one long record.

    make waiting

The Labyrinth log is by Tim Pfeifer, Chemnitz University of Technology (CC BY-SA 4.0). It is read
from ../shared, outside this repository.
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time

from labyrinth import FOLDER, START, START_SD
from timing import Job, Worker

import pcrlb_jax as pcrlb

ROUNDS = 3
NILE = [
    *("local_level", "example:nile", "--time", "year"),
    *("--set", "Q=1469.1", "--set", "R=15099", "--set", "prior_variance=1e7"),
]
LABYRINTH = [
    *("ranging", str(FOLDER / "ranges.csv"), "--time", "time", "--columns", "range"),
    *("--inputs", "anchor_x,anchor_y", "--set", f"prior_mean={START}"),
    *("--set", f"prior_variance={START_SD**2}"),
]


def python(*arguments: str, cache: str = "") -> float:
    start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def nile() -> Job:
    model = pcrlb.models.local_level(Q=1469.1, R=15099.0, prior_variance=1e7)
    years, volumes = pcrlb.data.nile()
    return lambda: pcrlb.from_measurements(model, volumes, times=years).rmse


def ballistic() -> Job:
    model = pcrlb.models.ballistic()
    y = pcrlb.simulate(model, steps=60, sequences=200)[1]
    return lambda: pcrlb.from_measurements(model, y).rmse


def labyrinth() -> Job:
    model = pcrlb.models.ranging(prior_mean=START, prior_variance=START_SD**2)
    y, times, anchors = pcrlb.read_records(
        FOLDER / "ranges.csv", columns="range", time="time", inputs=["anchor_x", "anchor_y"]
    )
    return lambda: pcrlb.from_measurements(model, y, times=times, inputs=anchors).rmse


def main() -> None:
    compileall.compile_dir(pcrlb.__path__[0], quiet=1)  # as pip does, and has done for jax
    jobs = {"The Nile: one record of 100 steps": (NILE, nile)}
    jobs["Ballistic: simulate and bound 200 records of 60 steps"] = ["ballistic"], ballistic
    if FOLDER.is_dir():
        jobs["Labyrinth: one record of 7273 steps"] = LABYRINTH, labyrinth
    else:
        print("Skipping the Labyrinth log: it is not in ../shared.")
    print("| Seconds | Command, empty cache | Command, again | × importing jax | Warm, in Python |")
    print("|---|--:|--:|--:|--:|")
    for name, (arguments, build) in jobs.items():
        worker, rounds = Worker(build), []
        worker.run()
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                runs = [
                    python("-m", "pcrlb_jax", "bound", *arguments, cache=cache) for _ in range(2)
                ]
            rounds.append([*runs, runs[1] / python("-c", "import jax"), worker.run().seconds])
        cells = (f"{statistics.median(column):.2f}" for column in zip(*rounds, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""What a user waits for: the command's first result, and one long record.

    make waiting

The Labyrinth log is by Tim Pfeifer, Chemnitz University of Technology (CC BY-SA 4.0). It is read
from ../shared, outside this repository.
"""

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
LABYRINTH = [
    *("ranging", str(FOLDER / "ranges.csv"), "--time", "time", "--columns", "range"),
    *("--inputs", "anchor_x,anchor_y", "--set", f"prior_mean={START}"),
    *("--set", f"prior_variance={START_SD**2}"),
]


def command(arguments: list[str], cache: str) -> float:
    start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    line = [sys.executable, "-m", "pcrlb_jax", *arguments]
    subprocess.run(line, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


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
    jobs = {"Ballistic: 200 records of 60 steps": (["ballistic"], ballistic)}
    if FOLDER.is_dir():
        jobs["Labyrinth: one record of 7273 steps"] = LABYRINTH, labyrinth
    else:
        print("Skipping the Labyrinth log: it is not in ../shared.")
    print("| Seconds | Command, empty cache | Command, again | Warm call |\n|---|--:|--:|--:|")
    for name, (arguments, build) in jobs.items():
        worker, rounds = Worker(build), []
        worker.run()
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as cache:
                runs = [command(["bound", *arguments], cache) for _ in range(2)]
            rounds.append([*runs, worker.run().seconds])
        cells = (f"{statistics.median(column):.1f}" for column in zip(*rounds, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        print(f"\nStarting Python and importing: {command(['--version'], cache):.1f} s")


if __name__ == "__main__":
    main()

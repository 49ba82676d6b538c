"""Time the whole bound beside other libraries' particle filters alone, and beside hand-written C.

    make speed

The job is ballistic case 1, with M = 200, N = 1000 and T = 60. Each program has a process of its
own. They take turns, so that a machine whose speed drifts treats all alike.
"""

import argparse
import json
import multiprocessing
import platform
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import speed_jobs
from speed_jobs import PARTICLES, RECORDS, STEPS
from timing import Run, Worker

import pcrlb_jax as pcrlb

C_SOURCE = Path(__file__).resolve().parents[2] / "shared" / "baselines" / "ballistic_limit.c"


def start(name: str, x64: bool, y: np.ndarray) -> Callable[[], Run]:
    build = (speed_jobs.OURS | speed_jobs.PEERS)[name]
    return Worker(partial(build, np.asarray(y, float if x64 else np.float32)), x64).run


def build_c(folder: str) -> Path | None:
    if not C_SOURCE.exists() or not shutil.which("gcc"):
        print("Skipping the C yardstick: it needs gcc and ../shared.")
        return None
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp"]
    subprocess.run(["gcc", *flags, C_SOURCE, "-o", f"{folder}/limit", "-lm"], check=True)
    return Path(folder, "limit")


def run_c(program: Path) -> Run:
    report = json.loads(subprocess.run([program], capture_output=True, check=True).stdout)
    return Run(report["ns_per_particle_step"] * 1e-9 * RECORDS * PARTICLES * STEPS, float("nan"))


def compare(x64: bool, y: np.ndarray, rounds: int, c_program: Path | None, peer: str) -> None:
    peers = [name for name in speed_jobs.installed_peers() if name.startswith(peer)]
    programs = {name: start(name, x64, y) for name in [*speed_jobs.OURS, *peers]}
    cold = {name: [run()[0]] for name, run in programs.items()}
    for name in 2 * [*speed_jobs.OURS]:
        cold[name].append(start(name, x64, y)()[0])
    first = {name: statistics.median(seconds) for name, seconds in cold.items()}
    if c_program and x64:
        programs["hand-written C"] = partial(run_c, c_program)
    results = [{name: run() for name, run in programs.items()} for _ in range(rounds)]
    warm = {name: statistics.median(row[name][0] for row in results) for name in programs}
    fastest_peer = min((warm[name] for name in peers), default=float("nan"))

    print(f"\n{'float64' if x64 else 'float32'}\n")
    print("| Program | ns per particle-step | × the fastest peer | Compile, s | Peak MB |")
    print("|---|--:|--:|--:|--:|")
    for name, seconds in warm.items():
        cells = [
            f"{seconds * 1e9 / (RECORDS * PARTICLES * STEPS):.1f}",
            f"{fastest_peer / seconds:.1f}",
            f"{first.get(name, float('nan')) - seconds:.1f}",
            f"{results[-1][name][1]:.0f}",
        ]
        print(f"| {name} | {' | '.join(cells)} |".replace("nan", ""), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rounds", type=int, default=7, help="warm runs, of which the median counts"
    )
    parser.add_argument("--bits", type=int, nargs="+", choices=(64, 32), default=(64, 32))
    parser.add_argument("--peer", default="", help="only this one, such as smcx")
    options = parser.parse_args()
    cores = multiprocessing.cpu_count()
    print(
        f"jax {jax.__version__} on {jax.default_backend()}, {cores} cores of {platform.machine()}"
    )
    y = np.asarray(pcrlb.simulate(pcrlb.models.ballistic(), steps=STEPS, sequences=RECORDS)[1])
    with tempfile.TemporaryDirectory() as folder:
        c_program = build_c(folder)
        for bits in options.bits:
            compare(bits == 64, y, options.rounds, c_program, options.peer)


if __name__ == "__main__":
    main()

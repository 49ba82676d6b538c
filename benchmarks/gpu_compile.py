"""Compile the library's programs for an H100 and a T4, with no card, and print what they cost.

    make gpu-compile

It fails if a program does not compile, does not fit the card, or passes a limit of docs/speed.md.
"""

import argparse
import hashlib
import importlib.util
import itertools
import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
from gpu import cards, programs
from gpu.hlo import Cost, Program
from gpu.jobs import ALL, GRAD, JIT, JOBS, PLAIN, Job

import pcrlb_jax as pcrlb
from pcrlb_jax._backend import limits
from pcrlb_jax._backend.plain import Plain
from pcrlb_jax._parallel.segments import Segments

_TASKS = 24  # for each set of workers, whose caches only grow
_MOST_LAUNCHES = 20  # in a step of the ballistic model's bootstrap filter, on an H100
_MOST_IN_A_ROUND = 89  # of tempering, on an H100
# A reduction that overflowed shared memory failed the first, and the CPU's fence the second.
_QUICK = [
    ("ballistic", PLAIN, 64, ["H100"]),
    ("ballistic, regularised", PLAIN, 32, ["H100"]),
    ("a long gradient", GRAD, 32, ["T4"]),
    ("simulation", JIT, 32, ["T4"]),
    ("Nile", PLAIN, 64, ["T4"]),
]


class Figures(NamedTuple):
    loops: list[Cost]  # one step of each time loop; or without any, each whole program
    moved: float  # bytes for each particle and step
    memory: int  # at the peak


def compiled(lowered: jax.stages.Lowered, card: str, folder: Path) -> tuple[Program, int]:
    """Return the program and its peak memory. Many jobs share some, which `folder` keeps."""
    identity = f"{jax.__version__}{cards.CARDS[card]}{lowered.as_text()}"
    file = folder / f"{hashlib.sha256(identity.encode()).hexdigest()}.json"
    if not file.exists():
        code = lowered.compile()
        use = code.memory_analysis()
        peak = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
        scratch = file.with_suffix(f".{os.getpid()}")
        scratch.write_text(json.dumps([code.as_text(), peak]))
        scratch.replace(file)
    text, peak = json.loads(file.read_text())
    return Program(text), peak


def measure(job: Job, way: str, y: Any, card: str, folder: Path) -> Figures:
    loops, wholes, peaks = [], [], []
    segments = Segments.of(job.steps, job.states)
    lengths, stride = {job.steps, segments.size}, Plain().stride(segments.size)
    computed = -(-job.steps // stride) * stride / segments.number  # steps, in the mean segment
    for lowered, calls in programs.lowered(job, way, y, cards.device(card)):
        program, peak = compiled(lowered, card, folder)
        found = [(body, computed) for body in program.stretches(stride)]
        found += program.time_loops(lengths)
        loops += [(program.cost(body), calls * n / job.steps) for body, n in found]
        wholes.append((program.cost(), calls))
        peaks.append(peak)
    moved = sum(cost.bytes * runs for cost, runs in loops or wholes) / job.particles
    return Figures([cost for cost, _ in loops or wholes], moved, max(peaks))


def excesses(name: str, way: str, card: str, found: Figures) -> list[str]:
    job, total = JOBS[name], sum(found.loops, Cost())
    with jax.default_device(cards.device(card)):
        room = limits.memory(on_device=True)
    headline = (name, way, card) == ("ballistic", PLAIN, "H100")
    tempering = total.round_launches if card == "H100" else 0
    passed = {
        "waits for the host": total.waits and not job.may_wait,
        "calls a solver": total.solver_calls and not job.may_solve,
        "does not fit the card": found.memory > room,
        "has too many launches": headline and found.loops[0].launches > _MOST_LAUNCHES,
        "tempers with too many launches": tempering > _MOST_IN_A_ROUND,
    }
    return [f"It {what}." for what, met in passed.items() if met]


def rows(folder: Path, task: tuple[str, str, int, list[str]]) -> list[list[str]]:
    """Return the table's cells for one job, on each card. The last is empty if all is well."""
    name, way, bits, chosen = task
    jax.config.update("jax_enable_x64", bits == 64)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    y, table = JOBS[name].records(), []
    for card in chosen:
        label = [name, way, f"float{bits}", card]
        try:
            found = measure(JOBS[name], way, y, card, folder)
        except Exception as error:  # so that one failure hides no other
            table.append([*label, *[""] * 5, f"{type(error).__name__}: {error}".split("\n")[0]])
            continue
        total = sum(found.loops, Cost())
        launches = " + ".join(str(cost.launches) for cost in found.loops)
        launches += f", and {total.round_launches} a round" * bool(total.round_launches)
        costs = f"{found.moved:,.0f}", str(total.waits), str(total.solver_calls)
        problems = " ".join(excesses(name, way, card, found))
        table.append([*label, launches, *costs, f"{found.memory / 2**20:,.0f}", problems])
    return table


def all_rows(folder: Path, tasks: list, workers: int) -> Iterator[list[str]]:
    for start in range(0, len(tasks), _TASKS):
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            for table in pool.map(partial(rows, folder), tasks[start : start + _TASKS]):
                yield from table


def use_the_cuda_compiler() -> None:
    """Set what the workers need before they import JAX."""
    if not all(map(importlib.util.find_spec, ("jax_cuda12_plugin", "nvidia"))):
        sys.exit("XLA's GPU compiler is not on the path. `make gpu-compile` installs it.")
    [toolkit] = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PATH": f"{toolkit}/bin{os.pathsep}{os.environ['PATH']}",
        "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={toolkit}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS, metavar="JOB")
    parser.add_argument("--ways", nargs="+", choices=ALL, default=ALL)
    parser.add_argument("--bits", nargs="+", type=int, choices=(64, 32), default=(64, 32))
    parser.add_argument("--cards", nargs="+", choices=cards.CARDS, default=[*cards.CARDS])
    parser.add_argument("--quick", action="store_true", help="only the few that CI compiles")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps programs between runs")
    options = parser.parse_args()
    every = itertools.product(options.jobs, options.ways, options.bits, [options.cards])
    tasks = _QUICK if options.quick else [task for task in every if task[1] in JOBS[task[0]].ways]

    use_the_cuda_compiler()
    print(f"jax {jax.__version__}\n")
    print(
        "| Job | Call | Precision | Card | Launches a step | Bytes a particle-step "
        "| Host waits a step | Solver calls a step | Peak MiB | Failure |\n"
        "|---|---|---|---|--:|--:|--:|--:|--:|---|",
        flush=True,
    )
    failures = 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for cells in all_rows(folder, tasks, options.workers):
            print(f"| {' | '.join(cells)} |", flush=True)
            failures += bool(cells[-1])
    sys.exit(f"{failures} failed." if failures else 0)


if __name__ == "__main__":
    main()

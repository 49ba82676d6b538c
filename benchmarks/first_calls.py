"""What a notebook waits for: a first call, an edit, another length, a gradient and `jax.jit`.

    make first_calls

Each first call has a new process, with no cache on disk. The programs take turns, in float64.
"""

import argparse
import collections
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import speed_jobs
from against import jitted, measured
from jax import Array
from timing import Job, Worker

import pcrlb_jax as pcrlb

STEPS = 50
PHASES = {
    "jaxpr_trace": "tracing",
    "jaxpr_to_mlir_module": "lowering",
    "backend_compile": "compiling",
}


def record(steps: int) -> np.ndarray:
    return 0.35 + 0.1 * np.random.default_rng(0).normal(size=steps)


def scalar(pull: float | Array = 0.9, steps: int = STEPS, power: int = 1) -> Array:
    """A scalar model, as a user would write it."""
    f, h = lambda x, _: pull * x + jnp.sin(x) ** power, lambda x, _: x**2 / 20
    model = pcrlb.additive(f, h, Q=0.1, R=0.01, prior=pcrlb.Gaussian([2.0], 1.0))
    return pcrlb.from_measurements(model, record(steps)).rmse


def ten_lines(y: Array) -> Array:
    """A filter and a bound for that model, with no checks and no error bars."""
    f, h = lambda x: 0.9 * x + jnp.sin(x), lambda x: x**2 / 20

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (x, J), (moves, choice) = state, jax.random.split(row[0])
        F, new = jax.vmap(jax.grad(f))(x), f(x) + 0.1**0.5 * jax.random.normal(moves, x.shape)
        weights = jax.nn.softmax(-0.5 * (row[1] - h(new)) ** 2 / 0.01)
        I = jnp.mean(jax.vmap(jax.grad(h))(new) ** 2) / 0.01
        J = 10 + I - (10 * weights @ F) ** 2 / (J + 10 * weights @ F**2)
        return (jax.random.choice(choice, new, new.shape, p=weights), J), J**-0.5

    keys = jax.random.split(jax.random.key(0), len(y) + 1)
    return jax.lax.scan(step, (2 + jax.random.normal(keys[0], (1000,)), 1.0), (keys[1:], y))[1]


def size(pull: float | Array) -> Array:
    return scalar(pull).sum()


FIRST_CALLS = {
    "A ten-line JAX filter and bound": lambda: jax.jit(ten_lines)(record(STEPS)),
    "A scalar model": scalar,
    "Its gradient": lambda: jax.grad(size)(0.9),
    "The value inside `jax.jit`": lambda: jax.jit(size)(0.9),
    "The gradient inside `jax.jit`": lambda: jax.jit(jax.grad(size))(0.9),
}
LATER_CALLS = {
    "Again": scalar,
    "After editing a constant in `f`": partial(scalar, 0.8),
    "With one more step": partial(scalar, steps=STEPS + 1),
    "With 500 steps": partial(scalar, steps=500),
    "With 5,000 steps": partial(scalar, steps=5000),
}


def timed(call: Callable[[], Array]) -> dict[str, float]:
    """Return the call's seconds, those of JAX's phases, and how many programs it compiled."""
    spans = collections.defaultdict(list)

    def listen(event: str, start: float, end: float, **_: object) -> None:
        spans[PHASES.get(event.split("/")[-1].removesuffix("_duration"))].append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    np.asarray(call())
    found = {"seconds": time.perf_counter() - start, "programs": len(spans["compiling"])}
    jax.monitoring.unregister_event_time_span_listener(listen)
    return found | {phase: covered(spans[phase]) for phase in PHASES.values()}


def covered(spans: list[tuple[float, float]]) -> float:
    """Return the time within any of these spans. Traces nest, and compilations overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def in_a_new_process(function: Callable[..., object], *args: object) -> object:
    with multiprocessing.get_context("spawn").Pool(1, prepare) as pool:
        found = pool.apply(function, args)
        pool.close()
        pool.join()  # or the process is killed, and leaves its locks behind
    return found


def prepare() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)


def first_call(name: str) -> dict[str, dict[str, float]]:
    later = LATER_CALLS if FIRST_CALLS[name] is scalar else {}
    return {label: timed(call) for label, call in ({name: FIRST_CALLS[name]} | later).items()}


def first_calls(rounds: int) -> None:
    found = collections.defaultdict(list)
    for name in rounds * [*FIRST_CALLS]:
        for label, figures in in_a_new_process(first_call, name).items():
            found[label].append(figures)
    rows = {k: {x: statistics.median(run[x] for run in v) for x in v[0]} for k, v in found.items()}
    print("\n| Call | Seconds | × the first | Programs compiled | Tracing | Lowering | Compiling |")
    print("|---|" + "--:|" * 6)
    for label, row in rows.items():
        ratio = row["seconds"] / next(iter(rows.values()))["seconds"]
        phases = " | ".join(f"{row[phase]:.1f}" for phase in PHASES.values())
        print(
            f"| {label} | {row['seconds']:.2f} | {ratio:.2f} | {row['programs']:.0f} | {phases} |"
        )


def on_every_core(y: np.ndarray) -> Job:
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    return jitted(y)


def inside_jit(rounds: int) -> None:
    sizes = {"steps": speed_jobs.STEPS, "sequences": speed_jobs.RECORDS}
    y = np.asarray(pcrlb.simulate(speed_jobs.users_model(), **sizes)[1])
    ways = {"A plain call": measured, "Inside `jax.jit`": jitted}
    ways["The same, with a CPU device for each core"] = on_every_core
    workers = [Worker(partial(build, y)) for build in ways.values()]
    _, *warm = [[each.run() for each in workers] for _ in range(3 * rounds + 1)]
    seconds, cpu = np.array([[(run.seconds, run.cpu_seconds) for run in row] for row in warm]).T
    figures = np.median([seconds, seconds / seconds[0], cpu / cpu[0], cpu / seconds], axis=2)
    figures = np.insert(figures, 2, np.quantile(seconds / seconds[0], 0.9, axis=1), axis=0)
    print(
        "\n| Ballistic, warm | Seconds | × the first | The same, at the 90th percentile "
        "| CPU time, × the first | Busy cores |\n|---|" + "--:|" * 5
    )
    for name, row in zip(ways, figures.T, strict=True):
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in row)} |")


def resident_megabytes(calls: list[dict[str, float]]) -> list[float]:
    sizes = []
    for arguments in calls:
        scalar(**arguments)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        sizes.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)
    return sizes


def many_models(_: int) -> None:
    series = {
        "That differ in a constant": [{"pull": 0.5 + index / 100} for index in range(40)],
        "That differ in their operations": [{"power": 1 + index} for index in range(40)],
    }
    print("\n| MB after so many models | 1 | 10 | 20 | 30 | 40 |\n|---|" + "--:|" * 5)
    for name, calls in series.items():
        sizes = in_a_new_process(resident_megabytes, calls)
        print(f"| {name} | {' | '.join(f'{sizes[n - 1]:.0f}' for n in (1, 10, 20, 30, 40))} |")


def main() -> None:
    tables = {table.__name__: table for table in (first_calls, inside_jit, many_models)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    prepare()
    print(f"jax {jax.__version__}")
    for name in [options.only] if options.only else tables:
        tables[name](options.rounds)


if __name__ == "__main__":
    main()

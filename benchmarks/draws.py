"""Would antithetic or quasi-random paths reach 1% sooner, with honest error bars?

    make draws

The paths are made here and given to `from_states`. Each of the 40 groups has pairs, or a scrambled
Sobol sequence, of its own, so that the groups stay independent. Figures are over many repeats.
"""

import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import special, stats

import pcrlb_jax as pcrlb

GROUPS, MEMBERS, REPEATS, TARGET = 40, 32, 100, 0.01
Generator = np.random.Generator


def plain(generator: Generator, size: int) -> np.ndarray:
    return generator.normal(size=(MEMBERS, GROUPS, size))


def antithetic(generator: Generator, size: int) -> np.ndarray:
    half = generator.normal(size=(MEMBERS // 2, GROUPS, size))
    return np.concatenate([half, -half])


def sobol(generator: Generator, size: int) -> np.ndarray:
    points = stats.qmc.Sobol(size, seed=generator).random(MEMBERS)
    shifts = generator.integers(0, 2**30, (GROUPS, size))  # a digital shift for each group
    return special.ndtri((((points[:, None] * 2**30).astype(int) ^ shifts) + 0.5) / 2**30)


def path_maker(model: pcrlb.Model, steps: int) -> Callable[[np.ndarray], jax.Array]:
    def advance(x: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        step = pcrlb.Step(row[0], 1.0 * row[0], 1.0, None, model.params)
        x = model.transition(x, step)._draw(row[1])
        return x, x

    def path(noise: jax.Array) -> jax.Array:
        first = model.prior._draw(noise[0])
        rest = jax.lax.scan(advance, first, (np.arange(1, steps + 1), noise[1:]))[1]
        return jax.numpy.vstack([first, rest])

    return jax.jit(lambda noise: jax.vmap(path)(noise.reshape(GROUPS * MEMBERS, steps + 1, -1)))


def call_seconds(model: pcrlb.Model, steps: int, paths: float) -> float:
    """Of a warm call with so many paths, as if the better draws cost nothing."""
    times = []
    for _ in range(8):
        start = time.perf_counter()
        pcrlb.from_simulation(model, steps=steps, sequences=GROUPS * int(np.ceil(paths / GROUPS)))
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Model | Draws | Paths to 1% | Warm call, ms | Worst coverage of ±2 stderr |")
    print("|---|---|--:|--:|--:|")
    for name, steps in {"ballistic": 60, "growth": 30}.items():
        model, generator = getattr(pcrlb.models, name)(), np.random.default_rng(0)
        truth = pcrlb.from_simulation(model, steps=steps, sequences=4_000_000).rmse[1:]
        paths, size = path_maker(model, steps), (steps + 1) * len(model.names)
        for draw in (plain, antithetic, sobol):
            bounds = [
                pcrlb.from_states(model, paths(draw(generator, size))) for _ in range(REPEATS)
            ]
            errors = np.array([bound.rmse[1:] - truth for bound in bounds])
            covered = np.abs(errors) <= 2 * np.array([bound.stderr[1:] for bound in bounds])
            needed = GROUPS * MEMBERS * np.mean((errors / truth) ** 2, axis=0).max() / TARGET**2
            cells = f"{needed:,.0f} | {1e3 * call_seconds(model, steps, needed):.0f}"
            print(f"| {name} | {draw.__name__} | {cells} | {covered.mean(axis=0).min():.0%} |")


if __name__ == "__main__":
    main()

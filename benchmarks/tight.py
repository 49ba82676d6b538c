"""Each bound beside the bracket, on models where the pooled one is loose; and what they cost.

Name some scenes to run only those, or "cost" for the table of costs alone.
"""

import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import tight_scenes as scenes
from tight_scenes import Scene
from timing import Job, Worker

import pcrlb_jax as pcrlb

# Each scene's step for the figures, or None for all; and its target for lower / upper.
ROWS = {
    "odometry": (200, 0.97),
    "orbit": (100, 0.97),
    "ballistic": (40, 0.97),
    "inertial": (240, 0.92),
    "ar_coefficient": (200, 0.85),
    "bearings": (10, 0.80),
    "growth": (None, 0.97),
    "uniform_noise": (None, 0.97),
    "modes": (None, 0.90),
}
PATHS = {"pooled": 1000, "nominal": 1, "linearised": 1000, "weighted": 4000, "genie": 200}


def figure(rmse: np.ndarray, step: int | None) -> str:
    value = np.sqrt(np.mean(rmse[1:] ** 2)) if step is None else rmse[step]
    return f"{value:#.3g}" if 1e-6 < value < 100 else f"{value:.0f}"


def cell(scene: Scene, bound: str, step: int | None) -> str:
    if bound == "genie" and len(scene.model.names) > 8:  # it takes minutes, and is useless there
        return ""
    try:
        found = pcrlb.from_simulation(**scene.call, sequences=PATHS[bound], bound=bound)
    except pcrlb.InputError:
        return "refused"
    judged = [found.names.index(name) for name in scene.judged]
    return figure(np.linalg.norm(np.asarray(found.rmse)[:, judged], axis=1), step)


def table(names: list[str]) -> bool:
    print(f"\n| Scene | Step | {' | '.join(PATHS)} | lower | upper | Filter | Ratio | Target | s |")
    met = True
    for name in names:
        scene, (step, target) = getattr(scenes, name)(), ROWS[name]
        cells = [cell(scene, bound, step) for bound in PATHS]
        start = time.perf_counter()
        found = pcrlb.bracket(**scene.call, groups={"judged": scene.judged})
        ends, seconds = found.group("judged"), time.perf_counter() - start
        ratio = np.mean(ends.lower[1:] / ends.upper[1:])
        cells += [figure(ends.lower, step), figure(ends.upper, step), found.filter, f"{ratio:.3f}"]
        print(f"| {name} | {step or 'all'} | {' | '.join(cells)} | {target} | {seconds:.0f} |")
        met &= ratio >= target
    return met


def job(name: str, what: str, records: int) -> Job:
    scene = getattr(scenes, name)()
    if what in PATHS:
        return lambda: pcrlb.from_simulation(**scene.call, sequences=records, bound=what).rmse
    y = np.asarray(pcrlb.simulate(**scene.call, sequences=records)[1])
    run = pcrlb.filters.ekf() if what == "ekf" else pcrlb.filters.particle()
    return lambda: run(scene.model, y, inputs=scene.inputs).mean


def cost() -> None:
    """Warm times, taken in turn on the same records; and the peak memory with ten times as many."""
    print("| Scene | Bound | M | × its filter's time | Peak memory at 10 M, over that at M |")
    print("|---|---|--:|--:|--:|")
    cases = [(name, "weighted", "ekf", 4000) for name in ("growth", "ballistic", "odometry")]
    cases += [("inertial", "weighted", "ekf", 400)]
    cases += [(name, "genie", "bootstrap", 200) for name in ("growth", "ballistic", "odometry")]
    for name, bound, filter, records in cases:
        workers = [Worker(partial(job, name, what, records)) for what in (bound, filter)]
        runs = np.array([[worker.run()[:2] for worker in workers] for _ in range(4)])
        ours, theirs = np.median(runs[1:, :, 0], axis=0)
        del workers
        larger = Worker(partial(job, name, bound, 10 * records)).run().megabytes
        print(
            f"| {name} | {bound} | {records} | {ours / theirs:.2f} | {larger / runs[0, 0, 1]:.2f} |"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    wanted = sys.argv[1:] or [*ROWS, "cost"]
    if "cost" in wanted:  # first, since a worker inherits this process's peak memory
        cost()
    if names := [name for name in wanted if name != "cost"]:
        sys.exit(None if table(names) else "A target was missed.")

"""What each way of writing a model, and each estimator, costs beside the additive default.

    make variants

The job is ballistic case 1, in float64, with T = 60. All run in one process and take turns.
"""

import argparse
import statistics
import time
import warnings
from dataclasses import dataclass

import jax
import numpy as np
from extensions import Gumbel, SeveralTries
from jax import Array
from speed_jobs import PARTICLES, RECORDS, SENSOR_SD, STEPS, Q, move, sense, users_model

import pcrlb_jax as pcrlb

ADDITIVE = users_model()
COMMON = {"prior": ADDITIVE.prior, "angles": [1]}


@dataclass
class OwnGaussian:
    """A user's density, of which the library knows nothing."""

    mean: Array
    root: np.ndarray

    def sample(self, key: Array) -> Array:
        return self.mean + self.root @ jax.random.normal(key, self.mean.shape)

    def log_prob(self, value: Array) -> Array:
        whitened = np.linalg.inv(self.root) @ (value - self.mean)
        return -whitened @ whitened / 2


def gaussian_motion(x: Array, step: pcrlb.Step) -> pcrlb.Gaussian:
    return pcrlb.Gaussian(move(x), Q)


MODELS = {
    "`general`": pcrlb.general(
        gaussian_motion, lambda x, _: pcrlb.Gaussian(sense(x), SENSOR_SD**2), **COMMON
    ),
    "`nonadditive`": pcrlb.nonadditive(
        lambda x, v, _: move(x) + v,
        lambda x, w, _: sense(x) + w,
        process_noise=pcrlb.Gaussian(0, Q),
        measurement_noise=pcrlb.Gaussian(0, SENSOR_SD**2),
        **COMMON,
    ),
    "`general`, Student-t sensor": pcrlb.general(
        gaussian_motion, lambda x, _: pcrlb.StudentT(4, sense(x), SENSOR_SD), **COMMON
    ),
    "`general`, variances of R grow with range": pcrlb.general(
        gaussian_motion,
        lambda x, _: pcrlb.Gaussian(sense(x), SENSOR_SD**2 * (1 + sense(x)[0] / 2e5)),
        **COMMON,
    ),
    "`general`, a full Q grows with range": pcrlb.general(
        lambda x, _: pcrlb.Gaussian(move(x), Q * (1 + sense(x)[0] / 2e5)),
        lambda x, _: pcrlb.Gaussian(sense(x), SENSOR_SD**2),
        **COMMON,
    ),
    "`general`, a user's Gumbel sensor in closed form": pcrlb.general(
        gaussian_motion, lambda x, _: Gumbel(sense(x), SENSOR_SD), **COMMON
    ),
    "`general`, a user's own densities": pcrlb.general(
        lambda x, _: OwnGaussian(move(x), np.linalg.cholesky(Q)),
        lambda x, _: OwnGaussian(sense(x), np.diag(SENSOR_SD)),
        **COMMON,
    ),
}
OPTIONS = [
    {"information": "hessian"},
    {"information": "score"},
    {"resample_below": 0.5},
    *({"resampling": name} for name in ("stratified", "residual", "multinomial")),
]


def compare(jobs: dict[str, tuple[pcrlb.Model, dict]], records: int, rounds: int) -> None:
    """Print a row for each job, against the first."""
    y = np.asarray(pcrlb.simulate(ADDITIVE, steps=STEPS, sequences=records)[1])

    def seconds(model: pcrlb.Model, options: dict) -> float:
        start = time.perf_counter()
        pcrlb.from_measurements(model, y, **options).rmse.block_until_ready()
        return time.perf_counter() - start

    cold, *warm = [[seconds(*job) for job in jobs.values()] for _ in range(1 + rounds)]
    for index, (name, (_, options)) in enumerate(jobs.items()):
        median = statistics.median(row[index] for row in warm)
        ratio = statistics.median(row[index] / row[0] for row in warm)
        each = median * 1e9 / (records * STEPS * options.get("particles", PARTICLES))
        print(f"| {name} | {each:.0f} | {ratio:.1f} | {cold[index] - median:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rounds", type=int, default=5, help="warm runs, of which the median counts"
    )
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    head = "| ns per particle-step | × the first | Compile, s |\n|---|--:|--:|--:|"
    print(f"| M = {RECORDS}, N = {PARTICLES} {head}")
    jobs = {name: (model, {}) for name, model in ({"`additive`": ADDITIVE} | MODELS).items()}
    for options in OPTIONS:
        [(name, value)] = options.items()
        jobs[f"`additive`, `{name}={value!r}`".replace("'", '"')] = (ADDITIVE, options)
    jobs["`additive`, a user's own filter"] = (ADDITIVE, {"filter": SeveralTries(1)})
    compare(jobs, RECORDS, rounds)
    print(f"\n| M = 16, N = {PARTICLES} {head}")
    kinds = ("ancestor", "full", "diagonal")
    compare({f'`pairs="{kind}"`': (ADDITIVE, {"pairs": kind}) for kind in kinds}, 16, rounds)


if __name__ == "__main__":
    main()

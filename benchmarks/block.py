"""Block sampling's error and cost, beside those of the other particle filters.

    make block

All run in float64 with N = 1000, on the same few records. The reference is the UKF, which is exact
on the linear models and nearly so on the ballistic one.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from filters import KINDS, SHARP

import pcrlb_jax as pcrlb
from pcrlb_jax import filters

FILTERS = {kind: filters.particle(kind=kind) for kind in KINDS}
FILTERS |= {f"block, lag {lag}": filters.particle(kind="block", lag=lag) for lag in (2, 3, 10)}
AGILE = pcrlb.additive(
    lambda x, _: jnp.array([x[0] + x[1], x[1]]),
    lambda x, _: x[0],
    Q=np.array([[1 / 4, 1 / 2], [1 / 2, 1]]),
    R=0.01,
    prior=pcrlb.Gaussian([0, 0], 1.0),
)
MODELS = {"agile target": AGILE, "sharp sensor": SHARP, "ballistic 1": pcrlb.models.ballistic()}


def cells(model: pcrlb.Model, records: int) -> dict[str, str]:
    """Return each filter's distance from the reference, its sample size, and its time."""
    _, y = pcrlb.simulate(model, steps=60, sequences=records)
    reference, found = filters.ukf()(model, y), {}
    deviations = np.sqrt(np.einsum("mkii->mki", reference.covariance))
    for name, run in FILTERS.items():
        result, start = jax.block_until_ready(run(model, y)), time.perf_counter()
        jax.block_until_ready(run(model, y))
        seconds = time.perf_counter() - start
        distance = np.sqrt(np.mean(((result.mean - reference.mean) / deviations)[:, 1:] ** 2))
        found[name] = distance, np.mean(result.ess[:, 1:]), seconds
    return {
        name: f"{distance:.{2 if distance < 10 else 0}f} / {ess:.0f} / "
        f"{seconds / found['bootstrap'][2]:.1f}"
        for name, (distance, ess, seconds) in found.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=40)
    records = parser.parse_args().records
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    columns = [cells(model, records) for model in MODELS.values()]
    print(f"| Filter | {' | '.join(MODELS)} |\n|---|{'--:|' * len(MODELS)}")
    for name in FILTERS:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")


if __name__ == "__main__":
    main()

"""How often `compare` gives each verdict where the right one is known, and how its intervals cover.

    make verdicts

The model is linear and Gaussian, so the Kalman filter is exactly at the bound.
"""

import argparse
import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import pcrlb_jax as pcrlb
from pcrlb_jax import filters

SIZES = ((200, 40), (20, 40), (5, 40), (1, 2000), (1, 120))


def coasting(q: float) -> pcrlb.Model:
    return pcrlb.additive(
        lambda x, _: jnp.array([x[0] + x[1], x[1]]),
        lambda x, _: x[0],
        Q=q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]),
        R=1.0,
        prior=pcrlb.Gaussian([0, 0], [10.0, 1.0]),
        names=["x", "vx"],
    )


def shares(verdicts: list[str]) -> str:
    counts = Counter(verdicts).most_common()
    return ", ".join(f"{verdict} {count / len(verdicts):.0%}" for verdict, count in counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    entrants = {"right": filters.ekf(), "mistuned": filters.ekf(model=coasting(0.01))}
    print("| M × T | Kalman filter | With Q / 10 | Covered |\n|---|---|---|--:|")
    for sequences, steps in SIZES:
        verdicts, covered = [], []
        for seed in range(seeds):
            size = {"steps": steps, "sequences": sequences, "key": jax.random.key(seed)}
            result = pcrlb.compare(coasting(0.1), entrants, **size)
            (low, high), bound = result.interval["right"], np.asarray(result.bound.rmse)
            whole = result.to_frame().loc["right"]
            verdicts.append(list(result.verdict.values()))
            each, overall = (
                (low <= bound) & (bound <= high),
                (whole.ratio_low <= 1) & (whole.ratio_high >= 1),
            )
            covered.append([each.mean(), overall.mean()])
        cells = [
            *map(shares, zip(*verdicts, strict=True)),
            "{:.0%} / {:.0%}".format(*np.mean(covered, axis=0)),
        ]
        print(f"| {sequences} × {steps} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

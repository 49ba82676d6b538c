"""Measure errors and error bars against the independent reference, over many seeds.

make accuracy
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import pcrlb_jax as pcrlb

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
RECORDS = 200


def study(name: str, model: pcrlb.Model, seeds: int) -> None:
    reference = np.array(json.loads((REFERENCE / f"{name}.json").read_text())["rmse"])[1:]
    size = {"steps": len(reference), "sequences": RECORDS}
    runs: dict[str, list[pcrlb.Bound]] = {"simulation": [], "measurements": []}
    for key in jax.random.split(jax.random.key(0), seeds):
        runs["simulation"].append(pcrlb.from_simulation(model, key=key, **size))
        y = pcrlb.simulate(model, key=key, **size)[1]
        runs["measurements"].append(pcrlb.from_measurements(model, y, particles=1000, key=key))
    for source, bounds in runs.items():
        error = np.abs(np.array([bound.rmse[1:] for bound in bounds]) / reference - 1)
        bar = np.array([bound.stderr[1:] for bound in bounds]) / reference
        covered = error <= 2 * bar + 5e-6  # the reference has six digits
        worst, by_step = error.max(axis=(1, 2)), covered.mean(axis=(0, 2))
        cells = [
            f"{error.mean():.2%}",
            f"{np.median(worst):.1%}",
            f"{np.mean(worst < 0.1):.0%}",
            f"{np.sqrt(np.median(np.mean(bar**2, axis=0) / np.mean(error**2, axis=0))):.2f}",
            f"{covered.mean():.1%}",
            f"{by_step.min():.0%} at {by_step.argmin() + 1}",
        ]
        print(f"| {name.replace('_', ' ')} | {source} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    if not REFERENCE.is_dir():
        print("Skipped: ../shared/reference is absent.", file=sys.stderr)
        return
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    print("| Model | From | Mean error | Worst step | Within 10% ", end="")
    print("| Bar / error | Covered | Least covered |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for case in (1, 2, 3, 4):
        study(f"ballistic_{case}", pcrlb.models.ballistic(case), seeds)
    study("growth_gaussian", pcrlb.models.growth(), seeds)


if __name__ == "__main__":
    main()

"""How often the intervals of `calibrate` hold the truth.

    make calibrate
    make calibrate ARGS="--only reactor --trials 200"

Each trial simulates fresh records, and starts from wrong values. The true bound is that of the true
model, from the same records and by the same filter.
"""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pcrlb_jax as pcrlb


class Scene(NamedTuple):
    """A true model, the values that a fit starts from, and how its records are made."""

    model: pcrlb.Model
    truth: dict[str, Any]
    start: dict[str, Any]
    over: Any
    size: dict[str, int]
    when: dict[str, Any]
    method: dict[str, Any]


def reactor() -> Scene:
    """The coolant switches every 4 minutes, and there is an assay at every second step."""
    steps = np.arange(200)
    truth = {"rate": 1.0, "activation": 8750.0, "Q": [1e-4, 0.25], "R": [1e-4, 0.25]}
    start = {"rate": 0.7, "activation": 8000.0, "Q": [3e-4, 0.1], "R": [3e-5, 1.0]}
    when = {"times": 0.25 * (steps + 1), "t0": 0.0, "inputs": 300.0 - 8 * (steps // 16 % 2)}
    when["measured"] = steps[:, None] % [2, 1] == 0
    over, size = dict.fromkeys(truth, "positive"), {"steps": len(steps), "sequences": 2}
    return Scene(pcrlb.models.reactor(**truth), truth, start, over, size, when, {"filter": "ekf"})


def volatility() -> Scene:
    """The prior is the stationary distribution, and so it follows the parameters."""

    def revert(x: jax.Array, step: pcrlb.Step) -> pcrlb.Gaussian:
        mu, rho, sigma = (step.params[name] for name in ("mu", "rho", "sigma"))
        return pcrlb.Gaussian(mu + rho * (x - mu), sigma**2)

    truth, start = {"mu": -1.0, "rho": 0.9, "sigma": 0.4}, {"mu": 0.0, "rho": 0.7, "sigma": 0.8}
    model = pcrlb.general(
        revert,
        lambda x, _: pcrlb.Gaussian(0.0, jnp.exp(x)),
        prior=lambda p: pcrlb.Gaussian(p["mu"], p["sigma"] ** 2 / (1 - p["rho"] ** 2)),
        params=truth,
    )
    over = {"mu": None, "rho": (-0.999, 0.999), "sigma": "positive"}
    method = {"filter": "bootstrap", "particles": 500}
    return Scene(model, truth, start, over, {"steps": 50, "sequences": 20}, {}, method)


SCENES = {"reactor": reactor, "volatility": volatility}


def trial(scene: Scene, seed: int) -> tuple[dict[str, bool], pcrlb.Calibration]:
    """Return whether each interval holds the truth, with the bound's at the last step."""
    first, second = jax.random.split(jax.random.key(seed))
    _, y = pcrlb.simulate(scene.model, key=first, **scene.size, **scene.when)
    call = scene.when | scene.method | {"key": second}
    found = pcrlb.calibrate(scene.model, y, scene.over, start=scene.start, **call)
    truth, table = np.hstack([scene.truth[name] for name in scene.over]), found.to_frame()
    held = dict((table.low <= truth) & (truth <= table.high))
    error = found.bound.rmse[-1] - pcrlb.from_measurements(scene.model, y, **call).rmse[-1]
    within = np.abs(error) <= 1.96 * found.bound.stderr[-1]
    names = (f"bound on {name}" for name in found.bound.names)
    return held | dict(zip(names, within.tolist(), strict=True)), found


def coverage(name: str, trials: int) -> None:
    held, fits = zip(*map(partial(trial, SCENES[name]()), range(trials)), strict=True)
    shares = (f"{key} {np.mean([row[key] for row in held]):.1%}" for key in held[0])
    warned = sum(bool(each.warnings) for each in fits)
    print(f"{name}, {trials} trials, of which {warned} warned: {', '.join(shares)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--only", choices=SCENES)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pcrlb.BoundWarning)
    for name in [given.only] if given.only else SCENES:
        coverage(name, given.trials)


if __name__ == "__main__":
    main()

"""Hold the accelerator's results to the CPU's in float64, and to the Nile's known variances."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import stats

import pcrlb_jax as pcrlb
from gpu.scenes import pendulum

_KEYS = 12  # runs on the CPU, whose spread gives the particles' noise
_FALSE_ALARMS = 1e-4  # of each check
_PARTICLES = 300
_SIZES = {"steps": 12, "sequences": 80}
# The Kalman filter's, in 1871, 1872 and 1970.
_NILE = np.array([15076.236391, 7894.557531, 4032.157942])


class Check(NamedTuple):
    run: Callable[[Array], Any]  # from a key to the numbers to compare
    rounding: float = 1e-9  # the relative difference that rounding may make
    noisy: bool = False  # rounding may send the particles down other paths
    bits: int = 64
    known: np.ndarray | None = None

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and the differences from them that are allowed."""
        if self.known is not None:
            return self.known, self.rounding * self.known
        seeds = range(1, _KEYS + 1) if self.noisy else [0]
        runs = np.array([self.run(jax.random.key(seed)) for seed in seeds])
        mean = runs.mean(axis=0)
        allowed = self.rounding * np.abs(mean)
        if self.noisy:  # a prediction interval for one more run
            quantile = stats.t.isf(_FALSE_ALARMS / (2 * mean.size), _KEYS - 1)
            allowed += quantile * runs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _KEYS)
        return mean, allowed

    def found(self) -> np.ndarray:
        with jax.enable_x64(self.bits == 64):
            return np.asarray(self.run(jax.random.key(0)))


@cache
def records() -> tuple[np.ndarray, np.ndarray]:
    """Return the true states and the measurements that all checks share."""
    states, y = pcrlb.simulate(pendulum(1.0), **_SIZES)
    return np.asarray(states), np.asarray(y)


def _measured(key: Array, **options: Any) -> Array:
    options |= {"key": key, "particles": _PARTICLES}
    return pcrlb.from_measurements(pendulum(1.0), records()[1], **options).rmse[1:]


def _simulated(key: Array, gain: Any = 1.0, **options: Any) -> Array:
    return pcrlb.from_simulation(pendulum(gain), **_SIZES, key=key, **options).rmse


def _nile(key: Array) -> Array:
    model = pcrlb.models.local_level(Q=1469.1, R=15099.0, prior_variance=1e7)
    years, volumes = pcrlb.data.nile()
    bound = pcrlb.from_measurements(model, volumes, times=years, key=key)
    return np.asarray(bound.covariance)[[1, 2, -1], 0, 0]


def checks() -> dict[str, Check]:
    """Build them anew for each back end, since `jax.jit` keeps the code that it first traced."""
    slope = jax.jit(jax.grad(lambda gain, key: _simulated(key, gain).sum()))
    kinds = ("regularised", "resample-move", "guided", "auxiliary", "bootstrap")
    return {
        # Draws are made in float32, and a GPU's square root may differ in its last bits.
        "A gradient": Check(partial(slope, 1.0), 1e-5),
        "From simulation": Check(_simulated, 1e-5),
        "The weighted bound": Check(partial(_simulated, bound="weighted"), 1e-4),
        "The genie-aided bound": Check(
            partial(_simulated, bound="genie", particles=_PARTICLES), noisy=True
        ),
        **{f"The {k} filter": Check(partial(_measured, filter=k), noisy=True) for k in kinds},
        "The bootstrap filter in float32": Check(_measured, 1e-4, noisy=True, bits=32),
        **{f"The {k.upper()}": Check(partial(_measured, filter=k)) for k in ("ekf", "ukf")},
        "From true states": Check(lambda _: pcrlb.from_states(pendulum(1.0), records()[0]).rmse),
        "The Nile's known variances": Check(_nile, known=_NILE),
    }

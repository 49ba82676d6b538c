"""A ballistic target at re-entry, seen by a radar."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._util import InputError, is_traced
from pcrlb_jax.distributions import Gaussian
from pcrlb_jax.models._motion import white_acceleration
from pcrlb_jax.statespace.constructors import additive
from pcrlb_jax.statespace.kernels import Step
from pcrlb_jax.statespace.model import Model

_GRAVITY = 9.8
# Process noise intensity, and the standard deviations of range and elevation.
_CASES = {
    1: (1.0, 100.0, 0.017),
    2: (5.0, 100.0, 0.017),
    3: (1.0, 500.0, 0.085),
    4: (5.0, 500.0, 0.085),
}


def ballistic(case: int = 1, scan: float | None = 2.0) -> Model:
    """Example 1 of Tulsyan, Huang, Gopaluni and Forbes (2013), in SI units.

    The state is `[x, vx, h, vh]`: ground range, height and their rates. A radar at the origin
    measures `[range, elevation]`. The paper runs 60 steps.

    Args:
        case: 1 to 4. Cases 2 and 4 have five times the process noise variance; cases 3 and 4 have
            five times the radar's standard deviations.
        scan: the seconds that every step lasts; `times` then only labels the rows. Without
            them, a result's `times` count the scans, and its table and plot show seconds. With
            None, each step lasts as long as `times` says.

    Example:
        >>> pcrlb.models.ballistic(case=2).names
        ('x', 'vx', 'h', 'vh')
    """
    if case not in _CASES:
        raise InputError(f"case is {case!r}. Choose 1, 2, 3 or 4.")
    gamma, range_sd, elevation_sd = _CASES[case]
    speed, heading = 2290.0, math.radians(190)
    start = [232e3, speed * math.cos(heading), 88e3, speed * math.sin(heading)]
    time = "s" if scan is None else "" if is_traced(scan) else f"{float(scan)!r} s"
    return additive(
        _fall,
        _radar,
        Q=_process_noise,
        R=_radar_noise,
        prior=Gaussian(start, np.square([1000.0, 20.0, 1000.0, 20.0])),
        params={
            "scan": scan,
            "beta": 4e4,
            "gamma": gamma,
            "range_sd": range_sd,
            "elevation_sd": elevation_sd,
        },
        angles=[1],
        names=["x", "vx", "h", "vh"],
        measurement_names=["range", "elevation"],
        units={"x": "m", "vx": "m/s", "h": "m", "vh": "m/s", "beta": "kg/(m s²)", "time": time},
    )


def _duration(step: Step) -> Float[Array, ""]:
    return step.dt if step.params["scan"] is None else step.params["scan"]


def _fall(state: Float[Array, "4"], step: Step) -> Float[Array, "4"]:
    x, vx, h, vh = state
    low = h < 9144
    density = jnp.where(low, 1.227, 1.754) * jnp.exp(-jnp.where(low, 1.0931e-4, 1.491e-4) * h)
    drag = -_GRAVITY / (2 * step.params["beta"]) * density * jnp.sqrt(vx**2 + vh**2)
    ax, ah, dt = drag * vx, drag * vh - _GRAVITY, _duration(step)
    return jnp.array(
        [x + dt * vx + dt**2 / 2 * ax, vx + dt * ax, h + dt * vh + dt**2 / 2 * ah, vh + dt * ah]
    )


def _radar(state: Float[Array, "4"], step: Step) -> Float[Array, "2"]:
    x, _, h, _ = state
    return jnp.array([jnp.sqrt(x**2 + h**2), jnp.arctan2(h, x)])


def _process_noise(step: Step) -> Float[Array, "4 4"]:
    return step.params["gamma"] * white_acceleration(_duration(step))


def _radar_noise(step: Step) -> Float[Array, "2"]:
    return jnp.array([step.params["range_sd"], step.params["elevation_sd"]]) ** 2

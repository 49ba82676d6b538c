"""Models on which the pooled bound is loose or refused, written as a user would write them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pcrlb_jax as pcrlb
from pcrlb_jax import Step

DEGREE, KNOT = math.pi / 180, 1852 / 3600


class Scene(NamedTuple):
    model: pcrlb.Model
    steps: int
    judged: list[str]  # the components whose squared errors add up
    inputs: Any = None

    @property
    def call(self) -> dict[str, Any]:
        return {"model": self.model, "steps": self.steps, "inputs": self.inputs}


def odometry() -> Scene:
    """A robot with two noises for three states, and ranges to two beacons."""
    beacons = np.array([[0.0, 3.0], [8.0, 8.0]])

    def drive(x: Array, v: Array, step: Step) -> Array:
        speed = 1 + 0.1 * v[0]
        rates = jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), 0.3 + 0.1 * v[1]])
        return x + 0.1 * step.dt * rates

    model = pcrlb.nonadditive(
        drive,
        lambda x, w, step: jnp.linalg.norm(x[:2] - beacons, axis=1) + w,
        process_noise=pcrlb.Gaussian([0.0, 0.0], 1.0),
        measurement_noise=pcrlb.Gaussian([0.0, 0.0], 0.01),
        prior=pcrlb.Gaussian([0.0, 0.0, 0.0], [0.04, 0.04, 0.01]),
        names=["x", "y", "heading"],
    )
    return Scene(model, 200, ["x", "y"])


def orbit() -> Scene:
    """Kepler motion in a plane, in kilometres, without any process noise."""

    def rates(x: Array) -> Array:
        return jnp.concatenate([x[2:], -398_600.4 * x[:2] * (x[:2] @ x[:2]) ** -1.5])

    def runge_kutta(x: Array, step: Step) -> Array:
        a = rates(x)
        b = rates(x + 30 * a)
        c = rates(x + 30 * b)
        return x + 10 * (a + 2 * b + 2 * c + rates(x + 60 * c))

    model = pcrlb.additive(
        runge_kutta,
        lambda x, step: jnp.hypot(x[0] - 3000, x[1] - 1000),
        Q=0.0,
        R=0.01,
        prior=pcrlb.Gaussian([7000.0, 0.0, 0.0, 7.546], [1.0, 1.0, 1e-6, 1e-6]),
        names=["x", "y", "vx", "vy"],
    )
    return Scene(model, 100, ["x", "y"])


def ballistic() -> Scene:
    """The third case of Tulsyan, Huang, Gopaluni and Forbes (2013)."""
    return Scene(pcrlb.models.ballistic(case=3), 60, ["x", "h"])


def inertial() -> Scene:
    """A car's inertial navigator, north-east-down. Position fixes end after the first minute."""
    dt, speed, gravity = 0.5, 15.0, np.array([0.0, 0.0, 9.81])

    def navigate(x: Array, v: Array, step: Step) -> Array:
        _, velocity, angles, force_bias, rate_bias = x.reshape(5, 3)
        noises, yaw_rate = v.reshape(4, 3) * dt**0.5, step.u[0]
        (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
        rotation = jnp.array(
            [
                [cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy],
                [cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy],
                [-sp, sr * cp, cr * cp],
            ]
        )
        euler = jnp.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
        force = jnp.array([0, speed * yaw_rate, -gravity[2]]) - force_bias
        turn = jnp.array([0, 0, yaw_rate]) - rate_bias
        pushed = rotation @ (dt * force + 2e-3 * noises[0]) + dt * gravity
        turned = euler @ (dt * turn + 0.3 * DEGREE / 60 * noises[1])
        walks = 1e-4 * noises[2], 2e-6 * noises[3]
        return x + jnp.concatenate([dt * velocity, pushed, turned, *walks])

    spreads = [*[3.0] * 3, *[0.1] * 3, *np.array([0.5, 0.5, 2]) * DEGREE]
    spreads += [*[0.02] * 3, *[30 * DEGREE / 3600] * 3]
    names = ["north", "east", "down", "v_north", "v_east", "v_down", "roll", "pitch", "yaw"]
    model = pcrlb.nonadditive(
        navigate,
        lambda x, w, step: step.u[1] * x[:3] + w,  # without a fix, it reads only noise
        process_noise=pcrlb.Gaussian(np.zeros(12), 1.0),
        measurement_noise=pcrlb.Gaussian(np.zeros(3), np.square([1.5, 1.5, 3.0])),
        prior=pcrlb.Gaussian(speed * np.eye(15)[3], np.square(spreads)),
        names=names + [f"{sensor}_bias_{axis}" for sensor in ("force", "rate") for axis in "xyz"],
    )
    t = dt * np.arange(1, 241)
    inputs = np.column_stack([0.1 * np.sin(2 * np.pi * t / 40), (t % 1 == 0) & (t <= 60)])
    return Scene(model, 240, names[:3], inputs)


def ar_coefficient() -> Scene:
    """An autoregression in noise, whose coefficient is unknown."""
    model = pcrlb.additive(
        lambda x, step: step.params["a"] * x,
        lambda x, step: x,
        Q=1.0,
        R=4.0,
        prior=pcrlb.Gaussian([0.0], 1.0),
        params={"a": 0.6},
    )
    return Scene(pcrlb.with_unknown(model, {"a": pcrlb.Gaussian(0.6, 0.01)}), 200, ["a"])


def bearings() -> Scene:
    """A target on a straight course, seen once a minute by an observer who turns once."""

    def polar(length: float, length_sd: float, angle: float, angle_sd: float) -> tuple:
        along = np.array([math.sin(angle * DEGREE), math.cos(angle * DEGREE)])
        across = length * angle_sd * DEGREE * np.array([along[1], -along[0]])
        return length * along, length_sd**2 * np.outer(along, along) + np.outer(across, across)

    (position, P), (velocity, V) = polar(5000, 2000, 80, 1.5), polar(4 * KNOT, 2 * KNOT, -140, 52)
    course = np.interp(np.arange(1, 31), [13, 17], [140, 20]) * DEGREE
    observer = np.cumsum(60 * 5 * KNOT * np.column_stack([np.sin(course), np.cos(course)]), axis=0)
    model = pcrlb.additive(
        lambda x, step: x.at[:2].add(60 * x[2:]),
        lambda x, step: jnp.arctan2(x[0] - step.u[0], x[1] - step.u[1]),
        Q=0.0,
        R=(1.5 * DEGREE) ** 2,
        prior=pcrlb.Gaussian([*position, *velocity], np.block([[P, 0 * P], [0 * V, V]])),
        angles=[0],
        names=["x", "y", "vx", "vy"],
    )
    return Scene(model, 30, ["x", "y"], observer)


def growth() -> Scene:
    """The classic growth model, whose posterior has two peaks."""
    model = pcrlb.additive(
        lambda x, step: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (step.k - 1)),
        lambda x, step: x**2 / 20,
        Q=10.0,
        R=1.0,
        prior=pcrlb.Gaussian([0.0], 5.0),
    )
    return Scene(model, 30, ["x"])


class WithinOne:
    """Uniform within 1 of a centre."""

    def __init__(self, centre: Array) -> None:
        self.centre = centre

    def sample(self, key: Array) -> Array:
        return self.centre + jax.random.uniform(key, self.centre.shape, minval=-1)

    def log_prob(self, value: Array) -> Array:
        return jnp.where(jnp.abs(value - self.centre) <= 1, -math.log(2), -jnp.inf)


def uniform_noise() -> Scene:
    """A random walk in uniform noise, which has no Cramér-Rao bound."""
    model = pcrlb.general(
        lambda x, step: pcrlb.Gaussian(x, 1.0),
        lambda x, step: WithinOne(x),
        prior=pcrlb.Gaussian([0.0], 1.0),
    )
    return Scene(model, 30, ["x"])


def modes() -> Scene:
    """A target on a line, whose acceleration now and then jumps to -1, 0 or 1."""
    gain = np.array([0.5, 1.0])
    model = pcrlb.additive(
        lambda x, step: x.at[0].add(x[1]) + gain * step.params["push"],
        lambda x, step: x[0],
        Q=0.01 * np.outer(gain, gain),
        R=4.0,
        prior=pcrlb.Gaussian([0.0, 0.0], [1.0, 0.25]),
        params={"push": 0.0},
        names=["x", "vx"],
    )
    chain = 0.9 * np.eye(3) + 0.1 / 3
    model = pcrlb.with_modes(model, {"push": [-1, 0, 1]}, transitions=chain, initial=chain[1])
    return Scene(model, 30, ["x"])

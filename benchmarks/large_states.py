"""Models with many states, as a user would write them. They also run on earlier releases."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pcrlb_jax as pcrlb

_DT, _GRAVITY, _SPEED = 0.1, 9.80665, 15.0


def lorenz96_step(x: Array, _: object = None, dt: float = 0.05) -> Array:
    """Lorenz's (1996) ring at forcing 8, by one Runge-Kutta step."""

    def rate(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = rate(x)
    b = rate(x + dt / 2 * a)
    c = rate(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c))


def lorenz96(n: int, R: float | Array = 1.0) -> pcrlb.Model:
    """Half of the ring is measured."""
    prior = pcrlb.Gaussian(2 + 3 * np.sin(np.arange(n)), 0.1)
    return pcrlb.additive(lorenz96_step, lambda x, _: x[::2], Q=0.05, R=R, prior=prior)


def in_substeps(n: int) -> pcrlb.Model:
    """The same ring, by a loop over five shorter steps."""

    def move(x: Array, _: object) -> Array:
        return jax.lax.fori_loop(0, 5, lambda _, x: lorenz96_step(x, dt=0.01), x)

    return pcrlb.additive(move, lambda x, _: x[::2], Q=0.05, R=1.0, prior=lorenz96(n).prior)


def with_varying_noise(n: int) -> pcrlb.Model:
    """The same ring, with a full Q that is largest along the state."""
    return pcrlb.general(
        lambda x, _: pcrlb.Gaussian(lorenz96_step(x), 0.05 * jnp.eye(n) + 1e-3 * jnp.outer(x, x)),
        lambda x, _: pcrlb.Gaussian(x[::2], 1.0),
        prior=lorenz96(n).prior,
    )


def _strapdown(x: Array, step: pcrlb.Step) -> Array:
    """Position, velocity, Euler angles and six biases, of a car that weaves."""
    _, velocity, angles, accelerometers, gyros = x.reshape(5, 3)
    turn = 0.1 * jnp.sin(0.015 * step.k)
    force = jnp.array([0, _SPEED * turn, -_GRAVITY]) - accelerometers
    p, q, r = jnp.array([0, 0, turn]) - gyros
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
    roll = jnp.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    pitch = jnp.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    yaw = jnp.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]])
    acceleration = yaw @ (pitch @ (roll @ force)) + jnp.array([0, 0, _GRAVITY])
    heading = (sr * q + cr * r) / cp
    rates = jnp.array([p + sp * heading, cr * q - sr * r, heading])
    return x + _DT * jnp.concatenate([velocity, acceleration, rates, jnp.zeros(6)])


def navigator() -> pcrlb.Model:
    """A strapdown inertial navigator of 15 states, with a fix of its position at each step."""
    start = np.zeros(15)
    start[3] = _SPEED
    prior = pcrlb.Gaussian(start, np.repeat([1.0, 0.1, 0.01, 0.02, 1e-4], 3) ** 2)
    Q = _DT * np.repeat([0.1, 0.02, 1e-3, 1e-4, 2e-6], 3) ** 2
    return pcrlb.additive(_strapdown, lambda x, _: x[:3], Q=Q, R=4.0, prior=prior)

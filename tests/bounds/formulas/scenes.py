"""Models that the tests of `bound=` share, with answers that need no library."""

import jax.numpy as jnp
import numpy as np

import pcrlb_jax as pcrlb
from tests.oracles import grid_means, kalman

STEPS = 6
F, GAIN = np.array([[1.0, 1.0], [0.0, 0.9]]), np.array([0.5, 1.0])
PRIOR = np.array([[4.0, 1.0], [1.0, 2.0]])


def linear(R=2.0):
    """Two states with one noise."""
    return pcrlb.nonadditive(
        lambda x, v, step: F @ x + GAIN * v,
        lambda x, w, step: x[0] + w,
        process_noise=pcrlb.Gaussian(0.0, 0.3),
        measurement_noise=pcrlb.Gaussian(0.0, R),
        prior=pcrlb.Gaussian([0.0, 1.0], PRIOR),
        names=["x", "vx"],
    )


def linear_covariances(measured=None, R=2.0):
    each = F, 0.3 * np.outer(GAIN, GAIN), np.eye(2)[:1], np.array([[R]])
    return kalman(PRIOR, *([matrix] * STEPS for matrix in each), measured)


def variances_of(covariances):
    return np.diagonal(covariances, axis1=-2, axis2=-1)


BEACONS, SPREADS = np.array([[0.0, 3.0], [8.0, 8.0]]), np.array([0.04, 0.04, 0.01])


def drive(x, v, step):
    speed = 1 + 0.1 * v[0]
    return x + step.dt * jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), 0.3 + 0.1 * v[1]])


def odometry(R=0.01):
    return pcrlb.nonadditive(
        drive,
        lambda x, w, step: jnp.linalg.norm(x[:2] - BEACONS, axis=1) + w,
        process_noise=pcrlb.Gaussian([0.0, 0.0], 1.0),
        measurement_noise=pcrlb.Gaussian([0.0, 0.0], R),
        prior=pcrlb.Gaussian(np.zeros(3), SPREADS),
    )


def odometry_covariances(path, durations):
    """The Kalman covariances along one path, with Jacobians by hand."""
    Fs, Qs, Hs = [], [], []
    for (_, _, heading), after, dt in zip(path, path[1:], durations, strict=False):
        c, s = np.cos(heading), np.sin(heading)
        G, offsets = 0.1 * dt * np.array([[c, 0], [s, 0], [0, 1]]), after[:2] - BEACONS
        Fs.append(np.array([[1, 0, -dt * s], [0, 1, dt * c], [0, 0, 1]]))
        Qs.append(G @ G.T)
        Hs.append(np.pad(offsets / np.linalg.norm(offsets, axis=1)[:, None], ((0, 0), (0, 1))))
    return kalman(np.diag(SPREADS), Fs, Qs, Hs, [0.01 * np.eye(2)] * len(Fs))


def bend(x, k, xp=np):
    return 0.8 * x + xp.sin(x)


def sense(x):
    return x + 0.2 * x**3


CUBIC = pcrlb.additive(
    lambda x, step: bend(x, step.k, jnp),
    lambda x, step: sense(x),
    Q=0.3,
    R=1.0,
    prior=pcrlb.Gaussian([0.0], 1.0),
)


def least_error(f, h, Q, R, variance, steps, reach, records=40_000):
    """An exact grid filter's RMS error at steps 1 to T, and its standard error."""
    generator, states = np.random.default_rng(0), []
    x = generator.normal(0, variance**0.5, records)
    for k in range(1, steps + 1):
        states.append(x := f(x, k) + generator.normal(0, Q**0.5, records))
    states = np.array(states).T
    y = h(states) + generator.normal(0, R**0.5, states.shape)
    squares = (grid_means(np.linspace(-reach, reach, 321), f, h, Q, R, variance, y) - states) ** 2
    rmse = np.sqrt(squares.mean(axis=0))
    return rmse, squares.std(axis=0) / (2 * rmse * records**0.5)

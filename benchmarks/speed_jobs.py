"""The programs that speed.py times. Each takes the records and returns a function to call."""

import importlib.util
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import Job

import pcrlb_jax as pcrlb

RECORDS, PARTICLES, STEPS = 200, 1000, 60

# The ballistic model as a user might copy it from the paper, in matrices.
A = np.kron(np.eye(2), [[1, 2], [0, 1]])
G = np.kron(np.eye(2), [[2], [2]])
Q = np.kron(np.eye(2), [[8 / 3, 2], [2, 2]])
SENSOR_SD = np.array([100, 0.017])
START = np.array([232e3, 2290 * np.cos(np.radians(190)), 88e3, 2290 * np.sin(np.radians(190))])
START_SD = np.array([1000.0, 20, 1000, 20])


def move(x: Array, step: object = None, A: np.ndarray = A, G: np.ndarray = G) -> Array:
    height, velocity = x[2], x[1::2]
    low = height < 9144
    density = jnp.where(low, 1.227, 1.754) * jnp.exp(-jnp.where(low, 1.0931e-4, 1.491e-4) * height)
    drag = -9.8 * density / (2 * 4e4) * jnp.linalg.norm(velocity) * velocity
    return A @ x + G @ (drag + jnp.array([0, -9.8]))


def sense(x: Array, step: object = None) -> Array:
    return jnp.array([jnp.linalg.norm(x[::2]), jnp.arctan2(x[2], x[0])])


def users_model() -> pcrlb.Model:
    prior = pcrlb.Gaussian(START, START_SD**2)
    return pcrlb.additive(move, sense, Q=Q, R=SENSOR_SD**2, prior=prior, angles=[1])


def bound(build: Callable[[], pcrlb.Model], y: np.ndarray) -> Job:
    return lambda: pcrlb.from_measurements(build(), y, particles=PARTICLES).rmse


def draw_start(key: Array, *count: int) -> Array:
    return START + START_SD * jax.random.normal(key, (*count, 4))


def draw_next(key: Array, x: Array, *_: object) -> Array:
    return move(x) + np.linalg.cholesky(Q) @ jax.random.normal(key, (4,))


def log_likelihood(y: Array, x: Array) -> Array:
    return -0.5 * jnp.sum(((y - sense(x)) / SENSOR_SD) ** 2)


def smcx_filter(key: Array, y: Array) -> Array:
    import smcx

    def draw_first(key: Array, count: int) -> Array:
        first, second = jax.random.split(key)
        return jax.vmap(draw_next)(jax.random.split(second, count), draw_start(first, count))

    # A threshold above 1 resamples at every step.
    options = {"resampling_threshold": 2.0, "store_history": False}
    return smcx.bootstrap_filter(
        key, draw_first, draw_next, log_likelihood, y, PARTICLES, **options
    ).marginal_loglik


def cuthbert_filter(key: Array, y: Array) -> Array:
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import systematic

    method = particle_filter.build_filter(
        draw_start,
        draw_next,
        lambda _, x, y: log_likelihood(y, x),
        PARTICLES,
        systematic.resampling,
    )
    first, rest = jax.random.split(key)
    return cuthbert.filter(
        method, y, method.init_prepare(key=first), key=rest
    ).log_normalizing_constant[-1]


def vmapped(run: Callable[[Array, Array], Array], y: np.ndarray) -> Job:
    """All records in one call."""
    return partial(jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), len(y)), y)


def threaded(run: Callable[[Array, Array], Array], y: np.ndarray) -> Job:
    """A record at a time on each core, as we do it."""
    compiled, keys = jax.jit(run), list(jax.random.split(jax.random.key(0), len(y)))

    def job() -> np.ndarray:
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            return np.array(list(threads.map(lambda *row: float(compiled(*row)), keys, y)))

    return job


OURS = {
    "pcrlb_jax, `models.ballistic`": partial(bound, pcrlb.models.ballistic),
    "pcrlb_jax, a user's model": partial(bound, users_model),
}
PEERS = {
    "smcx filter, vmap": partial(vmapped, smcx_filter),
    "smcx filter, threads": partial(threaded, smcx_filter),
    "cuthbert filter, vmap": partial(vmapped, cuthbert_filter),
    "cuthbert filter, threads": partial(threaded, cuthbert_filter),
}


def installed_peers() -> list[str]:
    found = [name for name in PEERS if importlib.util.find_spec(name.split()[0])]
    if len(found) < len(PEERS):
        print('Skipping the peers that are absent. Install them with: pip install ".[peers]"')
    return found

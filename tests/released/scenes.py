"""The calls whose figures are kept. `record.py` and the tests both run them.

A kept figure belongs to its scene, so add a new case in place of changing an old one.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import pcrlb_jax as pcrlb

STEPS, RECORDS = 4, 64
PARAMS = {"pull": 0.6, "gain": 1.0}
Q, R = np.array([[0.06, 0.01], [0.01, 0.09]]), np.diag([0.3, 0.2])
PRIOR = np.array([0.5, 0.0]), np.diag([0.3, 0.2])
NAMES = ("angle", "rate")
TIMES = np.array([0.5, 1.0, 1.75, 2.25])
WHEN = {"times": TIMES, "t0": 0.0, "inputs": np.array([[0.2], [-0.1], [0.0], [0.3]])}


def swing(x, step, xp=jnp):
    push = step.u[0] - step.params["pull"] * xp.sin(x[0])
    return xp.stack([x[0] + step.dt * x[1], 0.9 * x[1] + step.dt * push])


def sense(x, step, xp=jnp):
    return xp.stack([step.params["gain"] * (x[0] + xp.sin(x[0])), xp.sin(x[1]) + xp.cos(x[0])])


def parts(**params):
    return {"prior": pcrlb.Gaussian(*PRIOR), "params": PARAMS | params, "names": NAMES}


def pendulum(R=R, **params):
    return pcrlb.additive(swing, sense, Q=Q, R=R, **parts(**params))


def _records():
    """They start in a corner of the prior, so that a filter which ignored them would be far off."""
    normal = np.random.RandomState(0).standard_normal  # NumPy has frozen this generator's stream
    states, y = [np.array([[1.0], [0.2]]) + 0.2 * normal((2, RECORDS))], []
    for k, dt in enumerate(np.diff(TIMES, prepend=0)):
        step = pcrlb.Step(k + 1, TIMES[k], dt, WHEN["inputs"][k], PARAMS)
        states.append(swing(states[-1], step, np) + np.linalg.cholesky(Q) @ normal((2, RECORDS)))
        y.append(sense(states[-1], step, np) + np.sqrt(R) @ normal((2, RECORDS)))
    states, y = np.transpose(states, (2, 0, 1)), np.transpose(y, (2, 0, 1))
    gaps = y.copy()
    gaps[::4, 1, 0] = gaps[1::4, 2] = np.nan
    return states, y, gaps


STATES, Y, GAPS = _records()
ANGLE, ANGLES = pcrlb.Gaussian([0.5], 0.3), STATES[..., :1]


def drift(x, step):
    return 0.8 * x - step.params["pull"] * jnp.sin(x)


def bend(x, step):
    return x + jnp.sin(x)


def scalar(R=0.3, pull=0.6):
    """A smaller model, for the calls that are slowest to compile."""
    return pcrlb.additive(drift, bend, Q=0.1, R=R, prior=ANGLE, params={"pull": pull})


def featured():
    """The pendulum with an unknown gain, two sensors that may miss, and an output."""
    model = pcrlb.with_unknown(pendulum(), {"gain": pcrlb.Gaussian(1.0, 0.04)})
    model = pcrlb.with_detection(model, [0.8, 0.6], sensors=[[0], [1]])
    return pcrlb.with_outputs(model, {"height": lambda x, step: 1 - jnp.cos(x[0])})


def along_states(key=None):
    return pcrlb.from_states(pendulum(), STATES, key=key, **WHEN)


def featured_along_states(key=None):
    gains = np.broadcast_to(np.linspace(0.7, 1.3, RECORDS)[:, None, None], (RECORDS, STEPS + 1, 1))
    return pcrlb.from_states(featured(), np.dstack([STATES, gains]), key=key, **WHEN)


def with_modes(key=None):
    chain = [[0.8, 0.2], [0.4, 0.6]]
    model = pcrlb.with_modes(pendulum(), {"pull": [0.2, 2.0]}, transitions=chain)
    return pcrlb.from_simulation(model, steps=STEPS, sequences=20_000, key=key, **WHEN)


def in_clutter(key=None):
    model = pcrlb.with_detection(pendulum(), 0.9, clutter=0.1)
    # About 0.1 false measurements in a unit area: four in a square of side 6.3.
    false = np.random.RandomState(1).uniform(-3.15, 3.15, (RECORDS, STEPS, 4, 2))
    scans = np.concatenate([Y[:, :, None], false + np.array([1.5, 0.5])], axis=2)
    scans[::8, 1, 0] = np.nan
    return pcrlb.from_measurements(model, scans, key=key, **WHEN)


def comparison(key=None):
    filters = {
        "ekf": pcrlb.filters.ekf(),
        "ukf": pcrlb.filters.ukf(alpha=0.8),
        "shrunk": 0.7 * STATES,
    }
    best = pcrlb.filters.particle(4000)
    return pcrlb.compare(pendulum(), filters, states=STATES, y=Y, best=best, key=key, **WHEN)


def sensitivity(key=None):
    names = ["pull", "gain", "Q", "R[0]", "prior_cov", "dt"]
    return pcrlb.sensitivity(pendulum(), names, states=STATES, key=key, **WHEN)


CASES = {}


def case(function):
    """Keep this function's figures. It takes a key, and returns a dict of arrays."""
    CASES[function.__name__] = function
    return function


def _particles(key, **options):
    bound = pcrlb.from_measurements(pendulum(), GAPS, key=key, **options, **WHEN)
    return {"rmse": bound.rmse}


def _gaussian(key, filter):
    bound = pcrlb.from_measurements(pendulum(), GAPS, filter=filter, key=key, **WHEN)
    return {"covariance": bound.covariance}


CASES |= {
    "bootstrap": _particles,
    "auxiliary_full": partial(
        _particles, filter="auxiliary", pairs="full", resampling="stratified", particles=200
    ),
    "guided_diagonal": partial(
        _particles, filter="guided", pairs="diagonal", resampling="residual", particles=200
    ),
    "regularised": partial(
        _particles, filter="regularised", resampling="multinomial", information="closed"
    ),
    "resample_move": partial(_particles, filter="resample-move", resample_below=0.5),
    "ekf": partial(_gaussian, filter="ekf"),
    "ukf": partial(_gaussian, filter="ukf"),
}


@case
def hessian(key):
    options = {"information": "hessian", "particles": 2000}
    return {"rmse": pcrlb.from_measurements(scalar(), Y[..., :1], key=key, **options).rmse}


@case
def from_states(key):
    bound = along_states(key)
    smoothed = bound.smoothed()
    return {
        "covariance": bound.covariance,
        "information": bound.information,
        "smoothed": smoothed.rmse,
        "smoothed(1)": bound.smoothed(1).rmse,
        "predicted(2)": bound.predicted(2).rmse,
        "trace_bound": pcrlb.trace_bound(bound),
        "lambda_j": pcrlb.lambda_j(bound, smoothed),
    }


@case
def from_simulation(key):
    bound = pcrlb.from_simulation(pendulum(), steps=STEPS, sequences=20_000, key=key, **WHEN)
    return {"rmse": bound.rmse}


@case
def general(key):
    model = pcrlb.general(
        lambda x, step: pcrlb.Gaussian(drift(x, step), 0.1 * (1.5 + jnp.sin(x[0]))),
        lambda x, step: pcrlb.StudentT(5.0, bend(x, step), 0.4),
        prior=ANGLE,
        params=PARAMS,
    )
    return {"covariance": pcrlb.from_states(model, ANGLES, key=key).covariance}


@case
def nonadditive(key):
    model = pcrlb.nonadditive(
        lambda x, v, step: drift(x, step) + v,
        lambda x, w, step: bend(x, step) + (1.5 + jnp.sin(x)) * w,
        process_noise=pcrlb.Gaussian([0.0], 0.1),
        measurement_noise=pcrlb.Gaussian([0.0], 0.3),
        prior=ANGLE,
        params=PARAMS,
    )
    return {"rmse": pcrlb.from_states(model, ANGLES, key=key).rmse}


@case
def simulate(key):
    drawn = pcrlb.simulate(pendulum(), steps=STEPS, sequences=200_000, key=key, **WHEN)
    states, y = map(np.asarray, drawn)
    return {
        "mean of states": states.mean(0),
        "sd of states": states.std(0),
        "mean of y": y.mean(0),
        "sd of y": y.std(0),
        "sd of y less the angle": (y - states[:, 1:, :1]).std(0),
    }


def _moments(posterior):
    return {
        "mean": np.mean(posterior.mean, 0),
        "spread of the means": np.std(posterior.mean, 0)[1:],
        "sd": np.sqrt(np.einsum("mtii->ti", posterior.covariance) / RECORDS),
        "log_likelihood": np.mean(posterior.log_likelihood),
    }


@case
def particle_filter(key):
    return _moments(pcrlb.particle_filter(pendulum(), Y, particles=4000, key=key, **WHEN))


@case
def one_step_smoother(key):
    return _moments(pcrlb.one_step_smoother(pendulum(), Y, particles=4000, key=key, **WHEN))


@case
def compare(key):
    found = comparison(key)
    figures = {"best": found.best, "nees": [found.nees["ekf"], found.nees["ukf"]]}
    for field in ("rmse", "bias", "efficiency"):
        figures |= {f"{field} of {name}": rows for name, rows in getattr(found, field).items()}
    return figures


@case
def elasticities(key):
    return sensitivity(key).elasticity


@case
def gradient(key):
    def size(R, pull):
        return pcrlb.from_states(scalar(R, pull), ANGLES, key=key).rmse.sum()

    return dict(zip(("R", "pull"), jax.jit(jax.grad(size, (0, 1)))(0.3, 0.6), strict=True))


@case
def optimize(key):
    found = pcrlb.optimize(scalar(), {"pull": (0.0, 4.0)}, states=ANGLES, starts=1, key=key)
    return {"pull": found.values["pull"], "before": found.before, "after": found.after}


@case
def unknown_detection_outputs(key):
    bound = featured_along_states(key)
    return {
        "covariance": bound.covariance,
        "known": bound.known().rmse,
        "price": bound.price().ratio,
        "averaged": bound.averaged().rmse,
        "outputs": bound.outputs().rmse,
    }


@case
def unknown_detection_from_measurements(key):
    y = np.where(np.random.RandomState(2).uniform(size=Y.shape) < [0.8, 0.6], Y, np.nan)
    return {"rmse": pcrlb.from_measurements(featured(), y, key=key, **WHEN).rmse}


@case
def clutter(key):
    return {"rmse": in_clutter(key).rmse}


@case
def modes(key):
    return {"rmse": with_modes(key).rmse}


@case
def online(key):
    tracker = pcrlb.Online(pendulum(), particles=8000, inputs=WHEN["inputs"][0])
    state, rows = tracker.init(key), []
    for y, u, dt in zip(Y[0], WHEN["inputs"], np.diff(TIMES, prepend=0), strict=True):
        both = tracker.bound(state, inputs=u, dt=dt)
        one = tracker.bound(state, inputs=u, dt=dt, measured=[False, True])
        state = tracker.step(state, y, inputs=u, dt=dt)
        rows.append((both.rmse, one.rmse, state.mean))
    return dict(zip(("rmse", "rmse of one sensor", "mean"), np.swapaxes(rows, 0, 1), strict=True))

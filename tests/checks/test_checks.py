"""Bad input is refused by name, before anything compiles."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from pcrlb_jax._checks import problems
from pcrlb_jax._checks.problems import Timing
from tests.support import walk

UNIT = pcrlb.Gaussian(0, 1)
PLANE = pcrlb.Gaussian([0, 0], 1)
Y = np.zeros(3)


def measure(model=None, y=Y, **options):
    return pcrlb.from_measurements(model or walk(), y, **options)


def near(x, step):
    return pcrlb.Gaussian(x, 1.0)


def general(transition=near, measurement=near):
    return pcrlb.general(transition, measurement, prior=UNIT)


def nonadditive(h=lambda x, w, step: x + w, noise=UNIT, prior=UNIT):
    return pcrlb.nonadditive(
        lambda x, v, step: x + v, h, process_noise=UNIT, measurement_noise=noise, prior=prior
    )


def density(sample=jax.random.normal, log_prob=lambda value: -(value**2) / 2):
    return SimpleNamespace(sample=sample, log_prob=log_prob)


REFUSALS = {
    r"Q has shape \(3, 3\).*\(2, 2\)": lambda: walk(Q=np.eye(3), prior=PLANE),
    r"Q has shape \(3,\).*\(1,\)": lambda: measure(walk(Q=lambda step: jnp.ones(3))),
    r"Q has shape \(4, 1, 1\).*function of `step`": lambda: walk(Q=np.ones((4, 1, 1))),
    r"R has shape \(2, 2\).*\(1,\)": lambda: measure(walk(R=np.eye(2))),
    "Q .* not symmetric": lambda: walk(Q=[[1, 0.5], [0, 1]], prior=PLANE),
    "Q .* negative eigenvalue": lambda: walk(Q=[[1e12, 2], [2, 1e-12]], prior=PLANE),
    "Q .* no variance is correlated": lambda: walk(Q=[[0, 1e-9], [1e-9, 1]], prior=PLANE),
    "Q is nan": lambda: walk(Q=np.nan),
    "Q is None": lambda: walk(Q=None),
    "R .* negative": lambda: walk(R=-1),
    "R .* singular": lambda: walk(R=[[1, 1], [1, 1]]),
    "prior.* negative eigenvalue": lambda: pcrlb.Gaussian([0, 0], [[1, 2], [2, 1]]),
    r"prior.* mean\[1\] is inf": lambda: pcrlb.Gaussian([0, np.inf], 1),
    r"prior.* mean has shape \(2, 2\)": lambda: pcrlb.Gaussian(np.eye(2), 1),
    "prior is a tuple": lambda: walk(prior=(0, 1)),
    "f is a ndarray": lambda: walk(f=np.eye(1)),
    "names is": lambda: walk(names=["a", "a"], prior=PLANE),
    r"angles is \(1,\)": lambda: measure(walk(angles=[1])),
    "index in angles": lambda: walk(angles=[False, True]),
    r"f returns shape \(2,\).*\(1,\)": lambda: measure(walk(f=lambda x, _: jnp.tile(x, 2))),
    "f returned None": lambda: measure(walk(f=lambda x, _: None)),
    r"f raised TypeError.*f\(x, step\)": lambda: measure(walk(f=lambda x: x)),
    "h raised .*jax.numpy": lambda: measure(walk(h=lambda x, _: np.sin(x))),
    "h raised .*give inputs": lambda: measure(walk(h=lambda x, step: x * step.u[0])),
    r"h returns shape \(1, 1\)": lambda: measure(walk(h=lambda x, _: x[None])),
    r"h returns shape \(1,\), but y has shape \(2, 3, 2\)": lambda: measure(y=np.zeros((2, 3, 2))),
    r"h returns shape \(2,\), but y has shape \(5, 3\)": lambda: measure(
        walk(prior=PLANE), np.zeros((5, 3))
    ),
    r"h returns shape \(2,\), but y has shape \(3,\)": lambda: measure(walk(prior=PLANE)),
    r"y\[1\] is inf": lambda: measure(y=[0, np.inf]),
    r"y has shape \(0,\)": lambda: measure(y=[]),
    "y must be a rectangular": lambda: measure(y=[[0, 1], 0]),
    r"y\[1\] has shape \(1, 2\)": lambda: measure(y=[np.zeros((2, 1)), np.zeros((1, 2))]),
    r"y\[1\] has shape \(0,\)": lambda: measure(y=[[0], []]),
    r"times\[1\] has 3 rows for 1 steps": lambda: measure(y=[[0, 1], [0]], times=[[0, 1], Y]),
    "inputs has 3 records, and y has 2": lambda: measure(y=[Y, [0]], inputs=[Y, [0], [0]]),
    r"backward at row 1.*times\[1\]\[1\]": lambda: measure(y=[Y, Y], times=[Y, [1, 0, 2]]),
    "y is of type complex": lambda: measure(y=[1j]),
    "model is a function": lambda: measure(pcrlb.models.growth),
    "times runs backward at row 2": lambda: measure(times=[0, 2, 1]),
    "times runs backward at row 0.*t0": lambda: measure(times=[0, 1, 2], t0=1),
    r"times\[1\] is nan": lambda: measure(times=[0, np.nan, 2]),
    r"times has shape \(4,\)": lambda: measure(times=[0, 1, 2, 3]),
    "t0 is given without times": lambda: measure(t0=0),
    r"inputs has shape \(2,\)": lambda: measure(inputs=[1, 2]),
    "could have a row for each step or": lambda: measure(y=np.zeros((3, 3, 1)), inputs=np.eye(3)),
    "inputs is missing": lambda: measure(pcrlb.models.ranging()),
    "particles must be an integer": lambda: measure(particles=1e3),
    "key is 0": lambda: measure(key=0),
    "filter is 'kalman'": lambda: measure(filter="kalman"),
    "pairs is 'all'": lambda: measure(pairs="all"),
    "steps must be": lambda: pcrlb.simulate(walk(), steps=0, sequences=1),
    "sequences must be": lambda: pcrlb.from_simulation(walk(), steps=1, sequences=-1),
    r"states has shape \(3, 2\).*\(1,\)": lambda: pcrlb.from_states(walk(), np.zeros((3, 2))),
    r"states\[1, 0\] is nan": lambda: pcrlb.from_states(walk(), [[0], [np.nan]]),
    "case is 5": lambda: pcrlb.models.ballistic(5),
    "noise is 'uniform'": lambda: pcrlb.models.growth("uniform"),
    "rho is 1": lambda: pcrlb.models.stochastic_volatility(rho=1),
    "information is 'fisher'": lambda: measure(information="fisher"),
    "the measurement has no closed form": lambda: measure(
        pcrlb.models.growth("rayleigh"), information="closed"
    ),
    "resampling is 'best'": lambda: measure(resampling="best"),
    "resample_below is 500.*share": lambda: measure(resample_below=500),
    "StudentT's df holds 0": lambda: pcrlb.StudentT(0, 0, 1),
    "Laplace's scale holds -1": lambda: pcrlb.Laplace(0, [1, -1]),
    r"Rayleigh's shapes differ: loc \(2,\), scale \(3,\)": lambda: pcrlb.Rayleigh([0, 0], Y + 1),
    "Poisson's rate is nan": lambda: pcrlb.Poisson(np.nan),
    "weights sum to 2": lambda: pcrlb.GaussianMixture([1, 1], [0, 0], [1, 1]),
    "it has 2 weights": lambda: pcrlb.GaussianMixture([0.5, 0.5], [0, 0], 1),
    r"covs\[1\] .* negative": lambda: pcrlb.GaussianMixture([0.5, 0.5], [0, 0], [1, -1]),
    r"value has shape \(3,\).*vmap": lambda: UNIT.log_prob(Y),
    "What transition returns is an array": lambda: measure(general(lambda x, _: x)),
    "transition is a Gaussian. Give a function": lambda: general(UNIT),
    r"transition returns shape \(2,\).*\(1,\)": lambda: measure(general(lambda x, _: PLANE)),
    r"measurement returns shape \(2,\), but y": lambda: measure(general(near, lambda x, _: PLANE)),
    "transition draws whole numbers": lambda: measure(general(lambda x, _: pcrlb.Poisson(x))),
    "prior draws whole numbers": lambda: walk(prior=pcrlb.Poisson(1)),
    r"prior's sample raised.*sample\(key\)": lambda: walk(prior=density(lambda: 0.0)),
    r"sample returns shape \(2, 2\)": lambda: walk(prior=density(lambda key: jnp.eye(2))),
    r"log_prob returns shape \(3,\)": lambda: walk(prior=density(log_prob=lambda value: Y)),
    "fewer noises than outputs.*a noise of its own": lambda: measure(
        nonadditive(lambda x, w, _: jnp.append(x, w))
    ),
    "not one-to-one.*pcrlb.general": lambda: measure(
        nonadditive(lambda x, w, _: x + w.sum(), PLANE)
    ),
    r"h raised TypeError.*h\(x, noise, step\)": lambda: measure(nonadditive(near)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(ValueError, match=message) as caught:
        REFUSALS[message]()
    assert caught.type is pcrlb.InputError


@pytest.mark.parametrize(
    ("m", "given", "expected"),
    [
        (1, (5,), (1, 5, 1)),
        (1, (5, 1), (1, 5, 1)),
        (1, (3, 5), (3, 5, 1)),
        (2, (5, 2), (1, 5, 2)),
        (2, (3, 5, 2), (3, 5, 2)),
    ],
)
def test_the_shapes_of_y(m, given, expected):
    model = walk(h=lambda x, step: jnp.tile(x, m) * step.u)
    _, y = problems.measurements(
        model, np.zeros(given, int), Timing(np.arange(5), None, np.ones(5))
    )
    assert y.shape == expected
    assert y.dtype == np.float64

"""The check of the fit is quiet on a right model, and names what is wrong with another."""

import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from tests.support import sigmas, walk

pytestmark = pytest.mark.optimised

STEPS, RECORDS = 50, 10


def pair(R=1.0, Q=1.0, angles=(1,)):
    """Two sensors of one random walk. The second is an angle, and often crosses ±π."""
    return walk(
        h=lambda x, _: jnp.array([x[0], 3 + x[0] / 20]),
        Q=Q,
        R=np.array([1, 0.05**2]) * R,
        angles=angles,
    )


def records(model, seed=0, steps=STEPS, sequences=RECORDS):
    key = jax.random.key(seed)
    return np.array(pcrlb.simulate(model, steps=steps, sequences=sequences, key=key)[1])


def checked(model, y, **options):
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        return pcrlb.from_measurements(model, y, **options)


def test_it_is_quiet_on_a_right_model_and_its_scores_are_standard_normal():
    runs = []
    for seed in range(100):
        y = records(pair(), seed)
        y[:, ::3, 0] = np.nan
        runs.append(checked(pair(), y, key=jax.random.key(seed)).fit)
    assert sum(fit.verdict == "fits" for fit in runs) >= 95
    counts = RECORDS * np.array([33, 50])
    for z in (
        np.array([fit.offset for fit in runs]) * counts**0.5,
        (np.array([fit.spread for fit in runs]) ** 2 - 1) * (counts / 2) ** 0.5,
        np.array([fit.correlation for fit in runs]) * counts**0.5,
    ):
        assert all(stats.kstest(column, "norm").pvalue > 0.001 / 6 for column in z.T)


@pytest.mark.parametrize(
    ("model", "spoil", "message"),
    [
        (pair(R=0.5), 0, r"scatters 1\.\d+ times as widely.* understates"),
        (pair(R=4.0), 0, r"scatters 0\.\d+ times as widely.* overstates"),
        (pair(Q=0.25), 0, r"correlation of 0\.\d+.*too little process noise"),
        (
            pair(),
            [1.0, 0],
            r"Component 0 of y lies 0\.\d+ standard deviations above.*bias.*dynamics",
        ),
    ],
)
def test_a_wrong_model_is_named(model, spoil, message):
    with pytest.warns(pcrlb.BoundWarning) as caught:
        bound = pcrlb.from_measurements(model, records(pair()) + spoil)
    assert str(caught[0].message) in bound.warnings
    assert bound.fit.verdict == "misfit"
    assert bound.status["misfit"].any()
    assert re.match(f"The records do not fit the model.*{message}", bound.warnings[0])


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
def test_a_gradient_and_jit_reach_the_verdict_of_a_plain_call(x64):
    def size(R):
        bound = pcrlb.from_measurements(walk(R=R), y, particles=200)
        return bound.rmse.sum(), bound

    with jax.enable_x64(x64):
        y = records(walk(R=4.0))
        plain = checked(walk(), y, particles=200)
        with pytest.warns(pcrlb.BoundWarning, match="do not fit the model"):
            differentiated = jax.grad(size, has_aux=True)(1.0)[1]
        for bound in (differentiated, jax.jit(size)(1.0)[1]):
            assert bound.fit.verdict == "misfit"
            assert np.array_equal(bound.status["misfit"], plain.status["misfit"])
            assert bound.ess.dtype == plain.ess.dtype
            assert_allclose(bound.ess, plain.ess, rtol=1e-9 if x64 else 0.1)


def test_a_cautious_prior_is_no_misfit_but_a_wrong_one_is():
    def with_prior(mean, variance):
        return dataclasses.replace(pair(), prior=pcrlb.Gaussian([mean], variance))

    y = records(pair())
    assert checked(with_prior(5.0, 100.0), y).fit.verdict == "fits"
    assert re.search(r"steps? 1\b.*a wrong prior", checked(with_prior(6.0, 1.0), y).warnings[0])


def test_a_fault_that_starts_late_is_placed():
    y = records(pair())
    y[:, 43:, 0] += 4
    assert "in steps 44 to 50" in checked(pair(), y).warnings[0]


@pytest.mark.thorough
def test_degrees_for_radians():
    y = records(pair()) * [1, 180 / np.pi]
    assert "If they are degrees" in " ".join(checked(pair(), y).warnings)
    y[..., 1] = np.abs(y[..., 1])
    undeclared = checked(pair(angles=()), y[0])
    assert undeclared.fit.misfit[1]
    assert "degrees for radians" in repr(undeclared.fit)


def test_too_few_particles_are_told_from_a_wrong_model():
    sharp = pair(R=1e-2, Q=1e-4)
    sharp = dataclasses.replace(sharp, prior=pcrlb.Gaussian([0.0], 1e6))
    for seed in range(10):
        bound = checked(sharp, records(sharp, seed))
        assert bound.fit.verdict == "few particles"
        [warning] = bound.warnings
        assert "too few particles" in warning
    narrower = dataclasses.replace(sharp, prior=pcrlb.Gaussian([0.0], 1e-2))
    assert checked(narrower, records(narrower)).fit.verdict == "fits"


@dataclasses.dataclass
class OwnCauchy:
    loc: jax.Array
    scale: jax.Array

    def sample(self, key):
        return self.loc + self.scale * jax.random.cauchy(key, self.loc.shape)

    def log_prob(self, y):
        return jax.scipy.stats.cauchy.logpdf(y, self.loc, self.scale)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "sensor",
    [
        pytest.param(
            lambda x, size: pcrlb.Poisson(size * jnp.exp(x)),
            id="counts",
        ),
        pytest.param(OwnCauchy, id="no variance"),
    ],
)
def test_any_kind_of_noise(sensor):
    def model(size):
        return pcrlb.general(
            lambda x, _: pcrlb.Gaussian(0.5 * x, 0.1),
            lambda x, step: sensor(x, step.params),
            prior=pcrlb.Gaussian([0.0], 0.1),
            params=size,
        )

    y, options = records(model(1.0), sequences=100), {"particles": 400, "resample_below": 0.5}
    fit = checked(model(1.0), y, **options).fit
    error = sigmas(4, 10**6) / np.sqrt(y.size)
    assert_allclose(fit.offset, 0, atol=error)
    assert_allclose(fit.spread**2, 1, atol=error * 2**0.5)
    assert fit.verdict == "fits"
    assert checked(model(0.5), y, **options).fit.verdict == "misfit"


def test_what_cannot_be_judged_is_not_called_a_fit():
    y = np.zeros((RECORDS, STEPS, 2))
    y[..., 1] = np.nan
    fit = pcrlb.from_measurements(pair(), y).fit
    assert fit.verdict == "not checked"
    with pytest.raises(pcrlb.InputError, match="not checked"):
        fit.plot()


def test_the_plot_shows_each_component_against_chance(tmp_path):
    y = records(pair()) + np.array([3.0, 0])
    y[:, :10, 1] = np.nan
    fit = checked(pair(), y).fit
    figure = fit.plot()
    assert [panel.get_ylabel() for panel in figure.axes[::3]] == [
        "offset of y[0]",
        "spread of y[1]",
    ]
    band = figure.axes[0].patches[0].get_data()
    counts = RECORDS * np.diff(band.edges)
    assert_allclose(np.average(figure.axes[0].lines[0].get_ydata(), weights=counts), fit.offset[0])
    assert_allclose(band.values, 1.96 / counts**0.5)
    figure.savefig(tmp_path / "fit.png")

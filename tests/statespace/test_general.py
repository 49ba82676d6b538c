"""Models written with `general`: priors, other people's distributions, and awkward records."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from tests.oracles import kalman, scalar_bound, textbook
from tests.support import assert_within_error, same, sigmas, thorough, walk

UNIT = pcrlb.Gaussian(0.0, 1.0)
Q, R = np.array([[0.02, 0.01], [0.01, 0.05]]), np.array([[0.3, 0.1], [0.1, 0.2]])
PRIOR = pcrlb.Gaussian([1.0, 0.0], [0.5, 0.3])


def gaussian(x, step):
    return pcrlb.Gaussian(x, 1.0)


def swing(x, step):
    return jnp.array([x[0] + x[1], x[1] - jnp.sin(x[0]) / 2])


def look(x, step):
    return jnp.array([x[0] ** 2, jnp.sin(x[1])])


ADDITIVE = pcrlb.additive(swing, look, Q=Q, R=R, prior=PRIOR)
REWRITTEN = {
    "general": pcrlb.general(
        lambda x, step: pcrlb.Gaussian(swing(x, step), Q),
        lambda x, step: pcrlb.Gaussian(look(x, step), R),
        prior=PRIOR,
    ),
    # A dependence on the state, though of no size, takes the route for each particle.
    "state-dependent": pcrlb.general(
        lambda x, step: pcrlb.Gaussian(swing(x, step), Q + 0 * x[0]),
        lambda x, step: pcrlb.Gaussian(look(x, step), R + 0 * x[0]),
        prior=PRIOR,
    ),
    "nonadditive": pcrlb.nonadditive(
        lambda x, v, step: swing(x, step) + np.linalg.cholesky(Q) @ v,
        lambda x, w, step: look(x, step) + w,
        process_noise=pcrlb.Gaussian(0, [1, 1]),
        measurement_noise=pcrlb.Gaussian(0, R),
        prior=PRIOR,
    ),
}


@pytest.fixture(scope="module")
def records():
    states, y = map(np.array, pcrlb.simulate(ADDITIVE, steps=4, sequences=40))
    y[::2, 1, 0] = y[::3, 2] = np.nan
    return states, y


SOURCES = {
    "states": lambda model, states, y: pcrlb.from_states(model, states),
    "simulation": lambda model, states, y: pcrlb.from_simulation(model, steps=4, sequences=40),
    "measurements": lambda model, states, y: pcrlb.from_measurements(model, y),
}


@pytest.mark.parametrize(
    ("name", "source"),
    [
        *((name, "states") for name in REWRITTEN),
        thorough("nonadditive", "simulation"),
        thorough("state-dependent", "measurements"),
        thorough("nonadditive", "measurements"),
    ],
)
def test_one_gaussian_model_has_one_answer(name, source, records):
    expected, found = (SOURCES[source](model, *records) for model in (ADDITIVE, REWRITTEN[name]))
    assert_allclose(found.covariance, expected.covariance, rtol=1e-8)
    assert_allclose(found.stderr, expected.stderr, rtol=1e-6)


@pytest.mark.thorough
def test_numpyro_gives_that_answer_too(records):
    model = pcrlb.general(
        lambda x, step: npd.MultivariateNormal(swing(x, step), Q),
        lambda x, step: npd.MultivariateNormal(look(x, step), R),
        prior=npd.Normal(PRIOR.mean, np.sqrt(PRIOR.cov)),
    )
    expected = pcrlb.from_states(ADDITIVE, records[0]).rmse
    # The paths are the same, so only 2**15 draws differ. Each has a relative variance near 2.
    error = sigmas(expected.size) * np.sqrt(2 / 2**15) / 2
    assert_allclose(pcrlb.from_states(model, records[0]).rmse, expected, rtol=error)


@pytest.mark.thorough
def test_numpyro_counts_with_one_sensor_missing():
    model = pcrlb.general(
        lambda x, step: pcrlb.Gaussian(0 * x, 0.5),
        lambda x, step: npd.Poisson(jnp.exp(x) * jnp.array([1, 3])),
        prior=UNIT,
    )
    y = np.array(pcrlb.simulate(model, steps=3, sequences=100)[1])
    y[:, 1, 1] = y[:, 2] = np.nan
    bound = pcrlb.from_measurements(model, y)
    assert_within_error(bound, scalar_bound(1, 2, np.exp(0.25) * np.array([4, 1, 0]), rho=0))
    y[3, 0, 1] = 0.5
    with pytest.raises(pcrlb.InputError, match=r"y\[3, 0, 1\] is 0.5.*counts"):
        pcrlb.from_measurements(model, y)


def test_a_joint_density_cannot_be_partly_measured():
    model = pcrlb.general(gaussian, lambda x, _: npd.Normal(x, jnp.ones(2)).to_event(1), prior=UNIT)
    assert np.isfinite(pcrlb.particle_filter(model, [[0, 0], [np.nan, np.nan]]).log_likelihood)
    with pytest.raises(pcrlb.InputError, match=r"partly missing at step 2.*to_event"):
        pcrlb.particle_filter(model, [[0, 0], [0, np.nan]])


def mixture_information():
    x = np.linspace(-20, 20, 40_001)
    density = stats.norm([-1, 2], [1, 0.5]).pdf(x[:, None]) @ [0.4, 0.6]
    return np.trapezoid(np.gradient(density, x) ** 2 / density, x)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("prior", "information"),
    [
        (pcrlb.StudentT(3, 1.0, 2.0), 4 / 6 / 4),
        (pcrlb.Laplace(1.0, 2.0), 1 / 4),
        (pcrlb.GaussianMixture([0.4, 0.6], [-1, 2], [1, 0.25]), mixture_information()),
    ],
    ids=["student", "laplace", "mixture"],
)
def test_the_start_is_the_priors_information_and_not_its_variance(prior, information):
    bound = pcrlb.from_simulation(walk(prior=prior), steps=3, sequences=40)
    assert_within_error(bound, scalar_bound(information, 1, 1))
    assert (bound.stderr[0, 0] > 0) == isinstance(prior, pcrlb.GaussianMixture)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("noise", "information", "options"),
    [
        (npd.Logistic, 1 / 3, {"pairs": "full", "information": "hessian"}),
        (lambda *args: pcrlb.StudentT(7, *args), 0.8, {}),
    ],
)
def test_a_step_of_no_time_needs_no_density(noise, information, options):
    model = pcrlb.general(lambda x, step: noise(x, jnp.sqrt(step.dt) / 4), gaussian, prior=UNIT)
    times = np.array([0.0, 2, 2])
    y = pcrlb.simulate(model, steps=3, sequences=400, times=times)[1]
    Q, one = np.diff(times, prepend=0)[:, None, None] / 16 / information, np.ones((3, 1, 1))
    bound = pcrlb.from_measurements(model, y, times=times, particles=100, **options)
    assert_within_error(bound, kalman(one[0], one, Q, one, one))


@pytest.mark.thorough
def test_process_noise_may_be_singular_and_depend_on_the_state(records):
    states, push = records[0], np.array([0.5, 1.0])
    A = np.array([[1.0, 1], [0, 1]])

    def model(direction):
        def move(x, step):
            return pcrlb.Gaussian(A @ x, jnp.exp(x[0]) * jnp.outer(direction(x), direction(x)))

        return pcrlb.general(move, lambda x, _: pcrlb.Gaussian(x[0], 1.0), prior=PRIOR)

    rows = [np.diag(PRIOR.cov)]
    for x in states[:, :-1, 0].T:
        P = np.linalg.inv(np.linalg.inv(rows[-1]) + np.diag([0.5, 0]))
        P = A @ P @ A.T + np.outer(push, push) / np.exp(-x).mean()
        rows.append(np.linalg.inv(np.linalg.inv(P) + np.diag([1, 0])))
    assert_allclose(pcrlb.from_states(model(lambda x: push), states).covariance, rows, rtol=1e-9)
    with pytest.raises(pcrlb.InputError, match=r"differ between records or between states"):
        pcrlb.from_states(model(lambda x: x), states)


@pytest.mark.thorough
def test_a_nonlinear_drift_under_heavy_tails(records):
    model = pcrlb.general(
        lambda x, step: pcrlb.StudentT(5, swing(x, step), [0.1, 0.2]),
        lambda x, step: pcrlb.Laplace(x[0], 0.5),
        prior=PRIOR,
    )
    slope = np.cos(records[0][:, :-1, 0].T)[..., None, None] * [[0, 0], [-0.5, 0]]
    F, H = slope + np.array([[1, 1], [0, 1]]), np.broadcast_to(np.eye(1, 2), (4, 40, 1, 2))
    expected = textbook(np.diag(PRIOR.cov), F, np.diag([0.01, 0.04]) * 8 / 6, H, np.eye(1) / 4)
    assert_allclose(pcrlb.from_states(model, records[0]).covariance, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "noise",
    [
        pcrlb.Laplace,
        npd.Logistic,
        pytest.param(lambda x, sd: npd.VonMises(x, sd**-2), marks=pytest.mark.thorough),
    ],
)
def test_angles_wrap(noise):
    def fit(start):
        model = pcrlb.general(
            lambda x, _: pcrlb.Gaussian(x, 1e-3),
            lambda x, _: noise(x, 0.05),
            prior=pcrlb.Gaussian(start, 1e-2),
            angles=[0],
        )
        y = np.angle(np.exp(1j * (start + np.array([0.1, -0.05, 0.08]))))
        return pcrlb.particle_filter(model, y)

    across, away = fit(3.1), fit(0.0)
    assert_allclose(across.mean - 3.1, away.mean, atol=1e-9)
    assert_allclose(across.log_likelihood, away.log_likelihood)


@pytest.mark.parametrize(("column", "part"), [(0, "transition"), (1, "measurement")])
def test_a_bad_parameter_names_the_part_and_the_step(column, part):
    model = pcrlb.general(
        lambda x, step: pcrlb.Laplace(x, step.u[0]),
        lambda x, step: pcrlb.Poisson(step.u[1] * jnp.exp(x)),
        prior=UNIT,
    )
    inputs = np.ones((3, 2))
    inputs[1, column] = -1
    with pytest.raises(pcrlb.InputError, match=f"^The {part} is not usable at step 2"):
        pcrlb.from_measurements(model, np.ones(3), inputs=inputs)


@pytest.mark.thorough
def test_an_outlier_is_judged_by_the_noises_own_tails():
    def run(df):
        model = pcrlb.general(
            gaussian, lambda x, step: pcrlb.StudentT(step.params, x, 1), prior=UNIT, params=df
        )
        return pcrlb.from_measurements(model, [0, 50, 0])

    assert run(2.0).status.ok
    with pytest.warns(pcrlb.BoundWarning, match="lost the track at step 2:"):
        run(100.0)


@pytest.mark.thorough
def test_a_users_density_keeps_its_digits_in_float32():
    """Its information is about 1, and that of the prior about 1e-6, so nothing may cancel."""
    A = np.array([[1.0, 2], [0, 1]])

    def bound(noise):
        model = pcrlb.general(
            lambda x, _: noise(A @ x, 1.0),
            lambda x, _: pcrlb.Gaussian(x[0], 1e8),
            prior=pcrlb.Gaussian([0, 0], [1e6, 1e2]),
        )
        return pcrlb.from_simulation(model, steps=30, sequences=40, information="hessian")

    expected = kalman(
        np.diag([1e6, 1e2]),
        [A] * 30,
        [np.eye(2)] * 30,
        *[np.tile(m, (30, 1, 1)) for m in (np.eye(1, 2), [[1e8]])],
    )
    with jax.enable_x64(False):
        assert_allclose(bound(npd.Normal).covariance[-1], expected[-1], rtol=1e-4)


@pytest.mark.thorough
def test_a_plain_object_as_prior_passes_through_jit():
    class Standard:
        def sample(self, key):
            return jax.random.normal(key)

        def log_prob(self, value):
            return -(value**2) / 2

    model = pcrlb.additive(same, same, Q=1, R=1, prior=Standard())
    bound = jax.jit(lambda model: pcrlb.from_states(model, np.zeros((4, 1))))(model)
    assert_within_error(bound, scalar_bound(1, 1, 1))

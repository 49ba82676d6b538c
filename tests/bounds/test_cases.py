"""Small inputs with known answers, each a fault that users met in other tools.

The rest of these cases stand with their subjects: times and singular noise in test_linear, refusals
in test_checks, angles in test_nonlinear, and files in records/.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import thorough, variances, walk

ORIGIN = pcrlb.Gaussian([0, 0], 0)


def test_a_partly_missing_row_uses_the_marginal_of_R():
    model = walk(h=lambda x, _: jnp.tile(x, 2), Q=0, R=[[1, 0.5], [0.5, 1]])
    assert_allclose(variances(pcrlb.from_measurements(model, [[0.3, np.nan]])), 0.5)


def test_a_time_varying_model():
    model = walk(lambda x, step: jnp.where(step.k == 1, 2, 0) * x)
    assert_allclose(variances(pcrlb.from_states(model, np.zeros((3, 1)))), [5 / 6, 1 / 2])


@pytest.mark.parametrize("matrix", [[[1, 0.5], [0, 1]], [[1, 2], [2, 1]], [[1, 0], [0, np.nan]]])
@pytest.mark.parametrize("name", ["Q", "R", "prior"])
def test_what_is_no_covariance_is_named(name, matrix):
    with pytest.raises(pcrlb.InputError, match=f"^(The )?{name}"):
        part = pcrlb.Gaussian([0, 0], matrix) if name == "prior" else matrix
        walk(**{"prior": ORIGIN} | {name: part})


@pytest.mark.thorough
def test_integers_give_the_same_as_floats():
    def bound(kind):
        prior = pcrlb.Gaussian(np.array([0, 1], kind), kind(1))
        model = walk(h=lambda x, step: step.u * x[0] * x[1], Q=kind(1), R=kind(2), prior=prior)
        y, times, inputs = np.array([[1, 3], [0, 2], [2, 1]], kind)
        return pcrlb.from_measurements(model, y, times=times, inputs=inputs).covariance

    assert np.array_equal(bound(int), bound(float))


SENSORS = {
    "root": lambda x, step: jnp.sqrt(jnp.sum((x - step.u) ** 2)),
    "hypot": lambda x, step: jax.jit(jnp.hypot)(*(x - step.u)),
    "bearing": lambda x, step: jnp.arctan2(*(x - step.u)),
}


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_target_on_the_sensor_is_named(sensor):
    with pytest.raises(pcrlb.InputError, match=r"^h or its derivative .* step 2.*distance zero"):
        pcrlb.from_states(
            walk(h=SENSORS[sensor], prior=ORIGIN), np.zeros((3, 2)), inputs=np.eye(2, 2, 1)
        )


@pytest.mark.parametrize(
    ("name", "function"),
    [("h", jnp.log), thorough("f", jnp.log1p), thorough("h", lambda x: jnp.arctanh(x / 2))],
)
def test_a_logarithm_of_a_negative_state_is_named_though_its_slope_is_finite(name, function):
    model = walk(**{name: lambda x, _: function(x)})
    step = {"f": 3, "h": 2}[name]
    with pytest.raises(pcrlb.InputError, match=rf"^{name} or its .* step {step}.* = -3\)"):
        pcrlb.from_states(model, [[0.5], [0.5], [-3.0], [0.5]])


@pytest.mark.thorough
def test_a_logarithm_of_a_negative_state_is_harmless_where_it_is_not_measured():
    def variance(R):
        sense = lambda x, _: jnp.array([jnp.log(R * x[0]), x[0]])  # noqa: E731
        model = walk(h=sense, R=R, prior=pcrlb.Gaussian([-9.0], 1.0))
        return pcrlb.from_measurements(model, [[np.nan, -9]], particles=50).covariance[1, 0, 0]

    assert_allclose(jax.value_and_grad(variance)(2.0), [1, 1 / 4])


@pytest.mark.thorough
def test_a_target_on_the_sensor_is_harmless_where_that_measurement_is_missing():
    def sense(x, step):
        return jnp.array([sensor(x, step) for sensor in SENSORS.values()] + [x[0]])

    model = walk(h=sense, Q=lambda step: 1.0 * (step.k > 1), prior=ORIGIN)
    y, sensors = [[np.nan, np.nan, np.nan, 0.1], [np.nan, 1e3, np.nan, np.nan]], [[0, 0], [0, 1e3]]
    found = pcrlb.from_measurements(model, y, inputs=sensors).covariance
    assert_allclose(found[2], np.diag([1, 0.5]), atol=1e-4)


@pytest.mark.parametrize("x64", [True, False])
def test_a_coordinated_turn_at_and_near_a_rate_of_zero(x64):
    model, dt, (vx, vy) = pcrlb.models.coordinated_turn(), 2.0, (30.0, 100.0)
    step = pcrlb.Step(1, dt, dt, None, model.params)
    with jax.enable_x64(x64):
        move = lambda w: model.transition(jnp.array([0, vx, 0, vy, w]), step).mean  # noqa: E731
        values, slopes = jax.jit(jax.vmap(lambda w: (move(w), jax.jacfwd(move)(w))))(
            jnp.array([0, 1e-7, 0.0999, 0.1001, 1])
        )
    assert_allclose(slopes[:2, 0], -vy * dt**2 / 2, rtol=1e-6)
    w = np.array([0.0999, 0.1001, 1])
    turned = (vx + 1j * vy) * np.exp(1j * w * dt)
    place = (turned - vx - 1j * vy) / (1j * w)
    expected = [place.real, turned.real, place.imag, turned.imag, w]
    assert_allclose(values[2:], np.transpose(expected), rtol=1e-12 if x64 else 1e-5)
    assert_allclose(slopes[2:, 0], ((dt * turned - place) / w).real, rtol=1e-11 if x64 else 1e-4)


@pytest.mark.thorough
def test_map_coordinates_in_float32_give_the_right_bound_or_name_the_precision():
    prior, y = pcrlb.Gaussian([5e6], 0.01), 5e6 + np.random.default_rng(0).normal(0, 0.14, 40)
    with jax.enable_x64(False):
        linear = pcrlb.from_measurements(walk(Q=0.0, R=0.01, prior=prior), y)
        with pytest.warns(pcrlb.BoundWarning) as caught:
            pcrlb.from_measurements(walk(h=lambda x, _: x**2 / 5e6, Q=0.0, R=0.01, prior=prior), y)
    assert_allclose(variances(linear), 0.01 / np.arange(2, 42), rtol=1e-5)
    assert linear.fit.verdict == "not checked"
    assert any("precision" in str(w.message) and "float64" in str(w.message) for w in caught)

"""One model never gets another's compiled code, wherever its numbers hide."""

from functools import partial
from types import SimpleNamespace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import variances, walk

PATH = [[1.0], [1.0]]


def first_variance(h):
    """Of the random walk, whose predicted variance is 2."""
    return variances(pcrlb.from_states(walk(h=h), PATH))[0]


def with_slope(slope):
    """The identity, which claims the derivative `slope(x)`."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def with_reverse_slope(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (function(x), x), lambda x, dy: (slope(x) * dy,))
    return function


def with_symbolic_slope(slope):
    function = eqx.filter_custom_jvp(lambda x: x)
    function.def_jvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def called_back(gain):
    form = jax.ShapeDtypeStruct(gain.shape, gain.dtype)
    return lambda x: x * jax.pure_callback(lambda: gain, form)


def solved(gain, **options):
    def function(x):
        term = diffrax.ODETerm(lambda t, y, _: np.log(gain) * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.05, x, **options).ys[0]

    return function


# Each makes a function whose slope is the array `gain`.
HIDING_PLACES = {
    "jit": lambda gain: jax.jit(lambda x: gain * x),
    "jit, of a JAX array": lambda gain: jax.jit(partial(jnp.multiply, jnp.array(gain))),
    "filter_jit": lambda gain: eqx.filter_jit(lambda x: gain * x),
    "custom_jvp": lambda gain: with_slope(jax.jit(lambda x: gain + 0 * x)),
    "custom_vjp": lambda gain: with_reverse_slope(lambda x: gain),
    "filter_custom_jvp": lambda gain: with_symbolic_slope(lambda x: gain),
    "callback": called_back,
    "diffrax, forward": partial(solved, adjoint=diffrax.ForwardMode()),
    "diffrax, by default": solved,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_two_models_that_differ_in_one_array(place):
    for gain in (2.0, 3.0):
        function = HIDING_PLACES[place](np.array([gain]))
        assert_allclose(first_variance(lambda x, _, f=function: f(x)), 1 / (0.5 + gain**2), 1e-6)


def test_two_sensors_under_jit():
    def rmse(site):
        h = jax.jit(lambda x, step: ((x - site) ** 2).sum() / 20)
        model = walk(h=h, Q=0.1, prior=pcrlb.Gaussian([0, 0], 1))
        return pcrlb.from_simulation(model, steps=10, sequences=4000).rmse[-1]

    assert_allclose(rmse(np.array([50.0, 0])), [0.175, 1.29], rtol=0.02)
    assert_allclose(rmse(np.array([0, 50.0])), [1.29, 0.175], rtol=0.02)


@pytest.mark.parametrize("rule", [with_slope, with_reverse_slope, with_symbolic_slope])
def test_a_number_that_only_the_second_derivative_holds(rule):
    def slope(curvature):
        h = rule(rule(lambda x: curvature))
        variance = lambda x: pcrlb.from_states(  # noqa: E731
            walk(h=lambda x, _: h(x)), x * np.array(PATH)
        ).covariance[1, 0, 0]
        return jax.grad(variance)(1.0)

    # The variance is 1 / (1/2 + H²), where H is 1 and its own derivative is the curvature.
    assert_allclose([slope(2.0), slope(3.0)], [-4 / 1.5**2, -6 / 1.5**2])


@pytest.mark.parametrize("rule", [with_reverse_slope, with_symbolic_slope])
def test_a_global_that_only_a_rule_reads(rule):
    outside = {}
    function = rule(lambda x: outside["gain"])
    model = walk(h=lambda x, _: function(x))
    for outside["gain"] in (2.0, 3.0):
        assert_allclose(variances(pcrlb.from_states(model, PATH)), 1 / (0.5 + outside["gain"] ** 2))


@pytest.mark.parametrize("rule", [with_slope, with_reverse_slope])
def test_a_rule_may_close_over_the_step(rule):
    def h(x, step):
        return rule(lambda _: step.params["gain"])(x)

    bound = pcrlb.from_states(walk(h=h, params={"gain": 2.0}), PATH)
    assert_allclose(variances(bound), 1 / 4.5)


def test_a_backward_rule_that_has_no_derivative_refuses_a_gradient():
    def slope(x):
        halved = jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)
        return with_reverse_slope(jnp.ones_like)(halved)

    def variance(gain):
        model = walk(h=lambda x, _: with_reverse_slope(slope)(gain * x))
        return pcrlb.from_states(model, PATH).covariance[1, 0, 0]

    with pytest.raises(pcrlb.InputError, match=r"reverse derivative of the model .*DirectAdjoint"):
        jax.make_jaxpr(jax.grad(variance))(1.0)


def test_an_array_that_is_overwritten_does_not_change_another_model():
    def variance(gain):
        model = walk(h=jax.jit(lambda x, _: gain * x))
        return jax.jit(lambda: pcrlb.from_states(model, PATH).covariance[1, 0, 0])

    gain = np.array([5.0])
    variance(gain).trace()  # JAX reads the array only when it compiles
    gain[0] = 7
    assert_allclose(variance(np.array([5.0]))(), 1 / 25.5)


def scanned(gain, x):
    return jax.lax.scan(lambda carry, _: (carry * gain, None), x, length=1)[0]


READERS = {
    "directly": lambda gain, x: gain * x,
    "asarray": lambda gain, x: jnp.asarray(gain) * x,
    "scan": scanned,
    "cond": lambda gain, x: jax.lax.cond(x[0] > 0, lambda x: gain * x, jnp.sin, x),
    "jit": lambda gain, x: jax.jit(lambda x: gain * x)(x),
    "checkpoint": lambda gain, x: jax.checkpoint(lambda x: gain * x)(x),
    "custom_jvp": lambda gain, x: with_slope(lambda _: gain)(x),
    "custom_vjp": lambda gain, x: with_reverse_slope(lambda _: gain)(x),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_numpy_array_is_read_anew_after_a_write_or_a_change_of_precision(reader):
    gain = np.ones(2)
    model = walk(h=lambda x, _: READERS[reader](gain, x), prior=pcrlb.Gaussian([0, 0], 1))
    for gain[0], is_64 in [(0.1, False), (0.1, True), (0.3, True)]:
        with jax.enable_x64(is_64):
            variance = pcrlb.from_states(model, np.ones((2, 2))).covariance[1, 0, 0]
            assert_allclose(variance, 1 / (0.5 + gain[0] ** 2), rtol=1e-13 if is_64 else 1e-6)


def test_online_reads_a_global_when_it_is_called():
    outside = {"gain": 1.0}
    shrink = lambda x, _: 0.9 * x  # noqa: E731
    early = pcrlb.Online(walk(shrink, lambda x, _: outside["gain"] * x))
    outside["gain"] = 10.0
    assert_allclose(early.bound(early.init()).covariance, 1 / (1 / 1.81 + 100))
    later = pcrlb.Online(walk(shrink, lambda x, _: 1.0 * x))
    assert_allclose(later.bound(later.init()).covariance, 1 / (1 / 1.81 + 1))


def test_online_takes_fractions_after_an_example_of_whole_numbers():
    online = pcrlb.Online(walk(h=lambda x, step: step.u * x), inputs=[1])
    assert_allclose(online.bound(online.init(), inputs=[0.5]).covariance, 1 / 0.75)


def test_a_variance_that_only_a_gaussian_filter_reads():
    def posterior_variance(variance):
        def sense(x, step):
            draw, density = lambda key: x + jax.random.normal(key), lambda y: -((y - x) ** 2) / 2
            return SimpleNamespace(sample=draw, log_prob=density, mean=x, variance=variance)

        model = pcrlb.general(lambda x, _: pcrlb.Gaussian(x, 1), sense, prior=walk().prior)
        return pcrlb.filters.ekf()(model, [0.0]).covariance[-1, 0, 0]

    assert_allclose([posterior_variance(1.0), posterior_variance(2.0)], [2 / 3, 1])


@pytest.mark.parametrize("place", ["jit", "custom_jvp", "callback"])
def test_a_checkpoint_of_another_model_is_refused(place, tmp_path):
    def run(gain):
        function = HIDING_PLACES[place](np.array([gain]))
        model = walk(h=lambda x, _: function(x))
        return pcrlb.from_states(model, PATH, checkpoint=tmp_path / "run.npz").covariance

    assert np.array_equal(run(2.0), run(2.0))
    with pytest.raises(pcrlb.InputError, match="differs in its model"):
        run(3.0)


@pytest.mark.parametrize("place", ["jit", "custom_jvp"])
def test_an_equal_model_does_not_compile_again(place, compilations):
    for _ in range(2):
        function = HIDING_PLACES[place](np.array([2.0]))
        compilations.clear()
        first_variance(lambda x, _, f=function: f(x))
    assert not compilations


def test_a_function_is_known_by_what_it_computes_and_not_by_its_name():
    def hypot(a, b):
        return jnp.sqrt(a**2 + b**2 + 900)

    assert_allclose(first_variance(lambda x, _: jax.jit(hypot)(x, x)), 1 / (0.5 + 4 / 902))


@pytest.mark.parametrize(
    "nested", [jax.checkpoint, lambda f: lambda x: jax.lax.cond(x[0] > 0, f, jnp.sin, x)]
)
def test_a_distance_of_zero_is_refused_at_any_depth(nested):
    with pytest.raises(pcrlb.InputError, match=r"^h or its derivative is not finite at step 1"):
        first_variance(lambda x, _: nested(lambda x: jnp.hypot(x - 1, x - 1))(x))


def test_a_zero_keeps_its_sign():
    model = walk(h=lambda x, _: (jnp.arctan2(0.0 * x, -1) + 1) * x)
    assert_allclose(variances(pcrlb.from_states(model, [[-1], [-1]])), 1 / (0.5 + (1 - np.pi) ** 2))

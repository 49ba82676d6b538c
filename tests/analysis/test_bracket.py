"""`bracket` on models whose least error is known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from pcrlb_jax import _cli
from pcrlb_jax.analysis.bracket.measuring import _crossed, _rough
from pcrlb_jax.analysis.lower_bounds import LowerBounds
from tests.analysis.comparison.test_verdicts import grow
from tests.bounds.formulas import scenes
from tests.bounds.formulas.scenes import STEPS, linear, linear_covariances, odometry
from tests.support import SAVED, sigmas, walk


@pytest.fixture(scope="module")
def closed():
    return pcrlb.bracket(linear(), steps=STEPS)


def test_on_a_linear_model_it_closes_on_the_kalman_filter_without_any_particle(closed):
    exact = np.sqrt(scenes.variances_of(linear_covariances()))
    assert_allclose(closed.lower, exact)
    assert np.all(np.abs(closed.upper - exact) < sigmas(exact.size) * closed.upper_stderr)
    assert 0.007 < np.mean(closed.upper_stderr / closed.upper) < 0.013
    assert (closed.filter, set(closed.source.ravel())) == ("EKF", {"pooled"})
    assert closed.spent < 1e-3 * closed.budget and not closed.warnings


def test_it_says_so_in_words_and_in_a_picture(closed):
    words = " ".join(str(closed).split())
    assert (
        f"no estimator can do better than {closed.lower[-1, 0]:.6g}, and the EKF achieves" in words
    )
    assert "<table>" in closed._repr_html_()
    position, _ = closed.plot().axes
    assert_array_equal(position.lines[1].get_ydata(), closed.group("position").lower)
    assert_array_equal(closed.to_frame().upper_vx, closed.upper[:, 1])


@pytest.mark.parametrize(("lower", "same"), [(0.99, False), (1.02, True), (1.05, False)])
def test_only_ends_that_cross_by_chance_are_called_the_same(closed, lower, same):
    ends = np.ones_like(closed._ends) * np.array([[lower, 0.01], [1, 0.01]])[..., None, None]
    words = " ".join(str(dataclasses.replace(closed, _ends=ends)).split())
    assert ("the same within their errors" in words) == same


@pytest.mark.parametrize("ending", ["npz", "json"])
def test_it_saves_and_loads(closed, tmp_path, ending):
    closed.save(path := tmp_path / f"bracket.{ending}")
    assert str(pcrlb.load(path)) == str(closed)
    assert_array_equal(pcrlb.load(path).upper_stderr, closed.upper_stderr)
    assert_allclose(pcrlb.load(SAVED / f"bracket_4.{ending}").lower, closed.lower)


@pytest.mark.thorough
def test_it_brackets_an_exact_filter_within_its_budget_on_draws_of_its_own(monkeypatch):
    keys, run = [], LowerBounds.run

    def noted(self, *args):
        keys.append(tuple(jax.random.key_data(args[-1]).tolist()))
        return run(self, *args)

    monkeypatch.setattr(LowerBounds, "run", noted)
    prior = pcrlb.Gaussian([0.0], 5.0)
    model = walk(lambda x, step: grow(x, step.k, jnp), lambda x, _: x**2 / 20, Q=10.0, prior=prior)
    found = pcrlb.bracket(model, steps=5, budget=2e7)
    least, error = scenes.least_error(grow, lambda x: x**2 / 20, 10.0, 1.0, 5.0, 5, 40)
    lower, lower_error, upper, upper_error = (rows[1:] for rows in found.group("x"))
    assert np.all(lower < least + sigmas(10) * np.hypot(lower_error, error))
    assert np.all(upper > least - sigmas(10) * np.hypot(upper_error, error))
    assert np.mean(lower / upper) > 0.9 and 0.9 * found.budget < found.spent <= found.budget
    assert set(found.source[1:, 0]) == {"genie, 1,000 particles"}
    assert len({keys[0], *keys[-2:]}) == 3 and len(set(keys[:-2])) == 1


@pytest.mark.thorough
def test_rayleigh_noise_gets_a_bracket_from_no_bound_that_needs_its_information():
    found = pcrlb.bracket(pcrlb.models.growth("rayleigh"), steps=3, budget=1e7)
    assert all(name.startswith("genie") for name in found.source.ravel())
    assert np.all(found.lower > 0.85 * found.upper) and not found.warnings


@pytest.mark.thorough
def test_a_manoeuvring_target_gets_more_than_the_bound_given_its_modes():
    model = walk(lambda x, step: x + step.params["push"], Q=0.1, params={"push": 0.0})
    model = pcrlb.with_modes(model, {"push": [-1, 1]}, transitions=np.full((2, 2), 0.5))
    found = pcrlb.bracket(model, steps=3, budget=1e7)
    optimistic = pcrlb.from_simulation(model, steps=3, sequences=200).rmse
    assert np.all(found.lower[1:] > 1.05 * optimistic[1:])
    assert np.all(np.abs(found.lower - found.upper) < sigmas(4) * found.upper_stderr + 0.02)


@pytest.mark.thorough
def test_compare_knows_from_the_weighted_bound_that_the_ekf_is_the_best():
    when = {"steps": 10, "times": 0.1 * np.arange(1, 11), "t0": 0.0}
    found = pcrlb.compare(odometry(), {"EKF": pcrlb.filters.ekf()}, bound="weighted", **when)
    assert found.converged and found.verdict == {"EKF": "at the bound"}
    assert "The best filter found: EKF" in " ".join(str(found).split())


@pytest.mark.thorough
def test_a_refused_pooled_bound_leaves_the_weighted_one_to_close_it():
    found = pcrlb.bracket(odometry(), steps=10, times=0.1 * np.arange(1, 11), t0=0.0, rtol=0.05)
    assert (found.filter, set(found.source.ravel())) == ("EKF", {"weighted"})


REFUSALS = {
    "budget is 0": {"budget": 0},
    "budget is 100, which does not cover.*Give": {"budget": 100},
    "rtol is 2": {"rtol": 2},
    r"groups\['all'\]": {"groups": {"all": ["z"]}},
    "times has shape": {"times": np.ones(STEPS + 1)},
    rf"each of 3 records.*times\[0\] and steps={STEPS}": {"times": np.ones((3, STEPS))},
    r"each of 2 records.*steps=3": {"times": [np.arange(3), np.arange(5)]},
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_the_argument(words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.bracket(linear(), steps=STEPS, **REFUSALS[words])


def test_compare_takes_no_approximation_for_a_bound():
    nominal = pcrlb.from_simulation(linear(), steps=STEPS, bound="nominal")
    with pytest.raises(pcrlb.InputError, match="Give a true one"):
        pcrlb.compare(linear(), {"EKF": pcrlb.filters.ekf()}, steps=STEPS, bound=nominal)


@pytest.mark.thorough
def test_the_command_reads_times_and_inputs(tmp_path, capsys):
    (tmp_path / "plan.csv").write_text("time,u\n0,1\n3,1\n")
    files = [
        f"--{flag}={tmp_path / name}" for flag, name in {"out": "b.json", "plot": "b.png"}.items()
    ]
    assert not _cli.main(["bracket", "local_level", f"--inputs={tmp_path / 'plan.csv'}", *files])
    assert "no estimator can do better than" in " ".join(capsys.readouterr().out.split())
    assert_allclose(pcrlb.load(tmp_path / "b.json").lower[:, 0] ** 2, [1, 1 / 2, 3.5 / 4.5])
    assert (tmp_path / "b.png").exists()


def test_an_end_that_a_few_records_set_is_called_rough():
    ends = np.ones((2, 2, 4, 1)) * np.array([1, 0.01])[:, None, None]
    assert not _rough(ends, 0.01)
    ends[1, 1, 2] = 0.5
    assert "first at step 2" in _rough(ends, 0.01)[0]


def test_ends_that_cross_by_more_than_chance_warn():
    ends = np.ones((2, 2, 4, 1)) * np.array([1, 0.01])[:, None, None]
    ends[0, 0, 2:] = [[1.03], [1.1]]
    assert "above the upper at step 3" in _crossed(ends)[0]


@pytest.mark.thorough
def test_a_quantiser_does_not_close_it_on_a_blind_filter():
    """The slope is zero, so the EKF never learns, and the bounds of derivatives agree with it."""
    found = pcrlb.bracket(walk(h=lambda x, _: jnp.round(x), R=0.04), steps=3, budget=1e7)
    least, error = scenes.least_error(lambda x, k: x, np.round, 1.0, 0.04, 1.0, 3, 10)
    assert np.all(found.lower[1:, 0] < least + sigmas(3) * (found.lower_stderr[1:, 0] + error))
    assert np.all(found.lower[1:] > 0.9 * found.upper[1:]) and "particles" in found.filter

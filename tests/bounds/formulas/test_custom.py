"""A bound from outside the package gets chunks, devices, checkpoints and error bars."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from tests import oracles
from tests.support import assert_within_error, example, sigmas, walk

OWN = example("own_bound")
# The usual bound would be about 0.03² here, since it cannot see that the phase repeats.
AMBIGUOUS = [1, *[0.25 / np.expm1(0.25)] * 3]


class Finished(pcrlb.CustomBound):
    """The mean of (y - x)², after whatever `finish` does to it."""

    def __init__(self, change=lambda rows: rows):
        self.change = change

    def expectation(self, model, previous, state):
        return {"squares": jnp.outer(model.y - state, model.y - state)}

    def finish(self, means, terms, prior):
        return self.change(jnp.concatenate([prior[None], means["squares"]]))


def of_phase(**options):
    options = {"steps": 3, "sequences": 40_000, "bound": OWN.BobrovskyZakai(0.5)} | options
    return pcrlb.from_simulation(OWN.phase_model(), **options)


def test_the_example_matches_its_closed_form_and_rtol_follows_its_own_error():
    assert_within_error(of_phase(), AMBIGUOUS)
    assert_within_error(of_phase(rtol=0.004), AMBIGUOUS, largest_error=0.004)


def test_where_the_usual_bound_is_larger_the_example_gives_that():
    bound = pcrlb.from_simulation(walk(), steps=3, sequences=4000, bound=OWN.BobrovskyZakai(0.5))
    assert_allclose(bound.covariance[:, 0, 0], oracles.scalar_bound(1, 1, 1))


@pytest.mark.filterwarnings("ignore:The filter has too few", "ignore:The filter lost")
def test_from_measurements_the_example_gives_the_same():
    y = pcrlb.simulate(OWN.phase_model(), steps=3, sequences=1000)[1]
    bound = pcrlb.from_measurements(OWN.phase_model(), y, bound=OWN.BobrovskyZakai(0.5))
    assert_within_error(bound, AMBIGUOUS, largest_error=0.03)


def test_neither_chunks_devices_nor_a_checkpoint_change_it(tmp_path):
    whole, path = of_phase(), tmp_path / "run.npz"
    parts = of_phase(chunk=300, devices=jax.devices(), checkpoint=path)
    assert_allclose([parts.rmse, parts.stderr], [whole.rmse, whole.stderr], rtol=1e-9)
    with pytest.raises(pcrlb.InputError, match="differs in its bound"):
        of_phase(bound=OWN.BobrovskyZakai(1.0), checkpoint=path)


def test_its_error_bars_are_those_of_the_mean():
    bound = pcrlb.from_simulation(walk(R=4.0), steps=3, sequences=40_000, bound=Finished())
    assert_within_error(bound, [1, 4, 4, 4])
    # A jackknife of 40 groups knows the error 2 / √(2M) itself to one part in √78.
    assert_allclose(bound.stderr[1:, 0], 2 / np.sqrt(80_000), rtol=sigmas(3) / np.sqrt(78))


def test_one_given_path_has_the_error_of_its_drawn_measurements():
    bound = pcrlb.from_states(walk(R=4.0), np.zeros((3, 1)), bound=Finished())
    assert np.all(np.abs(bound.rmse[1:] - 2) < sigmas(2, freedom=7) * bound.stderr[1:])
    assert "only the draws" in bound.stderr_covers


@pytest.mark.thorough
def test_its_gradient_follows_the_draws():
    def variance(R):
        bound = pcrlb.from_simulation(walk(R=R), steps=1, sequences=400, bound=Finished())
        return bound.covariance[1, 0, 0]

    value, slope = jax.jit(jax.value_and_grad(variance))(4.0)
    assert slope == pytest.approx(value / 4)


def test_an_unknown_parameter_is_in_the_state_and_never_at_its_old_value():
    class Reading(Finished):
        def expectation(self, model, previous, state):
            return {"squares": jnp.eye(2) * self.change(model, state)}

        def finish(self, means, terms, prior):
            return jnp.concatenate([prior[None], means["squares"]])

    biased = walk(h=lambda x, step: x + step.params["bias"], params={"bias": 1.0})
    model = pcrlb.with_unknown(biased, {"bias": pcrlb.Gaussian(3.0, 1.0)})
    bound = partial(pcrlb.from_states, model, [[0.0, 3.0]] * 2)
    miss = Reading(lambda model, x: model.measurement(x).mean[0])
    assert bound(bound=miss).covariance[1, 0, 0] == pytest.approx(3)
    with pytest.raises(pcrlb.InputError, match="for an unknown parameter in params"):
        bound(bound=Reading(lambda model, x: model.step.params["bias"]))


def test_it_is_saved_and_never_called_a_checked_bound(tmp_path):
    of_phase().save(tmp_path / "mine.npz")
    loaded = pcrlb.load(tmp_path / "mine.npz")
    assert_array_equal(loaded.rmse, of_phase().rmse)
    assert "BobrovskyZakai" in loaded.kind and "has not been checked" in repr(loaded)
    assert "Cramér-Rao" not in repr(loaded) and "Least possible" not in repr(loaded)
    with pytest.raises(pcrlb.InputError, match="your own formula"):
        loaded.smoothed()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bound": "tight"}, "bound is 'tight'. Give 'pooled'"),
        (
            {"bound": Finished(lambda rows: rows[1:])},
            r"returns shape \(2, 1, 1\). Return \(3, 1, 1\)",
        ),
        ({"bound": Finished(lambda rows: rows.at[2].set(-1))}, "negative variance, at step 2"),
        ({"bound": Finished(np.sqrt)}, "Finished.finish passes"),
        ({"model": pcrlb.with_detection(walk(), 0.5)}, "cannot serve modes, missed detections"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.from_simulation(
            **{"model": walk(), "bound": Finished()} | options, steps=2, sequences=8
        )

"""Units, groups, several bounds in one figure, ellipses, and warnings that stay short."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import sigmas, walk

BALLISTIC = pcrlb.models.ballistic()


@pytest.fixture(scope="module")
def bound():
    return pcrlb.from_simulation(BALLISTIC, steps=6, sequences=40)


def test_the_ballistic_bound_is_shown_in_seconds_and_metres(bound):
    panel = bound.plot().axes[-1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("time [s]", "RMS error of vh [m/s]")
    assert_allclose(panel.lines[0].get_xdata(), 2 * np.arange(7))
    assert_allclose(bound.times, np.arange(7))  # as programs have always had them
    assert "time [s]" in repr(bound) and "x [m]" in bound._repr_html_()
    timed = pcrlb.from_simulation(BALLISTIC, steps=6, sequences=40, times=2.0 * np.arange(6))
    assert_allclose(timed.plot().axes[0].lines[0].get_xdata(), timed.times)
    assert (bound.units["time"], timed.units["time"]) == ("2 s", "s")


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_units_survive_a_file(bound, tmp_path, suffix):
    bound.save(tmp_path / f"bound{suffix}")
    loaded = pcrlb.load(tmp_path / f"bound{suffix}")
    assert loaded.units == bound.units == BALLISTIC.units
    assert_allclose(loaded.group("position"), bound.group("position"))


def test_a_unit_stays_text(tmp_path):
    model = walk(units={"x": "=<b>$^$", "time": "@$_$"})
    found = pcrlb.from_states(model, np.zeros((2, 1)))
    found.save(tmp_path / "bound.csv")
    assert pd.read_csv(tmp_path / "bound.csv")["unit_x"].tolist() == ["'=<b>$^$"] * 2
    assert "<b>$" not in found._repr_html_()
    pcrlb.plot({"_$^$": found}).savefig(tmp_path / "plot.png")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"units": ["m", "s"]}, "Give 1 strings"),
        ({"units": {"y": "m"}}, "units has 'y'"),
        ({"units": [3]}, "Give strings"),
        ({"measurement_names": ["a", "a"]}, "different strings"),
        ({"measurement_names": ["a", "b"]}, "has 2 names"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, message):
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.simulate(walk(**labels), steps=1, sequences=1)


def test_a_group_is_one_curve(bound):
    rmse, stderr = bound.group(["x", "h"])
    assert_allclose(rmse, np.sqrt(bound.covariance[:, 0, 0] + bound.covariance[:, 2, 2]))
    assert_allclose(bound.group("position"), (rmse, stderr))
    assert_allclose(jax.jit(lambda bound: bound.group([0, 2]))(bound), (rmse, stderr))
    frame = bound.to_frame(groups={"place": ["x", "h"]})
    assert_allclose(frame[["rmse_place", "stderr_place"]].T, (rmse, stderr))
    assert frame.attrs["units"] == {"time": "2 s", "place": "m"}
    first, second = bound.plot(groups=["position", "vh"]).axes
    assert first.get_ylabel() == "RMS error of position [m]"
    assert_allclose(
        [first.lines[0].get_ydata(), second.lines[0].get_ydata()], [rmse, bound.rmse[:, 3]]
    )


def test_a_groups_error_is_its_scatter_between_keys():
    """The two sensors trade information, and so their components' errors nearly cancel."""
    model = walk(
        h=lambda x, step: jnp.array([jnp.sin(x[2]) * x[0], jnp.cos(x[2]) * x[1]]),
        prior=pcrlb.Gaussian([0.0, 0.0, 0.6], [1.0, 1.0, 0.1]),
        Q=0.0,
    )
    keys = jax.random.split(jax.random.key(0), 60)
    bounds = [pcrlb.from_simulation(model, steps=1, sequences=200, key=key) for key in keys]
    rmse, stderr = np.array([each.group([0, 1]) for each in bounds])[..., 1].T
    assert_allclose(np.sqrt(np.mean(stderr**2)), rmse.std(ddof=1), rtol=sigmas(1) / np.sqrt(120))
    assert stderr.mean() < 0.5 * bounds[0].stderr[1, :2].min()


def test_several_bounds_share_a_figure(bound):
    figure = pcrlb.plot({"filter": bound, "smoother": bound.smoothed()}, groups="position")
    [panel], [legend] = figure.axes, figure.legends
    assert [text.get_text() for text in legend.texts] == ["filter", "smoother"]
    assert_allclose(panel.lines[1].get_ydata(), bound.smoothed().group("position").rmse)
    other = pcrlb.from_states(walk(units=["km"]), np.zeros((2, 1)))
    with pytest.raises(pcrlb.InputError, match="have x in km and in m"):
        pcrlb.plot({"one": bound, "other": other})


def test_an_ellipse_holds_its_share_of_a_gaussian(bound):
    path = np.outer(np.arange(7), [100.0, 0, -50, 0])
    [panel] = bound.plot_ellipses(path, ["h", "x"], every=3, probability=0.9, magnify=2).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("h [m]", "x [m]")
    assert panel.get_legend().texts[0].get_text() == "90% ellipse of the bound, magnified 2×"
    for row, patch in zip((0, 3, 6), panel.patches, strict=True):
        errors = (patch.get_xy() - path[row, [2, 0]]) / 2
        information = np.linalg.inv(bound.covariance[row][np.ix_([2, 0], [2, 0])])
        assert_allclose(np.sum(errors @ information * errors, axis=1), -2 * np.log(0.1))
    with pytest.raises(pcrlb.InputError, match=r"path has shape \(3, 4\)"):
        bound.plot_ellipses(path[:3])


@pytest.mark.thorough
def test_a_misfit_of_many_sensors_is_told_in_a_few_lines(tmp_path):
    names = [f"gauge {{{index}}}" for index in range(34)]
    model = walk(h=lambda x, step: jnp.repeat(x, 34), Q=1e-4, R=4.0, measurement_names=names)
    _, y = pcrlb.simulate(model, steps=100, sequences=1)
    with pytest.warns(pcrlb.BoundWarning) as caught:
        found = pcrlb.from_measurements(model, y + (-1) ** np.arange(34) * np.r_[4, [1.5] * 33])
    assert max(len(str(each.message)) for each in caught) < 500
    assert any("pcrlb.calibrate" in str(each.message) for each in caught)
    assert "Measurement gauge {0} lies" in found.warnings[0] and "31 more" in found.warnings[0]
    found.save(tmp_path / "bound.json")
    assert all(f"Measurement {x} " in repr(pcrlb.load(tmp_path / "bound.json").fit) for x in names)
    assert found.fit.plot().axes[0].get_ylabel() == "offset of gauge {0}"


@pytest.mark.thorough
def test_units_reach_the_other_results(tmp_path):
    model = walk(names=["level"], units={"level": "cm", "time": "0.5 h"})
    results = [
        pcrlb.bracket(model, steps=4),
        pcrlb.compare(model, {"EKF": pcrlb.filters.ekf()}, steps=4, best=False),
    ]
    for result in results:
        result.save(tmp_path / "result.json")
        result = pcrlb.load(tmp_path / "result.json")
        [panel] = result.plot().axes
        assert "level [cm]" in repr(result) and result.to_frame().attrs["units"]["level"] == "cm"
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("time [h]", "RMS error of level [cm]")
        assert panel.lines[0].get_xdata()[-1] == 2
    assert pcrlb.sensitivity(model, steps=4).plot().axes[-1].get_xlabel() == "time [h]"
    assert "RMS error [cm]" in repr(pcrlb.optimize(model, "R", steps=1, target=0.5))


def test_an_output_cannot_change_the_unit_of_a_component():
    with pytest.raises(pcrlb.InputError, match="'x' has the name of a component"):
        pcrlb.with_outputs(pcrlb.models.ballistic(), {"x": lambda x, _: x[0] / 1000}, units=["km"])

"""The ready-made models for sensor design."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RectBivariateSpline

import pcrlb_jax as pcrlb


def test_terrain_tells_its_slope_and_nothing_past_the_map():
    east, north = np.indices((41, 45))
    heights = 30 * np.sin(east / 3) * np.cos(north / 4) + east
    model = pcrlb.models.terrain(heights, spacing=50.0)
    spline = RectBivariateSpline(50.0 * east[:, 0], 50.0 * north[0], heights)
    place = [1012.0, 1130.0]
    slope = np.array([spline(*place, dx=1).item(), spline(*place, dy=1).item()])
    bound = pcrlb.from_states(model, [place, place, [-5e3, 9e3]], inputs=np.zeros((2, 2)))
    assert_allclose(bound.information[1], np.eye(2) / 10_025 + np.outer(slope, slope) / 25, 1e-7)
    assert_allclose(bound.covariance[2], bound.covariance[1] + 25 * np.eye(2), rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [(pcrlb.models.terrain, "displacement"), (pcrlb.models.bearings_only, "inputs is missing")],
)
def test_missing_inputs_are_named(model, message):
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.simulate(model(), steps=1, sequences=1)

"""The ready-made models, against independent formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import expm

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


def cross(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


SPECIFICATIONS = {k: float(v) for k, v in pcrlb.models.inertial().params.items()}
DT, STEPS = 0.1, 600
CLOCK = DT * np.arange(1, STEPS + 1)
FIXES = (np.arange(1, STEPS + 1) % 10 == 0) & (CLOCK <= 40)
DRIVE = {"steps": STEPS, "times": CLOCK, "t0": 0.0, "measured": FIXES, "bound": "nominal"}


def error_state_analysis(**changes):
    """The textbook's: tilt errors in the navigation frame, and Van Loan's discretisation."""
    s, degree = SPECIFICATIONS | changes, np.pi / 180
    start = [3, 0.1, 0.5 * degree, 2 * degree, s["accel_turn_on"], s["gyro_turn_on"]]
    rows = [np.diag(np.repeat(start, [3, 3, 2, 1, 3, 3]) ** 2)]
    noises = [0, s["accel_noise"], s["gyro_noise"], s["accel_walk"], s["gyro_walk"]]
    density = np.diag(np.repeat(noises, 3) ** 2)
    R = np.diag([s["fix_horizontal_sd"], s["fix_horizontal_sd"], s["fix_vertical_sd"]]) ** 2
    for t, fix in zip(CLOCK - DT / 2, FIXES, strict=True):
        yaw = 0.1 * 40 / (2 * np.pi) * (1 - np.cos(2 * np.pi * t / 40))
        C = expm(cross([0, 0, yaw]))
        force = C @ [0, 1.5 * np.sin(2 * np.pi * t / 40), -9.80665]
        A = np.zeros((15, 15))
        A[:3, 3:6], A[3:6, 6:9], A[3:6, 9:12], A[6:9, 12:] = np.eye(3), -cross(force), -C, -C
        both = expm(DT * np.block([[-A, density], [0 * A, A.T]]))
        F = both[15:, 15:].T
        P = F @ rows[-1] @ F.T + F @ both[:15, 15:]
        rows.append(P - fix * P[:, :3] @ np.linalg.solve(P[:3, :3] + R, P[:3]))
    return np.einsum("tii->ti", np.array(rows))


def without_tilt_axes(variances):
    """Roll and pitch turn with the car, and so only their sum is that of the two tilts."""
    return np.column_stack([variances[:, :6], variances[:, 6:8].sum(axis=1), variances[:, 8:]])


@pytest.mark.thorough
def test_the_navigator_matches_an_error_state_analysis():
    found = pcrlb.from_simulation(pcrlb.models.inertial(), **DRIVE)
    ours, theirs = map(without_tilt_axes, (np.square(found.rmse), error_state_analysis()))
    assert_allclose(ours, theirs, rtol=1e-3)  # the two discretisations differ at the second order


@pytest.mark.thorough
def test_its_specifications_are_ranked_one_by_one():
    found = pcrlb.sensitivity(pcrlb.models.inertial(), **DRIVE).group("position").elasticity
    assert set(found) == set(SPECIFICATIONS)
    for name in ("accel_turn_on", "gyro_turn_on", "gyro_noise", "fix_vertical_sd"):
        up, down = (
            error_state_analysis(**{name: SPECIFICATIONS[name] * np.exp(change)})[:, :3].sum(axis=1)
            for change in (1e-4, -1e-4)
        )
        assert_allclose(found[name], np.log(up / down) / 4e-4, atol=1e-3)


def test_the_robot_drives_an_arc_and_sights_its_landmarks():
    model, step = pcrlb.models.odometry([[4.0, 6.0]]), pcrlb.Step(1, 0.25, 0.25, np.array([2.0, 0]))
    moved = model.transition([1.0, 2.0, np.pi / 2], step)
    assert_allclose(moved.mean, [1, 2.5, np.pi / 2])
    assert_allclose(moved.cov, np.diag([0.01, 0.05, 0.02]) ** 2 / 4, atol=1e-15)
    assert_allclose(model.measurement([1.0, 2.0, 0.5]).mean, [5, np.arctan2(4, 3) - 0.5])


@pytest.mark.thorough
def test_the_robots_filter_meets_its_bound_as_the_heading_passes_pi():
    result = pcrlb.compare(
        pcrlb.models.odometry(),
        {"EKF": pcrlb.filters.ekf()},
        steps=40,
        bound="weighted",
        best=False,
        groups={"position": ["x", "y"], "heading": [2]},
    )
    assert result.verdict == {"EKF": "at the bound"}


def test_the_orbit_keeps_keplers_period_and_its_range_rate_is_the_ranges_slope():
    model, mu = pcrlb.models.orbit(substeps=400), 398_600.4418
    start = np.array([7000.0, 0, 0, 0, 4.8, 6.0])
    period = 2 * np.pi * np.sqrt((2 / 7000 - start[3:] @ start[3:] / mu) ** -3 / mu)
    step = pcrlb.Step(1, period, period, None)
    assert_allclose(model.transition(start, step).mean, start, atol=1e-4)
    before, now, after = (
        model.measurement(start + dt * np.r_[start[3:], 0, 0, 0], step._replace(t=9 + dt)).mean
        for dt in (-1e-3, 0.0, 1e-3)
    )
    assert_allclose(now[1], (after[0] - before[0]) / 2e-3, rtol=1e-7)

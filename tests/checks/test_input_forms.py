"""Gaps and column vectors, in the forms in which other libraries keep them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from pcrlb_jax._checks import candidates, problems
from pcrlb_jax._checks.problems import Timing
from pcrlb_jax._util import arrays
from tests.support import walk

nan = np.nan
LINE, PLANE = walk(), walk(prior=pcrlb.Gaussian([5.0, 1.0], 1.0))
Y = np.array([[5.3, 1.0], [nan, nan], [4.6, 2.0]])
MASKED = np.ma.array([[5.3, 1.0], [-999, -999], [4.6, 2.0]], mask=np.isnan(Y))
COLUMNS = [Y[0][:, None], None, Y[2][:, None]]


def objects(rows):
    return pd.Series(rows, dtype=object).to_numpy()


def read(model, y, times=None, inputs=None):
    return problems.measurements(model, y, Timing(times, None, inputs))[1]


FORMS = {
    "a masked array": MASKED,
    "masked rows": list(MASKED),
    "masked numbers": [list(row) for row in MASKED],
    "None for a row": [[5.3, 1.0], None, [4.6, 2.0]],
    "NaN for a row": [[5.3, 1.0], nan, [4.6, 2.0]],
    "NA for a row": ([5.3, 1.0], pd.NA, [4.6, 2.0]),
    "None for each": [[5.3, 1.0], [None, None], [4.6, 2.0]],
    "a nullable frame": pd.DataFrame(Y).convert_dtypes(),
    "a frame of objects": pd.DataFrame([[5.3, "1"], [pd.NA, None], [4.6, "2"]], dtype=object),
    "a series of rows": pd.Series([Y[0], None, Y[2]]),
    "an array of rows": objects([Y[0], None, Y[2]]),
    "a list of columns": COLUMNS,
    "an array of columns": Y[..., None],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_record_in_any_form(form):
    y = FORMS[form]
    assert_array_equal(read(PLANE, y), [Y])
    assert_array_equal(read(PLANE, [y, y]), [Y, Y])
    short = np.array([Y[0], Y[1], Y[1]])
    assert_array_equal(read(PLANE, [y, [None]]), [Y, Y * nan])
    assert_array_equal(read(PLANE, [y, Y[:1, :, None] if "columns" in form else Y[:1]]), [Y, short])


def test_a_filter_skips_the_gaps():
    for y in (FORMS["None for a row"], COLUMNS, list(MASKED)):
        found = pcrlb.filters.ekf()(PLANE, y)
        assert_allclose(found.covariance[:, 0, 0], [1, 2 / 3, 5 / 3, 8 / 11])


def test_a_gap_among_traced_rows():
    assert_array_equal(jax.jit(lambda a, b: arrays.floats("y", [a, None, b]))(Y[0], Y[2]), Y)


def test_gaps_in_other_arguments():
    gappy = np.ma.array([0, 1, 2], mask=[False, True, False])
    problem = problems.problem(LINE, 2, 3, Timing(inputs=[gappy, gappy]))
    assert_array_equal(problem.schedule.own.u, [[0, nan, 2]] * 2)
    with pytest.raises(pcrlb.InputError, match=r"times\[0, 1\] is nan"):
        read(LINE, np.zeros((2, 3)), [gappy, gappy])
    with pytest.raises(pcrlb.InputError, match=r"states\[0, 1, 0\] is nan"):
        pcrlb.from_states(PLANE, [MASKED])
    with pytest.raises(pcrlb.InputError, match=r"mean\[1\] is nan"):
        pcrlb.Gaussian([0, pd.NA], 1.0)


def test_compare_takes_gaps_and_columns():
    states = np.arange(16.0).reshape(2, 4, 2)
    estimates = [[row[:, None] + 1 for row in path] for path in states]
    hidden = np.ma.array(states, copy=True)
    hidden[:, 2] = 1e6
    hidden[:, 2] = np.ma.masked
    bound = pcrlb.from_states(PLANE, states[..., None])
    options = {"states": list(hidden), "y": [MASKED, MASKED], "bound": bound}
    found = pcrlb.compare(PLANE, {"off by one": estimates}, best=False, **options)
    assert_allclose(found.to_frame().rmse, 1)


def test_scans_with_gaps():
    scans, _ = candidates.checked([[[1, 2], [3, None]], None, MASKED[:2], [None, [5, 6]]])
    blank = [nan, nan]
    assert_array_equal(scans[0], [[[1, 2], [3, nan]], [blank] * 2, Y[:2], [blank, [5, 6]]])


def test_online_takes_none_and_a_column():
    online = pcrlb.Online(PLANE)
    for given, expected in [(None, Y[1]), (pd.NA, Y[1]), (MASKED[1], Y[1]), (COLUMNS[0], Y[0])]:
        assert_array_equal(online._measurement(given), expected)
    cluttered = pcrlb.Online(pcrlb.with_detection(PLANE, 0.9, clutter=0.1))
    assert_array_equal(cluttered._measurement(None), [Y[1]])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[1, 2], None, [3]], r"y\[2\] has shape \(1,\), and y\[0\] has \(2,\)"),
        ([[1, 2], [3, pd.Timestamp(0)]], r"y\[1, 1\] is Timestamp"),
        (np.ma.array([1j]), "y is of type complex"),
    ],
)
def test_what_is_no_gap_is_refused_by_its_place(y, message):
    with pytest.raises(pcrlb.InputError, match=message):
        read(PLANE, y)


def test_scalar_columns_are_one_record_or_warned_of():
    z = np.arange(6.0).reshape(6, 1, 1)
    assert read(LINE, list(z)).shape == (1, 6, 1)
    assert read(LINE, z, times=np.arange(6)).shape == (1, 6, 1)
    assert read(LINE, list(z), times=np.arange(6)[:, None]).shape == (1, 6, 1)
    assert read(LINE, z, inputs=np.ones(6)).shape == (1, 6, 1)
    with pytest.warns(pcrlb.BoundWarning, match=r"6 records of one step.*np.ravel\(y\)"):
        assert read(LINE, z).shape == (6, 1, 1)
    assert read(LINE, jnp.asarray(z)).shape == read(LINE, z, times=[0]).shape == (6, 1, 1)


def test_columns_as_means_and_states():
    column = np.arange(4.0)[:, None]
    assert_array_equal(pcrlb.Gaussian(column, np.eye(4)).mean, column[:, 0])
    assert_array_equal(pcrlb.Laplace(column, 1.0).loc, column[:, 0])
    assert pcrlb.GaussianMixture([0.5, 0.5], [column, column], [1, 1]).means.shape == (2, 4)
    assert problems.paths(LINE, column[..., None], Timing())[1].shape == (1, 4, 1)
    assert problems.paths(PLANE, np.ones((4, 2, 1)), Timing())[1].shape == (1, 4, 2)

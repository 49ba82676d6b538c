"""Today's calls give the released figures, and today's `load` reads the released files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import pcrlb_jax as pcrlb
from tests.released import files
from tests.released.figures import ROUNDING, departures
from tests.released.scenes import CASES

HERE = Path(__file__).parent
KEPT = json.loads((HERE / "figures.json").read_text("utf-8"))
SAVED = {
    path.parent / f"{name}{suffix}": contents
    for path in sorted(HERE.glob("*/contents.json"))
    for name, contents in json.loads(path.read_text("utf-8")).items()
    for suffix in (".json", ".npz")
}

# The records come from a corner of the prior, and a doubt about them changes no figure.
pytestmark = pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")


@pytest.mark.parametrize("case", KEPT)
def test_the_released_figures_hold(case):
    assert departures(KEPT, case, CASES[case](jax.random.key(0))) == []


def test_each_case_and_each_result_is_kept():
    assert set(KEPT) == set(CASES)
    assert {path.stem for path in SAVED} >= {"features", "comparison", "sensitivity"}


@pytest.mark.parametrize("case", KEPT)
def test_a_small_bias_in_any_figure_would_fail(case):
    values = {name: np.array(figure["value"]) for name, figure in KEPT[case].items()}
    assert departures(KEPT, case, values) == []
    for name, value in values.items():
        bias = 0.02 if "sd" in KEPT[case][name] or case == "optimize" else 1e-8
        for wrong in (value * (1 + bias), value * np.nan, value[None]):
            [fault] = departures(KEPT, case, values | {name: wrong})
            assert fault.startswith(name)


def test_a_filter_that_ignored_the_records_would_fail():
    blind = np.array(KEPT["from_simulation"]["rmse"]["value"])
    for case in ("bootstrap", "auxiliary_full", "guided_diagonal", "regularised", "resample_move"):
        assert departures(KEPT, case, {"rmse": blind})


# These share a file with the figures, and so their compiled code.
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_opens_with_all_that_it_held(path):
    expected, loaded = dict(SAVED[path]), pcrlb.load(path)
    derived, found = expected.pop("derived", None), files.contents(loaded)
    rtol = 1e-5 if expected.get("precision") == "float32" else ROUNDING
    for name, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            assert_allclose(found[name], value, rtol=rtol, err_msg=name, strict=True)
        else:
            assert_equal(found[name], value, err_msg=name)
    if derived and path.suffix == ".npz":
        assert_allclose(files.RESULTS[path.stem][1](loaded).rmse, derived, rtol=ROUNDING)

"""What `compare` takes and returns, on estimates whose errors are made here."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from pcrlb_jax._cli import main
from pcrlb_jax.analysis.comparison.ratios import Ratio
from pcrlb_jax.analysis.comparison.verdict import judge
from tests.support import SAVED, sigmas, walk

M, T = 400, 12
NAMES = ["x", "vx", "y", "vy"]
# Each state is new and of variance 2, and so is each measurement's noise: the bound is 1.
MODEL = walk(lambda x, _: 0 * x, Q=2.0, R=2.0, prior=pcrlb.Gaussian([0] * 4, 1), names=NAMES)
RANDOM = np.random.default_rng(0)
STATES, NOISE = RANDOM.normal(size=(2, M, T + 1, 4))
Y, UNIT = np.zeros((M, T, 4)), np.broadcast_to(np.eye(4), (M, T + 1, 4, 4))


@pytest.fixture(scope="module")
def compare():
    bound = pcrlb.from_simulation(MODEL, steps=T, sequences=2)
    assert_allclose(bound.rmse, 1)

    def run(entrants, **changes):
        given = {"states": STATES, "y": Y, "best": False, "bound": bound}
        return pcrlb.compare(MODEL, entrants, **given | changes)

    return run


def test_groups_add_up_their_components(compare):
    result = compare({"a": (STATES + NOISE * [3, 1, 4, 1], UNIT)})
    assert result.groups == {"position": ("x", "y"), "velocity": ("vx", "vy")}
    position = result.group("position")
    assert_allclose(
        position.rmse["a"] ** 2, np.mean(9 * NOISE[..., 0] ** 2 + 16 * NOISE[..., 2] ** 2, 0)
    )
    assert_allclose(position.bound, 2**0.5)
    assert_allclose(result.nees["a"], np.mean((NOISE * [3, 1, 4, 1]) ** 2, axis=(0, 2)))
    assert list(result.to_frame().verdict) == ["overconfident", "at the bound"]
    assert result.best is None and not result.converged
    own = compare({"a": STATES + NOISE}, groups={"first": [0, "vx"], "one": "y"})
    assert own.groups == {"first": ("x", "vx"), "one": ("y",)}


@pytest.mark.parametrize("records", [1, 5, 40])
def test_the_intervals_cover_95_in_100(compare, records):
    covered = []
    for start in range(0, min(M, 40 * records), records):
        part = slice(start, start + records)
        result = compare({"a": (STATES + NOISE)[part]}, states=STATES[part], y=Y[part])
        covered.append((result.interval["a"][0] < 1) & (result.interval["a"][1] > 1))
        assert result.verdict["a"] in ("at the bound", "undecided")
    count = np.size(covered)
    assert abs(np.mean(covered) - 0.95) < sigmas(3, count) * (0.05 * 0.95 / count) ** 0.5


def test_an_error_that_lasts_counts_as_one_draw():
    """In one long record, a small error that never changes must not beat the bound."""
    model, steps = walk(lambda x, _: 0 * x, Q=2.0, R=2.0), 2000
    states, slow = np.zeros((steps + 1, 1)), 0.5 + 0.1 * np.sin(np.arange(steps + 1) / 600)
    entrants = {"slow": slow, "quick": 0.5 * RANDOM.normal(size=steps)}
    result = pcrlb.compare(model, entrants, states=states, y=np.zeros(steps), best=False)
    assert result.verdict == {"slow": "undecided", "quick": "beats the bound"}
    assert len(result.plot().axes[0].lines[0].get_xdata()) == 50


def test_lost_and_diverged_tracks_are_counted_and_stay_in_the_error(compare):
    lost, diverged = STATES + NOISE, STATES + NOISE
    lost[:8, -3:] += 100
    lost[8:20, 4] += 100  # these recover
    diverged[7, 5:, 0] = np.nan
    with pytest.warns(pcrlb.BoundWarning, match="from step 5 of record 7, and in 1 of 400"):
        result = compare({"lost": lost, "diverged": (diverged, UNIT)})
    assert result.lost == {"lost": 8 / M, "diverged": 1 / M}
    assert result.rmse["lost"][-1].min() > 10
    assert np.isinf(result.rmse["diverged"][5:, 0]).all() and np.isinf(result.nees["diverged"][5])
    assert result.verdict["diverged"] == "poor"
    result.plot().savefig(io.BytesIO())


def test_unknown_truth_and_short_records_are_left_out(compare):
    states = np.where([True, False, True, False], STATES[:, 1:], np.nan)
    states[:, 2] = np.nan
    parts = [[*rows[:-1], rows[-1][:5]] for rows in (states, (STATES + NOISE)[:, 1:], Y)]
    result = compare({"a": parts[1]}, states=parts[0], y=parts[2])
    assert result.groups == {"position": ("x", "y")}
    expected = np.sqrt([np.mean(NOISE[:, 5, 0] ** 2), np.mean(NOISE[:-1, 6, 0] ** 2)])
    assert_allclose(result.rmse["a"][5:7, 0], expected)
    assert np.isnan(result.rmse["a"][3]).all() and result.verdict == {"a": "at the bound"}


def test_a_singular_covariance_has_fewer_degrees_of_freedom(compare):
    root = np.array([[1.0, 0], [2, 0], [0, 1], [0, 0]])
    claimed = np.broadcast_to(root @ root.T, UNIT.shape)
    honest, wrong = STATES + NOISE[..., :2] @ root.T, STATES + NOISE
    result = compare({"honest": (honest, claimed), "wrong": (wrong, claimed)})
    assert_allclose(result.nees["honest"], np.mean(NOISE[..., :2] ** 2, axis=(0, 2)))
    assert np.isinf(result.nees["wrong"]).all()


def test_a_function_gets_what_it_names_for_its_own_record(compare):
    def echo(y, inputs, times, t0, key, model):
        assert model is MODEL
        luck = jnp.full(T, jax.random.normal(key))
        return jnp.stack([inputs[:, 0], times - t0, y[:, 0], luck], axis=1)

    when = {"times": 1.7e9 + np.arange(1, T + 1), "t0": 1.7e9, "inputs": NOISE[:, 1:, :1]}
    with jax.enable_x64(False), pytest.raises(pcrlb.InputError, match="cannot resolve them"):
        compare({"a": echo}, **when)
    result = compare({"a": echo}, states=0 * STATES, y=Y + 2, **when)
    expected = [NOISE[:, 1:, 0].mean(0), np.arange(1, T + 1), np.full(T, 2)]
    assert_allclose(result.bias["a"][1:, :3].T, expected, atol=1e-6)
    assert abs(result.bias["a"][1, 3]) < sigmas(1, M) / M**0.5 < result.rmse["a"][1, 3]


def test_a_filter_with_a_larger_model_is_matched_by_name(compare):
    names = ["extra", "y", "x", "vx", "vy"]
    prior = pcrlb.Gaussian(np.arange(5.0), 1e-20)
    larger = filters.ekf(model=walk(h=lambda x, _: x[1:], Q=0.0, prior=prior, names=names))
    assert_allclose(compare({"a": larger}, states=0 * STATES).bias["a"][-1], [2, 3, 1, 4])


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_a_comparison_reads_back_whole(compare, tmp_path, suffix):
    result = compare({"a": (STATES + NOISE, UNIT), "b": STATES + 2 * NOISE})
    result.save(tmp_path / f"a{suffix}")
    loaded = pcrlb.load(tmp_path / f"a{suffix}")
    assert str(loaded) == str(result) and loaded.groups == result.groups
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    assert_array_equal(loaded.interval["b"], result.interval["b"])
    kept = pcrlb.load(SAVED / f"comparison_2{suffix}")
    assert kept.verdict == {"EKF": "at the bound", "sensor": "could be better"}
    assert kept.converged and kept.best.shape == kept.rmse["EKF"].shape == (4, 1)


def test_names_stay_text(compare, tmp_path):
    names = ["=1+1", "<b>", "_$a^$"]
    result = compare(dict.fromkeys(names, STATES + NOISE), groups={"@x$^$": "x"})
    result.save(tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[1][:2] == ["'=1+1", "'@x$^$"]
    assert "<td>&lt;b&gt;</td>" in result._repr_html_()
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.legends[0].texts] == ["bound", *names]


@pytest.mark.parametrize(
    ("entrants", "changes", "message"),
    [
        ([STATES], {}, "must be a dict"),
        ({"a": filters.ekf}, {}, r"as in ekf\(\)"),
        ({"a": STATES.transpose(0, 2, 1)}, {}, r"filters\['a'\] has shape \(400, 4, 13\)"),
        ({"a": (STATES, STATES)}, {}, "The covariance of filters"),
        ({"a": [*STATES[:-1], STATES[0, :5]]}, {}, r"\[399\] has 5 rows. Give it 13"),
        ({"a": lambda y: np.sin(y)}, {}, "NumPy"),
        ({"a": lambda y, Q: y}, {}, "with one record"),
        ({"a": filters.ekf(model=walk())}, {}, r"filters\['a'\]: h returns shape"),
        ({"a": STATES}, {"states": None}, "states is missing"),
        ({"a": STATES}, {"states": None, "y": None}, "steps is missing"),
        ({"a": STATES}, {"states": None, "y": None, "steps": T}, "simulated records of its own"),
        ({"a": STATES}, {"steps": T}, "only to simulated"),
        ({"a": STATES}, {"states": STATES * np.inf}, r"states\[0, 0, 0\] is inf"),
        ({"a": STATES}, {"states": STATES * np.nan}, "NaN at every step"),
        ({"a": STATES}, {"groups": {"g": ["z"]}}, r"groups\['g'\] is \['z'\]"),
        ({"a": STATES}, {"best": filters.ekf()}, "best is <ekf filter>"),
        ({"a": STATES}, {"bound": 1.0}, "bound must be one Bound"),
    ],
)
def test_bad_input_is_named(compare, entrants, changes, message):
    with pytest.raises(pcrlb.InputError, match=message):
        compare(entrants, **changes)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text("def half(y):\n    return y / 2\n")
    (tmp_path / "y.csv").write_text("t,y\n1,3\n2,4\n")
    (tmp_path / "truth.csv").write_text("t,other,Level\n1,9,1\n2,9,1\n")
    (tmp_path / "late.csv").write_text("t,level\n1,1\n2.5,1\n")
    np.save(tmp_path / "made.npy", [4.0, 5.0])


@pytest.mark.thorough
def test_the_command_takes_our_filters_a_function_and_a_file(files, capsys):
    command = "compare local_level y.csv --time t --states truth.csv --no-best --out a.npz"
    flags = "--plot a.png --filters ekf,own=mine.py:half,made.npy --group all=level"
    assert main([*command.split(), *flags.split()]) == 0
    errors = {name: rmse[1:, 0] for name, rmse in pcrlb.load("a.npz").rmse.items()}
    assert_allclose(
        [errors[name] for name in ("ekf", "own", "made.npy")], [[0.5, 2], [0.5, 1], [3, 4]]
    )
    assert "1 record of 2 steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("y.csv", "--states is missing"),
        ("--states truth.csv", "--states needs"),
        ("--filters kalman", "no filter and no file"),
        ("--filters ekf,ekf", "each name once"),
        ("--filters guided:1", "particles must be"),
        ("--filters mine.py:other", "Name a filter"),
        ("--group level", "name=value"),
        ("y.csv --states truth.csv --known z", "--known is 'z'"),
        ("y.csv --time t --states late.csv", "the time of step 2"),
        ("y.csv --states truth.csv --out truth.csv", "one of the records"),
    ],
)
def test_the_command_refuses_with_a_message(files, capsys, arguments, message):
    assert main(["compare", "local_level", *arguments.split()]) == 1
    assert message in capsys.readouterr().err


def test_an_error_far_below_the_bound_on_one_log_is_not_at_the_bound():
    ratio = Ratio(0.23, np.zeros(1), 1, freedom=4.0)
    assert ratio.ends()[1] < 0.8
    assert judge(1.0, ratio, 0.0, None, None)[0] == "undecided"

"""Printing, plotting, saving and loading."""

import csv
import dataclasses
import json

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax._util.saving import FORMAT
from tests.support import SAVED, walk

MODEL = walk(h=lambda x, _: x[0] ** 3, prior=pcrlb.Gaussian([1, 0], [1, 0]), names=["<b>", "$é^"])


@pytest.fixture(scope="module")
def bound():
    with pytest.warns(pcrlb.BoundWarning):
        return pcrlb.from_measurements(MODEL, [1] * 29 + [1e4], times=1.7e9 + np.arange(30) / 8)


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_a_saved_bound_reads_back_whole(bound, tmp_path, suffix):
    with jax.enable_x64(False):
        single = pcrlb.from_states(MODEL, np.ones((3, 2)))
    for original in (bound, single):
        original.save(tmp_path / f"bound{suffix}")
        loaded = pcrlb.load(tmp_path / f"bound{suffix}")
        kept = original if suffix == ".npz" else dataclasses.replace(original, _history=None)
        chex.assert_trees_all_equal(loaded, kept, strict=True)
        assert repr(loaded) == repr(original)
    assert [path.name for path in tmp_path.iterdir()] == [f"bound{suffix}"]


@pytest.mark.parametrize("path", sorted(SAVED.glob("format_*")), ids=lambda p: p.name)
def test_every_released_format_opens(path, tmp_path):
    """Each file holds the random walk's bound for y = [NaN, 0, 50] at times 10, 11 and 12."""
    loaded = pcrlb.load(path)
    assert_allclose(loaded.covariance[:, 0, 0], [1, 2, 0.75, 7 / 11])
    assert loaded.times.tolist() == [10, 10, 11, 12]
    assert loaded.warnings[0].startswith("The filter lost the track at step 3")
    assert loaded.fit.nis[0] > 100
    assert "one record" in repr(loaded)
    assert loaded.records.tolist() == [1] * 4
    assert loaded.fit.verdict == "not checked"
    assert path.stem == "format_1" or loaded.fit.spread[0] > 1.5
    assert_allclose(loaded.group([0]), [loaded.rmse[:, 0], loaded.stderr[:, 0]], atol=1e-12)
    if path.suffix == ".npz" and path.stem > "format_2":
        assert_allclose(loaded.smoothed().covariance[0], 8 / 11)
    loaded.save(tmp_path / path.name)
    assert repr(pcrlb.load(tmp_path / path.name).fit) == repr(loaded.fit)


def test_a_file_of_every_format_is_kept():
    expected = {f"format_{v + 1}.{end}" for v in range(FORMAT) for end in ("json", "npz")}
    assert {path.name for path in SAVED.glob("format_*")} == expected


def test_the_json_is_strict_and_has_its_keys(bound, tmp_path):
    bound.save(tmp_path / "bound.json")
    document = json.loads((tmp_path / "bound.json").read_text(), parse_constant=pytest.fail)
    assert {"format", "kind", "names", "times", "rmse", "stderr", "covariance"} < set(document)
    assert document["warnings"] == bound.warnings != []


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"format": 99}', "format 99.*Upgrade"),
        ("a.json", '{"format": 1}', "damaged"),
        ("a.json", "[", "damaged"),
        ("a.npz", "PK\3\4", "damaged"),
        ("a.npz", None, "cannot be read"),
        ("a.csv", "", "Only .npz and .json"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(pcrlb.InputError, match=f"{name}.*{message}"):
        pcrlb.load(tmp_path / name)


def test_the_frame_and_the_csv_hold_every_row(bound, tmp_path):
    bound.save(tmp_path / "bound.csv")
    for frame in (bound.to_frame(), pd.read_csv(tmp_path / "bound.csv", index_col="step")):
        assert_allclose(frame[["rmse_<b>", "rmse_$é^"]], bound.rmse)
        assert_allclose(frame[["stderr_<b>", "stderr_$é^"]], bound.stderr)
        assert_allclose(frame["time"], bound.times, rtol=1e-15)


def test_a_name_stays_text(bound, tmp_path):
    named = dataclasses.replace(bound, names=("=1+1", "a;=2,\n<b>$^$"))
    named.save(tmp_path / "bound.csv")
    with (tmp_path / "bound.csv").open(newline="") as file:
        heading = next(csv.reader(file))
    assert heading[2:4] == [f"rmse_{name}" for name in named.names]
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in heading)
    assert "<b>$" not in named._repr_html_() + named.to_frame()._repr_html_()
    figure = named.plot(label="_$^$")
    assert figure.axes[0].get_legend().texts[0].get_text() == "_$^$"
    figure.savefig(tmp_path / "plot.png")  # as mathematics, $^$ would not parse


def test_a_failed_write_leaves_the_old_file(bound, tmp_path, monkeypatch):
    def half_written(path, **_):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "bound.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", half_written)
    with pytest.raises(pcrlb.InputError, match=r"bound.npz cannot be written: No space"):
        bound.save(tmp_path / "bound.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_file_that_was_read_as_records_is_not_overwritten(bound, tmp_path):
    (tmp_path / "log.csv").write_text("y\n1\n")
    (tmp_path / "link.csv").symlink_to("log.csv")
    pcrlb.read_records(tmp_path / "log.csv")
    for name in ("log.csv", "link.csv"):
        with pytest.raises(pcrlb.InputError, match="one of the records"):
            bound.save(tmp_path / name)
    assert (tmp_path / "log.csv").read_text() == "y\n1\n"


def test_the_table_is_short_and_says_what_it_is(bound):
    lines = repr(bound).splitlines()
    assert len(lines) < 20
    assert "estimated from one record" in lines[0]
    assert lines[1].split() == ["step", "time", "<b>", "$é^"]
    step, time, value, _, error, *_ = lines[12].split()
    assert (int(step), float(time)) == (30, bound.times[-1])
    assert_allclose(
        [float(value), float(error)], [bound.rmse[-1, 0], bound.stderr[-1, 0]], rtol=0.05
    )
    assert "<th>&lt;b&gt;</th>" in bound._repr_html_()
    assert repr(jax.eval_shape(lambda: bound)).startswith("Bound(")


def test_the_plot_has_a_panel_and_a_band_for_each_component(bound, tmp_path):
    figure = bound.plot()
    assert len(figure.axes) == 2
    for panel, rmse, stderr in zip(figure.axes, bound.rmse.T, bound.stderr.T, strict=True):
        assert_allclose(panel.lines[0].get_ydata(), rmse)
        assert_allclose(
            panel.collections[0].get_paths()[0].vertices[:, 1].max(), np.max(rmse + 2 * stderr)
        )
    assert bound.plot(figure.axes, label="again") is figure
    assert figure.axes[0].get_legend().texts[1].get_text() == "again"
    figure.savefig(tmp_path / "plot.png")

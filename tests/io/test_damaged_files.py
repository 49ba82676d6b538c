"""A file with a flipped bit is refused, unless nothing that it holds has changed."""

import contextlib

import chex
import numpy as np
import pytest
from numpy.testing import assert_equal

import pcrlb_jax as pcrlb
from pcrlb_jax._parallel.checkpoint import Checkpoint
from tests.support import SAVED


def damaged(original, path, stride):
    """Each in turn. A stride that is odd reaches every bit of a byte."""
    for bit in range(0, 8 * len(original), stride):
        copy = bytearray(original)
        copy[bit // 8] ^= 1 << bit % 8
        path.write_bytes(copy)
        yield path


@pytest.mark.parametrize("name", ["format_3", "comparison_2", "sensitivity_2"])
def test_an_npz_result(name, tmp_path):
    source, refusals = SAVED / f"{name}.npz", []
    whole = pcrlb.load(source)
    for path in damaged(source.read_bytes(), tmp_path / "a.npz", 997):
        try:
            found = pcrlb.load(path)
        except pcrlb.InputError as error:
            refusals.append(str(error))
        else:
            chex.assert_trees_all_equal(*(getattr(x, "bound", x) for x in (found, whole)))
    assert refusals and all("It is damaged" in message for message in refusals)


def test_a_directory_that_hides_its_last_members(tmp_path):
    """The length of an entry's comment is 14 bytes before its name."""
    copy = bytearray((SAVED / "format_3.npz").read_bytes())
    copy[copy.rindex(b"status.npy") - 13] ^= 0x80
    (tmp_path / "a.npz").write_bytes(copy)
    with pytest.raises(pcrlb.InputError, match="It is damaged"):
        pcrlb.load(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["format_3", "comparison_2", "sensitivity_2"])
def test_a_json_result_raises_no_other_error(name, tmp_path):
    original = (SAVED / f"{name}.json").read_bytes()
    for path in damaged(original, tmp_path / "a.json", len(original) // 40 * 2 + 1):
        with contextlib.suppress(pcrlb.InputError):
            pcrlb.load(path)


def test_an_npz_of_records_loses_no_array(tmp_path):
    np.savez(tmp_path / "log.npz", y=[1.0, 2, 4], t=[0.0, 3, 5])
    whole, refusals = pcrlb.read_records(tmp_path / "log.npz"), 0
    for path in damaged((tmp_path / "log.npz").read_bytes(), tmp_path / "a.npz", 7):
        try:
            found = pcrlb.read_records(path)
        except pcrlb.InputError:
            refusals += 1
        else:
            assert_equal(found, whole)
    assert refusals


def test_a_checkpoint(tmp_path):
    totals, identity = np.arange(6.0), {"model": "abc"}
    Checkpoint(tmp_path / "a.npz", identity).save([totals])
    for path in damaged((tmp_path / "a.npz").read_bytes(), tmp_path / "b.npz", 11):
        restored = np.zeros(6)
        try:
            Checkpoint(path, identity).restore([restored])
        except pcrlb.InputError as error:
            assert "is damaged" in str(error)
        else:
            assert restored.tolist() == totals.tolist()

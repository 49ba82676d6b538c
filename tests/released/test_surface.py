"""Today's names, arguments and flags serve the programs that were written for each release."""

import dataclasses
import json
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest

import pcrlb_jax as pcrlb
from tests.released import surface

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in Path(__file__).parent.glob("*/surface.json")
}


def empty():
    return {part: {} for part in RELEASES["0.1.0"]}


@pytest.mark.parametrize("version", sorted(RELEASES))
def test_a_program_for_a_release_still_works(version):
    released = RELEASES[version]
    assert surface.breaks(released, surface.describe(released["sets"])) == []


def between(old, new):
    """The breaks between two modules with these members."""
    found = empty(), empty()
    for description, members in zip(found, (old, new), strict=True):
        surface.add_module(description, "m", SimpleNamespace(__all__=list(members), **members))
    return "; ".join(surface.breaks(*found))


def released(a, /, b, c=1, *, d, e=2): ...


@pytest.mark.parametrize(
    "later",
    [
        released,
        lambda a, /, b, c=1, new=0, *, d, e=2: 0,
        lambda a, /, b, c=1, *, new=0, e=2, d: 0,
        lambda a, b=0, c=1, d=0, e=2, *args, **options: 0,
    ],
)
def test_a_call_may_grow(later):
    assert between({"f": released}, {"f": later, "new": released}) == ""


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, /, b, c=1, *, d: 0, "no longer takes e by name"),
        (lambda a, /, renamed, c=1, *, d, e=2: 0, "no longer takes b by name"),
        (lambda a, /, c=1, b=0, *, d, e=2: 0, "no longer takes b at position 1"),
        (lambda a, /, b, _new=0, c=1, *, d, e=2: 0, "no longer takes c at position 2"),
        (lambda a, /, b, *, c=1, d, e=2: 0, "no longer takes c at position 2"),
        (lambda a, b, /, c=1, *, d, e=2: 0, "no longer takes b by name"),
        (lambda a, /, b, c=3, *, d, e=2: 0, "has changed c from 1 to 3"),
        (lambda a, /, b, c=1, *, d, e: 0, "has changed e from 2 to required"),
        (lambda a, /, b, c=1, *, d, new, e=2: 0, "now requires new"),
        (0, "is gone"),
    ],
)
def test_a_broken_call_is_found(later, fault):
    assert f"m.f {fault}" in between({"f": released}, {"f": later})


def test_a_broken_class_is_found():
    @dataclasses.dataclass
    class Old:
        field: int

        @property
        def size(self): ...
        def save(self, path): ...
        def __call__(self): ...

    class New:
        def size(self): ...
        def save(self, file): ...

    class Pair(NamedTuple):
        a: int
        b: int

    class Triple(NamedTuple):
        a: int
        b: int
        c: int = 0

    faults = between(
        {"C": Old, "T": Pair, "E": pcrlb.InputError, "gone": Old},
        {"C": New, "T": Triple, "E": type("E", (Exception,), {})},
    )
    for fault in (
        "m has lost gone",
        "m.C has lost field",
        "m.C has lost __call__",
        "m.C has changed size from value to call",
        "m.C.save no longer takes path",
        "m.T unpacks as ['a', 'b', 'c']",
        "m.E has lost 'ValueError'",
    ):
        assert fault in faults


def test_an_option_counts_if_it_is_offered_or_accepted():
    def call(kind):
        if kind not in ("new", "old"):
            raise pcrlb.InputError(f"kind is {kind!r}. Choose 'new'.")

    assert surface.accepted(call, "kind", ["old", "dropped"]) == ["new", "old"]


HELP = """
│ *  MODEL    A model. [required] │
│    RECORDS  Files. │
│ --seed -s INT  The seed. [default: 0] │
│ --best --no-best  Search. [default: True] │
│ --kind CHOICE  Which. [choices: a, b] [default: a] │
"""


@pytest.mark.parametrize(
    ("old", "new", "faults"),
    [
        ("--seed -s", "--key --seed -s", []),
        ("a, b", "a, b, c", []),
        ("Files. │", "Files. │\n│ MORE  New. │\n│ --new INT  New. │", []),
        ("--seed -s", "--key -s", ["has lost --seed"]),
        (" -s ", " ", ["has lost -s"]),
        (" --no-best", "", ["has lost --no-best"]),
        ("a, b", "a", ["--kind has lost 'b'"]),
        ("default: a", "default: b", ["has changed --kind from default a to default b"]),
        ("Files. │", "Files. │\n│ * --new INT  New. [required] │", ["now requires --new"]),
        ("Files.", "Files. [required]", ["has changed RECORDS from default None to required"]),
        ("│    RECORDS  Files. │", "", ["takes ['MODEL'], not ['MODEL', 'RECORDS']"]),
    ],
)
def test_a_command_may_grow_and_no_more(old, new, faults):
    found = empty(), empty()
    for description, text in zip(found, (HELP, HELP.replace(old, new)), strict=True):
        surface.add_help(description, "run", text)
    assert surface.breaks(*found) == [f"run {fault}" for fault in faults]

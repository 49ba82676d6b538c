import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import EXAMPLES

ROOT = Path(__file__).resolve().parents[1]


BOUND = "Posterior Cramér-Rao bound from measurements"
PAGES = dict.fromkeys(["README.md", "docs/models.md", "docs/noise.md", "docs/records.md"], BOUND)
PAGES |= {"docs/compare.md": "Filters beside the bound", "docs/gradients.md": "{'elevation_sd'"}
PAGES["docs/bounds.md"] = "Posterior Cramér-Rao bound from simulation"
PAGES["docs/tight.md"] = "The best achievable RMS error"
PAGES["docs/priors.md"] = "Posterior Cramér-Rao bound from simulation"
PAGES["docs/calibrate.md"] = "Maximum-likelihood values"
PAGES["docs/plots.md"] = "Posterior Cramér-Rao bound from true states"
MARKS = {"README.md": [], "docs/bounds.md": [pytest.mark.thorough, pytest.mark.optimised]}


def names_in(page):
    """Run a page's examples in turn, and return what they define."""
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(example, names)
    return SimpleNamespace(**names)


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=MARKS.get(page, pytest.mark.thorough)) for page in PAGES]
)
def test_the_example_runs_and_prints_its_result(page, capsys):
    names_in(page)
    assert capsys.readouterr().out.startswith(PAGES[page])


@pytest.mark.thorough
def test_the_schedules_that_the_guide_chooses_are_the_best():
    found = names_in("docs/measured.md")
    assert found.pairs[found.errors.argmin()] == (0, 2)
    early, late = (found.mean_error(minutes) for minutes in (np.array([1, 2]), np.array([9, 10])))
    assert early < late  # an assay helps only the steps from its own on


@pytest.mark.thorough
def test_diffrax_gives_the_same_bound_as_continuous():
    found = names_in("docs/continuous.md")
    assert_allclose(found.by_diffrax.rmse, found.bound.rmse, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the other libraries' own
def test_the_other_libraries_give_the_same_estimate():
    found = names_in("docs/coming-from.md")
    for mean, covariance in (
        (found.ekf.x, found.ekf.P),
        (np.ravel(found.track.mean), found.track.covar),
        (found.theirs.filtered_means[-1], found.theirs.filtered_covariances[-1]),
    ):
        assert_allclose(found.ours.mean[-1], mean, rtol=1e-6)
        assert_allclose(found.ours.covariance[-1], covariance, rtol=1e-6)


def test_every_public_name_has_an_example():
    modules = pcrlb, pcrlb.data, pcrlb.filters, pcrlb.models
    named = {name: getattr(module, name) for module in modules for name in module.__all__}
    lacking = [k for k, v in named.items() if not inspect.ismodule(v) and ">>>" not in v.__doc__]
    assert not lacking


@pytest.mark.parametrize("name", ["own_filter", "own_distribution", "own_bound"])
def test_an_extension_is_short_public_and_in_the_guide(name):
    text = (EXAMPLES / f"{name}.py").read_text("utf-8")
    assert len(text.splitlines()) < 60
    assert re.findall(r".*pcrlb_jax.*", text) == ["import pcrlb_jax as pcrlb"]
    assert set(re.findall(r"pcrlb\.(\w+)", text)) <= set(pcrlb.__all__)
    assert not re.search(r"\._[a-z]", text)
    [shown] = re.findall(r"^class .*?\n(?=\n\n)", text, re.DOTALL | re.MULTILINE)
    assert f"```python\n{shown}```" in (ROOT / "docs/extending.md").read_text("utf-8")


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_extension_runs_as_a_script(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert "±" in capsys.readouterr().out

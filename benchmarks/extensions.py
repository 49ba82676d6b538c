"""The classes of the guide to extending, which stand for a user's own."""

import runpy
from pathlib import Path

_EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"

SeveralTries = runpy.run_path(str(_EXAMPLES / "own_filter.py"))["SeveralTries"]
Gumbel = runpy.run_path(str(_EXAMPLES / "own_distribution.py"))["Gumbel"]
BobrovskyZakai = runpy.run_path(str(_EXAMPLES / "own_bound.py"))["BobrovskyZakai"]

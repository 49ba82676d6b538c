"""Do the records fit the model? docs/fit.md has the method."""

from pcrlb_jax.diagnostics.fit.ranks import Rank, Scores, rank, scores
from pcrlb_jax.diagnostics.fit.rates import rate_differs
from pcrlb_jax.diagnostics.fit.result import Fit
from pcrlb_jax.diagnostics.fit.verdict import Verdict, decide

__all__ = ["Fit", "Rank", "Scores", "Verdict", "decide", "rank", "rate_differs", "scores"]

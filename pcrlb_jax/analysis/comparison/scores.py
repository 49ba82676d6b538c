"""What a comparison keeps, for F filters and G groups."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Scores(NamedTuple):
    """Of one filter; or of all, stacked."""

    curves: Float[np.ndarray, "*F 3 T+1 n+G"]  # the RMS error, and the ends of its interval
    bias: Float[np.ndarray, "*F T+1 n"]
    nees: Float[np.ndarray, "*F T+1"]
    summary: Float[np.ndarray, "*F G 4"]  # the RMS error; its ratio to the bound, and that's ends
    group_bias: Float[np.ndarray, "*F G"]
    to_best: Float[np.ndarray, "*F G"]
    mean_nees: Float[np.ndarray, "*F"]
    lost: Float[np.ndarray, "*F"]
    verdicts: np.ndarray  # (*F, G)
    explanation: np.ndarray  # (*F,)


class BestScores(NamedTuple):
    """Of the best filter found."""

    filter: np.ndarray  # its name
    curves: Float[np.ndarray, "3 T+1 n+G"]
    summary: Float[np.ndarray, "G 4"]
    converged: Bool[np.ndarray, " G"]
    tightness: np.ndarray  # (G,): what it shows of the bound
    words: np.ndarray  # (G,): the same, in a sentence

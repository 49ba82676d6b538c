"""What went wrong and where: arrays inside compiled code, words outside it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pcrlb_jax._arrays import is_traced
from pcrlb_jax._errors import InputError, warn
from pcrlb_jax._kalman import SCHEMES

_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'
_COVARIANCE = "is not a covariance at {where}. It must be finite, symmetric and positive"
_NOT_FINITE = (
    "or its derivative is not finite at {where}. Look for a division by zero, a root or logarithm "
    "of a negative number, a range or bearing at distance zero, or NaN in params or inputs."
)

_UNUSABLE = (
    "is not usable at {where}: a draw, the density or a derivative is not finite. Look for a "
    "negative scale or rate, a covariance that is not one, NaN in params or inputs, or noise of "
    "size zero"
)
_LOST = (
    "The filter lost the track at {where}: no particle explains the measurement. The bound from "
    "there on uses particles that may be far from the state. "
)
_FOR_WANT_OF_PARTICLES = (
    "Independent filters miss each other as much as they miss the records, so it has too few "
    "particles, and cannot judge the model there. {remedy}."
)
_GAUSSIAN_LOST = (
    "The filter lost the track at {where}: the measurement lies far outside its prediction. Try a "
    "particle filter, such as 'regularised', or look for an outlier or for noise that the model "
    "understates."
)
PARTS = ("prior", "transition", "measurement")


def _for_each(kind: str, message: str, parts: tuple[str, ...] = PARTS) -> dict[str, str]:
    return {f"{kind}_{part}": message.replace("{part}", part) for part in parts}


# In the order of blame: at one step, each may be the cause of those after it.
ERRORS = {
    "invalid_times": "times runs backward or is not finite at {where}. Sort the rows by time.",
    **_for_each(
        "noninvertible",
        "The {part} has no density that we can derive at {where}: its noise cannot be recovered "
        "from its output. The function is not one-to-one in the noise, or the noise is lost to "
        "rounding. Use pcrlb.general, with the distribution of the output.",
        PARTS[1:],
    ),
    **_for_each(
        "irregular",
        "The {part} has no Cramér-Rao bound at {where}: its density jumps to zero at an edge that "
        "moves with the state, as uniform, exponential and truncated noise do. The derivatives "
        "miss what that edge tells. Use a density that falls smoothly to zero, such as a Gaussian, "
        "or a uniform with rounded edges.",
    ),
    "invalid_prior": (
        "The prior is not usable at {where}. Its parameters, draws and density must be finite, and "
        "its cov symmetric and positive semi-definite."
    ),
    "partly_missing": (
        "y is partly missing at {where}, and the measurement's density cannot be split. Use "
        "pcrlb.general with a log_prob that returns one term for each independent component (in "
        "NumPyro, leave out to_event), or set the whole row to NaN."
    ),
    "invalid_proposal": (
        "The filter's proposal is not usable at {where}. It and the transition must have densities "
        "that are finite and integrate to one, constants included. Your own proposal also gets NaN "
        "in y for what was not measured, and needs process noise in every direction. Mend that, or "
        "choose a filter without a proposal."
    ),
    "invalid_Q": f"Q {_COVARIANCE} semi-definite.",
    "invalid_R": f"R {_COVARIANCE} definite.",
    "nonfinite_f": f"f {_NOT_FINITE}",
    "invalid_transition": (
        f"The transition {_UNUSABLE}. Singular noise needs a closed form, and information='auto'."
    ),
    "nonfinite_h": f"h {_NOT_FINITE}",
    "invalid_measurement": f"The measurement {_UNUSABLE}.",
    "mixed_Q": (
        "Q is singular in directions that differ between records or between states at {where}, so "
        "the pooled bound would be zero there. That happens if a step takes no time in some "
        "records only. Give every direction some process noise, or compute such records' bounds "
        "one by one."
    ),
    "indefinite": (
        "The estimated information is not positive definite at {where}. A mean of Hessians can be "
        "negative, and is zero at a kink such as Laplace noise has: choose information='auto'. "
        "Otherwise use more particles or records, or float64."
    ),
}
DOUBTS = {
    "misfit": (
        "The records do not fit the model, so this bound may not hold for the system that made "
        "them."
    ),
    "few_particles": (
        "The filter has too few particles, by {where}: its predictions miss the records, but no "
        "more than independent filters miss each other. That says nothing against the model. "
        "{remedy}, to check the fit."
    ),
    "lost_track": (
        _LOST + "{remedy}. If that does not help, look for an outlier or for noise that the model "
        "understates."
    ),
    **_for_each(
        "dominated",
        "The {part}'s information does not converge at {where}: a few samples dominate the sum. It "
        "may be infinite, as that of Rayleigh noise is. Then the bound keeps falling as samples "
        "are added, and stderr does not show it. Add records or paths, and see if the bound moves.",
    ),
    **_for_each(
        "disagreeing",
        "The score and the Hessian disagree on the {part}'s information at {where}. At a kink, "
        "as in Laplace noise, the Hessian is wrong and the score, which is the default, is right. "
        "Otherwise sample and log_prob describe different distributions, or the density has an "
        "edge, and neither is right.",
    ),
    "few_pairs": (
        "pairs='diagonal' leaves fewer than 5 effective pairs at {where}: the process noise is "
        "narrow beside the cloud of particles. Use pairs='ancestor' or 'full'."
    ),
    "collapsed": (
        "The bound collapses at {where}: Q is singular in a direction in which f is nonlinear. "
        "It is still a lower bound, but a loose one. Give that direction its real process noise."
    ),
    "low_precision": (
        "Floating-point precision is too low at {where}: the state or the prior is too large "
        f"beside the bound. Use float64, with {_FLOAT64}, or move the origin near the state and "
        "narrow the prior."
    ),
    "coarse_times": (
        "float32 has too little precision for the times at {where}. Subtract the first time from "
        f"all of them, or give times as a float64 NumPy array and set {_FLOAT64}."
    ),
    "uneven_times": (
        "The records' steps differ in duration at {where}. Records are pooled step by step, so "
        "the bound there is for a mix of times, and may be well below each record's own. Compute "
        "such records one by one, or give them common times."
    ),
    "repeated_times": (
        "No time passes at {where}, but the model does not read step.dt, so it moves the state "
        "and adds Q there as at any other step. Let the motion and its noise depend on step.dt, "
        "or put the measurements of one time in one row."
    ),
    "imprecise": (
        "stderr is still above rtol at {where}, and reaching it would take over 100 million paths. "
        "Ask for a larger rtol. If more paths hardly help, a few of them dominate the information."
    ),
    "unknown_error": (
        "stderr is NaN from {where}: a single path or record is left there, and cannot show its "
        "own Monte Carlo error. Use more sequences, or more records of that length."
    ),
}
KINDS = (*ERRORS, *DOUBTS)


def tabulate(found: Mapping[str, Any]) -> Float[Array, "*rows kinds"]:
    """A column for each of `KINDS`, with zeros for those that are not given."""
    rows = jnp.broadcast_shapes(*map(jnp.shape, found.values()))
    columns = np.arange(len(KINDS))
    table = jnp.zeros((*rows, len(KINDS)))
    for kind, met in found.items():
        table = jnp.where(columns == KINDS.index(kind), jnp.expand_dims(met, -1), table)
    return table


def spoiled(table: Float[Array, "T+1 kinds"]) -> Bool[Array, " T+1"]:
    """The rows from the first error on."""
    failed, rows = table[:, : len(ERRORS)].any(axis=1), jnp.arange(len(table))
    return rows >= jnp.where(failed, rows, len(table)).min()


def poison(failed: Bool[Array, "*shape"], numbers: Any = ()) -> Float[Array, "*shape"]:
    """A factor that is NaN where `failed`, as is its slope by each of `numbers`.

    A `where` on the result would leave a plausible gradient of zero.
    """
    floats = [leaf for leaf in jax.tree.leaves(numbers) if eqx.is_inexact_array(leaf)]
    zero = sum(jnp.where(jnp.isfinite(x), x - jax.lax.stop_gradient(x), 0).sum() for x in floats)
    return 1 + jnp.where(failed, jnp.nan, 0.0) * (1 + zero)


class Status(eqx.Module):
    """For each kind of trouble, the number of records that met it in each row.

    `status["lost_track"]` has shape `(T + 1,)`. docs/results.md lists the kinds.
    """

    _counts: Int[Array, "T+1 kinds"]
    kinds: tuple[str, ...] = eqx.field(static=True, repr=False)
    records: int = eqx.field(static=True)
    _filter: str = eqx.field(static=True, default="")  # the one that ran, so as to advise another

    def __getitem__(self, kind: str) -> Int[Array, " T+1"]:
        if kind not in self.kinds:
            raise KeyError(f"{kind!r} is not one of {self.kinds}")
        return self._counts[..., self.kinds.index(kind)]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether nothing went wrong."""
        return jnp.all(self._counts == 0, axis=(-2, -1))

    def _describe(self, kinds: Mapping[str, str]) -> list[str]:
        """A message for each of these kinds that occurred, the earliest first."""
        table = np.asarray(self._counts)
        table = table.reshape(-1, *table.shape[-2:]).max(axis=0)  # after a user's vmap
        found, remedy = [], _remedy(self._filter)
        for kind, counts in zip(self.kinds, table.T, strict=True):
            if kind in kinds and (steps := np.flatnonzero(counts)).size:
                where = f"step {steps[0]}"
                if 0 < counts[steps[0]] < self.records:
                    where += f" in {counts[steps[0]]} of {self.records} records"
                if kind in DOUBTS and kind != "unknown_error" and len(steps) > 1:
                    later = (
                        f"step {steps[1]}" if len(steps) == 2 else f"{len(steps) - 1} later steps"
                    )
                    most = (
                        f", in at most {counts.max()} at once"
                        if counts.max() < self.records
                        else ""
                    )
                    where += f" (and at {later}{most})"
                found.append((steps[0], kinds[kind].format(where=where, remedy=remedy)))
        return [message for _, message in sorted(found, key=lambda pair: pair[0])]


def _remedy(filter: str) -> str:
    if filter == "regularised":
        return "Use more particles, or try filter='guided' if the posterior has several peaks"
    return "Use more particles, or try filter='regularised'"


def doubts(status: Status, fit: Any) -> list[str]:
    """The doubts in words, with what the `Fit`, if any, adds to them."""
    messages = dict(DOUBTS)
    if status._filter in SCHEMES:
        messages["lost_track"] = _GAUSSIAN_LOST
    if fit is not None:
        messages["misfit"] = " ".join([DOUBTS["misfit"], *fit._findings()])
        if np.any(fit._check.starved) and np.any(status["lost_track"]):
            del messages["few_particles"]  # one cause gets one warning
            messages["lost_track"] = _LOST + _FOR_WANT_OF_PARTICLES
    return status._describe(messages)


def report(status: Status, fit: Any = None, warns: bool = True) -> None:
    """Raise the first error, or warn of each doubt. Under a transformation, do nothing."""
    if is_traced(status):
        return
    for message in status._describe(ERRORS):
        raise InputError(message)
    for message in doubts(status, fit) if warns else ():
        warn(message)

"""Which filter a call asks for, and whether its options go together."""

from typing import Any

from pcrlb_jax._backend import limits
from pcrlb_jax._checks.problems import choice
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.inference.kalman import SCHEMES, Scheme
from pcrlb_jax.inference.particle_filter import FILTERS
from pcrlb_jax.inference.resampling import SCHEMES as RESAMPLING
from pcrlb_jax.inference.samples import Options
from pcrlb_jax.inference.smoother import PAIRS
from pcrlb_jax.statespace.model import Model

Method = Options | Scheme
DERIVATIVES = {"hessian": "Hessian", "score": "score"}

_PROPOSING = ("guided", "resample-move")
_SWITCHING = ("bootstrap", "regularised")


def particle_options(
    filter: Any,
    particles: Any,
    resampling: Any,
    below: Any,
    proposal: Any,
    pairs: Any = "ancestor",
    information: Any = "auto",
) -> Options:
    choice("filter", filter, tuple(FILTERS))
    choice("resampling", resampling, tuple(RESAMPLING))
    choice("pairs", pairs, PAIRS)
    share = None if below is None else arrays.floats("resample_below", below)
    if share is not None and (share.ndim or not (arrays.is_traced(share) or 0 <= share <= 1)):
        raise InputError(
            f"resample_below is {below!r}. Give a share of the particles from 0 to 1, such as 0.5, "
            "or None to resample at every step."
        )
    particles = arrays.count("particles", particles, least=2)
    limits.require_counts(particles=particles)
    _require_use_for(proposal, filter)
    at_record = isinstance(information, str) and information in DERIVATIVES
    if filter == "regularised" and (at_record or pairs != "ancestor"):
        option = f"information={information!r}" if at_record else f"pairs={pairs!r}"
        raise InputError(
            f"{option} takes the transition's density between two particles, and the regularised "
            "filter moves them off it. Leave that option out, or choose another filter."
        )
    share = arrays.in_working_precision(share)
    return Options(filter, particles, resampling, share, pairs, at_record)


def bound_method(
    filter: Any,
    particles: Any,
    resampling: Any,
    below: Any,
    proposal: Any,
    pairs: Any,
    information: Any,
) -> Method:
    """A particle filter, or the Gaussian one that approximates it."""
    choice("filter", filter, (*FILTERS, *SCHEMES))
    if filter in FILTERS:
        return particle_options(filter, particles, resampling, below, proposal, pairs, information)
    _require_use_for(proposal, filter)
    if (resampling, below, pairs) != ("systematic", None, "ancestor"):
        raise InputError(
            f"filter is {filter!r}, which has no particles. Leave out pairs, resampling and "
            "resample_below."
        )
    return SCHEMES[filter]


def _require_use_for(proposal: Any, filter: str) -> None:
    if proposal is not None and filter not in _PROPOSING:
        raise InputError(
            f"proposal is given, but the {filter} filter takes none. Choose 'guided' or "
            "'resample-move'."
        )


def require_support(model: Model, method: Method) -> None:
    """Refuse a way of filtering that would ignore one of the model's features."""
    if model._modes is not None and method.filter not in _SWITCHING:
        raise InputError(
            f"filter is {method.filter!r}, which cannot follow modes. Choose 'bootstrap' or "
            "'regularised'."
        )
    if not isinstance(method, Options):
        if model._cluttered:
            raise InputError(
                f"filter is {method.filter!r}, which cannot weigh candidates among clutter. Choose "
                "a particle filter."
            )
    elif (model._modes or model._unknown) and (method.pairs != "ancestor" or model._proposal):
        option = "proposal" if model._proposal else f"pairs={method.pairs!r}"
        raise InputError(
            f"{option} takes the transition's density between any two particles, which modes and "
            "unknown parameters rule out. Leave it out."
        )

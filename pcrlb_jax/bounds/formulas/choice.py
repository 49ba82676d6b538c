"""Which bound a call asks for, and whether it goes with the call's source and its model."""

from typing import Any

from pcrlb_jax._checks.filter_choice import FilterOptions, chosen_filter
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._util import InputError, arrays
from pcrlb_jax.bounds.formulas.custom import CustomBound, freeze_bound
from pcrlb_jax.bounds.formulas.formula import Formula
from pcrlb_jax.bounds.formulas.genie import RESAMPLE_BELOW, ConditionalFilter, Genie
from pcrlb_jax.bounds.formulas.linearised import Linearised
from pcrlb_jax.bounds.formulas.nominal import Nominal
from pcrlb_jax.bounds.formulas.weighted import Weighted
from pcrlb_jax.inference.filtering import Sampler

FORMULAS: dict[str, Any] = {kind.name: kind for kind in (Nominal, Linearised, Weighted, Genie)}
Chosen = Formula | CustomBound | None  # None stands for the pooled bound


def chosen_bound(bound: Any, particles: Any = None, resample_below: Any = None) -> Chosen:
    """Return what the argument `bound` names, with the options that only "genie" takes."""
    named = isinstance(bound, str) and bound in ("pooled", *FORMULAS)
    if not named and not isinstance(bound, CustomBound):
        raise InputError(
            f"bound is {bound!r}. Give 'pooled', {', '.join(map(repr, FORMULAS))}, or an instance "
            "of your subclass of CustomBound."
        )
    if named and bound == "genie":
        below = RESAMPLE_BELOW if resample_below is None else resample_below
        options = FilterOptions(1000 if particles is None else particles, resample_below=below)
        usual = arrays.in_working_precision(chosen_filter("bootstrap", options))
        return Genie(ConditionalFilter(usual.size, usual.resampler))
    if particles is not None or resample_below is not None:
        raise InputError("particles and resample_below are for bound='genie'. Leave them out.")
    if isinstance(bound, CustomBound):
        return bound
    return None if bound == "pooled" else FORMULAS[bound]()


def prepared_bound(
    chosen: Chosen, problem: Problem, filter: Sampler | None, simulated: bool
) -> Formula | None:
    """Return the formula for this problem and any filter, unless it cannot serve them."""
    if not isinstance(chosen, Formula):
        require_information(problem)
        return chosen and freeze_bound(chosen, problem, filter)
    if chosen.simulation_only and not simulated:
        raise InputError(
            f"bound is {chosen.name!r}, which comes from the model alone. Use from_simulation, or "
            "choose 'pooled' or 'linearised'."
        )
    return chosen.prepared(problem)


def require_information(problem: Problem) -> None:
    """Refuse a model whose transition has no information that the pooled bound could average."""
    model = problem.model
    if not model.findings.transition.has_density:
        raise InputError(
            "f takes fewer noises than the state has components, so the transition has no density, "
            "and the pooled bound needs one. Call pcrlb.bracket, or choose bound='weighted' or "
            "'linearised'."
        )
    if model.modes is not None and model.findings.transition.sampled:
        raise InputError(
            "Modes need a transition whose information has a closed form. Use Gaussian, StudentT "
            "or Laplace process noise; or call pcrlb.bracket, or choose bound='genie'."
        )

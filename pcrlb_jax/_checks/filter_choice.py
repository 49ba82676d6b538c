"""Which filter a call asks for, and whether its options go with each other and with the model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax

from pcrlb_jax._backend import limits
from pcrlb_jax._checks.diffuse_prior import require_drawable
from pcrlb_jax._checks.problems import Problem
from pcrlb_jax._util import InputError, arrays, require_choice, rounding
from pcrlb_jax.inference.block import LAG, BlockFilter, BlockSampler
from pcrlb_jax.inference.bootstrap import BootstrapFilter
from pcrlb_jax.inference.filtering import Sampler
from pcrlb_jax.inference.guided import AuxiliaryFilter, GuidedFilter, ResampleMoveFilter
from pcrlb_jax.inference.kalman import Extended, GaussianFilter, Unscented
from pcrlb_jax.inference.regularised import RegularisedFilter
from pcrlb_jax.inference.resampling import RESAMPLING, Resampler
from pcrlb_jax.inference.smoother import PAIRS
from pcrlb_jax.inference.users_filter import ParticleFilter, UsersFilter
from pcrlb_jax.statespace.freezing import freeze_proposal
from pcrlb_jax.statespace.kernels import as_function
from pcrlb_jax.statespace.model import Model
from pcrlb_jax.statespace.specialise import DERIVATIVES
from pcrlb_jax.statespace.traced import TracedModel

_BUILT_IN = (
    BootstrapFilter,
    AuxiliaryFilter,
    GuidedFilter,
    RegularisedFilter,
    ResampleMoveFilter,
    BlockFilter,
)
PARTICLE_FILTERS = {kind.name: kind for kind in _BUILT_IN}
_OWN_CHOICES = "resampling", "resample_below", "proposal"
GAUSSIAN_FILTERS = {kind.name: kind for kind in (Extended, Unscented)}


@dataclass(frozen=True, repr=False, eq=False)
class FilterChoice:
    """A filter with all of its settings. `pcrlb.filters.Filter` makes it callable."""

    _sampler: Sampler
    _model: Model | None = None  # what it believes, if not the model that it is given


class FilterOptions(NamedTuple):
    """The arguments of a call that configure its filter, with their defaults."""

    particles: Any = 1000
    resampling: Any = "systematic"
    resample_below: Any = None
    proposal: Any = None
    pairs: Any = "ancestor"
    lag: Any = None

    def refuse(self, why: str, *names: str) -> None:
        """Refuse those of these arguments that differ from their defaults."""
        for name in names:
            given, default = getattr(self, name), self._field_defaults[name]
            if type(given) is not type(default) or given != default:
                raise InputError(f"{name} is given, but {why}. Leave out {', '.join(names)}.")


def chosen_filter(filter: Any, options: FilterOptions, gaussian: bool = False) -> Any:
    """Return the `Sampler` for a name, a filter of ours, or a user's. It may be `gaussian` too."""
    named = PARTICLE_FILTERS | (GAUSSIAN_FILTERS if gaussian else {})
    require_choice("pairs", options.pairs, PAIRS)
    if not (isinstance(filter, str) and filter == BlockFilter.name):
        options.refuse("filter is not 'block'", "lag")
    if isinstance(filter, FilterChoice):
        options.refuse("filter has settings of its own", "particles", *_OWN_CHOICES)
        if filter._model is not None or filter._sampler.name not in (*named, UsersFilter.name):
            kind = "filter" if gaussian else "particle filter"
            raise InputError(f"filter is {filter!r}. Give a {kind} without a model of its own.")
        found = filter._sampler
    elif isinstance(filter, ParticleFilter):
        found = _written(UsersFilter, filter, options, "your filter")
    elif isinstance(filter, str):
        require_choice("filter", filter, tuple(named))
        found = _by_name(named[filter], options)
    else:
        raise InputError(
            f"filter is {filter!r}. Give a name, such as 'bootstrap'; one of pcrlb.filters, called "
            "as in particle(500); or an instance of your subclass of pcrlb.filters.ParticleFilter."
        )
    if isinstance(found, BootstrapFilter):
        return replace(found, pairing=options.pairs)
    options.refuse(f"the {found.name} has no particles", "pairs", "resampling", "resample_below")
    return found


def _count(options: FilterOptions) -> int:
    limits.require_counts(particles=(count := arrays.count("particles", options.particles, 2)))
    return count


def _written(kind: Any, filter: ParticleFilter, options: FilterOptions, who: str) -> Sampler:
    options.refuse(f"{who} decides that itself", *_OWN_CHOICES)
    return kind(_count(options), Resampler(), written=jax.tree_util.Partial(lambda: filter))


def _by_name(kind: Any, options: FilterOptions) -> Sampler:
    if kind is BlockFilter:
        lag = LAG if options.lag is None else arrays.count("lag", options.lag)
        return _written(kind, BlockSampler(lag), options, "the block filter")
    proposal = options.proposal
    own: Any = {} if proposal is None else {"proposal": as_function("proposal", proposal)}
    if own and not issubclass(kind, GuidedFilter):
        raise InputError(
            f"proposal is given, but the {kind.name} filter takes none. Choose 'guided' or "
            "'resample-move'."
        )
    if issubclass(kind, GaussianFilter):
        return kind()  # pyright: ignore[reportAbstractUsage]
    require_choice("resampling", options.resampling, tuple(RESAMPLING))
    below = options.resample_below
    share = None if below is None else arrays.floats("resample_below", below)
    if share is not None and (share.ndim or not (arrays.is_traced(share) or 0 <= share <= 1)):
        raise InputError(
            f"resample_below is {below!r}. Give a share of the particles from 0 to 1, such as 0.5, "
            "or None to resample at every step."
        )
    return kind(_count(options), Resampler(options.resampling, share), **own)


def prepared(filter: Any, problem: Problem, written: Model, y: tuple, thinning: int = 1) -> Any:
    """Return the filter with any function of the user's frozen, unless it cannot serve the model.

    `y` is the shape of one step's measurement. A rerun may use one in `thinning` particles.
    """
    model, step = problem.model, problem.schedule.example_step()
    _require_support(filter, model)
    if isinstance(filter, UsersFilter):
        counts = dict.fromkeys([filter.size, filter.size // thinning])
        filter = filter.frozen(model, step, arrays.example(*y), counts)
    elif isinstance(filter, GuidedFilter) and filter.proposal is not None:
        step = step._replace(params=eqx.combine(model.params, written.params))
        filter = replace(filter, proposal=freeze_proposal(filter.proposal, model, step))
    return arrays.in_working_precision(filter)


def _require_support(filter: Sampler, model: TracedModel) -> None:
    if model.modes is not None and not filter.follows_modes:
        raise InputError(
            f"filter is {filter.name!r}, which cannot follow modes. Choose 'bootstrap' or "
            "'regularised'."
        )
    if isinstance(filter, Unscented):
        _require_definite(filter, model.n)
    if not isinstance(filter, BootstrapFilter):
        if model.clutter:
            raise InputError(
                f"filter is {filter.name!r}, which cannot weigh candidates among clutter. Choose "
                "a particle filter."
            )
        return
    require_drawable(model, f"The {filter.name} filter")
    information = model.findings.information
    pairs = f"pairs={filter.pairing!r}" * (filter.pairing != "ancestor")
    derivative = f"information={information!r}" * (information in DERIVATIVES)
    if (option := derivative or pairs) and not filter.keeps_transition:
        raise InputError(
            f"{option} takes the transition's density between two particles, and the {filter.name} "
            "filter may move them off it. Leave that option out, or choose another filter."
        )
    option = "proposal" if getattr(filter, "proposal", None) else pairs
    if option and (model.modes or model.unknown):
        raise InputError(
            f"{option} takes the transition's density between any two particles, which modes and "
            "unknown parameters rule out. Leave it out."
        )


def _require_definite(scheme: Unscented, n: int) -> None:
    if scheme.alpha <= 0 or n + scheme.kappa <= 0 or scheme.margin(n) < -1e-12:
        raise InputError(
            f"alpha={scheme.alpha:g}, beta={scheme.beta:g} and kappa={scheme.kappa:g} can give "
            f"negative variances for a state of {n} components. Give alpha > 0, kappa > -n and "
            "beta ≥ -alpha² kappa / n."
        )
    if scheme.reach(n) ** 2 < 1e4 * rounding(arrays.float_type()):
        raise InputError(
            f"alpha={scheme.alpha:g} puts the sigma points too close for this precision. Give a "
            "larger alpha, such as 1, or use float64."
        )

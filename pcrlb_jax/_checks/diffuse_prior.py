"""What a prior with infinite variances rules out."""

from pcrlb_jax._util import InputError, listed
from pcrlb_jax.statespace.traced import TracedModel


def require_drawable(model: TracedModel, what: str) -> None:
    """Refuse a prior with infinite variances, since `what` must draw from it."""
    if not model.diffuse:
        return
    simulation = "from_simulation" + " with bound='nominal'" * (not model.findings.linear)
    raise InputError(
        f"{what} must draw from the prior, whose variance is infinite for {_names(model)}. These "
        f"need no draws: from_states, {simulation}, from_measurements with filter='ekf' or 'ukf', "
        "and those two filters. Or give a finite variance."
    )


def require_finite_prior(model: TracedModel, what: str) -> None:
    """Refuse a prior with infinite variances, which `what` cannot take."""
    if model.diffuse:
        raise InputError(
            f"The prior's variance is infinite for {_names(model)}, which {what} cannot take. Give "
            "a finite variance."
        )


def _names(model: TracedModel) -> str:
    return listed([model.names[index] for index in model.diffuse])

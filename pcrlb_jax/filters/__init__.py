"""Filters to pass to `pcrlb.compare`, or to call on records."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxtyping import PRNGKeyArray

from pcrlb_jax._checks import problems
from pcrlb_jax._checks.methods import Method, particle_options
from pcrlb_jax._parallel.resources import Resources
from pcrlb_jax._util import InputError, arrays, rounding
from pcrlb_jax.filters.posterior import Posterior, posterior
from pcrlb_jax.inference.kalman import Extended, Unscented
from pcrlb_jax.inference.particle_filter import FILTERS
from pcrlb_jax.statespace.model import Model

__all__ = ["Filter", "ekf", "particle", "ukf"]


@dataclass(frozen=True, repr=False, eq=False)
class Filter:
    """What `ekf`, `ukf` and `particle` return.

    Example:
        >>> pcrlb.filters.ekf()(pcrlb.models.local_level(), [3.0]).mean.round(6).tolist()
        [[0.0], [2.0]]
    """

    _method: Method
    _model: Model | None
    _proposal: Any = None

    def __post_init__(self) -> None:
        if self._model is not None:
            problems.require_model(self._model)

    def __call__(
        self,
        model: Model,
        y: Any,
        *,
        key: PRNGKeyArray | None = None,
        times: Any = None,
        t0: Any = None,
        inputs: Any = None,
    ) -> Posterior:
        """Estimate each record's states. The arguments are those of `pcrlb.particle_filter`."""
        return self._run(model, y, key, (times, t0, inputs), reports=True)

    def _run(
        self,
        model: Model,
        y: Any,
        key: Any,
        when: tuple,
        resources: Resources | None = None,
        reports: bool = False,
    ) -> Posterior:
        believed = model if self._model is None else self._model
        problems.require_model(believed)
        if isinstance(self._method, Unscented):
            _require_definite(self._method, len(believed.names))
        return posterior(
            believed,
            y,
            key,
            when,
            self._method,
            self._proposal,
            resources=resources,
            reports=reports,
        )

    def __repr__(self) -> str:
        return f"<{self._method.filter} filter>"


def ekf(*, model: Model | None = None) -> Filter:
    """The extended Kalman filter, with Jacobians by autodiff.

    Noise that is not Gaussian enters by its mean and covariance.

    Args:
        model: what the filter believes, if not the model that it is called with: for instance
            other noise levels, or further components. `compare` matches those by their names.

    Example:
        >>> pcrlb.filters.ekf()(pcrlb.models.local_level(), [0.3, -0.1]).covariance.shape
        (3, 1, 1)
    """
    return Filter(Extended(), model)


def ukf(
    *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0, model: Model | None = None
) -> Filter:
    """The unscented Kalman filter, with the sigma points of Wan and van der Merwe (2000).

    Args:
        alpha, kappa: the points lie `alpha * sqrt(n + kappa)` standard deviations out. A tiny
            `alpha`, such as the customary 0.001, needs float64.
        beta: 2 suits a Gaussian.
        model: as in `ekf`.

    Example:
        >>> pcrlb.filters.ukf(alpha=0.5)(pcrlb.models.local_level(), [0.3, -0.1]).mean.shape
        (3, 1)
    """
    for name, value in {"alpha": alpha, "beta": beta, "kappa": kappa}.items():
        if not (isinstance(value, int | float) and math.isfinite(value)):
            raise InputError(f"{name} is {value!r}. Give one finite number.")
    return Filter(Unscented(float(alpha), float(beta), float(kappa)), model)


def particle(
    particles: int = 1000,
    kind: str = "bootstrap",
    *,
    resampling: str = "systematic",
    resample_below: float | None = None,
    proposal: Callable[..., Any] | None = None,
    model: Model | None = None,
) -> Filter:
    """A particle filter.

    Args:
        particles: N, for each record.
        kind: "bootstrap", "auxiliary", "guided", "regularised" or "resample-move".
        resampling, resample_below, proposal: as in `pcrlb.from_measurements`.
        model: as in `ekf`.

    Example:
        >>> pcrlb.filters.particle(particles=500, kind="regularised")
        <regularised filter>
    """
    problems.choice("kind", kind, tuple(FILTERS))
    options = particle_options(kind, particles, resampling, resample_below, proposal)
    return Filter(options, model, proposal)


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

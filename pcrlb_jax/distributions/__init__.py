"""Distributions: ours, anyone else's, and those that a function makes of a noise."""

from pcrlb_jax.distributions.base import ClosedForm, Distribution, Fisher, fisher, key_of, masked
from pcrlb_jax.distributions.foreign import Foreign, adopt
from pcrlb_jax.distributions.gaussian import (
    Factored,
    Gaussian,
    GaussianMixture,
    log_peak,
    marginal,
    matched,
)
from pcrlb_jax.distributions.independent import Laplace, Poisson, Rayleigh, StudentT
from pcrlb_jax.distributions.joint import Joint, Point, jointly, noisy_part, side_by_side
from pcrlb_jax.distributions.transformed import Transformed, transform

__all__ = [
    "ClosedForm",
    "Distribution",
    "Factored",
    "Fisher",
    "Foreign",
    "Gaussian",
    "GaussianMixture",
    "Joint",
    "Laplace",
    "Point",
    "Poisson",
    "Rayleigh",
    "StudentT",
    "Transformed",
    "adopt",
    "fisher",
    "jointly",
    "key_of",
    "log_peak",
    "marginal",
    "masked",
    "matched",
    "noisy_part",
    "side_by_side",
    "transform",
]

"""Distributions: ours, anyone else's, and those that a function makes of a noise."""

from pcrlb_jax.distributions.base import (
    Analytic,
    Distribution,
    Fisher,
    Mask,
    Parametric,
    Value,
    fisher,
    key_of,
    masked,
    score_function_weight,
    working,
)
from pcrlb_jax.distributions.closed_form import adopt
from pcrlb_jax.distributions.diffuse import diffuse_components, finite_part
from pcrlb_jax.distributions.foreign import Foreign
from pcrlb_jax.distributions.gaussian import Factored, Gaussian, log_peak, marginal, matched
from pcrlb_jax.distributions.independent import Rayleigh
from pcrlb_jax.distributions.joint import Joint, Point, jointly, noisy_part, side_by_side
from pcrlb_jax.distributions.reparametrised import equivalent_covariance, reparametrised
from pcrlb_jax.distributions.transformed import Degenerate, Transformed, transform

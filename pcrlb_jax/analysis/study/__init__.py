"""Studies that differentiate the bound: what matters most, and what would be best."""

from pcrlb_jax.analysis.study.design import Design
from pcrlb_jax.analysis.study.elasticities import Sensitivity
from pcrlb_jax.analysis.study.optimize import optimize
from pcrlb_jax.analysis.study.sensitivity import sensitivity

__all__ = ["Design", "Sensitivity", "optimize", "sensitivity"]

"""The posterior Cramér-Rao lower bound, from a model in plain JAX and from measurements alone."""

from pcrlb_jax._bound import from_measurements, from_simulation, from_states
from pcrlb_jax._errors import BoundWarning, InputError
from pcrlb_jax._model import Model, Step, additive
from pcrlb_jax._noise import Gaussian
from pcrlb_jax._result import Bound, load
from pcrlb_jax._simulate import simulate

# isort: split
from pcrlb_jax import data, models  # last, since models are built on the names above

__version__ = "0.1.0"

__all__ = [
    "Bound",
    "BoundWarning",
    "Gaussian",
    "InputError",
    "Model",
    "Step",
    "additive",
    "data",
    "from_measurements",
    "from_simulation",
    "from_states",
    "load",
    "models",
    "simulate",
]

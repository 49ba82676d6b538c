"""The two back ends, and the one place that chooses between them.

`Plain` is ordinary JAX, and is what an accelerator runs. `Cpu` replaces the operations for which
XLA writes slow CPU code. Both compute the same, to within rounding.
"""

import os
from typing import Any

import jax
from jaxtyping import Array

from pcrlb_jax._backend.cpu import Cpu
from pcrlb_jax._backend.fence import fence
from pcrlb_jax._backend.plain import Plain
from pcrlb_jax._util import InputError

VARIABLE = "PCRLB_BACKEND"
_PLAIN, _CPU = Plain(), Cpu()


def backend() -> Plain:
    """Return the default device's back end, unless the environment asks for the plain one."""
    wanted = os.environ.get(VARIABLE) or "auto"
    if wanted not in ("auto", "plain"):
        raise InputError(
            f"{VARIABLE} is {wanted!r}. Set it to 'plain', to run an accelerator's code on a CPU "
            "too, or to 'auto'."
        )
    return _CPU if wanted == "auto" and on_cpu() else _PLAIN


def default_device() -> Any:
    """Return the device on which JAX would now put a new array."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Return whether XLA's CPU runtime will run the code. Its hazards hold for either back end."""
    return default_device().platform == "cpu"


def random_words(words: list[Array]) -> list[Array]:
    """Return the generator's words, which a CPU must store with either back end.

    Fused into a loop in which they do not vary, they keep LLVM's vectoriser busy without end.
    """
    return fence(words) if on_cpu() else words

"""Real records that come with the library."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

__all__ = ["nile"]

_FILES = {"nile": Path(__file__).with_name("nile.csv")}


def nile() -> tuple[Float[np.ndarray, "100"], Float[np.ndarray, "100"]]:
    """The years 1871 to 1970, and the Nile's volume at Aswan in each, in 10⁸ m³.

    Public domain. Credit: G. W. Cobb, "The problem of the Nile", Biometrika 65 (1978), in the copy
    that statsmodels distributes. On the command line, this record is `example:nile`.

    Example:
        >>> years, volumes = pcrlb.data.nile()
        >>> int(volumes.sum())
        91935
    """
    years, volumes = np.loadtxt(_FILES["nile"], delimiter=",", skiprows=1, unpack=True)
    return years, volumes

"""Progress bars, driven from the host."""

import sys

from tqdm import tqdm

_PATIENCE = 1.0  # seconds of work before a bar appears


def progress(total: int, unit: str, done: int = 0) -> tqdm:
    """Return a text bar, which needs no notebook widgets, and stays out of pipes and logs."""
    hidden = False if "ipykernel" in sys.modules else None
    options = {"desc": "pcrlb", "delay": _PATIENCE, "leave": False, "disable": hidden}
    return tqdm(total=total, initial=done, unit=unit, **options)

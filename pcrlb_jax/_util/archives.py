"""Read an `.npz` file whole, or find that it is damaged."""

import struct
import zipfile
from typing import BinaryIO

import numpy as np

_END_RECORD = struct.Struct("<10xH10x")  # a zip file's last bytes, with its number of members


def arrays_in(file: BinaryIO) -> dict[str, np.ndarray]:
    """Return the arrays of an `.npz` file, or raise a `ValueError` for any damage."""
    try:
        verify(file)
        file.seek(0)
        with np.load(file, allow_pickle=False) as saved:
            return dict(saved)
    except MemoryError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise ValueError(str(error) or type(error).__name__) from None


def verify(file: BinaryIO) -> None:
    """Raise for damage that NumPy would miss: it may stop reading short of a checksum."""
    with zipfile.ZipFile(file) as archive:
        if (name := archive.testzip()) is not None:
            raise ValueError(f"{name} fails its checksum")
        found = len(archive.infolist())
    # No checksum covers the directory, in which one wrong length hides all later members.
    file.seek(-_END_RECORD.size, 2)
    if not archive.comment and _END_RECORD.unpack(file.read()) != (found,):
        raise ValueError("its directory is incomplete")

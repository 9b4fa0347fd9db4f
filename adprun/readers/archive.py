"""Arrays P and R in a NumPy .npz archive."""

import zipfile
import zlib

import numpy as np

from adprun.core.arrays import Array
from adprun.core.errors import InputError
from adprun.readers.source import Source


def read_archive(source: Source) -> tuple[Array, Array]:
    if not source.head().startswith(b"PK"):
        raise InputError(f"{source.path} is not an .npz archive; write it with numpy.savez.")
    try:
        with np.load(source.path, allow_pickle=False) as archive:
            names = {name.upper(): name for name in archive.files}
            if {"P", "R"} <= names.keys():
                return archive[names["P"]], archive[names["R"]]
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{source.path} is damaged or holds pickled objects, which are never loaded. "
            "Save P and R as plain numeric arrays."
        ) from None
    raise InputError(f"{source.path} must hold arrays named P and R, not {list(names.values())}.")

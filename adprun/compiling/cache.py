"""Compiled loops on disk, one file each, under a name that changes whenever their code does.

A file that is missing, damaged or cannot be written only costs a compilation.
"""

import functools
import hashlib
import os
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.types.containers import BaseTuple

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class LoopCache(caching.FunctionCache):  # type: ignore[misc]
    """Uses numba's choice of folder and its format, but not its index, which processes race for."""

    def load_overload(self, argument_types: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            stored = self._path(argument_types, context.codegen()).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                loop = self._impl.rebuild(context, pickle.loads(payload))
                return loop if loop.signature.args == tuple(argument_types) else None
        return None

    def save_overload(self, argument_types: Any, loop: Any) -> None:
        path = self._path(argument_types, loop.codegen)
        partial = path.with_suffix(f".{os.getpid()}.part")
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if self._impl.check_cachable(loop):
                payload = serialize.dumps(self._impl.reduce(loop))
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(path)
        with suppress(OSError):
            partial.unlink(missing_ok=True)

    def _path(self, argument_types: Any, codegen: Any) -> Path:
        key = [*map(_layout, argument_types), codegen.magic_tuple(), numba.__version__, sys.version]
        key.append(_compiler_digest())
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._py_func.__qualname__}-{digest}.nbc")


@functools.cache
def _compiler_digest() -> str:
    """Of this package, which decides how the same code is compiled."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _layout(kind: Any) -> Any:
    """A type's own name leaves out the order of a named tuple's fields."""
    if not isinstance(kind, BaseTuple):
        return str(kind)
    origin = getattr(kind, "instance_class", tuple)
    return origin.__module__, origin.__name__, getattr(kind, "fields", ()), *map(_layout, kind)

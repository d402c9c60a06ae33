"""Compiled loops on disk, keyed on every kernel source.

Numba's own cache looks only at a function's file, so it would run old machine code after a change
to something inlined. It also numbers its entries in a shared index with no lock, so two workers
can give one number to two signatures. Here an entry is one file, named by all that it depends on.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
import shutil
import sys
import time
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import rocket_fft
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_KERNELS = Path(__file__).resolve().parent
_UNUSED_SECONDS = 30 * 86400
_DIGEST_BYTES = 32


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


# Taken as the kernels are imported: an upgrade may change the files before the first call.
_SOURCES = _hash(
    [(path.name, path.read_bytes()) for path in sorted(_KERNELS.rglob("*.py"))],
    [getattr(module, "__version__", "") for module in (numba, llvmlite, np, rocket_fft)],
    sys.implementation.cache_tag,
)


def _folders() -> list[Path]:
    """All are read, and the first that can be is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "pcdask", _SOURCES)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_KERNELS / "__pycache__" / "compiled" / _SOURCES, Path(home, "pcdask", _SOURCES)]


@cache
def _prepare(folder: Path) -> None:
    """Make the folder, and remove those of other sources that have long gone unused."""
    folder.mkdir(parents=True, exist_ok=True)
    for other in folder.parent.iterdir():
        with contextlib.suppress(OSError):
            if other != folder and time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other)


class SourceCache(NullCache):
    """What a Numba dispatcher asks before it compiles. A cache that fails only costs time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        own_file = Path(inspect.getfile(function))  # it may lie outside the kernels
        self._function = _hash(function.__module__, own_file.is_file() and own_file.read_bytes())

    def _entries(self, arguments: Any, codegen: Any) -> list[Path]:
        switches = [os.environ.get(f"NUMBA_{name}") for name in ("BOUNDSCHECK", "OPT")]
        key = _hash(self._function, arguments, codegen.magic_tuple(), switches)
        return [folder / f"{self._name}-{key}" for folder in _folders()]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for entry in self._entries(sig, target_context.codegen()):
            with contextlib.suppress(OSError):
                stored = entry.read_bytes()
                digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if digest == hashlib.sha256(payload).digest():
                    with contextlib.suppress(OSError):
                        os.utime(entry.parent)
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # it holds addresses of this process
            return
        payload = dumps(cres._reduce())
        for entry in self._entries(sig, cres.codegen):
            partial = entry.with_suffix(f".{uuid.uuid4().hex}")
            try:
                _prepare(entry.parent)
                partial.write_bytes(hashlib.sha256(payload).digest() + payload)
                partial.replace(entry)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()

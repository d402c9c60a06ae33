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
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import llvmlite
import numba
import numpy as np
import rocket_fft
from llvmlite import binding

from pcdask._errors import PcdaskWarning, cause_of
from pcdask._files.system import try_lock

_KERNELS = Path(__file__).resolve().parent
_UNUSED_SECONDS = 30 * 86400  # after a month, the loops of other sources are removed
_DIGEST_BYTES = 32  # of the SHA-256 that starts each entry
_PATIENCE_SECONDS = 180  # for another process that is compiling the same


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


def cpu_features() -> str:
    """Those that Numba compiles for, as LLVM names them."""
    if (chosen := getattr(numba.config, "CPU_FEATURES", None)) is not None:  # NUMBA_CPU_FEATURES
        return str(chosen)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _marks(name: str) -> list[Path]:
    return [folder / f"{name}-{_hash(cpu_features())}.done" for folder in _folders()]


def is_compiled(name: str) -> bool:
    """Whether `note_compiled` was called for these sources, on a processor like this one."""
    return any(os.path.exists(mark) for mark in _marks(name))


def note_compiled(name: str) -> None:
    for mark in _marks(name):
        with contextlib.suppress(OSError):
            _prepare(mark.parent)
            mark.touch()
            return


def _take_turn(entries: list[Path]) -> BinaryIO | None:
    """Wait while another process compiles an entry. With no locks here, both compile it."""
    for entry in entries:
        with contextlib.suppress(OSError), contextlib.ExitStack() as closing:
            _prepare(entry.parent)
            lock = closing.enter_context(open(entry.with_name(f".{entry.name}.lock"), "ab"))
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while time.monotonic() < deadline:
                if try_lock(lock):
                    closing.pop_all()
                    return lock
                time.sleep(0.05)
            return None
    return None


@cache
def _warn_of_numba(cause: str) -> None:
    warnings.warn(
        f"Compiled code cannot be kept with Numba {numba.__version__} ({cause}), so every run "
        "compiles again. Upgrade pcdask, or install an earlier Numba.",
        PcdaskWarning,
        stacklevel=1,
    )


@contextlib.contextmanager
def _private_parts() -> Iterator[None]:
    """Numba has no public way to store compiled code, and a later one may change the private."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        _warn_of_numba(cause_of(error))


def ready_numba() -> None:
    """Load what Numba otherwise loads when a kernel is first called."""
    with _private_parts():
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()


class SourceCache:
    """What a Numba dispatcher asks before it compiles. A cache that fails only costs time."""

    @classmethod
    def install(cls, dispatcher: Any) -> None:
        with _private_parts():
            dispatcher._cache = cls(dispatcher.py_func, dispatcher._cache)

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks goes to its own cache, which keeps nothing."""
        return getattr(self._numbas, name)

    def __init__(self, function: Callable[..., Any], numbas: Any) -> None:
        self._numbas = numbas
        self._name = function.__name__
        self._turn: BinaryIO | None = None
        own_file = Path(inspect.getfile(function))  # it may lie outside the kernels
        self._function = _hash(function.__module__, own_file.is_file() and own_file.read_bytes())

    def _entries(self, arguments: Any, codegen: Any) -> list[Path]:
        switches = [os.environ.get(f"NUMBA_{name}") for name in ("BOUNDSCHECK", "OPT")]
        key = _hash(self._function, arguments, codegen.magic_tuple(), switches)
        return [folder / f"{self._name}-{key}" for folder in _folders()]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _private_parts():
            return self._load_or_take_turn(sig, target_context)
        return None

    def _load_or_take_turn(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        entries = self._entries(sig, target_context.codegen())
        if (found := self._load(entries, target_context)) is None:
            self._end_turn()  # a signature that failed to compile left its lock
            self._turn = _take_turn(entries)
            if (found := self._load(entries, target_context)) is not None:
                self._end_turn()
        return found

    def _end_turn(self) -> None:
        if self._turn:
            self._turn.close()
            self._turn = None

    @staticmethod
    def _load(entries: list[Path], target_context: Any) -> Any:
        from numba.core.compiler import CompileResult

        for entry in entries:
            with contextlib.suppress(OSError):
                stored = entry.read_bytes()
                digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if digest == hashlib.sha256(payload).digest():
                    with contextlib.suppress(OSError):
                        os.utime(entry.parent)
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            with _private_parts():
                if not cres.library.has_dynamic_globals:  # those are addresses of this process
                    self._save(sig, cres)
        finally:
            self._end_turn()

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core.serialize import dumps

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

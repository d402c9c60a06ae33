"""A user's function on its way to the workers, which may have neither its notebook nor its file."""

import contextlib
import inspect
import pickle
import socket
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from pcdask._errors import PcdaskError, cause_of
from pcdask._files.identity import fingerprint

_pickling = threading.RLock()  # cloudpickle has one list of the modules that it copies


class PortableFunction:
    """It travels as bytes that only workers unpack, so the scheduler needs none of its imports."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function: Callable[..., Any] | None = function
        self._name = name
        self._packed = b""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None, "_packed": self._packed or self.pack()}

    def pack(self) -> bytes:
        """With what its global names hold now."""
        try:
            with _pickling, _copying(inspect.getmodule(self._function)):
                return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise PcdaskError(
                f"The attribute {self._name} cannot be sent to the workers ({cause_of(error)}). "
                "Make that object inside the function."
            ) from error

    def load(self) -> Callable[..., Any]:
        if self._function is None:
            try:
                self._function = pickle.loads(self._packed)
            except Exception as error:
                raise PcdaskError(
                    f"A worker on {socket.gethostname()} cannot load the attribute {self._name} "
                    f"({cause_of(error)}). Install what it imports on every machine."
                ) from error
        assert self._function
        return self._function


@contextlib.contextmanager
def _copying(module: ModuleType | None) -> Iterator[None]:
    """A module that is not installed goes along, since a worker could not import it."""
    file = getattr(module, "__file__", None)
    installed = (sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib"))
    is_loose = file and not any(Path(file).is_relative_to(folder) for folder in installed)
    name = getattr(module, "__name__", "")
    if (
        not is_loose
        or name not in sys.modules
        or name in cloudpickle.list_registry_pickle_by_value()
    ):
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def digest_of_code(function: Callable[..., Any]) -> str:
    """Of its code, and of the functions of its own module and the constants that it names now."""
    return fingerprint(_described(function, getattr(function, "__module__", ""), set()))[:8]


def _described(value: Any, module: str, seen: set[int]) -> Any:
    """In a form that is the same in every process."""
    if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
        return repr(value)
    if isinstance(value, tuple):
        return [_described(item, module, seen) for item in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubc":
        return fingerprint(value.shape, value.tobytes().hex())
    if isinstance(value, CodeType):
        return value.co_code.hex(), value.co_names, _described(value.co_consts, module, seen)
    function = inspect.unwrap(value) if callable(value) else None
    if not inspect.isfunction(function) or function.__module__ != module or id(function) in seen:
        return None
    seen.add(id(function))
    named = [function.__globals__.get(name) for name in _names_in(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is not set yet
            named.append(cell.cell_contents)
    return _described((function.__code__, function.__defaults__, *named), module, seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)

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
from types import ModuleType
from typing import Any

import cloudpickle

from pcdask._errors import PcdaskError, cause_of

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


def is_loose(file: str | None) -> bool:
    """Whether a module's file is the user's own, and not one that is installed."""
    if not file:
        return False
    installed = (sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib"))
    return not any(Path(file).is_relative_to(folder) for folder in installed)


@contextlib.contextmanager
def _copying(module: ModuleType | None) -> Iterator[None]:
    """A module that is not installed goes along, since a worker could not import it."""
    name = getattr(module, "__name__", "")
    is_copied = name in cloudpickle.list_registry_pickle_by_value()
    if not is_loose(getattr(module, "__file__", None)) or name not in sys.modules or is_copied:
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        cloudpickle.unregister_pickle_by_value(module)

"""A user's function on its way to the workers, which may have neither its notebook nor its file."""

import contextlib
import inspect
import pickle
import socket
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any

import cloudpickle

from pcdask._engine.code_digest import is_loose, modules_of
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
        assert self._function
        home = inspect.getmodule(self._function)
        # If the modules of its helpers cannot travel, the workers must import them.
        with (
            contextlib.suppress(Exception),
            _pickling,
            _copying([home, *modules_of(self._function)]),
        ):
            return bytes(cloudpickle.dumps(self._function))
        try:
            with _pickling, _copying([home]):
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
def _copying(modules: Iterable[ModuleType | None]) -> Iterator[None]:
    """A module that is not installed goes along. A worker may lack it, or have an earlier edit."""
    with contextlib.ExitStack() as stack:
        for module in modules:
            name = getattr(module, "__name__", "")
            is_copied = name in cloudpickle.list_registry_pickle_by_value()
            if (
                is_loose(getattr(module, "__file__", None))
                and name in sys.modules
                and not is_copied
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield

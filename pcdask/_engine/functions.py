"""A user's function: a digest of all that it reads, and its way to the workers.

The digest is the same in every process.
A worker may have neither the function's notebook nor its file.
"""

import contextlib
import copyreg
import dis
import hashlib
import importlib.util
import inspect
import pickle
import socket
import sys
import sysconfig
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, Self

import cloudpickle
import dask
import numpy as np

from pcdask._errors import PcdaskError, cause_of
from pcdask._files.identity import fingerprint

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype, range)
_BOOKKEEPING = ("_abc_impl", "__firstlineno__", "__slotnames__", "__dict__", "__weakref__")
# For the digest that a function had after it ran, the one that it had before.
_before_running: dict[str, str] = {}

_pickling = threading.RLock()  # cloudpickle has one list of the modules that it copies


class CodeDigest:
    """It is taken when first wanted and then stays, so that one run has one revision."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function = function
        self._name = name
        self._digest = ""

    def __getstate__(self) -> dict[str, Any]:
        return {"_digest": self()}

    def __call__(self) -> str:
        if not self._digest:
            now = self._now()
            self._digest = _before_running.get(now, now)
        return self._digest

    def _now(self) -> str:
        try:
            return fingerprint(_Reader(self._function).describe(self._function))[:8]
        except RecursionError:
            raise PcdaskError(
                f"The attribute {self._name} reads something that is nested too deeply to tell "
                "when it changes. Give it a revision, as in @pcdask.attribute(revision=1)."
            ) from None

    def afresh(self) -> Self:
        return type(self)(self._function, self._name)

    def excuse_own_changes(self) -> None:
        """Just after it has run. What it has put in a cache or a log does not revise it."""
        if self._digest:
            _before_running[self._now()] = self._digest


def is_loose(file: str | None) -> bool:
    """Whether a module's file is the user's own, and not one that is installed."""
    # Libraries may also be installed for the user alone, or by a cluster's modules.
    if not file or {"site-packages", "dist-packages"} & set(Path(file).parts):
        return False
    installed = (sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib"))
    return not any(Path(file).is_relative_to(folder) for folder in installed)


def modules_of(function: Callable[..., Any]) -> list[ModuleType]:
    """The user's own modules that it reads, but for compiled ones."""
    reader = _Reader(function)
    reader.describe(function)
    return [each for each in reader.modules if str(getattr(each, "__file__", "")).endswith(".py")]


class _Reader:
    """Follows the user's own code and data. What is installed is known by its name."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._package = _package_of(getattr(function, "__module__", ""))
        self.modules: set[ModuleType] = set()  # the user's own that it has met
        self._seen: dict[int, tuple[int, Any]] = {}  # each is held, so that its id is not reused

    def _is_own(self, name: str | None) -> bool:
        """Code that `exec` ran has no module, or one that was never imported."""
        module = sys.modules.get(name or "")
        file = getattr(module, "__file__", None)
        is_made_up = module is None or (file is None and not getattr(module, "__spec__", None))
        is_own = is_made_up or self._is_own_package(_package_of(name), file)
        if is_own and module:
            self.modules.add(module)
        return is_own

    def _is_own_package(self, package: str, file: str | None) -> bool:
        if package == "pcdask" or package in sys.stdlib_module_names:
            return False
        return package in (self._package, "__main__") or is_loose(file)

    def describe(self, value: Any, names: Collection[str] | None = None) -> Any:
        """Of a module, only the members with these `names` count."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if type(value) is tuple:
            return [self.describe(item) for item in value]
        if isinstance(value, CodeType):
            return value.co_code.hex(), value.co_names, self.describe(value.co_consts)
        if isinstance(value, ModuleType) and names is not None:
            return self._module(value, names)
        if id(value) in self._seen:
            return {"as": self._seen[id(value)][0]}
        self._seen[id(value)] = len(self._seen), value
        return self._object(value)

    def _object(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return self._module(value, [name for name in vars(value) if name[:2] != "__"])
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            content = hashlib.sha256(value.tobytes()).hexdigest()
            return str(value.dtype), value.shape, content
        if isinstance(value, set | frozenset):  # their order differs between processes
            return sorted(fingerprint(self._apart(item)) for item in value)
        if type(value) is list:
            return [self.describe(item) for item in value]
        if type(value) is dict or (isinstance(value, Mapping) and not hasattr(value, "__dict__")):
            return [[self.describe(key), self.describe(item)] for key, item in value.items()]
        if isinstance(value, property):
            return self.describe(value.fget)
        if isinstance(value, staticmethod | classmethod):
            return self.describe(value.__func__)
        if inspect.ismethod(value):
            return self.describe((value.__func__, value.__self__))
        if hasattr(type(value), "__dask_graph__") and dask.is_dask_collection(value):
            return dask.base.tokenize(value)
        is_wrapper = callable(value) and "__wrapped__" in getattr(value, "__dict__", ())
        if is_wrapper and not self._is_own(type(value).__module__):
            return self.describe((type(value), value.__wrapped__))  # as Numba and caches leave it
        return self._as_pickled(value)

    def _apart(self, value: Any) -> Any:
        seen = dict(self._seen)
        try:
            return self.describe(value)
        finally:
            self._seen = seen

    def _as_pickled(self, value: Any) -> Any:
        """A lock or an open file has no state to tell."""
        reduce = copyreg.dispatch_table.get(type(value))
        try:
            parts = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            return self.describe((type(value), getattr(value, "__dict__", None)))
        if isinstance(parts, str):
            return parts
        items = (list(part) if isinstance(part, Iterator) else part for part in parts)
        return self.describe((type(value), *items))

    def _module(self, module: ModuleType, names: Collection[str]) -> Any:
        if not self._is_own(module.__name__):
            return module.__name__
        file = getattr(module, "__file__", None) or ""
        if file.endswith((".so", ".pyd")):
            return hashlib.sha256(Path(file).read_bytes()).hexdigest()
        members = {name: vars(module)[name] for name in sorted(names) if name in vars(module)}
        # A name is used once on the way down, since modules may import each other.
        return [[n, self.describe(each, set(names) - {n})] for n, each in members.items()]

    def _class(self, kind: type) -> Any:
        if not self._is_own(kind.__module__):
            return kind.__module__, kind.__qualname__
        members = {name: each for name, each in vars(kind).items() if name not in _BOOKKEEPING}
        return self.describe((kind.__bases__, members))

    def _function(self, function: FunctionType) -> Any:
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is not set yet
                cells.append(cell.cell_contents)
        if not self._is_own(function.__globals__.get("__name__")):
            # What a library has made for the user holds their function, or their arguments.
            is_made = self._is_own(function.__module__) or "<locals>" in function.__qualname__
            return (
                function.__module__,
                function.__qualname__,
                is_made and self.describe(tuple(cells)),
            )
        steps = list(_instructions(function.__code__))
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        names |= {s.argval for s in steps if s.opname == "LOAD_CONST" and isinstance(s.argval, str)}
        read = [
            function.__globals__.get(step.argval)
            for step in steps
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        ]
        read += self._imported(steps, function.__globals__.get("__package__"))
        stated = (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
        return self.describe(stated), [self.describe(each, names) for each in (*read, *cells)]

    def _imported(self, steps: list[dis.Instruction], package: str | None) -> Iterator[ModuleType]:
        """The user's modules that a function imports only as it runs."""
        for place, step in enumerate(steps):
            if step.opname != "IMPORT_NAME":
                continue
            constants = [each.argval for each in steps[:place] if each.opname.startswith("LOAD_")]
            level, members = constants[-2:]
            with contextlib.suppress(ImportError, ValueError):  # only the workers may have it
                name = importlib.util.resolve_name("." * level + step.argval, package)
                spec = importlib.util.find_spec(_package_of(name))
                # It is judged before it is imported, since a library may be slow to load.
                file = spec.origin if spec and spec.has_location else None
                if self._is_own_package(_package_of(name), file):
                    importlib.__import__(name, fromlist=members or ())
                    yield sys.modules[name]


def _package_of(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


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

"""What a pass keeps in the store: arrays for its later tasks, and checkpoints to resume from."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._store.fence import Fence
from pcdask._store.store import Store
from pcdask._version import __version__

Arrays = dict[str, np.ndarray]
Pending = Any  # a value, or a function that reads it

_FOLDER = "checkpoints"
_EARLIER_FOLDER = "notes"  # of release 0.1.0


class LostArrays(PcdaskError):
    """A file of arrays is missing or damaged."""


def to_bytes(arrays: Arrays, is_packed: bool = True) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if is_packed else np.savez)(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read_arrays(file: Location) -> Arrays:
    """Each array is checked against its CRC."""
    lost = LostArrays(f"{file} is missing or damaged. Repeat the command that made it.")
    try:
        data = file.read()  # any other error is the storage's, and says nothing of the file
    except FileNotFoundError:
        raise lost from None
    try:
        with np.load(io.BytesIO(data)) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise lost from None


def loaded(value: Pending) -> Any:
    return value() if callable(value) else value


class Shelf:
    """Where tasks leave arrays for later ones. With no folder, they go to the driver."""

    def put(self, name: str, arrays: Arrays) -> Arrays:
        """In a task. Returns whatever must go along with the task's result."""
        return {f"{name}/{key}": values for key, values in arrays.items()}

    def get(self, name: str, result: Arrays) -> Pending:
        """In the driver, given that task's result."""
        start = f"{name}/"
        return {key[len(start) :]: each for key, each in result.items() if key.startswith(start)}


@dataclass(frozen=True)
class FolderShelf(Shelf):
    """With a `fence` its files last, and are packed. Otherwise they are a pass's checkpoints."""

    folder: Location
    fence: Fence | None = None

    def put(self, name: str, arrays: Arrays) -> Arrays:
        file = self.folder / f"{name}.npz"
        if self.fence:
            self.fence.write(file, [to_bytes(arrays)])
        else:
            file.write(to_bytes(arrays, is_packed=False))
        return {}

    def get(self, name: str, result: Arrays) -> Callable[[], Arrays]:
        return partial(read_arrays, self.folder / f"{name}.npz")


class Checkpoints:
    """The numbered results of one pass.

    They need no claim: `about` names all that they depend on, and a damaged one is ignored.
    """

    def __init__(self, store: Store, *about: object) -> None:
        self.folder = store.private / _FOLDER / fingerprint(__version__, *about)
        self._names = set(self.folder.names())

    def has(self, number: int) -> bool:
        """Whether it was there when this was made. It may still prove damaged."""
        return f"{number}.npz" in self._names

    def get(self, number: int) -> Arrays | None:
        if not self.has(number):
            return None
        try:
            return read_arrays(self.folder / f"{number}.npz")
        except LostArrays:
            return None

    def put(self, number: int, arrays: Arrays) -> None:
        with contextlib.suppress(FileNotFoundError):  # another run has just cleared the folder
            (self.folder / f"{number}.npz").write(to_bytes(arrays))

    def discard(self) -> None:
        """The folder above stays, since another stage may be making its own there."""
        self.folder.remove()


def discard_checkpoints(store: Store) -> None:
    for name in (_FOLDER, _EARLIER_FOLDER):
        (store.private / name).remove()

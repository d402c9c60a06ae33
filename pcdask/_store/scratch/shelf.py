"""A folder in which tasks leave arrays for later ones, so that those never pass the driver."""

import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.fence import Fence

Arrays = dict[str, np.ndarray]
Pending = Any  # a value, or a function that reads it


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

"""Every change to a store goes through the fence of a claim, and fails once that is revoked.

On a disk, each path is spelt by way of the claim's own folder. Revoking renames that folder, so
the system itself refuses a stalled process, wherever it was stopped. Object storage has no such
step: there the claim is looked up just before each request, and S3 is told to refuse a small file
if its object has changed since. Windows takes the way through the folder out of a path, so there
a move relies on the lookup alone.
"""

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from pcdask._errors import PcdaskError
from pcdask._files import objects, system
from pcdask._files.location import Location
from pcdask._store.layout import METADATA

CLAIM = "claim.json"
_COPIES_IN_A_TASK = 16  # when a variable is published on object storage
_SMALL_BYTES = 8 * 2**20  # sent in one request, and cheap to send twice
Share = Callable[[Sequence[Callable[[], None]]], None]  # has workers do some tasks


class TakenOver(PcdaskError):
    """The claim is gone."""


def _if_unchanged(target: Location) -> dict[str, str]:
    """The condition on which S3 writes an object only if it is still as it is now."""
    files, path = target.remote()
    bucket, key, _ = files.split_path(path)
    try:
        return {"IfMatch": files.call_s3("head_object", Bucket=bucket, Key=key)["ETag"]}
    except FileNotFoundError:
        return {"IfNoneMatch": "*"}


def _flush_folder(path: str) -> None:
    """Its list of names. Windows and some shared file systems cannot, and need not."""
    with contextlib.suppress(PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


def _flush_file(path: str) -> None:
    # Windows flushes only what is open for writing, and elsewhere the file may be a colleague's.
    with open(path, "r+b" if system.IS_WINDOWS else "rb") as file:
        os.fsync(file.fileno())


def flush(folder: Location) -> None:
    """Wait until all that a folder holds is on the disk."""
    if not folder.local:
        return
    walked = list(os.walk(folder.address))
    files = [os.path.join(parent, name) for parent, _, names in walked for name in names]
    with ThreadPoolExecutor(objects.REQUESTS_AT_ONCE) as pool:
        list(pool.map(_flush_file, files))
        list(pool.map(_flush_folder, [parent for parent, _, _ in walked]))


@dataclass(frozen=True)
class Fence:
    """Writes, moves and removes a store's files, but only while its claim stands."""

    folder: Location
    store: Location
    anchor: Location | None = None

    def tied_to(self, anchor: Location) -> Self:
        """For files of no use without `anchor`. One that lands late is removed if that is gone."""
        return replace(self, anchor=anchor)

    def confirm(self) -> None:
        if not (self.folder / CLAIM).read_json():
            raise TakenOver(
                f"Another run took over {self.store} while this one stood still, or the store was "
                "moved or removed. Let that run finish, or repeat the command."
            )

    @contextlib.contextmanager
    def _held(self) -> Iterator[None]:
        self.confirm()
        try:
            yield
        except OSError:
            self.confirm()
            raise

    def _path(self, target: Location) -> str:
        parent, name = os.path.split(target.address)
        way = os.path.relpath(os.path.realpath(parent), self.folder.real().address)
        return os.path.join(self.folder.address, way, name)

    def _scratch(self) -> str:
        return os.path.join(self.folder.address, uuid.uuid4().hex)

    def _make_room_for(self, target: Location) -> None:
        """The claim's folder must never be made again, as `os.makedirs` would."""
        parent = Location(os.path.dirname(target.address))
        if parent != self.folder and not parent.exists():
            self._make_room_for(parent)
            with contextlib.suppress(FileExistsError):
                os.mkdir(self._path(parent))

    def write(self, target: Location, parts: Iterable[bytes], durable: bool = True) -> int:
        """Write a file atomically, and return its size. If `durable`, it outlasts a power cut."""
        if not target.local:
            with target.partial() as spool:
                with open(spool, "wb") as file:
                    file.writelines(parts)
                    size = file.tell()
                self._upload(str(spool), target, size)
            self._withdraw_if_late(target)
            return size
        with self._held():
            with open(scratch := self._scratch(), "wb") as file:
                file.writelines(parts)
                size = file.tell()
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            self._make_room_for(target)
            system.rename(scratch, self._path(target))
            if durable:
                _flush_folder(os.path.dirname(target.address))
            return size

    def _upload(self, file: str, target: Location, size: int) -> None:
        files, path = target.remote()
        if objects.is_s3(files) and size <= _SMALL_BYTES:
            condition = _if_unchanged(target)
            # If the claim outlasts a refusal, the service lacks conditions or a task ran twice.
            with contextlib.suppress(OSError):
                self.confirm()
                files.put_file(file, path, **condition)
                return
        self.confirm()
        files.put_file(file, path)

    def _withdraw_if_late(self, target: Location) -> None:
        if not self.anchor:
            return
        try:
            self.confirm()
        except TakenOver:
            if not self.anchor.is_file():
                target.remove()
            raise

    def write_json(self, target: Location, document: Any, durable: bool = True) -> None:
        self.write(target, [json.dumps(document, indent=2).encode()], durable)

    def remove(self, target: Location) -> None:
        """A file, or a folder with all it holds. A link goes, and what it points to stays."""
        if not target.local:
            files, path = target.remote()
            found = sorted(files.find(path), key=lambda name: name != f"{path}/{METADATA}")
            for batch in filter(None, (found[:1], found[1:])):  # an array stops being one first
                self.confirm()
                objects.remove(files, batch)
        elif os.path.lexists(target.address):
            with self._held():
                system.rename(self._path(target), aside := self._scratch(), target.address)
            shutil.rmtree(aside, ignore_errors=True)

    def move(self, source: Location, target: Location, share: Share | None = None) -> None:
        """Put an array in the place of `target`. It is whole as soon as it can be opened."""
        self.remove(target)
        if source.local:
            with self._held():
                self._make_room_for(target)
                system.rename(self._path(source), target.address, source.address)
                _flush_folder(os.path.dirname(target.address))
            return
        names = [name for name in source.files() if name != METADATA]
        starts = range(0, len(names), _COPIES_IN_A_TASK)
        if share and len(starts) > 1:
            batches = (names[start : start + _COPIES_IN_A_TASK] for start in starts)
            share([partial(self._copy, source, target, batch) for batch in batches])
        elif names:
            self._copy(source, target, names)
        self._copy(source, target, [METADATA])
        self.remove(source)

    def _copy(self, source: Location, target: Location, names: list[str]) -> None:
        self.confirm()
        objects.copy(*source.remote(), target.remote()[1], names)

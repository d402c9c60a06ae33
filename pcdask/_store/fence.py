"""Every change to a store goes through the fence of a claim, and fails once that is revoked.

On a disk, each path is spelt by way of the claim's own folder. Revoking renames that folder, so
the system itself refuses a stalled process, wherever it was stopped. Object storage has no such
step: there the claim is looked up just before each request.
"""

import contextlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._store.layout import METADATA

CLAIM = "claim.json"
_COPIES_IN_A_TASK = 16
Share = Callable[[Sequence[Callable[[], None]]], None]  # has workers do some tasks


@dataclass(frozen=True)
class Fence:
    folder: Location
    store: Location

    def confirm(self) -> None:
        if not (self.folder / CLAIM).read_json():
            raise PcdaskError(
                f"Another run took over {self.store} while this one stood still, or the store was "
                "removed. Let that run finish, or repeat the command."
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
        """`os.makedirs` would make the claim's folder again."""
        parent = Location(os.path.dirname(target.address))
        if not parent.exists():
            self._make_room_for(parent)
            with contextlib.suppress(FileExistsError):
                os.mkdir(self._path(parent))

    def write(self, target: Location, parts: Iterable[bytes], durable: bool = False) -> int:
        """Write a file atomically, and return its size. `durable` waits for the disk."""
        if not target.local:
            with tempfile.NamedTemporaryFile(prefix="pcdask-") as spool:
                spool.writelines(parts)
                spool.flush()
                files, path = target.remote()
                self.confirm()
                files.put_file(spool.name, path)
                return spool.tell()
        with self._held():
            with open(scratch := self._scratch(), "wb") as file:
                file.writelines(parts)
                size = file.tell()
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            self._make_room_for(target)
            os.replace(scratch, self._path(target))
            return size

    def write_json(self, target: Location, document: Any) -> None:
        self.write(target, [json.dumps(document, indent=2).encode()])

    def remove(self, target: Location) -> None:
        """A file, or a folder with all it holds. A link goes, and what it points to stays."""
        if not target.local:
            files, path = target.remote()
            found = sorted(files.find(path), key=lambda name: name != f"{path}/{METADATA}")
            for batch in filter(None, (found[:1], found[1:])):  # an array stops being one first
                self.confirm()
                files.rm(batch)
        elif os.path.lexists(target.address):
            with self._held():
                os.rename(self._path(target), aside := self._scratch())
            shutil.rmtree(aside, ignore_errors=True)

    def move(self, source: Location, target: Location, share: Share | None = None) -> None:
        """Put an array in the place of `target`. It is whole as soon as it can be opened."""
        self.remove(target)
        if source.local:
            with self._held():
                self._make_room_for(target)
                os.rename(self._path(source), target.address)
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
        (files, old), new = source.remote(), target.remote()[1]
        self.confirm()
        files.copy([f"{old}/{name}" for name in names], [f"{new}/{name}" for name in names])

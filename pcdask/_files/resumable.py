"""A large file that is written in numbered pieces, and that a later try carries on with."""

import contextlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pcdask._activity import Cancelled
from pcdask._errors import PcdaskError
from pcdask._files import system
from pcdask._files.access import Access
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._files.outputs import OutputFile

_SYNC_SECONDS = 1.0  # or a tenth of the time, on a disk that is slow to flush


class Pieces:
    """The count of finished pieces stands after the file's last byte until the file is whole."""

    def __init__(self, file: BinaryIO, size: int, edition: str) -> None:
        self.file = file
        self._size = size
        self._edition = edition
        self.done = self._saved = self._read_count()
        if not self.done:
            file.truncate(0)
        self._next_sync = time.monotonic() + _SYNC_SECONDS

    def _read_count(self) -> int:
        self.file.seek(self._size)
        with contextlib.suppress(ValueError, TypeError):
            count, check = json.loads(self.file.read(100))
            return int(count) if check == fingerprint(self._edition, self._size, count) else 0
        return 0

    def finish_one(self) -> None:
        self.done += 1
        if (now := time.monotonic()) >= self._next_sync:
            self.save()
            self._next_sync = time.monotonic() + max(_SYNC_SECONDS, 10 * (time.monotonic() - now))

    def save(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())  # the count must never reach the disk before the pieces
        self.file.seek(self._size)
        check = fingerprint(self._edition, self._size, self.done)
        self.file.write(json.dumps([self.done, check]).encode())
        self.file.flush()
        self._saved = self.done

    @property
    def is_worth_keeping(self) -> bool:
        return self._saved > 0


def _partial_path(target: Location) -> str:
    if not target.local:
        name = f"pcdask-{fingerprint(os.path.expanduser('~'), target.address)}.partial"
        return os.path.join(tempfile.gettempdir(), name)
    real = target.real().address
    os.makedirs(os.path.dirname(real), exist_ok=True)
    return f"{real}.pcdask.partial"


def _open_alone(path: str, target: Location, mode: int = 0o666) -> BinaryIO:
    """The lock dies with its process. Where there are no locks, two writers are not noticed."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    file = open(os.open(path, flags, mode), "r+b")  # noqa: SIM115
    try:
        is_taken = not system.try_lock(file)
        is_taken |= not os.path.samestat(os.fstat(file.fileno()), os.stat(path))
        if hasattr(os, "getuid") and not target.local:
            is_taken |= os.stat(path).st_uid != os.getuid()
    except FileNotFoundError:
        is_taken = True
    except OSError:
        is_taken = False
    if is_taken:
        file.close()
        raise PcdaskError(f"Another run is writing {target}. Wait for it, or stop it.")
    return file


def _refuse_small_folder(path: str, size: int, target: Location) -> None:
    folder = os.path.dirname(path)
    room = shutil.disk_usage(folder).free + os.path.getsize(path)
    if room < size:
        raise PcdaskError(
            f"{target} is first written to {folder}, which has room for {room / 1e9:.1f} of its "
            f"{size / 1e9:.1f} GB. Set TMPDIR to a larger disk, and repeat the command."
        )


def _let_go(file: BinaryIO) -> None:
    """Windows moves no open file. Elsewhere it stays open, and so stays locked."""
    if system.IS_WINDOWS:
        file.close()
    else:
        file.flush()


@contextlib.contextmanager
def in_pieces(output: OutputFile, size: int, edition: str, can_resume: bool) -> Iterator[Pieces]:
    """`edition` names the content. The file takes `output`'s place only when it is whole."""
    target = output.location
    path = _partial_path(target)
    access = output.access if target.local else Access(0o700)
    with _open_alone(path, target, 0o666 & access.mode) as file:
        access.limit(path)
        pieces = Pieces(file, size, edition)
        try:
            if not target.local:
                _refuse_small_folder(path, size, target)
            yield pieces
            if not target.local:
                pieces.save()
            file.truncate(size)
            _let_go(file)
            output.put_in_place(Path(path))
        except BaseException as error:
            is_refusal = isinstance(error, PcdaskError) and not isinstance(error, Cancelled)
            with contextlib.suppress(OSError, ValueError):  # it may be closed
                if can_resume and isinstance(error, KeyboardInterrupt | Cancelled):
                    pieces.save()
            if is_refusal or not (can_resume and pieces.is_worth_keeping):
                with contextlib.suppress(OSError):
                    _let_go(file)
                system.unlink(path)
            raise

"""The list by which pcdask knows the files that it wrote.

It lies in the user's own folder, since sticks and tables have no room for a mark, and a file beside
each would be handed over with it. A file that is not in it is merely safer from being replaced.
"""

import contextlib
import os
import threading
import uuid
from functools import cache

from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location

_BLANK = "blank-"  # marks a file that holds no result
_KEPT_LINES = 100_000  # the newest, once there are twice as many


class _Ledger:
    """Lines of a path's digest, a size and a content's digest. Each is read only once."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._read_to = 0
        self._last_line = b""
        self._lines = 0
        self.latest: dict[str, int] = {}  # the size that was last written at each path
        self.contents: dict[int, set[str]] = {}  # by size

    def refresh(self) -> None:
        """Take in what any process has added since."""
        with self._lock:
            try:
                with open(self._path, "rb") as file:
                    file.seek(self._read_to - len(self._last_line))
                    if file.read(len(self._last_line)) != self._last_line:  # it was shortened
                        self._forget()
                        file.seek(0)
                    for line in file:
                        self._take(line)
            except OSError:
                self._forget()

    def _take(self, line: bytes) -> None:
        self._read_to += len(line)
        self._last_line = line
        self._lines += 1
        row = line.decode("ascii", "ignore").split()
        if len(row) == 3 and row[1].isdigit():  # two hosts that append at once may garble a line
            self.latest[row[0]] = int(row[1])
            self.contents.setdefault(int(row[1]), set()).add(row[2])

    def add(self, path: str, size: int, contents: list[str]) -> None:
        if self.latest.get(path) == size and self.contents[size].issuperset(contents):
            return
        os.makedirs(os.path.dirname(self._path), exist_ok=True)
        if self._lines >= 2 * _KEPT_LINES:
            self._shorten()
        with open(self._path, "a", encoding="ascii") as file:
            file.write("".join(f"{path} {size} {content}\n" for content in contents))

    def _shorten(self) -> None:
        with open(self._path, "rb") as file:
            kept = file.readlines()[-_KEPT_LINES:]
        with open(new := f"{self._path}.{uuid.uuid4().hex}", "wb") as file:
            file.writelines(kept)
        os.replace(new, self._path)


_ledger_at = cache(_Ledger)


def _ledger() -> _Ledger:
    folder = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    ledger = _ledger_at(os.path.join(folder, "pcdask", "written"))
    ledger.refresh()
    return ledger


def _path_of(file: Location) -> str:
    return fingerprint(file.real().address)


def _content_of(file: Location) -> str:
    """With the file's name but not its folder, so that a project can be moved."""
    real = file.real()
    digest, is_sampled = Source(real).content
    return fingerprint(real.name, digest, is_sampled and real.state().written)


def record(file: Location, is_blank: bool = False) -> None:
    """A file that `is_blank` holds no result, and gets a second line that says so."""
    with contextlib.suppress(OSError):
        content = _content_of(file)
        contents = [content, _BLANK + content] if is_blank else [content]
        _ledger().add(_path_of(file), file.state().size, contents)


def is_as_written(file: Location, as_blank: bool = False) -> bool:
    contents = _ledger().contents.get(file.state().size)
    mark = _BLANK if as_blank else ""
    return contents is not None and mark + _content_of(file) in contents


def size_as_written(file: Location) -> int | None:
    """Of what pcdask last wrote at this path; None if it wrote nothing there."""
    return _ledger().latest.get(_path_of(file))

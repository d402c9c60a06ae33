"""Whether two inputs are the same, and whether one has changed."""

import hashlib
import json
from functools import cached_property
from typing import Any, NamedTuple

import google_crc32c

from pcdask._files.location import FileState, Location

_WHOLE_ON_DISK, _WHOLE_REMOTE = 1 << 30, 1 << 26  # bytes up to which everything is read
_PIECE = 1 << 22  # bytes that are read at a time
_WINDOW = 1 << 16  # bytes in each sample of a large file
_WINDOWS = 256  # for a large file's identity: 16 MB in all
_QUICK_WINDOWS = 16  # for the digest that every worker takes: 1 MB in all


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


class Content(NamedTuple):
    """A digest of a file's bytes."""

    digest: str
    sampled: bool = False  # if so, another file may have the same digest


def _digest(file: Location, size: int, windows: int | None = None) -> str:
    """Of the whole file, or of evenly spaced windows that include both its ends."""
    if windows is None or size <= windows * _WINDOW:
        spans = [(start, min(start + _PIECE, size)) for start in range(0, size, _PIECE)]
    else:
        starts = (index * (size - _WINDOW) // (windows - 1) for index in range(windows))
        spans = [(start, start + _WINDOW) for start in starts]
    return fingerprint(size, [google_crc32c.value(part) for part in file.read_parts(spans)])


def quick_digest(file: Location) -> str:
    """A digest that is quick enough for every worker to take. Empty if there is no such file."""
    return _digest(file, file.state().size, _QUICK_WINDOWS) if file.is_file() else ""


def digest_of_folder(folder: Location) -> str:
    """Of every byte in it."""
    sizes = {name: state.size for name, state in folder.files().items()}
    return fingerprint({name: _digest(folder / name, size) for name, size in sizes.items()})


def _stamp_of(states: dict[str, FileState]) -> str:
    return fingerprint({name: (s.size, s.written, s.changed) for name, s in states.items()})


class Source:
    """A file, or a folder of chunks, as it was when first seen."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._is_file = location.is_file()
        self._seen = self._states()
        self.stamp = _stamp_of(self._seen)

    def _states(self) -> dict[str, FileState]:
        if self._is_file:
            return {"": self.location.state()} if self.location.exists() else {}
        return dict(sorted(self.location.files().items()))

    @cached_property
    def content(self) -> Content:
        return self._content_now()

    def _content_now(self) -> Content:
        sizes = {name: state.size for name, state in self._states().items()}
        small = sum(sizes.values()) <= (_WHOLE_ON_DISK if self.location.local else _WHOLE_REMOTE)
        if self._is_file:
            return Content(
                _digest(self.location, sizes[""], None if small else _WINDOWS), not small
            )
        if not small:  # it is read in place, so nothing could confirm a sample later
            return Content(self.stamp)
        return Content(
            fingerprint({n: _digest(self.location / n, size) for n, size in sizes.items()})
        )

    def has_changed(self) -> bool:
        """Whether its bytes may be other than they were. A change of its rights is no change."""
        now = self._states()
        if now.keys() != self._seen.keys():
            return True
        pairs = [(old, now[name]) for name, old in self._seen.items()]
        if any((old.size, old.written) != (new.size, new.written) for old, new in pairs):
            return True
        content = vars(self).get("content")
        # It is read again, since a write through a memory map may leave the times alone.
        if content and self._content_now() != content:
            return True
        if content and not content.sampled and content.digest != self.stamp:
            return False  # every byte was compared
        return any(old.changed != new.changed and old.rights == new.rights for old, new in pairs)

"""The list of the files that pcdask has written for this user, by which it knows them again.

It lies in the user's own folder, since sticks and tables have no room for a mark, and a file beside
each would be handed over with it. It holds digests only, and no path or name.
"""

import contextlib
import os
from typing import NamedTuple

from pcdask._files.identity import Source, fingerprint
from pcdask._files.location import Location

_BLANK = "blank-"


class _Entry(NamedTuple):
    """One line of the list."""

    path: str
    size: int
    content: str


def _file() -> str:
    folder = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return os.path.join(folder, "pcdask", "written")


def _entries() -> list[_Entry]:
    try:
        with open(_file(), encoding="ascii", errors="ignore") as file:
            rows = [line.split() for line in file]
    except OSError:
        return []
    # Two hosts that append at once may garble a line.
    whole = (row for row in rows if len(row) == len(_Entry._fields) and row[1].isdigit())
    return [_Entry(path, int(size), content) for path, size, content in whole]


def _path_of(file: Location) -> str:
    return fingerprint(file.real().address)


def _content_of(file: Location) -> str:
    """With the file's name but not its folder, so that a project can be moved."""
    real = file.real()
    digest, is_sampled = Source(real).content
    return fingerprint(real.name, digest, is_sampled and real.state().written)


def record(file: Location, is_blank: bool = False) -> None:
    """A list that cannot be written is no reason to fail: the file is then merely safer.

    A file that `is_blank` holds no result, and gets a second line that says so.
    """
    with contextlib.suppress(OSError):
        path, size, content = _path_of(file), file.state().size, _content_of(file)
        lines = f"{path} {size} {content}\n"
        if is_blank:
            lines += f"{path} {size} {_BLANK}{content}\n"
        os.makedirs(os.path.dirname(_file()), exist_ok=True)
        with open(_file(), "a", encoding="ascii") as ledger:
            ledger.write(lines)


def is_as_written(file: Location, as_blank: bool = False) -> bool:
    size = file.state().size
    contents = {entry.content for entry in _entries() if entry.size == size}
    mark = _BLANK if as_blank else ""
    return bool(contents) and mark + _content_of(file) in contents


def size_as_written(file: Location) -> int | None:
    """Of what pcdask last wrote at this path; None if it wrote nothing there."""
    path = _path_of(file)
    return next((entry.size for entry in reversed(_entries()) if entry.path == path), None)

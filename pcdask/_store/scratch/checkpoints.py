"""What a long pass has found so far, so that a run that resumes need not find it again."""

import contextlib

from pcdask._files.identity import fingerprint
from pcdask._store.scratch.shelf import Arrays, LostArrays, read_arrays, to_bytes
from pcdask._store.store import Store
from pcdask._version import __version__

_FOLDER = "checkpoints"
_EARLIER_FOLDER = "notes"  # of release 0.1.0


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


def discard_all(store: Store) -> None:
    for name in (_FOLDER, _EARLIER_FOLDER):
        (store.private / name).remove()

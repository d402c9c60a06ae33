"""What a long pass has found so far, so that a run that resumes need not find it again."""

import contextlib
import io
import os
import zipfile
import zlib

import numpy as np

from pcdask._files.identity import fingerprint
from pcdask._store.store import Store
from pcdask._version import __version__

Arrays = dict[str, np.ndarray]
_FOLDER = "checkpoints"
_EARLIER_FOLDER = "notes"  # of release 0.1.0


class Checkpoints:
    """The numbered results of one pass.

    They need no claim: `about` names all that they depend on, and a damaged one is ignored.
    """

    def __init__(self, store: Store, *about: object) -> None:
        self._all = store.private / _FOLDER
        self._folder = self._all / fingerprint(__version__, *about)
        self._names = set(self._folder.names())

    def get(self, number: int) -> Arrays | None:
        if f"{number}.npz" not in self._names:
            return None
        try:
            with np.load(io.BytesIO((self._folder / f"{number}.npz").read())) as arrays:
                return dict(arrays)
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def put(self, number: int, arrays: Arrays) -> None:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
        with contextlib.suppress(FileNotFoundError):  # another run has just cleared the folder
            (self._folder / f"{number}.npz").write(buffer.getvalue())

    def discard(self) -> None:
        self._folder.remove()
        with contextlib.suppress(OSError):
            os.rmdir(self._all.address)


def discard_all(store: Store) -> None:
    for name in (_FOLDER, _EARLIER_FOLDER):
        (store.private / name).remove()

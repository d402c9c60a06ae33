"""Make Wine 8 answer as Windows does, in the places where it does not."""

import _winapi
import errno
import os

_exists = os.path.exists
_listdir = os.listdir


def exists(path):
    """Wine shows Linux's /proc."""
    return not str(path).startswith("/proc") and _exists(path)


def listdir(path="."):
    if os.path.isfile(path):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), path)
    return _listdir(path)


os.path.exists = exists
os.listdir = listdir
del _winapi.CopyFile2  # Wine lacks it, and shutil then copies in the usual way

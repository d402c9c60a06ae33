"""Make Wine 8 answer as Windows does, in the places where it does not."""

import _winapi
import errno
import os
from asyncio import IocpProactor

_exists = os.path.exists
_listdir = os.listdir
_select = IocpProactor.select


def exists(path):
    """Wine shows Linux's /proc."""
    return not str(path).startswith("/proc") and _exists(path)


def listdir(path="."):
    if os.path.isfile(path):
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), path)
    return _listdir(path)


def select(proactor, timeout=None):
    """Wine sometimes loses the byte by which another thread wakes an event loop."""
    return _select(proactor, 0.2 if timeout is None else min(timeout, 0.2))


IocpProactor.select = select
os.path.exists = exists
os.listdir = listdir
del _winapi.CopyFile2  # Wine lacks it, and shutil then copies in the usual way

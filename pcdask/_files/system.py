"""Where Windows differs: open files, change times, locks, and the quoting of commands."""

import errno
import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO, TypeVar

from pcdask._errors import PcdaskError

T = TypeVar("T")
IS_WINDOWS = sys.platform == "win32"
PATIENCE_SECONDS = 30.0  # a virus scanner holds a large file for some seconds
_OPENING_SECONDS = 1.0  # a file that is being replaced cannot be opened for a moment
_PAUSE_SECONDS = 0.05


class FileInUse(PermissionError):
    """Windows would not let go of a file."""


def _when_free(seconds: float, act: Callable[[], T], path: str | os.PathLike[str]) -> T:
    deadline = time.monotonic() + seconds
    while True:
        try:
            return act()
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if time.monotonic() > deadline:
                raise FileInUse(
                    f"{os.path.normpath(path)} is open in another program, or you lack the right "
                    "to it. Close that program or check the permissions, and repeat the command."
                ) from error
        time.sleep(_PAUSE_SECONDS)


def rename(source: str | os.PathLike[str], target: str, name: str | None = None) -> None:
    """A file or a folder, once nothing in it is open. An error gives `name`, or else `target`."""
    _when_free(PATIENCE_SECONDS, lambda: os.replace(source, target), name or target)


def unlink(path: str | os.PathLike[str]) -> None:
    """Remove a file, if it is there."""

    def remove() -> None:
        if os.path.lexists(path):
            os.unlink(path)

    try:
        _when_free(PATIENCE_SECONDS, remove, path)
    except FileNotFoundError:  # another run did it
        return


def flush(path: str | os.PathLike[str]) -> None:
    """Wait until a file's bytes are on the disk."""
    with _when_free(PATIENCE_SECONDS, lambda: open(path, "r+b"), path) as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise


def refuse_dangling(path: str | os.PathLike[str]) -> None:
    """What such a link stands for is not absent: it is out of reach."""
    if os.path.islink(path) and not os.path.exists(path):
        raise PcdaskError(
            f"{path} is a link to {os.readlink(path)}, which is not there. Mount that disk or "
            "fetch that file, and repeat the command."
        )


def open_to_read(path: str, buffering: int = -1) -> Any:
    def attempt() -> Any:
        try:
            return open(path, "rb", buffering=buffering)
        except FileNotFoundError:
            refuse_dangling(path)
            raise
        except PermissionError:
            if os.path.isdir(path):  # as other systems say it
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path) from None
            raise

    return _when_free(_OPENING_SECONDS, attempt, path)


def change_time(path: str, status: os.stat_result) -> int:
    """When the file last changed, by the clock that no copy or `touch` can set back."""
    if sys.platform == "win32":  # there `st_ctime` is the time of creation
        import ctypes
        import msvcrt

        basic_info = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO, whose fourth field is ChangeTime
        ask = ctypes.windll.kernel32.GetFileInformationByHandleEx
        if os.path.isfile(path):
            with open_to_read(path, buffering=0) as file:
                handle = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno()))
                if ask(handle, 0, basic_info, ctypes.sizeof(basic_info)):
                    return basic_info[3]
    return status.st_ctime_ns


def try_lock(file: BinaryIO) -> bool:
    """False if another has the lock. It ends with the file. Raises where there are no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def quoted(*words: object) -> str:
    """As they are typed in a POSIX shell, or on Windows in PowerShell."""
    return " ".join(map(_for_powershell if IS_WINDOWS else shlex.quote, map(str, words)))


def _for_powershell(word: str) -> str:
    if re.fullmatch(r"--[a-z-]+|-[a-z]|\w[\w:./\\-]*", word):
        return word
    # It takes typographic quotes for plain ones.
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def in_this_folder(command: Iterable[str]) -> str:
    """What repeats a command from any folder."""
    then = ";" if IS_WINDOWS else " &&"
    return f"cd {quoted(os.getcwd())}{then} {quoted(*command)}"

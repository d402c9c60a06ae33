"""Failures: those of a network are tried again, and the others become one message with its fix."""

import errno
import logging
import time
from collections.abc import Callable
from typing import TypeVar

from pcdask._errors import PcdaskError, cause_of, is_from_object_storage
from pcdask._files.location import redact
from pcdask._files.objects import Refused, is_forbidden, status_of
from pcdask._files.system import FileInUse

T = TypeVar("T")
PAUSES = (1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # seconds
_LASTING = {
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EROFS,
    errno.ENAMETOOLONG,
    errno.ELOOP,
    errno.EINVAL,
    errno.ENOTSUP,
    errno.EXDEV,
}
# In the names of the errors of object storage that may pass. The last two are Azure's.
_PASSING = ("Connect", "Timeout", "Payload", "Incomplete", "ServiceRequest", "ServiceResponse")
_BUSY = (408, 429, 500, 502, 503, 504)  # of HTTP
_ABOUT_THE_PATH = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)

RESUME = "Repeat the command to resume."


class StillFailing(OSError):
    """An error that might have passed, and has not."""


def is_transient(error: BaseException) -> bool:
    if is_forbidden(error):
        return False
    if is_from_object_storage(error):
        if status_of(error) in _BUSY:
            return True
        names = "".join(kind.__name__ for kind in type(error).__mro__)
        return any(word in names for word in _PASSING)
    if not isinstance(error, OSError) or isinstance(error, _ABOUT_THE_PATH):
        return False
    return error.errno not in _LASTING


def with_retries(work: Callable[[], T], say: Callable[[str], None] | None = None) -> T:
    """`work` must be safe to repeat."""
    pauses = iter(PAUSES)
    while True:
        try:
            return work()
        except Exception as error:
            if isinstance(error, StillFailing) or not is_transient(error):
                raise
            cause = cause_of(error)
            if (pause := next(pauses, None)) is None:
                raise StillFailing(
                    f"Reading or writing still fails after {len(PAUSES) + 1} tries ({cause}). "
                    "Check the storage, and repeat the command to resume."
                ) from error
            tell = say or logging.getLogger("pcdask").info
            tell(redact(f"Reading or writing failed ({cause}). Trying again in {pause:g} s."))
        time.sleep(pause)


def explain(error: BaseException) -> str:
    return redact(_explain(error))


def _lacks_handles(error: BaseException | None) -> bool:
    """Dask and asyncio wrap this error in others."""
    seen = set()  # a chain of errors may lead in a circle
    while error and id(error) not in seen:
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False


def _explain(error: BaseException) -> str:
    if isinstance(error, PcdaskError | StillFailing | FileInUse | Refused):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Select a smaller part, or use a machine with more."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full ({error.strerror}). Make room; finished work is kept. {RESUME}"
    if _lacks_handles(error):
        return f"There are too many open files. Raise the limit with `ulimit -n 4096`. {RESUME}"
    cause = cause_of(error)
    if isinstance(error, ImportError) and (library := (error.name or "").partition(".")[0]):
        return (
            f"{library} is missing, or is a version that pcdask does not know ({cause}). Install "
            "pcdask again in a new environment, or upgrade it."
        )
    if is_from_object_storage(error) or (type(error) is OSError and is_forbidden(error)):
        return f"Object storage failed: {cause}. Check the URL, the credentials and the endpoint."
    if isinstance(error, TimeoutError | ConnectionError):
        return f"A connection failed ({cause}). The machine or the network may be busy. {RESUME}"
    if isinstance(error, OSError):
        return f"{cause}. Check the path and its permissions."
    if "blosc" in str(error) or "checksum" in str(error):
        return (
            f"A chunk of the store is damaged ({error}). Remove that variable's folder, and run "
            "again."
        )
    return (
        f"Unexpected {type(error).__name__}: {cause}. Set PCDASK_DEBUG=1 for a traceback to report."
    )

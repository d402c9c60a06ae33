"""Storage on a network fails now and then, and is back a moment later."""

import errno
import logging
import time
from collections.abc import Callable
from typing import TypeVar

from pcdask._errors import cause_of, is_from_object_storage
from pcdask._files.location import redact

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
_ABOUT_THE_PATH = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)


class StillFailing(OSError):
    """An error that might have passed, and has not."""


def is_transient(error: BaseException) -> bool:
    if is_from_object_storage(error):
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

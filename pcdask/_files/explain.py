"""Any failure as one message, with its fix and without secrets."""

import errno

from pcdask._errors import PcdaskError, cause_of, is_from_object_storage
from pcdask._files.location import redact
from pcdask._files.objects import Refused
from pcdask._files.retry import StillFailing
from pcdask._files.system import FileInUse

RESUME = "Repeat the command to resume."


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
    if is_from_object_storage(error):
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

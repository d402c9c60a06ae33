"""The entry point: every failure becomes one message and an exit status."""

import errno
import gc
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from pcdask._cli.parser import parse
from pcdask._cluster.processes import preload_workers
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import redact

_RESUME = "Repeat the command to resume."


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, PcdaskWarning) or os.environ.get("PCDASK_DEBUG"):
        print(f"Warning: {redact(str(message))}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, PcdaskError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Select a smaller part, or use a machine with more."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full ({error.strerror}). Make room; finished work is kept. {_RESUME}"
    if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
        return f"Object storage failed: {error}. Check the URL, the credentials and the endpoint."
    if isinstance(error, OSError):
        return f"{error}. Check the path and its permissions."
    if "blosc" in str(error) or "checksum" in str(error):
        return (
            f"A chunk of the store is damaged ({error}). Remove that variable's folder, and run "
            "again."
        )
    return (
        f"Unexpected {type(error).__name__}: {error}. Set PCDASK_DEBUG=1 for a traceback to report."
    )


def _starts_local_workers(arguments: Namespace) -> bool:
    return arguments.command in ("run", "workflow") and not (
        arguments.cluster or arguments.scheduler or arguments.dry_run
    )


def main(argv: Sequence[str] | None = None) -> int:
    # A queue ends a job with SIGTERM; leaving by the usual way cancels the workers' jobs.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.set_threshold(50_000)  # collecting while the libraries load costs a quarter of the start
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", PcdaskWarning)
            warnings.showwarning = _show_warning
            arguments = parse(sys.argv[1:] if argv is None else list(argv))
            if argv is None and _starts_local_workers(arguments):
                preload_workers()
            arguments.handler(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print(f"\npcdask: interrupted. {_RESUME}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # such as `pcdask info FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("PCDASK_DEBUG"):
            raise
        print(f"pcdask: error: {redact(_explain(error))}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
        if argv is None:
            gc.freeze()  # nor need they be collected on the way out
    return 0

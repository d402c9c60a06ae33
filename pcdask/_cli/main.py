"""The entry point: every failure becomes one message and an exit status."""

import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from pcdask._cli.parser import parse
from pcdask._cluster.processes import preload_workers
from pcdask._errors import PcdaskWarning, naming_flags
from pcdask._files.failures import RESUME, explain
from pcdask._files.location import Location, redact

# A queue ends a job with one of these. Leaving by the usual way cancels the workers' jobs.
_STOPS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR2", "SIGHUP") if hasattr(signal, name)
]


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, PcdaskWarning) or os.environ.get("PCDASK_DEBUG"):
        print(f"Warning: {redact(str(message))}", file=sys.stderr)


def _starts_local_workers(arguments: Namespace) -> bool:
    if arguments.command not in ("run", "workflow"):
        return False
    if arguments.cluster or arguments.scheduler or arguments.dry_run:
        return False
    from pcdask._files.yamlfile import read_yaml

    return arguments.command == "run" or "attributes" in read_yaml(Location.of(arguments.file))


def _open_closed_streams() -> None:
    """Or the next file to be opened would get a stream's number, and all that is printed to it."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            stream = open(os.devnull, mode, encoding="utf-8")  # noqa: SIM115
            os.set_inheritable(stream.fileno(), True)
            setattr(sys, name, stream)


@naming_flags()
def main(argv: Sequence[str] | None = None) -> int:
    _open_closed_streams()
    stops = (stop for stop in _STOPS if signal.getsignal(stop) != signal.SIG_IGN)  # as by nohup
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    gc.set_threshold(50_000)  # collecting while the libraries load costs a quarter of the start
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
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
        print(f"\npcdask: interrupted. {RESUME}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # such as `pcdask info FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("PCDASK_DEBUG"):
            raise
        print(f"pcdask: error: {explain(error)}", file=sys.stderr)
        return 1
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
        if argv is None:
            gc.freeze()  # nor need they be collected on the way out
    return 0

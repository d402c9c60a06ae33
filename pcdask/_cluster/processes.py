"""How local worker processes start. It imports nothing heavy, so that it can act first."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Dask's default returns every freed array to the system, to be faulted in again at once.
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
}
_START_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


@contextlib.contextmanager
def children_ignore_ctrl_c() -> Iterator[None]:
    """A terminal signals the workers too, and each would print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def children_skip_main() -> Iterator[None]:
    """A new process runs its parent's script again, unless that is a package's `__main__`.

    Workers need nothing of the script, since its functions are sent to them. So it needs no guard.
    """
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


def preload_workers(*modules: str) -> None:
    """Import the workers' libraries once, in a fork server, while this process imports its own.

    `modules` are any beyond those for attributes. It changes the environment, so it is only for a
    process that pcdask owns.
    """
    if sys.platform != "linux" or _START_METHOD in os.environ:
        return
    from multiprocessing import forkserver

    os.environ |= WORKER_ENVIRONMENT | {"PYTHONSAFEPATH": "1"}  # no imports from the user's folder
    forkserver.set_forkserver_preload(["pcdask._cli.preload", *modules])
    # Its socket's path may be too long; Dask then starts workers in its usual way.
    with contextlib.suppress(OSError), children_ignore_ctrl_c():
        forkserver.ensure_running()
        os.environ[_START_METHOD] = "forkserver"

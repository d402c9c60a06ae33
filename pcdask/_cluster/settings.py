"""Dask's settings for a run: pcdask's own, and those of the user's that would stop it."""

import os
import shlex
import tempfile
from typing import Any

import dask
from distributed.utils import format_dashboard_link

from pcdask._cluster.processes import WORKER_ENVIRONMENT

_PLAIN_LINK = "{scheme}://{host}:{port}/status"
DASK_CONFIG = {
    # A walltime counts against the tasks that were running, though they did nothing wrong.
    "distributed.scheduler.allowed-failures": 10,
    "distributed.admin.tick.limit": "1h",
    # Dask's own pace suits tasks of milliseconds, and takes a tenth of a two-core machine.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.worker.profile.interval": "200ms",
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
}


def as_exports() -> list[str]:
    """Lines of a job script that give its workers pcdask's settings."""
    lines = []
    for key, value in DASK_CONFIG.items():
        name = key.upper().replace(".", "__").replace("-", "_")
        lines.append(f"export DASK_{name}={shlex.quote(str(value))}")
    return lines


def can_hold_files(folder: str) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


def settings_here() -> dict[str, Any]:
    """A site's settings are often written for a JupyterHub, or for other nodes than this one."""
    settings = dict(DASK_CONFIG)
    try:
        format_dashboard_link("host", 1)
    except (KeyError, IndexError, ValueError):
        settings["distributed.dashboard.link"] = _PLAIN_LINK
    folder = dask.config.get("temporary-directory", None)
    if folder and not can_hold_files(folder):  # workers never spill, so any folder will do
        settings["temporary-directory"] = tempfile.gettempdir()
    return settings

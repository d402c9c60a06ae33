"""python -m pcdask._cluster.rank SETTINGS: one worker of an allocation, which srun starts."""

import contextlib
import json
import os
import sys
from pathlib import Path

import dask
from dask_jobqueue.slurm import SLURMRunner
from distributed.security import Security

from pcdask._cluster import guard
from pcdask._cluster.distributed import LOOPBACK
from pcdask._cluster.settings import settings_here


def serve(file: Path) -> None:
    """Until the scheduler has gone. A nanny starts the worker again if it dies."""
    settings = json.loads(file.read_text())
    dask.config.set(settings_here())
    options = settings["worker"] | {"dashboard_address": f"{LOOPBACK}:0", "death_timeout": 60}
    options["preload"] = guard.preloads("worker")
    if folder := options["local_directory"]:
        options["local_directory"] = os.path.expandvars(folder)
    if keys := settings["keys"]:
        options["security"] = Security(
            require_encryption=True,
            tls_ca_file=keys["ca_file"],
            tls_worker_cert=keys["cert"],
            tls_worker_key=keys["key"],
        )
    scheduler_file = str(file.with_name("scheduler.json"))
    with contextlib.suppress(KeyboardInterrupt):  # which is how the runner ends
        SLURMRunner(
            scheduler=False,
            client=False,
            scheduler_file=scheduler_file.replace("{", "{{").replace("}", "}}"),
            worker_class="distributed.Nanny",
            worker_options=options,
        )


if __name__ == "__main__":
    serve(Path(sys.argv[1]))

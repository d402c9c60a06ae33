"""Threads and local workers: how much memory they plan with, and how they end."""

import os
import sys

import pytest
from support import call

from pcdask._cluster import base
from pcdask._cluster.base import Threads
from pcdask._files.failures import explain

GB = 10**9


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/", {"memory.max": GB}),
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": GB, "slurm/memory.max": 2 * GB}),
        ("0::/user", {"user/memory.max": "max", "user/memory.high": GB}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": GB}),
        ("4:memory:/docker/1f", {"memory/memory.limit_in_bytes": GB}),
    ],
    ids=["container", "batch job", "soft limit", "version 1", "version 1 in a container"],
)
def test_threads_and_workers_keep_within_a_cgroup(own, limits, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(own + "\n")
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(base, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(base, "_GROUPS", tmp_path)
    capacity = Threads().capacity()
    assert (capacity.threads, capacity.memory) == (1, 0.8 * GB)
    assert base.machine_memory() == 0.9 * GB


@pytest.mark.parametrize("error", [TimeoutError(), ConnectionResetError(), OSError(), KeyError()])
def test_an_error_with_no_text_still_has_a_cause(error):
    message = explain(error)
    assert type(error).__name__ in message or "no answer came in time" in message
    assert ("permissions" in message) == (type(error) is OSError)


@pytest.mark.slow
def test_a_slow_shutdown_is_no_error(survey, tmp_path):
    """On a busy machine, a nanny gives up waiting for the worker that it has killed."""
    program = f"""
import sys
from distributed import Nanny
from pcdask._cli.main import main
kill = Nanny.kill
async def slowly(*arguments, **options):
    await kill(*arguments, **options)
    raise TimeoutError
Nanny.kill = slowly
status = main(["ingest", {str(survey)!r}, "s.zarr", "--workers", "1"])
import psutil
print("Listening:", [c for c in psutil.Process().net_connections() if c.status == "LISTEN"])
sys.exit(status)
"""
    done = call(sys.executable, "-c", program, cwd=tmp_path)
    assert done.stdout.endswith("s.zarr: amplitude\nListening: []\n")
    assert "error" not in done.stderr.lower()


@pytest.mark.slow
def test_a_script_with_no_main_guard_and_a_sites_settings_for_another_machine(survey, tmp_path):
    run = f"pcdask.run({str(survey)!r}, 's.zarr', 'envelope', workers=1)"
    (tmp_path / "job.py").write_text(f"import pcdask\nprint('once')\n{run}")
    settings = {
        "DASK_DISTRIBUTED__DASHBOARD__LINK": "/user/{UNSET_JUPYTERHUB_USER}/proxy/{port}/status",
        "DASK_TEMPORARY_DIRECTORY": str(tmp_path / "job.py" / "scratch"),
    }
    done = call(sys.executable, "job.py", cwd=tmp_path, env=os.environ | settings)
    assert done.stdout == "once\n" and "Dashboard: http://127.0.0.1" in done.stderr
    assert (tmp_path / "s.zarr/envelope").exists()

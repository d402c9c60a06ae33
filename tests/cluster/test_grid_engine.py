"""Submitted runs on a real Grid Engine, as Debian installs it."""

import os
from pathlib import Path

import pytest
import yaml
from cluster.servers import ON_LOOPBACK, ask, grid_engine, write_cluster
from support import HOSTILE, ROOT, command, status, wait_for

import pcdask

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def server(tmp_path_factory):
    with grid_engine(tmp_path_factory.mktemp("sge")):
        yield


def test_the_shipped_file_gives_the_bytes_of_a_local_run(survey, store, tmp_path):
    (folder := tmp_path / HOSTILE).mkdir()
    (folder / "w.yaml").write_text(
        f"input: {survey}\noutput: out.zarr\nattributes: [pc, fusion]\n"
        "exports: [{variable: fusion, path: f.sgy}]\n"
    )
    shipped = yaml.safe_load((ROOT / "cluster_configs/sge.yaml").read_text())
    shipped["jobqueue"]["sge"] |= ON_LOOPBACK
    (folder / "c.yaml").write_text(yaml.safe_dump(shipped))
    done = command("submit", "w.yaml", "--cluster", "c.yaml", "--overwrite", cwd=folder)
    assert "8 jobs of one core" in done.stderr
    wait_for(lambda: not ask("qstat"), 300, 1)

    logs = [path.read_text() for path in (folder / "pcdask-logs").glob("driver-*.log")]
    assert status(folder / "out.zarr")["finished"], logs
    assert len(logs) == 1  # no spare ran
    pcdask.export(store, "fusion", tmp_path / "local.sgy")
    assert (folder / "f.sgy").read_bytes()[3200:] == (tmp_path / "local.sgy").read_bytes()[3200:]
    here, there = pcdask.open(store), pcdask.open(folder / "out.zarr")
    assert here.pc.values.tobytes() == there.pc.values.tobytes()
    assert not list(tmp_path.rglob("PWNED"))


def test_workers_in_an_error_state_end_the_run_and_its_spares(workflow):
    nowhere = {"job-extra-directives": ["-o /no/such/folder/log"]}
    write_cluster(Path("c.yaml"), "sge", 3, {"job-extra-directives": []}, **nowhere)
    command("submit", workflow, "--cluster", "c.yaml")
    wait_for(lambda: not ask("qstat"), 200, 1)
    (run,) = status("out.zarr")["runs"]
    assert run["state"] == "failed"
    assert "qstat says" in run["reason"] and "/no/such/folder" in run["reason"]
    assert len(list(Path("pcdask-logs").glob("driver-*.log"))) == 1


def test_cancelling_a_run_that_waits_for_workers(workflow):
    write_cluster(
        Path("c.yaml"),
        "sge",
        1,
        {"job-extra-directives": []},
        **{"job-extra-directives": ["-a 209901010000"]},
    )
    command("submit", workflow, "--cluster", "c.yaml")
    wait_for(
        lambda: (
            "pending" in status("out.zarr")["runs"][0]["reason"]
            and status("out.zarr")["state"] == "waiting"
        ),
        120,
        1,
    )
    assert "Cancelled" in command("cancel", "out.zarr").stdout
    wait_for(lambda: not ask("qstat"), 30, 0.5)
    assert status("out.zarr")["state"] == "cancelled"
    assert not list(Path("pcdask-logs").glob(".keys-*"))


def test_a_request_that_no_queue_can_meet_is_refused_at_once(workflow, cli):
    write_cluster(Path("c.yaml"), "sge", **{"resource-spec": "m_mem_free=1G"})
    assert "m_mem_free" in cli.refuses("submit", workflow, "--cluster", "c.yaml")
    assert not ask("qstat") and not os.path.exists("out.zarr")

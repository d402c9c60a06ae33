"""A real dask-gateway-server, which listens on loopback and starts local processes."""

import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from object_stores import free_port, serving
from support import ROOT, command, wait_for

import pcdask

pytestmark = pytest.mark.slow

SETTINGS = """
from dask_gateway_server.options import Options, String
c.Proxy.address = "127.0.0.1:{port}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.UnsafeLocalBackend.clusters_directory = {folder!r}
c.UnsafeLocalBackend.inherited_environment = ["PATH", "PYTHONPATH", "NUMBA_CACHE_DIR"]
c.Backend.cluster_options = Options(String("worker_memory", "500M"))
c.ClusterConfig.scheduler_cmd = [{python!r}, "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = [{python!r}, "-m", "dask", "worker"]
"""


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    pytest.importorskip("dask_gateway_server")
    from dask_gateway import Gateway

    folder = tmp_path_factory.mktemp("gateway")
    port = free_port()
    settings = SETTINGS.format(port=port, folder=str(folder), python=sys.executable)
    (folder / "settings.py").write_text(settings)
    server = [Path(sys.executable).with_name("dask-gateway-server"), "-f", "settings.py"]
    with serving(server, port, folder, {}) as address:
        client = Gateway(address)  # it closes itself, and fails if that is done twice
        wait_for(lambda: answers(client), 60, 0.2)
        yield client


def answers(client):
    with contextlib.suppress(ValueError):  # until its proxy has the route
        return client.list_clusters() == []


def write(**section):
    Path("c.yaml").write_text(yaml.safe_dump({"gateway": section}))


def test_a_cluster_is_started_for_the_run_and_stopped(gateway, workflow, store):
    example = yaml.safe_load((ROOT / "cluster_configs/gateway.yaml").read_text())["gateway"]
    own = {"address": gateway.address, "workers": 1, "options": {"worker_memory": "1G"}}
    write(**example | own)
    done = command("workflow", workflow, "--cluster", "c.yaml")
    assert f"Dashboard: {gateway.address}/clusters/" in done.stderr
    right = pcdask.phase_congruency(pcdask.open(store).amplitude).pc
    np.testing.assert_array_equal(pcdask.open("out.zarr").pc, right)
    wait_for(lambda: not gateway.list_clusters(), 30, 0.5)


def test_a_cluster_that_is_joined_stays(gateway, workflow, cli):
    name = gateway.submit(worker_memory="1G")
    try:
        (cluster,) = wait_for(lambda: gateway.list_clusters("running"), 60, 0.2)
        gateway.scale_cluster(name, 1)
        write(address=gateway.address, name=name)
        assert "pc" in cli("workflow", workflow, "--cluster", "c.yaml")
        assert [each.name for each in gateway.list_clusters()] == [name]
        shutil.rmtree("out.zarr")
        said = cli.refuses("workflow", workflow, "--scheduler", cluster.scheduler_address)
        assert "gateway section" in said
    finally:
        gateway.stop_cluster(name)


@pytest.mark.parametrize("wrong", [{"name": "nobodys"}, {"options": {"colour": "red"}}])
def test_what_the_server_refuses_is_quoted(gateway, workflow, cli, wrong):
    write(address=gateway.address, **wrong)
    said = cli.refuses("workflow", workflow, "--cluster", "c.yaml")
    assert "Dask Gateway did not give" in said and ("nobodys" in said or "colour" in said)

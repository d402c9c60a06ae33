"""A user's own Dask cluster, and its dashboard."""

import re
import subprocess
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import PCDASK, noise, wait_for
from view.browser import chromium_page

import pcdask

pytestmark = pytest.mark.slow


@pytest.fixture
def client():
    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    options = {"n_workers": 0, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    with LocalCluster(**options, **addresses) as cluster, Client(cluster) as client:
        yield client


def test_an_adaptive_cluster_that_stands_at_zero(client, survey, store, tmp_path):
    client.cluster.adapt(minimum=0, maximum=1)
    found = pcdask.run(survey, tmp_path / "out.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.coherence, pcdask.open(store).coherence)


def test_the_dashboard_tells_the_truth_through_a_whole_run(client, tmp_path):
    np.save(tmp_path / "in.npy", noise((260, 260, 200)))
    arguments = (tmp_path / "in.npy", tmp_path / "out.zarr", ["pc", "fusion", "envelope"])
    (run := threading.Thread(target=pcdask.run, args=arguments, daemon=True)).start()
    wait_for(lambda: client.get_metadata("pcdask-runs", None))
    with chromium_page() as page:
        page.goto(client.dashboard_link)
        table = page.locator("table", has_text="The whole run")
        wait_for(lambda: "waiting for workers" in table.inner_text(), 60, 0.2)
        client.cluster.scale(1)
        seen = []
        while run.is_alive():
            seen.append(table.inner_text())
            time.sleep(0.2)
        assert "The whole run: 100%, finished" in table.inner_text()
        assert page.locator("#status-tasks canvas").count()  # Dask's own plots are still there
        for row, fewest in (("The whole run:", 4), ("fusion", 2)):  # a stage may be brief
            shares = [int(m[1]) for text in seen if (m := re.search(rf"{row}\s+(\d+)%", text))]
            assert shares == sorted(shares) and len(set(shares)) >= fewest
        assert re.search(r"\d+%, \d+ (s|min) left", "".join(seen))

        @pcdask.attribute(revision=1)
        def broken(values):
            raise OSError(28, "No space")

        with pytest.raises(Exception, match="No space"):
            pcdask.run(tmp_path / "out.zarr", tmp_path / "out.zarr", [broken], quiet=True)
        wait_for(lambda: table.count() == 1 and "failed" in table.inner_text(), 30, 0.2)


def test_the_page_of_a_commands_own_cluster_is_told_the_end(tmp_path):
    np.save(tmp_path / "in.npy", noise((200, 200, 100)))
    words = ["run", "in.npy", "out.zarr", "-a", "pc", "--workers", "1"]
    with (
        chromium_page() as page,
        subprocess.Popen([*PCDASK, *words], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run,
    ):
        page.goto(next(line for line in run.stderr if line.startswith("Dashboard")).split()[1])
        said = run.stderr.read()
        assert "100%, finished" in page.locator("table", has_text="The whole run").inner_text()
    for done, total in re.findall(r"100% in \S+ (\d+)/(\d+)", said) or [(0, 1)]:
        assert done == total

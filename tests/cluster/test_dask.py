"""A user's own Dask cluster, and its dashboard."""

import re
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import noise, wait_for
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


def test_the_dashboard_shows_the_whole_run(client, tmp_path):
    np.save(tmp_path / "in.npy", noise((260, 260, 200)))
    arguments = (tmp_path / "in.npy", tmp_path / "out.zarr", ["fusion", "envelope"])
    (run := threading.Thread(target=pcdask.run, args=arguments, daemon=True)).start()
    wait_for(lambda: client.get_metadata("pcdask-runs", None))
    with chromium_page() as page:
        page.goto(client.dashboard_link)
        table = page.locator("table", has_text="The whole run")
        wait_for(lambda: "waiting for workers" in table.inner_text(), 60, 0.2)
        client.cluster.scale(1)
        begun = r"fusion\s+\d\d?%\s+[1-9]\d* of \d+\s+[\d.,]+\s+\d+ (s|min)"
        text = wait_for(lambda: re.search(begun, now := table.inner_text()) and now, 120, 0.1)
        page.screenshot(path=tmp_path / "dashboard.png")
        assert re.search(r"ingest\s+100%", text) and "envelope" in text
        assert page.locator("#status-tasks canvas").count()  # Dask's own plots are still there
        run.join()
        wait_for(lambda: not table.count(), 30, 0.2)

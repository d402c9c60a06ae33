"""A long task says how far it has got, on threads and on workers."""

import pytest
from distributed import Client
from support import noise, placed

import pcdask
from pcdask import _progress
from pcdask._report import Reporter

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("on_workers", [False, True])
def test_progress_moves_within_one_task(on_workers, tmp_path, monkeypatch, request):
    if on_workers:
        options = {
            "processes": False,
            "protocol": "tcp",
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
        }
        request.addfinalizer(Client(**options).close)
    seen = []

    def show(reporter, sweep):
        if sweep.label == "fault_probability" and not sweep.done:
            seen.append(reporter.activity.progress()[-1]["percent"])

    monkeypatch.setattr(Reporter, "show", show)
    monkeypatch.setattr(_progress, "_PAUSE_SECONDS", 0)
    pcdask.run(placed(noise((64, 64, 48))), tmp_path / "s.zarr", "fault_probability", quiet=True)
    assert len(set(seen)) > 5
    assert max(seen) > 40


def test_a_path_gets_the_advice_to_open_it():
    with pytest.raises(pcdask.PcdaskError, match=r"pcdask.open\(path\).amplitude"):
        pcdask.fault_probability("a.sgy")

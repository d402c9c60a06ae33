"""A long task says how far it has got, on threads and on workers."""

from itertools import pairwise
from types import SimpleNamespace

import pytest
from distributed import Client
from support import noise, placed

import pcdask
from pcdask import _activity, _progress
from pcdask._activity import Activity, Pass
from pcdask._report import Reporter


@pytest.mark.slow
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
            seen.append(reporter.activity.progress().passes[-1]["percent"])

    monkeypatch.setattr(Reporter, "show", show)
    monkeypatch.setattr(_progress, "_PAUSE_SECONDS", 0)
    pcdask.run(placed(noise((64, 64, 48))), tmp_path / "s.zarr", "fault_probability", quiet=True)
    assert len(set(seen)) > 5
    assert max(seen) > 40


def test_a_path_gets_the_advice_to_open_it():
    with pytest.raises(pcdask.PcdaskError, match=r"pcdask.open\(path\).amplitude"):
        pcdask.fault_probability("a.sgy")


def test_a_task_of_several_attributes_only_moves_on(tmp_path, monkeypatch):
    heard = []
    monkeypatch.setattr(Activity, "hear", lambda _, *news: heard.append(news))
    monkeypatch.setattr(_progress, "_PAUSE_SECONDS", 0)
    options = {"parameters": {"coherence.steering": False}, "quiet": True}
    pcdask.run(placed(noise((20, 20, 16))), tmp_path / "s.zarr", ["pc", "fusion"], **options)
    shares = [share for sweep, task, share in heard if "fusion" in sweep.label and task == 0]
    assert len(set(shares)) > 10
    assert all(later > earlier - 1e-9 for earlier, later in pairwise(shares))


@pytest.mark.parametrize("slots", [1, 4])
def test_the_time_left_counts_down_on_a_machine_that_is_slower_than_planned(slots, monkeypatch):
    """Each task takes 38 s, and says nothing until it ends."""
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(_activity, "time", clock)
    now = 0
    activity = Activity()
    activity.slots = slots
    activity.passes = [Pass(label, 4 * slots, task_seconds=13) for label in "ab"]
    seen = []
    for sweep in list(activity.passes):
        with activity.running(sweep) as count:
            for _ in range(4 * 38):
                seen.append(activity.progress())
                now += 1
                for _ in range(slots if now % 38 == 0 else 0):
                    count()
    shares = [each.percent for each in seen]
    assert shares == sorted(shares) and shares[-1] in (98, 99)
    for second in range(len(seen) // 5, len(seen)):
        assert seen[second].seconds_left == pytest.approx(len(seen) - second, abs=3)

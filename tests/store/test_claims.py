"""Claims, and the fence that stops a run which has lost one."""

import contextlib
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from support import digest, wait_for

import pcdask
from pcdask._files.location import Location
from pcdask._store import claims
from pcdask._store.claims import Claim, Scope, holders
from pcdask._store.fence import Fence
from pcdask._store.store import Store

ELSEWHERE = {"host": "node-7", "namespace": "", "pid": 1, "born": 0}


def writing(*names, reads=()):
    return Scope(frozenset(names), frozenset(reads))


@pytest.fixture(params=["disk", "objects"])
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "PATIENCE_SECONDS", 1.0)
    monkeypatch.setattr(claims, "HEARTBEAT_SECONDS", 0.1)
    return Store(Location.of(tmp_path if request.param == "disk" else f"memory://{tmp_path.name}"))


def from_another_host(store, token, *names):
    folder = store.private / "claims" / token
    (folder / "claim.json").write_json(ELSEWHERE | {"writes": names, "reads": [], "whole": False})
    (folder / "beat").write_json(0)
    return folder


@pytest.mark.parametrize(
    ("first", "second", "refusal"),
    [
        (writing("pc"), writing("pc"), "writing pc"),
        (writing("pc"), writing("dip", reads=["pc"]), "writing pc"),
        (writing("dip", reads=["pc"]), writing("pc"), "reading pc"),
        (Scope(whole=True), writing(), "replacing everything"),
        (writing(reads=["pc"]), Scope(whole=True), "reading pc"),
        (writing("pc", reads=["amplitude"]), writing("dip", reads=["amplitude"]), None),
    ],
)
def test_which_claims_clash(store, first, second, refusal):
    with Claim(store, first):
        refused = pytest.raises(pcdask.PcdaskError, match=f"process {os.getpid()} .* {refusal}")
        with refused if refusal else contextlib.nullcontext(), Claim(store, second):
            assert len(holders(store)) == 2
    assert holders(store) == []


def test_a_claim_from_another_host_holds_while_it_beats(store):
    folder = from_another_host(store, "a", "pc")
    threading.Timer(0.3, (folder / "beat").write_json, [1]).start()
    with pytest.raises(pcdask.PcdaskError, match="node-7"), Claim(store, writing("pc")):
        pass


def test_all_dead_claims_are_outlasted_in_one_timeout(store, monkeypatch):
    """With the locks of format 1, and with a turn at the root that one of them held."""
    clock = [0.0]
    stopped = SimpleNamespace(
        monotonic=lambda: clock[0], sleep=lambda s: clock.__setitem__(0, clock[0] + s)
    )
    monkeypatch.setattr(claims, "time", stopped)
    monkeypatch.setattr(claims, "PATIENCE_SECONDS", 75)
    for name in ("pc", "dip"):
        from_another_host(store, name, name)
    (store.private / "claims/pc.root").write(b"")
    for name in ("amplitude", "cdp_x", "_root"):
        (store.private / "locks" / name / "0").write_json(ELSEWHERE)
    claim = Claim(store, writing("pc", "dip", "amplitude", "cdp_x"))
    with claim, claim.root_lock():
        assert len(holders(store)) == 1
    assert 75 <= clock[0] < 77


def test_of_runs_that_arrive_together_one_at_a_time_gets_in(store):
    inside, most = [], []

    def arrive(number):
        with contextlib.suppress(pcdask.PcdaskError), Claim(store, writing("pc")):
            inside.append(number)
            time.sleep(0.05)
            most.append(len(inside))
            inside.remove(number)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(arrive, range(24)))
    assert set(most) == {1}


@pytest.mark.parametrize(
    "change", ["write", "remove", pytest.param("move", marks=pytest.mark.posix)]
)
def test_a_run_stopped_just_after_its_check_can_change_nothing(tmp_path, monkeypatch, change):
    store = Store(Location.of(tmp_path))
    for name in ("pc", "draft"):
        (store.location / name / "zarr.json").write(name.encode())
    with Claim(store, writing("pc")) as fence:
        confirm = Fence.confirm

        def stall(self):
            confirm(self)
            if threading.current_thread() is threading.main_thread():
                claims._revoke(fence.folder)

        with monkeypatch.context() as patch, pytest.raises(pcdask.PcdaskError, match="took over"):
            patch.setattr(Fence, "confirm", stall)
            {
                "write": lambda: fence.write(store.location / "pc/c/0", [b"late"]),
                "remove": lambda: fence.remove(store.location / "pc"),
                "move": lambda: fence.move(store.location / "draft", store.location / "new"),
            }[change]()
    assert set(digest(tmp_path)) == {"pc/zarr.json", "draft/zarr.json"}


def test_a_late_heartbeat_does_not_make_a_revoked_claims_folder_again(tmp_path):
    with Claim(Store(Location.of(tmp_path)), writing("pc")) as fence:
        claims._revoke(fence.folder)
        fence._make_room_for(fence.folder / "beat")
        assert not fence.folder.exists()


@pytest.mark.posix
@pytest.mark.parametrize("is_moved_back", [False, True])
def test_a_claim_ends_with_its_run_wherever_the_store_has_been_moved(tmp_path, is_moved_back):
    first, second = tmp_path / "a.zarr", tmp_path / "b.zarr"
    claim = Claim(Store(Location.of(first)), writing("pc"))
    with pytest.raises(pcdask.PcdaskError, match="moved or removed"), claim as fence:
        first.rename(second)
        fence.write(Location.of(first / "pc"), [b"late"])
    store = Store(Location.of(second.rename(first) if is_moved_back else second))
    assert holders(store) == []


def test_the_copy_of_a_live_claim_does_not_hold_the_copy_of_its_store(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "HEARTBEAT_SECONDS", 0.1)
    original, copy = (Store(Location.of(tmp_path / name)) for name in ("a.zarr", "b.zarr"))
    with Claim(original, writing("pc")) as fence:
        for name in ("claim.json", "beat"):
            wait_for((fence.folder / name).exists)
            (copy.private / "claims" / fence.folder.name / name).write((fence.folder / name).read())
        with Claim(copy, writing("pc")):
            assert len(holders(copy)) == 1
        fence.confirm()

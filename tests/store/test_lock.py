import os
import threading

import pytest

import pcdask
from pcdask._files.location import Location
from pcdask._store import lock
from pcdask._store.store import Store


def test_a_lock_from_another_host_holds_only_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 1.5)
    store, claim = (
        Store(Location.of(tmp_path)),
        {"host": "node-7", "namespace": "", "pid": 1, "born": 0},
    )
    file = store.private / "locks/pc/0"
    file.write_json(claim)
    beat = threading.Timer(0.3, file.write_json, [claim | {"beat": 1}])
    beat.start()
    with pytest.raises(pcdask.PcdaskError, match="node-7"), lock.Lock(store, "pc"):
        pass
    with lock.Lock(store, "pc") as held:
        assert f"process {os.getpid()}" in held.holder()
        (store.private / "locks/pc/2").write_json(claim)
        with pytest.raises(pcdask.PcdaskError, match="took over"):
            held.confirm()

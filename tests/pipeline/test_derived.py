"""The pipeline and the store serve any kind of derived object, and not only faults."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from support import noise, placed

import pcdask
from pcdask import _kinds
from pcdask._cluster.base import Threads
from pcdask._pipeline.driver import derive
from pcdask._pipeline.job import Job
from pcdask._regions import blocks
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.derived import EDITS, Derivation, Derived, Wanted

VALUES = noise((20, 24, 16))


def count_in(read, level):
    return {"count": np.array((read() > level).sum())}


class Count:
    def __init__(self, workers, level):
        tiles = list(blocks(workers.grid.geometry.shape, Bright.TILE))
        parts = workers.run("count", tiles, lambda t: partial(count_in, workers.read(t), level))
        self.total = sum(int(part["count"]) for part in parts)
        self.level = level

    def open(self, cube, reads):
        return self.total


class Bright(Derived):
    """The count of the samples above a level. Its variable marks them."""

    PLURAL = "spots"
    READER = "read_spots"
    REVISION = 1
    ATTRS: ClassVar = {"pcdask_attribute": "bright"}
    DTYPE = "f4"
    TILE = (16, 16, 16)
    SAMPLE_BYTES = 8
    SAMPLE_NANOSECONDS = 1

    @classmethod
    def plan(cls, stated, snapshot, geometry):
        return [
            Derivation(cls, each["name"], ("amplitude",), each, {"level": each["level"]}, {})
            for each in stated
        ]

    @classmethod
    def execute(cls, derivation, workers):
        return Count(workers, derivation.options["level"])

    def publish(self, fence, found):
        fence.write(self.folder / "level.json", [json.dumps(found.level).encode()])
        fence.write(self.folder / "count.json", [json.dumps(found.total).encode()])

    def verify(self, thorough=False):
        if not (self.folder / "count.json").exists():
            yield self.folder / "count.json"

    def open(self, store, **options):
        return (self.folder / "count.json").read_json()

    def edits(self):
        return ["invert"] if self.has_edits else []

    def values(self, edits):
        marks = ((self.folder / "level.json").read_json() < VALUES) != bool(edits)
        return lambda region: partial(np.float32, marks[region])


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setitem(_kinds.KINDS, "bright", f"{__name__}:Bright")
    pcdask.run(placed(VALUES), tmp_path / "s.zarr", ["amplitude"], quiet=True)
    return tmp_path / "s.zarr"


def counts(path, overwrite=False, **levels):
    wanted = [Wanted(Bright, {"name": name, "level": level}) for name, level in levels.items()]
    job = replace(Job.of(path, path, overwrite=overwrite), derived=wanted)
    reporter = Reporter(quiet=True)
    with Journal(job.output, reporter) as journal, Threads() as cluster:
        return [opened() for opened in derive(job, cluster, reporter, journal).derived]


def folders(store):
    return sorted(Path(store, "_pcdask/spots").iterdir())


def test_objects_of_another_kind_are_kept_by_name_and_reused(store, interfere):
    expected = [(VALUES > 0.5).sum(), (VALUES > 1).sum()]
    assert counts(store, half=0.5, one=1) == expected
    np.testing.assert_array_equal(pcdask.open(store).one, VALUES > 1)
    assert counts(store, one=2) == [(VALUES > 2).sum()]
    assert len(folders(store)) == 2  # the other name's stays, and the replaced one goes
    written = interfere("write block")
    assert counts(store, half=0.5) == expected[:1]
    assert not written.calls


def test_its_damage_is_found_and_mended(store, cli):
    counts(store, one=1)
    (folders(store)[0] / "count.json").unlink()
    assert "1 missing or damaged piece" in cli.refuses("verify", store)
    assert counts(store, one=1) == [(VALUES > 1).sum()]
    cli("verify", store)


def test_its_edits_are_read_and_never_lost(store):
    counts(store, one=1)
    (edited,) = folders(store)
    (edited / EDITS).write_text("{}")
    np.testing.assert_array_equal(pcdask.open(store).one, VALUES <= 1)
    with pytest.raises(pcdask.PcdaskError, match=r"The spots in .* have been edited"):
        counts(store, one=2)
    with pytest.warns(pcdask.PcdaskWarning, match="edited spots of .* are set aside"):
        counts(store, overwrite=True, one=2)
    assert edited in folders(store)


def test_an_input_that_is_no_store_gives_the_same_object(tmp_path):
    np.save(tmp_path / "cube.npy", VALUES)
    assert counts(tmp_path / "cube.npy", one=1) == [(VALUES > 1).sum()]
    assert [file.name for file in tmp_path.iterdir()] == ["cube.npy"]

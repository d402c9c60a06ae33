"""Runs, kills, overwrites, edits, damage and repairs in any order never give a wrong cube."""

import collections
import contextlib
import functools
import io
import json
import os
import random
import threading
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from interference import Interference
from support import DIMS, noise, write_cube

import pcdask
from pcdask._attributes import registry
from pcdask._cli.main import main
from pcdask._files.location import Location
from pcdask._runs.commands import status_of

WINDOWS = ((3, 3, 9), (3, 3, 5))
# In indices, with their coordinates. Each is within a slice's margin of the whole survey.
SELECTIONS = {
    "all": (np.s_[:, :, :], {}),
    "time": (np.s_[:, :, 3:8], {"time": (12, 28)}),
    "inlines": (np.s_[5:120, :, :], {"inline": (6, 120)}),
}
COHERENCE = registry.ATTRIBUTES["coherence"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def cube(version):
    return noise((130, 5, 10), version)


@functools.cache
def fresh(version, selection, name, revision=1, window=WINDOWS[0], thresholds="auto"):
    """By the functions of arrays, which know no store, margin or revision."""
    amplitude = xr.DataArray(cube(version), dims=DIMS)
    inside = SELECTIONS[selection][0]
    if name == "amplitude":
        return amplitude[inside].values
    coherence = pcdask.coherence(amplitude, window=window, steering=False) ** revision
    if name == "coherence":
        return coherence[inside].values
    # Time slices need no margin above and below, so the thresholds are from the selected ones.
    return pcdask.fusion(coherence[..., inside[2]], thresholds=thresholds)[inside[:2]].values


def revised(revision):
    """Revision n of coherence gives the nth power of the first one's values."""
    raised = lambda block: {k: v**revision for k, v in COHERENCE.per_block(block).items()}
    return replace(COHERENCE, revision=revision, per_block=raised)


class Killed(BaseException):
    pass


class History:
    """One store, and which input each successful run has left in it."""

    def __init__(self, folder, seed, monkeypatch):
        self.rng, self.folder, self.store = random.Random(seed), folder, folder / "s.zarr"
        self.source, self.version, self.seen = folder / "in.sgy", 0, collections.Counter()
        self.selection, self.revision, self.monkeypatch = list(SELECTIONS)[seed % 3], 1, monkeypatch
        self.last = self.choose()
        self.register()
        self.replace_input()

    def choose(self):
        names = self.rng.choice((["coherence"], ["fusion"], ["coherence", "fusion"]))
        options = {"window": self.rng.choice(WINDOWS)}
        if "fusion" in names:
            options["thresholds"] = self.rng.choice(("auto", "auto", (0.3, 0.6)))
        return names, options

    def run(self, overwrite=False):
        if self.rng.random() < 0.5:  # people often repeat their last command
            self.last = self.choose()
        names, options = self.last
        owners = {"window": "coherence", "thresholds": "fusion"}
        parameters = {f"{owners[key]}.{key}": value for key, value in options.items()}
        parameters["coherence.steering"] = False  # so that fusion may compute it in its own tasks
        select = SELECTIONS[self.selection][1]
        arguments = {"parameters": parameters, "select": select, "overwrite": overwrite}
        with warnings.catch_warnings(record=True, action="always") as said:
            found = pcdask.run(self.source, self.store, names, quiet=True, **arguments)
        is_older = any("older revision" in str(each.message) for each in said)
        assert not (is_older and overwrite)
        self.seen["older"] += is_older
        try:
            for name in ("amplitude", *names):
                revision = self.revision_of(found[name]) if is_older else self.revision
                right = fresh(self.version, self.selection, name, revision, **options)
                np.testing.assert_array_equal(found[name], right)
        except pcdask.PcdaskError as error:
            raise AssertionError("a run ended well, and its cube cannot be read") from error

    @staticmethod
    def revision_of(variable):
        """That of the coherence behind it, as it says itself."""
        lineage = json.loads(variable.attrs.get("pcdask_lineage", "{}"))
        revisions = lineage.get("revisions", [])[variable.name == "fusion" :]  # its own comes first
        return int(next(filter(None, revisions), 1))

    def revise(self):
        self.revision += 1
        self.register()
        self.run()

    def register(self):
        for table in (registry.ATTRIBUTES, registry.BY_OUTPUT):
            self.monkeypatch.setitem(table, "coherence", revised(self.revision))

    def select(self):
        self.selection = self.rng.choice(list(SELECTIONS))

    def surfaces(self):
        sticks = self.folder / "faults.txt"
        options = ("--variable", "fusion", "--min-size", self.rng.choice(("10", "30")))
        if self.command("surfaces", self.store, "-o", sticks, *options) == 0:
            assert not self.is_outdated("fault_id") or self.is_outdated("fusion")
            self.seen["surfaces"] += 1

    def is_outdated(self, name):
        return status_of(Location.of(self.store))["variables"][name]["state"] != "finished"

    def command(self, *words):
        with contextlib.redirect_stderr(io.StringIO()) as said:
            status = main(list(map(str, words)))
        assert "Unexpected" not in said.getvalue()
        return status

    def overwrite(self):
        self.run(overwrite=True)

    def kill(self):
        """After some changes to the store, the run can make no more."""
        left = iter(range(self.rng.randrange(120)))

        def die(*_):
            if not threading.current_thread().daemon and next(left, None) is None:
                raise Killed

        with (
            Interference("write", die),
            Interference("move", die),
            Interference("remove", die),
            contextlib.suppress(Killed),
        ):
            self.rng.choice((self.overwrite, self.overwrite, self.repair, self.surfaces))()

    def replace_input(self):
        self.version = 1 - self.version
        os.utime(write_cube(self.source, cube(self.version)), (1e9, 1e9))

    def edit(self):
        array = self.store / self.rng.choice(("amplitude", "coherence"))
        with contextlib.suppress(ValueError, OSError, RuntimeError):  # it may be absent or damaged
            zarr.open_array(array, mode="r+")[self.rng.randrange(100), 1, 2] = 0.5

    def damage(self):
        if shards := sorted(p for p in self.folder.glob("s.zarr*/**/c/**/*") if p.is_file()):
            shard = self.rng.choice(shards)
            data = bytearray(shard.read_bytes())
            data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
            shard.unlink() if self.rng.random() < 0.4 else shard.write_bytes(data)

    def repair(self, flags=("--repair",)):
        return self.command("verify", self.store, *flags)

    def verify(self):
        if self.repair(flags=()) == 0:
            self.seen["sound"] += 1
            assert self.check() == "read", "verify passed a store that cannot be read"

    def check(self):
        """Whatever can be read is a fresh computation, all from one input."""
        try:
            found = pcdask.open(self.store).compute()
        except pcdask.PcdaskError:
            return "refused"
        possible = {(version, selection) for version in (0, 1) for selection in SELECTIONS}
        for name in {"amplitude", "coherence", "fusion"} & set(found):
            attrs = found[name].attrs
            said = json.loads(attrs["parameters"]) | json.loads(
                attrs.get("source_parameters", "{}")
            )
            options = {k: tuple(v) for k, v in said.items() if k in ("window", "thresholds")}
            options = {k: v for k, v in options.items() if said[k] != "auto"}
            if "window" not in options and name == "fusion":  # it was read from a stored one
                windows = WINDOWS
            else:
                windows = [options.pop("window", WINDOWS[0])]
            revision = self.revision_of(found[name])
            possible = {
                each
                for each in possible
                for window in windows
                if np.array_equal(found[name], fresh(*each, name, revision, window, **options))
            }
        assert possible
        if {"fault_id", "fusion"} <= set(found) and not self.is_outdated("fault_id"):
            options = json.loads(found.fault_id.parameters)
            right = pcdask.fault_surfaces(
                found.fusion, amplitude=found.get("amplitude"), **options
            ).fault_id
            np.testing.assert_array_equal(found.fault_id, right)
            self.seen["numbered"] += int(right.max()) > 0
        return "read"


@pytest.mark.parametrize("seed", range(int(os.environ.get("PCDASK_SEEDS", 6))))
def test_any_order(tmp_path, seed, monkeypatch, small_blocks):
    small_blocks((64, 8, 4))
    history = History(tmp_path, seed, monkeypatch)
    steps = {
        "run": 4,
        "overwrite": 4,
        "kill": 4,
        "surfaces": 2,
        "revise": 2,
        "select": 0.5,
        "replace_input": 0.5,
        "edit": 1,
        "damage": 2,
        "repair": 3,
        "verify": 2,
    }
    for step in history.rng.choices(list(steps), list(steps.values()), k=40):
        print(step)
        with contextlib.suppress(pcdask.PcdaskError):
            getattr(history, step)()
        history.seen[history.check()] += 1
    print(history.seen)
    assert history.seen["read"] and history.seen["refused"]
    # No state is a dead end.
    for _ in range(2):
        history.repair()
        with contextlib.suppress(pcdask.PcdaskError):
            history.overwrite()
    history.overwrite()

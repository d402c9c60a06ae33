"""Runs, kills, overwrites, edits, damage and repairs in any order never give a wrong cube."""

import collections
import contextlib
import io
import json
import os
import random
import threading

import numpy as np
import pytest
import xarray as xr
import zarr
from support import DIMS, noise, write_cube

import pcdask
from pcdask._cli.main import main
from pcdask._store.fence import Fence

WINDOWS = ("3,3,9", "3,3,5")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


class Killed(BaseException):
    pass


class History:
    """One store, and which input each successful run has left in it."""

    def __init__(self, folder, seed):
        self.rng, self.folder, self.store = random.Random(seed), folder, folder / "s.zarr"
        self.cubes = [noise((130, 5, 10), number) for number in range(2)]
        self.source, self.version, self.seen = folder / "in.sgy", 0, collections.Counter()
        self.replace_input()

    def fresh(self, version, window):
        amplitude = xr.DataArray(self.cubes[version], dims=DIMS)
        coherence = pcdask.coherence(amplitude, window=window)
        return {"amplitude": amplitude, "coherence": coherence, "fusion": pcdask.fusion(coherence)}

    def run(self, overwrite=False):
        window, names = (
            self.rng.choice(WINDOWS),
            self.rng.choice((["coherence"], ["coherence", "fusion"])),
        )
        options = {
            "parameters": {"coherence.window": window},
            "overwrite": overwrite,
            "quiet": True,
        }
        found, right = (
            pcdask.run(self.source, self.store, names, **options),
            self.fresh(self.version, window),
        )
        try:
            for name in ("amplitude", *names):
                np.testing.assert_array_equal(found[name], right[name])
        except pcdask.PcdaskError as error:
            raise AssertionError("a run ended well, and its cube cannot be read") from error

    def overwrite(self):
        self.run(overwrite=True)

    def kill(self):
        """After some changes to the store, the run can make no more."""
        left = iter(range(self.rng.randrange(120)))

        def dying(real):
            def change(*arguments, **options):
                if threading.current_thread().daemon or next(left, None) is not None:
                    return real(*arguments, **options)
                raise Killed

            return change

        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
            for name in ("write", "move", "remove"):
                patch.setattr(Fence, name, dying(getattr(Fence, name)))
            self.rng.choice((self.overwrite, self.overwrite, self.repair))()

    def replace_input(self):
        self.version = 1 - self.version
        os.utime(write_cube(self.source, self.cubes[self.version]), (1e9, 1e9))

    def edit(self):
        array = self.store / self.rng.choice(("amplitude", "coherence"))
        with contextlib.suppress(ValueError, OSError, RuntimeError):  # it may be absent or damaged
            zarr.open_array(array, mode="r+")[self.rng.randrange(130), 1, 2] = 0.5

    def damage(self):
        if shards := sorted(p for p in self.folder.glob("s.zarr*/**/c/**/*") if p.is_file()):
            shard = self.rng.choice(shards)
            data = bytearray(shard.read_bytes())
            data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
            shard.unlink() if self.rng.random() < 0.4 else shard.write_bytes(data)

    def repair(self, flags=("--repair",)):
        with contextlib.redirect_stderr(io.StringIO()) as said:
            status = main(["verify", str(self.store), *flags])
        assert "Unexpected" not in said.getvalue()
        return status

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
        possible = {0, 1}
        for name in {"amplitude", "coherence", "fusion"} & set(found):
            options = json.loads(found[name].attrs.get("source_parameters", found[name].parameters))
            window = options.get("window", WINDOWS[0])
            possible &= {
                v for v in (0, 1) if np.array_equal(found[name], self.fresh(v, window)[name])
            }
        assert possible
        return "read"


@pytest.mark.parametrize("seed", range(6))
def test_any_order(tmp_path, seed):
    history = History(tmp_path, seed)
    steps = {
        "run": 3,
        "overwrite": 3,
        "kill": 4,
        "replace_input": 1,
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
    assert history.seen["read"] and history.seen["refused"]
    # No state is a dead end.
    for _ in range(2):
        history.repair()
        with contextlib.suppress(pcdask.PcdaskError):
            history.overwrite()
    history.overwrite()

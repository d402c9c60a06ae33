"""A horizon as a derived object: a folder with its maps and seeds, and a map of z in the root."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._parameters import resolve
from pcdask._regions import Region
from pcdask._store.derived import EDITS, Derivation, Derived, Workers, shown_by
from pcdask._store.fence import Fence
from pcdask._store.manifest import Record, sealed
from pcdask._store.scratch import LostArrays, read_arrays, to_bytes
from pcdask._store.shards import Reader
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.tracking import seeds as seeding
from pcdask._structure.tracking.tracked import PARAMETERS, Tracked
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.roles import without_axis
from pcdask._survey.survey import FAULT_ID, HORIZON


def wanted_options(
    name: str, seeds: Location | np.ndarray, given: Mapping[str, Any]
) -> dict[str, Any]:
    """What a job states of a horizon, as plain data. It stops at those that it comes "after"."""
    options = {p.name: given.get(p.name, p.default) for p in (*PARAMETERS, *FILE_PARAMETERS)}
    options |= {"name": name, "variable": given.get("variable", "amplitude")}
    options |= {"after": given.get("after", []), "ignore_faults": given.get("ignore_faults", False)}
    if isinstance(seeds, Location):
        options |= {"file": seeds.address, "seeds": hashlib.sha256(seeds.read()).hexdigest()}
    else:
        options["seeds"] = seeds.tolist()
    return dict(json.loads(json.dumps(options)))


def refuse_unless_trackable(geometry: Geometry) -> None:
    if geometry.is_map or geometry.shape[2] < 8:
        raise PcdaskError(
            "A horizon is tracked in a cube or on a section, of eight samples or more. Give one."
        )


class _Found(NamedTuple):
    """A horizon that has just been tracked."""

    tracked: Tracked
    name: str
    has_own_seeds: bool  # no file holds them

    def open(self, cube: xr.DataArray, reads: Sequence[Location]) -> "OpenedHorizon":
        return OpenedHorizon(self.tracked, self.name)


class OpenedHorizon(NamedTuple):
    """A horizon with its name."""

    tracked: Tracked
    name: str

    @property
    def map(self) -> xr.DataArray:
        is_line = self.tracked.grid.geometry.absent == 1
        return self.tracked.as_map(self.name, ("trace",) if is_line else ("inline", "crossline"))


@dataclass(frozen=True)
class StoredHorizon(Derived):
    """One horizon's folder."""

    PLURAL = "horizons"
    READER = "read_horizon"
    REVISION = 1
    ATTRS: ClassVar = {"long_name": "tracked horizon", "pcdask_attribute": HORIZON}
    DTYPE = "f4"
    IS_MAP = True
    TILE = (1024, 1024, 1 << 30)
    SAMPLE_BYTES = 0  # the driver tracks it, and the workers only read
    SAMPLE_NANOSECONDS = 20

    @classmethod
    def plan(
        cls, stated: Sequence[Mapping[str, Any]], snapshot: StoreSnapshot | None, geometry: Geometry
    ) -> list[Derivation]:
        refuse_unless_trackable(geometry)
        faults = shown_by(snapshot, FAULT_ID)
        edits = faults.edits() if faults else []
        found = []
        for options in map(dict, stated):
            deciding = {key: value for key, value in options.items() if key != "file"}
            reads = [options["variable"], *options["after"]]
            if not options["ignore_faults"]:
                reads.append(FAULT_ID)
                deciding["fault_edits"] = fingerprint([each for each in edits if each.reshapes])
            attrs = {"units": geometry.vertical_units, "positive": "down"}
            found.append(
                Derivation(cls, options["name"], tuple(reads), options, deciding, {}, attrs)
            )
        return found

    @classmethod
    def execute(cls, derivation: Derivation, workers: Workers) -> _Found:
        from pcdask._structure.tracking.tracker import track  # it loads kernels

        options = derivation.options
        given = Location(options["file"]) if "file" in options else options["seeds"]
        file_options = resolve(
            "seeds", FILE_PARAMETERS, {p.name: options[p.name] for p in FILE_PARAMETERS}
        )
        seeds = seeding.place(given, workers.grid, file_options)
        faults = None if options["ignore_faults"] else workers.derived(FAULT_ID)
        others = {name: workers.derived(name).tracked.z for name in options["after"]}
        tracked = track(workers, seeds, list(faults or ()), others, options)
        return _Found(tracked, derivation.name, "file" not in options)

    @property
    def _maps(self) -> Location:
        return self.folder / "horizon.npz"

    def publish(self, fence: Fence, found: _Found) -> None:
        *maps, grid = found.tracked
        if found.has_own_seeds:  # they are a user's work, which a later run must not discard
            fence.write(self.folder / EDITS, [sealed({"seeds": found.tracked.seeds.tolist()})])
        arrays = dict(zip(Tracked._fields, maps, strict=False)) | grid.as_arrays()
        fence.write(self._maps, [to_bytes(arrays | {"about": np.array(json.dumps(grid.about))})])

    def verify(self, thorough: bool = False) -> Iterator[Location]:
        try:
            read_arrays(self._maps)
        except LostArrays:
            yield self._maps

    @property
    def exists(self) -> bool:
        return self._maps.is_file()

    def open(self, store: Store | None, **options: Any) -> OpenedHorizon:
        arrays = read_arrays(self._maps)
        grid = Grid.from_arrays(arrays, json.loads(str(arrays["about"])))
        z, confidence, is_filled, seeds = (arrays[name] for name in Tracked._fields[:-1])
        return OpenedHorizon(Tracked(z, confidence, is_filled, seeds, grid), self.name)

    def edits(self) -> Sequence[Any]:
        """Its seeds decide it, so a change of them is another horizon."""
        return []

    def values(self, edits: Sequence[Any]) -> Callable[[Region], Reader]:
        tracked = self.open(None).tracked
        lateral = without_axis(tracked.grid.geometry.shape, tracked.grid.geometry.absent)[:-1]
        z = tracked.heights.reshape(lateral)
        return lambda region: partial(np.array, z[region[: z.ndim]])

    def reader(
        self, record: Record, stored: Callable[[Region], Reader], edits: Sequence[Any]
    ) -> Callable[[Region], Reader]:
        return stored

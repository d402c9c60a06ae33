"""The passes from a fault cube to its faults, wherever their tasks are run.

Workers find patches and link them into pieces, tile by tile. The driver sees only the pieces, and
links those into groups. Workers then mesh the groups, and in a last pass end each branch on its
parent and measure it.
"""

import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskWarning
from pcdask._files.location import Location
from pcdask._kernels.surfaces.crests import CELL
from pcdask._parameters import resolve
from pcdask._regions import Region, grown, shape_of
from pcdask._store.derived import Workers
from pcdask._store.scratch import Arrays, Pending
from pcdask._structure.depth.models import restored
from pcdask._structure.depth.reading import model_of
from pcdask._structure.faults import options
from pcdask._structure.faults.catalogue import BRANCH, NO_JUNCTIONS, PARENT, Catalogue, unpack
from pcdask._structure.faults.finding import linking, meshing, tasks, throws
from pcdask._structure.faults.finding.junctions import Finisher
from pcdask._structure.faults.finding.linking import Groups, link
from pcdask._structure.faults.finding.patches import Patches, Tiling, by_key, region_read
from pcdask._structure.faults.finding.shaping import Shaper
from pcdask._structure.faults.finding.tasks import BRICK, TileMembers
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.measures import MEASURES
from pcdask._structure.faults.mesh import FaultMesh, touch
from pcdask._structure.faults.surfaces import ArrayWorkers, FaultSurfaces, SurveyArray
from pcdask._survey.origins import files_behind

_SMALLEST_BRIDGED = 800  # crest points of a group that may be joined to another across a gap
_CAUTION_ON_A_LINE = 0.1  # there, the edge that faces a gap is as short for any size of fault
_POINTS_IN_A_TASK = 100_000  # of the groups that one task meshes: about a second of work


@dataclass(frozen=True)
class _Pieces:
    """The pieces of all the tiles, numbered one tile after another."""

    results: list[Arrays]
    starts: np.ndarray  # of each tile's pieces, and their count at the end

    def joined(self, name: str) -> np.ndarray:
        return np.concatenate([result[name] for result in self.results])

    def numbered(self, name: str) -> np.ndarray:
        """An array that holds numbers of pieces within each tile."""
        pairs = zip(self.results, self.starts, strict=False)
        return np.concatenate([result[name] + start for result, start in pairs]).astype(np.int32)


class Search:
    """The faults of the workers' first cube. A second cube is the amplitude, for the throw."""

    def __init__(self, workers: Workers, search: options.FaultSearch) -> None:
        """Making one runs all the passes."""
        self._workers = workers
        self.search = search
        self.grid = grid = replace(workers.grid, velocity=restored(search.velocity))
        kind = workers.attributes[0]
        samples = workers.sample(options.probes(kind, grid.geometry.shape))
        self._levels = options.levels_of(kind, samples, search)
        self._least_mean = options.least_mean(self._levels, search)
        # A 2D line is repeated into a cube of one cell's thickness.
        self._line_axis = grid.line_axis
        axes = [np.arange(CELL) if n == self._line_axis else a for n, a in enumerate(grid.axes)]
        self._tiling = Tiling.of(axes)
        self._min_size = search.min_size if grid.line_axis is None else CELL * search.min_size**0.5
        self._has_amplitude = len(workers.attributes) > 1
        self.catalogue, self.parts = self._find()

    def _read(self, region: Region, cube: int = 0) -> Pending:
        if self._line_axis is None:
            return self._workers.read(region, cube)
        line = tuple(slice(0, 1) if n == self._line_axis else part for n, part in enumerate(region))
        return tasks.Repeated(self._workers.read(line, cube), shape_of(region))

    def _find(self) -> tuple[Catalogue, list[Pending]]:
        """The faults from the largest down, and the parts that hold their meshes."""
        results = self._workers.run("crests", range(len(self._tiling.regions)), self._pieces_task)
        self._pieces = _Pieces(results, np.cumsum([0, *(len(each["size"]) for each in results)]))
        group, is_kept = self._linked()
        batches = self._batches(group, is_kept)
        task_for = partial(
            self._sheets_task, group, self._pieces.joined("low"), self._pieces.joined("high")
        )
        parts = self._finished(self._workers.run("meshes", list(enumerate(batches)), task_for))
        meshes = [self._workers.results.get(f"part-{n}", part) for n, part in enumerate(parts)]
        return _numbered(parts), meshes

    def _pieces_task(self, number: int) -> "partial[Arrays]":
        tiling = self._tiling
        values = self._read(region_read(tiling.regions[number], tiling.shape))
        return partial(
            tasks.pieces_of_tile, values, tiling, number, self._levels, self._workers.scratch
        )

    def _shelved(self, kind: str, number: int) -> Pending:
        return self._workers.scratch.get(f"{kind}-{number}", self._pieces.results[number])

    def _later_neighbours(self, number: int) -> list[int]:
        tiling = self._tiling
        around = grown(tiling.regions[number], (int(linking.REACH) + 1,) * 3, tiling.shape)
        return [other for other in tiling.touching(around) if other > number]

    def _bonds_task(self, number: int) -> "partial[Arrays]":
        numbers = [number, *self._later_neighbours(number)]
        edges = [self._shelved("edge", each) for each in numbers]
        starts = self._pieces.starts[numbers].tolist()
        return partial(tasks.bonds_across, edges, starts, self._tiling.regions[number])

    def _linked(self) -> tuple[np.ndarray, np.ndarray]:
        """The group of each piece, and whether each group is large and sure enough."""
        pieces = self._pieces
        tiles = [n for n in range(len(pieces.results)) if self._later_neighbours(n)]
        across = [
            linking.Bonds(**each) for each in self._workers.run("link", tiles, self._bonds_task)
        ]
        inside = linking.Bonds(
            pieces.numbered("first"), pieces.numbered("second"), pieces.joined("strength")
        )
        groups = Groups.joined(pieces.results)
        group = link(groups, linking.Bonds.joined([inside, *across]))
        group = self._bridged(groups.pooled(group), group)[group]
        return group, groups.pooled(group).are_faults(self._min_size, self._least_mean)

    def _bridged(self, groups: Groups, group: np.ndarray) -> np.ndarray:
        """For each group, its number once the parts of a fault that fades and returns are one."""
        pieces = self._pieces
        wide = Patches(*(pieces.joined(f"wide_{name}") for name in Patches.__match_args__))
        owner = group[pieces.numbered("wide_piece")]
        is_used = groups.size[owner] >= _SMALLEST_BRIDGED
        wide, owner = tasks.pooled_widely(wide[is_used], owner[is_used], self._tiling)
        caution = 1 if self._line_axis is None else _CAUTION_ON_A_LINE
        return link(groups, linking.bridges(wide, owner, groups.size), caution)

    def _batches(self, group: np.ndarray, is_kept: np.ndarray) -> list[np.ndarray]:
        """The pieces of each task. Groups are numbered tile by tile, so a task's lie together."""
        sizes = np.bincount(group, self._pieces.joined("size")) * is_kept
        task = (np.cumsum(sizes) - sizes) // _POINTS_IN_A_TASK
        kept = np.flatnonzero(is_kept[group])
        return [kept[each] for each in by_key(task[group[kept]]).values()]

    def _sheets_task(
        self, group: np.ndarray, low: np.ndarray, high: np.ndarray, batch: tuple[int, np.ndarray]
    ) -> "partial[Arrays]":
        number, members = batch
        starts = self._pieces.starts
        tiles = [
            TileMembers(self._shelved("nodes", n), members[own] - starts[n], group[members[own]])
            for n, own in by_key(np.searchsorted(starts, members, "right") - 1).items()
        ]
        low = low[members]
        high = high[members]
        cube = self._bricks(low - meshing.REACH, high + meshing.REACH, 0)
        amplitude = None
        if self._has_amplitude:
            amplitude = self._bricks(low - throws.REACH, high + throws.REACH, 1)
        shaper = Shaper(self._tiling.shape, self._levels, self._min_size, self._least_mean)
        shelving = (f"sheets-{number}", self._workers.scratch)
        return partial(tasks.sheets_of_groups, tiles, cube, amplitude, shaper, *shelving)

    def _bricks(self, low: np.ndarray, high: np.ndarray, cube: int) -> tasks.Bricks:
        """All of a cube that some boxes reach."""
        shape = self._tiling.shape
        first = low.clip(0) // BRICK
        stop = -(-np.minimum(high, shape) // BRICK)
        boxes = np.unique(np.hstack([first, stop]), axis=0).tolist()
        places = {p for box in boxes for p in itertools.product(*map(range, box[:3], box[3:]))}

        def region(place: Iterable[int]) -> Region:
            sides = zip(place, shape, strict=True)
            return tuple(slice(BRICK * n, min(BRICK * (n + 1), size)) for n, size in sides)

        return {place: self._read(region(place), cube) for place in sorted(places)}

    def _finished(self, sheets: list[Arrays]) -> list[Arrays]:
        """Each batch of faults, once it has been set against its neighbours."""
        counts = [len(each["area"]) for each in sheets]
        starts = np.cumsum([0, *counts])
        places = _places(counts)
        boxes = _joined(sheets, "box", 2, 3)
        ranks = np.argsort(np.argsort(-_joined(sheets, "area"), kind="stable"))
        finisher = Finisher(self._tiling.shape, self.grid, self._min_size, self._has_amplitude)

        def task_for(number: int) -> "partial[Arrays]":
            own = range(starts[number], starts[number + 1])
            near = _overlapping(boxes, boxes[own])
            batches, batch = np.unique(places[near, 0], return_inverse=True)
            shelved = [self._workers.scratch.get(f"sheets-{n}", sheets[n]) for n in batches]
            where = np.column_stack([batch, places[near, 1]])
            neighbours = tasks.Neighbours(shelved, near, where, boxes[near], ranks[near])
            shelving = (f"part-{number}", self._workers.results)
            return partial(tasks.finished_faults, own, neighbours, finisher, *shelving)

        return self._workers.run("junctions", range(len(sheets)), task_for)

    def open(self, cube: xr.DataArray, reads: Sequence[Location]) -> FaultSurfaces:
        def loader(number: int, place: int) -> Callable[[], FaultMesh]:
            return partial(unpack, self.parts[number], place)

        framework = Framework.of_search(self.catalogue, loader, self.grid, self.search.prefix)
        return FaultSurfaces(framework, cache(lambda: SurveyArray(cube)), reads)


def _joined(results: Sequence[Arrays], name: str, *row: int) -> np.ndarray:
    arrays = (each[name].reshape(-1, *row) for each in results)
    return np.concatenate([np.empty((0, *row), int), *arrays])


def _places(counts: Sequence[int]) -> np.ndarray:
    """Each fault's batch, and its place in that."""
    places = [(batch, place) for batch, count in enumerate(counts) for place in range(count)]
    return np.array(places, int).reshape(-1, 2)


def _overlapping(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those `boxes` that touch any of the `others`."""
    low = others[:, 0].min(axis=0, initial=2**31)
    high = others[:, 1].max(axis=0, initial=0)
    near = np.flatnonzero(touch(boxes, np.array([low, high])))
    return near[np.any(touch(boxes[near, None], others), axis=1)]


def _numbered(parts: list[Arrays]) -> Catalogue:
    sizes = _joined(parts, "size")
    order = np.argsort(-sizes, kind="stable")
    measures = dict(zip(MEASURES, _joined(parts, "measures", len(MEASURES))[order].T, strict=True))
    junctions = np.concatenate([NO_JUNCTIONS, *(part["junctions"] for part in parts)])
    ends = [BRANCH, PARENT]
    ids = dict(zip(_joined(parts, "number")[order].tolist(), itertools.count(1)))
    junctions = junctions[np.isin(junctions[:, PARENT], list(ids))]
    junctions[:, ends] = np.vectorize(ids.get, [int])(junctions[:, ends])
    places = _places([len(part["size"]) for part in parts])
    boxes = _joined(parts, "box", 2, 3).astype(np.int32)
    return Catalogue(sizes[order], measures, places[order], boxes[order], junctions)


def fault_surfaces(
    data: xr.DataArray,
    *,
    amplitude: xr.DataArray | None = None,
    threshold: float | None = None,
    min_size: int = 400,
    polarity: str = "auto",
    velocity: Any = None,
    prefix: str = "Fault_",
) -> FaultSurfaces:
    """Thin a fault cube to its crests, and link those into named surfaces (Wu and Hale 2016).

    A lazy cube is computed block by block, on the Dask cluster if there is one. The result is
    held in memory, so for a very large survey use ``pcdask surfaces`` and `read_faults`.

    Parameters
    ----------
    data
        A cube or a section that shows faults, such as `fault_probability`.
    amplitude
        The seismic cube, from which each fault's throw is estimated.
    threshold
        The faintest value on a fault. By default it is 0.3 for a probability, and otherwise 0.3 of
        the way from the median to the highest values; a fault's mean must then be 1.5 times
        as far above the median.
    min_size
        The smallest fault kept, in traces times samples. On a section, its root in samples.
    polarity
        Whether ``"high"`` or ``"low"`` values mean fault. ``"auto"`` is low for `coherence`.
    velocity
        In m/s, or a model from `velocity`. Without it, dips and areas in time are blank.
    prefix
        Each fault's name is this and its number.

    Returns
    -------
    FaultSurfaces
        The faults, to choose from, edit, map and save.

    References
    ----------
    Wu and Hale (2016), 3D seismic image processing for faults, Geophysics 81(2).

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> probability = pcdask.fault_probability(survey.amplitude)
    >>> faults = pcdask.fault_surfaces(probability, amplitude=survey.amplitude)
    >>> faults[0].name
    'Fault_001'
    """
    arguments = locals()
    given = {parameter.name: arguments[parameter.name] for parameter in options.PARAMETERS}
    chosen = resolve("fault_surfaces", options.PARAMETERS, given)
    chosen["velocity"] = None if velocity is None else model_of(velocity).stored
    wanted = options.FaultSearch.of(chosen | {"variable": str(data.name or "the array")})
    workers = ArrayWorkers(data, amplitude)
    options.refuse_unless_searchable(workers.grid.geometry)
    found = Search(workers, wanted)
    if not len(found.catalogue.size):
        advice = "No faults were found. Try a lower threshold or min_size."
        warnings.warn(advice, PcdaskWarning, stacklevel=2)
    return found.open(data, files_behind(data, amplitude))

"""One step over a cube: as Dask tasks, or at once for a box of it."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.utils import parse_bytes

from pcdask._engine import evaluate as ev
from pcdask._engine.blocking import BRICK, BlockPlanner
from pcdask._engine.definition import Results, Step
from pcdask._regions import (
    Region,
    blocks,
    covering,
    grown,
    overlap,
    relative,
    shape_of,
    shifted,
    whole,
)
from pcdask._survey.boxes import (
    Chunks,
    Cores,
    Origin,
    box_of,
    even_chunks,
    evenly_chunked,
    origin_of,
    read_blocks,
)
from pcdask._survey.geometry import Geometry

_SLAB_SLICES = 4  # in one lazy task, so that looking at a slice computes few others
_SLAB_SAMPLES = 2_000_000  # large slices get a task each
_THICKEST_SLAB = 64  # slices; thicker slabs would leave cores idle
_BLOCK_TRACES = 512  # along each side of a lazy block, at most
_BLOCK_SAMPLES = 16_000_000  # with its halo: 64 MB
_SHARED_SAMPLES = 1 << 27  # 512 MB, which Dask can hold while several attributes use it
_CHEAP_NANOSECONDS = 100
_COSTS: dict[str, dict[str, float]] = {}  # by its blocks' name: their seconds for each attribute


def seconds_to_compute(array: da.Array) -> dict[str, float]:
    """A core's time for each attribute that these values need."""
    keys = array.dask.cull(set(dask.core.flatten(array.__dask_keys__())))
    seconds: dict[str, float] = {}
    for key in keys:
        for label, each in _COSTS.get(str(key[0] if isinstance(key, tuple) else key), {}).items():
            seconds[label] = seconds.get(label, 0) + each
    return seconds


def _budget() -> int:
    return int(parse_bytes(dask.config.get("pcdask.task-memory", "2GiB")))


def _slab(step: Step, geometry: Geometry, axis: int, wanted: int) -> list[int]:
    """Whole slices or else tiles of them, and up to `wanted` of them if memory allows."""
    planner = BlockPlanner([step], geometry)
    block = list(geometry.shape)
    per_slice = math.prod(block) // block[axis]
    block[axis] = max(1, min(_SLAB_SLICES, _SLAB_SAMPLES // per_slice))
    if planner.cut(block).bytes > _budget():
        block = list(planner.best(_budget(), slots=64).block)
    limit = min(_budget(), planner.cut(block).bytes + _budget() / 2)
    while block[axis] < min(wanted, _THICKEST_SLAB):
        thicker = [2 * n if each == axis else n for each, n in enumerate(block)]
        if planner.cut(thicker).bytes > limit:
            break
        block = thicker
    return block


def _brick(step: Step, geometry: Geometry, wanted: int) -> list[int]:
    """About `_BLOCK_SAMPLES` with its halo, and up to `wanted` samples thick if memory allows."""
    footprint = step.footprint(geometry)
    samples = geometry.shape[2]
    if min(geometry.shape) == 1:
        return [2048, 2048, samples]
    # Where a sample is cheap, reading less matters more than computing a halo again.
    halos = 1 if footprint.nanoseconds < _CHEAP_NANOSECONDS else 2
    thinnest = samples if footprint.whole else max(8, halos * footprint.halo[2])
    thickness = max(thinnest, wanted)
    planner = BlockPlanner([step], geometry)
    while True:
        width = math.isqrt(_BLOCK_SAMPLES // (2 * min(thickness, samples)))
        width = min(width, _BLOCK_TRACES) // BRICK[0] * BRICK[0]
        # With less, most of what is read and computed would be halo.
        width = max(width, BRICK[0], 2 * footprint.halo[0], min(8 * footprint.halo[0], 128))
        block = [width, width, thickness]
        if thickness == thinnest or planner.cut(block).bytes <= _budget() / 2:
            return block
        # Each cut across whole traces reads them all again, which costs more than a wide halo.
        narrow = [max(BRICK[0], 4 * footprint.halo[0])] * 2 + [thickness]
        if wanted >= samples and planner.cut(narrow).bytes <= _budget() / 2:
            return narrow
        thickness = max(thinnest, -(-thickness // 2))


def _block_shape(step: Step, geometry: Geometry, source: Origin | None = None) -> tuple[int, ...]:
    """Thin enough that one slice computes little else, unless that would reread the `source`."""
    footprint = step.footprint(geometry)
    shape = geometry.shape
    wanted = [0, 0, 0]
    if source:
        wanted = [2 * halo for halo in source.halo]
        wanted[2] = shape[2] if source.has_whole_traces else max(wanted[2], 3 * BRICK[2])
    if (axis := footprint.slice_axis) is not None:
        is_reread = source and (source.seconds or source.has_whole_traces)
        block = _slab(step, geometry, axis, wanted[axis] if is_reread else 0)
    else:
        block = _brick(step, geometry, wanted[2])
    sides = zip(block, footprint.halo, footprint.alignment, shape, strict=True)
    return tuple(min(-(-max(side, halo) // unit) * unit, size) for side, halo, unit, size in sides)


def _enclosing(step: Step, geometry: Geometry, block: Sequence[int], region: Region) -> Region:
    """What must be computed for `region` to have the values that it has in the whole cube."""
    footprint = step.footprint(geometry)
    units = [
        block[axis] if axis in footprint.whole else unit
        for axis, unit in enumerate(footprint.alignment)
    ]
    return covering(region, units, geometry.shape)


def at_once(step: Step, cube: Any, geometry: Geometry, region: Region) -> Results:
    """The outputs on `region`. `cube` is anything that gives a box when it is indexed."""
    footprint = step.footprint(geometry)
    block = [
        geometry.shape[axis] if axis in footprint.whole else 2 * side
        for axis, side in enumerate(_block_shape(step, geometry))
    ]
    outer = _enclosing(step, geometry, block, region)
    results: Results = {}
    for part in blocks(shape_of(outer), block):
        core = shifted(part, outer)
        read = grown(core, footprint.halo, geometry.shape)
        kept = overlap(core, region)
        found = ev.evaluate([step], _floats(cube[read]), relative(core, read), geometry)
        for name, values in found.items():
            if core == region:
                results[name] = values
                continue
            if name not in results:  # in the kernel's memory order, which spares turning it back
                results[name] = np.empty_like(values, shape=shape_of(region))
            results[name][relative(kept, region)] = values[relative(kept, core)]
    return results


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32)


@dataclass(frozen=True)
class _Ready:
    """A step with what it takes from the data, and the survey with its place on the map."""

    step: Step
    geometry: Geometry

    @classmethod
    def of(cls, step: Step, geometry: Geometry, placement: Any, *summaries: Any) -> "_Ready":
        step = step.calibrated(geometry, *summaries) if summaries else step
        return cls(step, geometry.placed(placement, geometry.length_units))


@dataclass(frozen=True)
class _Computed:
    """One output, which is computed as it is indexed."""

    ready: _Ready
    source: Any
    output: str

    def __getitem__(self, region: Region) -> np.ndarray:
        return at_once(self.ready.step, self.source, self.ready.geometry, region)[self.output]


@dataclass(frozen=True)
class _Work:
    """The functions mapped over blocks that have their halos."""

    cores: Cores
    halo: tuple[int, ...]

    def _arguments(
        self, values: np.ndarray, ready: _Ready, block_id: Any
    ) -> tuple[list[Step], np.ndarray, Region, Geometry]:
        core = self.cores[block_id]
        read = grown(core, self.halo, ready.geometry.shape)
        return [ready.step], _floats(values), relative(core, read), ready.geometry

    def survey(self, values: np.ndarray, ready: _Ready, block_id: Any = None) -> np.ndarray:
        return np.full((1, 1, 1), ev.survey_noise(*self._arguments(values, ready, block_id)))

    def compute(
        self, values: np.ndarray, ready: _Ready, levels: Any, block_id: Any = None
    ) -> Results | np.ndarray:
        """One output needs no task to pick it out."""
        arguments = self._arguments(values, ready, block_id)
        results = ev.evaluate(*arguments, None if levels is None else levels.item())
        return results if len(results) > 1 else results.popitem()[1]


def _levels(tallies: np.ndarray, ready: _Ready) -> np.ndarray:
    merged: ev.Tallies = functools.reduce(ev.merge_tallies, tallies.ravel(), {})
    return np.full((1, 1, 1), ev.noise_levels([ready.step], merged))


def _joined(sizes: tuple[int, ...], halo: int) -> tuple[int, ...]:
    """A last chunk that is too short to give its neighbour a halo joins that neighbour."""
    return (*sizes[:-2], sum(sizes[-2:])) if sizes[-1] < halo else sizes


class LazyStep:
    """A step over a Dask array. If the array has an origin, so has each of the outputs."""

    def __init__(
        self, step: Step, cube: da.Array, geometry: Geometry, placement: Any, probed: Sequence[Any]
    ) -> None:
        """`placement`, and the summaries of what is `probed` to calibrate the step, are delayed."""
        self._step = step
        self._cube = cube
        self._geometry = geometry
        self._footprint = step.footprint(geometry)
        source = origin_of(cube)
        self._source = source if source and source.reader is not None else None
        made_by = (step.label, step.attribute.full_revision, step.attribute.token)
        self._token = tokenize(cube, made_by, step.options, step.outputs, geometry, placement)
        self._ready = dask.delayed(functools.partial(_Ready.of, step, geometry))(
            placement, *probed, dask_key_name=f"calibrate-{self._token}"
        )
        self._block = _block_shape(step, geometry, self._source)
        self._cut = BlockPlanner([step], geometry).cut(self._block)

    def outputs(self) -> dict[str, da.Array]:
        if self._source is None:
            return self._graph(whole(self._geometry.shape))
        return {name: self._origin(name, self._source).array() for name in self._step.outputs}

    def _origin(self, output: str, source: Origin) -> Origin:
        shape = self._geometry.shape
        cut = self._cut
        reader = None
        if not cut.tiled:  # or a box would need a first pass over all the tiles
            reader = dask.delayed(_Computed, pure=True)(self._ready, source.reader, output)
        halo = np.add(self._footprint.halo, source.halo)
        halo[list(self._footprint.whole)] = np.take(shape, self._footprint.whole)
        return Origin(
            shape,
            lambda region: self._graph(region)[output],
            reader,
            source.has_whole_traces or 2 in self._footprint.whole,
            tuple(halo.tolist()),
            {**source.seconds, self._step.label: cut.seconds / math.prod(cut.block)},
        )

    def _is_shared(self, region: Region) -> bool:
        """Whether the blocks come from the source's own tasks, and are not read one by one."""
        source = self._source
        if source is None:
            return True
        is_reread = source.has_whole_traces and self._footprint.slice_axis == 2
        is_small = region == whole(source.shape) and self._cube.size <= _SHARED_SAMPLES
        # Tiles would differ from those of a crop, and so would the values.
        return is_small and not self._cut.tiled and bool(source.seconds or is_reread)

    def _padded(self, region: Region) -> tuple[da.Array, Chunks, dict[str, float]]:
        """Blocks with their halos, their chunks without, and the seconds to read a sample."""
        halo = self._footprint.halo
        if not self._is_shared(region):
            assert self._source
            chunks = even_chunks(shape_of(region), self._block)
            padded = read_blocks(self._source, region, chunks, np.float32, halo)
            return padded, chunks, dict(self._source.seconds)
        block = _block_shape(self._step, self._geometry)
        chunks = tuple(map(_joined, even_chunks(self._cube.shape, block), halo))
        padded = self._cube.astype(np.float32).rechunk(chunks, method="tasks")
        if depths := {axis: n for axis, n in enumerate(halo) if n and len(chunks[axis]) > 1}:
            padded = da.overlap.overlap(padded, depths, "none")
        return padded, chunks, {}

    def _graph(self, region: Region) -> dict[str, da.Array]:
        step = self._step
        geometry = self._geometry
        whole_axes = self._footprint.whole
        has_first_pass = self._cut.tiled and ev.estimates_noise(step, geometry)
        outer = _enclosing(
            step, geometry, geometry.shape if has_first_pass else self._block, region
        )
        padded, chunks, reading = self._padded(outer)
        token = tokenize(self._token, outer, chunks)
        work = _Work(Cores(outer, chunks), self._footprint.halo)
        levels = None
        if has_first_pass:
            boxed = {"meta": np.empty((0, 0, 0), object), "chunks": (1, 1, 1)}
            tallies = padded.map_blocks(work.survey, self._ready, name=f"noise-{token}", **boxed)
            levels = tallies.rechunk(dict.fromkeys(whole_axes, -1)).map_blocks(
                _levels, self._ready, name=f"levels-{token}", **boxed
            )
        name = f"{step.label}-{token}"
        block = [sizes[0] for sizes in chunks]
        _COSTS[name] = {label: each * math.prod(block) for label, each in reading.items()}
        _COSTS[name][step.label] = BlockPlanner([step], geometry).cut(block).seconds
        floats = {"meta": np.empty((0, 0, 0), np.float32), "chunks": chunks}
        found = da.map_blocks(work.compute, padded, self._ready, levels, name=name, **floats)
        results = dict.fromkeys(step.outputs, found)
        if len(results) > 1:
            results = {
                each: found.map_blocks(
                    operator.itemgetter(each), name=f"{each}-of-{token}", **floats
                )
                for each in results
            }
        inner = relative(region, outer)
        return {each: evenly_chunked(values[inner]) for each, values in results.items()}


def summaries(step: Step, cube: Any) -> list[Any]:
    """What calibrates the step. For a Dask array, each is delayed."""
    calibration = step.attribute.calibration
    assert calibration
    probes = calibration.probes(cube.shape) if calibration.probes else []
    parts = [box_of(cube, region).astype(np.float32) for region in probes]
    if not isinstance(cube, da.Array):
        return [calibration.summarise(part, step.options) for part in parts or [_floats(cube)]]
    summarise = dask.delayed(calibration.summarise, pure=True)
    parts = parts or cube.astype(np.float32).to_delayed().ravel().tolist()
    return [summarise(part, dict(step.options)) for part in parts]

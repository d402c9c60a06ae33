"""Apply an attribute to a DataArray: as a Dask graph if it holds one, and at once if not."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import parse_bytes

from pcdask._engine import evaluate as ev
from pcdask._engine.blocking import BlockPlanner
from pcdask._engine.definition import Attribute, Step
from pcdask._errors import unknown
from pcdask._parameters import resolve
from pcdask._regions import Region, blocks, grown, relative
from pcdask._survey.arrays import centred, refuse_unless_numbers, take_array
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import Roles, roles_of
from pcdask._survey.survey import CroppableVariable, evenly_chunked

_SLAB_SLICES = 4  # in one lazy task, so that looking at a slice computes few others
_SLAB_SAMPLES = 2_000_000  # large slices get a task each
_BLOCK_TRACES = 512  # along each side of a lazy block, at most
_BLOCK_SAMPLES = 16_000_000  # with its halo: 64 MB
_CHEAP_NANOSECONDS = 100
_COSTS: dict[str, tuple[str, float]] = {}  # by its blocks' name: a step's label, and their seconds


def options_in(attribute: Attribute, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """An attribute's options among a public function's arguments."""
    return {parameter.name: arguments[parameter.name] for parameter in attribute.parameters}


def apply(
    attribute: Attribute,
    data: xr.DataArray,
    given: Mapping[str, Any],
    outputs: Sequence[str] | None = None,
) -> xr.Dataset:
    options = resolve(attribute.name, attribute.parameters, given)
    outputs = list(attribute.outputs) if outputs is None else outputs
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    for name in names or [""]:
        if name not in attribute.outputs:
            raise unknown("output", name, attribute.outputs)
    step = Step(attribute.name, attribute, options, {name: name for name in names})
    refuse_unless_numbers(data)
    roles = roles_of(data, attribute.vertical)
    source = (str(data.name or "data"), data.attrs.get("units", ""))
    dims = (*roles.extra, *roles.own)
    counts = [data.sizes[dim] for dim in roles.extra]
    parts = [
        _of_one_survey(step, data.isel(dict(zip(roles.extra, place, strict=True))), roles)
        for place in np.ndindex(*counts)
    ]
    used = [json.dumps(dict(part.options)) for part in parts if part.options is not None]
    recorded = (
        {"parameters_used": used[0] if len(set(used)) == 1 else f"[{', '.join(used)}]"}
        if used
        else {}
    )
    variables = {}
    for name in names:
        values = [part.results[name] for part in parts]
        stack = np.stack(values).reshape(*counts, *values[0].shape) if counts else values[0]
        attrs = step.attrs(name, *source, parts[0].geometry) | recorded
        kind = CroppableVariable if isinstance(stack, da.Array) else xr.Variable
        variables[name] = kind(dims, stack, attrs).transpose(*data.dims)
    return xr.Dataset(variables, data.coords)


class _Applied(NamedTuple):
    """An attribute's outputs for one survey of an array."""

    results: dict[str, Any]
    geometry: Geometry
    options: Mapping[str, Any] | None  # with what came from the data, if that is known yet


def _of_one_survey(step: Step, data: xr.DataArray, roles: Roles) -> _Applied:
    if roles.vertical and not roles.lateral and step.footprint(Geometry((1, 1, 2))).whole == (2,):
        line = replace(roles, lateral=("one trace",), names=("trace",))
        found = _of_one_survey(step, data.expand_dims(line.lateral), line)
        return found._replace(results={name: values[0] for name, values in found.results.items()})
    taken = take_array(data, roles=roles, ascending=True)
    geometry = taken.unplaced
    calibration = step.attribute.calibration
    step.check(geometry, lambda: taken.geometry)
    values = (
        centred(taken.data)
        if roles.vertical and step.attribute.source == "amplitude"
        else taken.data
    )
    cube: Any = geometry.as_cube(values.data)
    is_lazy = isinstance(cube, da.Array)
    is_needed = calibration and calibration.needed(step.options, geometry)
    # A pass over the whole cube is made now and once, not again for each slice that is looked at.
    if calibration and is_needed and not (is_lazy and calibration.probes):
        step = step.calibrated(geometry, *dask.compute(*_summaries(step, cube)))
        is_needed = False
    if is_lazy:
        stack = _graph(step, cube.astype(np.float32), geometry, taken.placement)
        results = {
            name: evenly_chunked(taken.as_given(geometry.from_cube(stack[index])))
            for index, name in enumerate(step.outputs)
        }
    else:
        cubes = _at_once(step, cube, taken.geometry)
        results = {
            name: taken.as_given(geometry.from_cube(values)) for name, values in cubes.items()
        }
    return _Applied(results, geometry, step.options if calibration and not is_needed else None)


def _summaries(step: Step, cube: Any) -> list[Any]:
    calibration = step.attribute.calibration
    assert calibration
    if not isinstance(cube, da.Array):
        parts = (
            [cube[region] for region in calibration.probes(cube.shape)]
            if calibration.probes
            else [cube]
        )
        return [calibration.summarise(np.asarray(part, np.float32), step.options) for part in parts]
    cube = cube.astype(np.float32)
    summarise = dask.delayed(calibration.summarise, pure=True)
    probes = calibration.probes(cube.shape) if calibration.probes else []
    return [
        summarise(part, dict(step.options))
        for part in [cube[r] for r in probes] or cube.to_delayed().ravel()
    ]


def seconds_to_compute(array: da.Array) -> dict[str, float]:
    """A core's time for each attribute that these values need."""
    keys = array.dask.cull(set(dask.core.flatten(array.__dask_keys__())))
    seconds: dict[str, float] = {}
    for key in keys:
        if cost := _COSTS.get(str(key[0] if isinstance(key, tuple) else key)):
            label, each = cost
            seconds[label] = seconds.get(label, 0) + each
    return seconds


def _block_shape(step: Step, geometry: Geometry) -> tuple[int, ...]:
    """Blocks thin enough that looking at one slice computes little else."""
    footprint = step.footprint(geometry)
    shape = geometry.shape
    if footprint.slice_axis is not None:
        block = list(shape)
        per_slice = math.prod(shape) // shape[footprint.slice_axis]
        block[footprint.slice_axis] = max(1, min(_SLAB_SLICES, _SLAB_SAMPLES // per_slice))
        block_planner = BlockPlanner([step], geometry)
        budget = parse_bytes(dask.config.get("pcdask.task-memory", "2GiB"))
        if block_planner.cut(block).bytes > budget:
            block = list(block_planner.best(budget, slots=64).block)
    else:
        # Where a sample is cheap, reading less matters more than computing a halo again.
        halos = 1 if footprint.nanoseconds < _CHEAP_NANOSECONDS else 2
        thickness = shape[2] if footprint.whole else max(8, halos * footprint.halo[2])
        width = min(
            _BLOCK_TRACES, max(64, math.isqrt(_BLOCK_SAMPLES // (2 * min(thickness, shape[2]))))
        )
        width = max(2 ** int(math.log2(width)), 2 * footprint.halo[0])  # or most would be halo
        block = [width, width, thickness] if min(shape) > 1 else [2048, 2048, shape[2]]
    return tuple(min(max(b, h), n) for b, h, n in zip(block, footprint.halo, shape, strict=True))


def _at_once(step: Step, cube: np.ndarray, geometry: Geometry) -> dict[str, np.ndarray]:
    cube = np.asarray(cube, np.float32)
    footprint = step.footprint(geometry)
    block = _block_shape(step, geometry)
    block = tuple(
        n if axis in footprint.whole else 2 * b
        for axis, (b, n) in enumerate(zip(block, cube.shape, strict=True))
    )
    results: dict[str, np.ndarray] = {}
    for core in blocks(cube.shape, block):
        region = grown(core, footprint.halo, cube.shape)
        for name, values in ev.evaluate(
            [step], cube[region], relative(core, region), geometry
        ).items():
            if values.shape == cube.shape:
                results[name] = values
            else:
                # In the kernel's memory order, which spares turning the cube back.
                results.setdefault(name, np.empty_like(values, shape=cube.shape))[core] = values
    return results


def _chunks(size: int, step: int, halo: int) -> tuple[int, ...]:
    """Even steps. A last one too short to give its neighbour a halo joins that neighbour."""
    count, rest = divmod(size, step)
    return (
        (step,) * count + (rest,)
        if rest >= max(halo, 1)
        else (step,) * (count - 1) + (step + rest,)
    )


def _graph(step: Step, cube: da.Array, geometry: Geometry, placement: Any) -> da.Array:
    """The outputs, stacked along a new first axis."""
    footprint = step.footprint(geometry)
    block = _block_shape(step, geometry)
    chunks = [_chunks(*sizes) for sizes in zip(cube.shape, block, footprint.halo, strict=True)]
    halo = tuple(
        h if len(sizes) > 1 else 0 for h, sizes in zip(footprint.halo, chunks, strict=True)
    )
    slabs = cube.rechunk(tuple(chunks), method="tasks")
    padded = da.overlap.overlap(slabs, dict(enumerate(halo)), "none") if any(halo) else slabs
    made_by = (step.label, step.attribute.full_revision, step.attribute.token)
    token = tokenize(cube, made_by, step.options, step.outputs, geometry, placement, block)
    work = _Work(step, geometry, halo, tuple(chunks))

    ready: Any = step
    if (calibration := step.attribute.calibration) and calibration.needed(step.options, geometry):
        ready = dask.delayed(functools.partial(step.calibrated, geometry))(
            *_summaries(step, cube), dask_key_name=f"calibrate-{token}"
        )
    extras = [ready if dask.is_dask_collection(ready) else None, placement]
    levels = None
    is_tiled = any(len(chunks[axis]) > 1 for axis in footprint.whole)
    if is_tiled and ev.estimates_noise(step, geometry):
        boxed = {"meta": np.empty((0, 0, 0), object), "chunks": (1, 1, 1)}
        tallies = padded.map_blocks(work.survey, *extras, name=f"noise-{token}", **boxed)
        levels = tallies.rechunk(dict.fromkeys(footprint.whole, -1)).map_blocks(
            work.levels, name=f"levels-{token}", **boxed
        )
    name = f"{step.label}-{token}"
    _COSTS[name] = step.label, BlockPlanner([step], geometry).cut(block).seconds
    return da.map_blocks(
        work.compute,
        padded,
        levels,
        *extras,
        name=name,
        new_axis=0,
        chunks=((len(step.outputs),), *chunks),
        meta=np.empty((0,) * 4, np.float32),
    )


class _Work:
    """The functions mapped over blocks."""

    def __init__(
        self,
        step: Step,
        geometry: Geometry,
        halo: tuple[int, ...],
        chunks: tuple[tuple[int, ...], ...],
    ) -> None:
        self._step = step
        self._geometry = geometry
        self._halo = halo
        self._chunks = chunks

    def _arguments(
        self, values: np.ndarray, step: Step | None, placement: Any, block_id: Any
    ) -> tuple[list[Step], np.ndarray, Region, Geometry]:
        core = []
        for halo, index, sizes in zip(self._halo, block_id[-3:], self._chunks, strict=True):
            start = halo if index else 0
            core.append(slice(start, start + sizes[index]))
        return (
            [step or self._step],
            values,
            tuple(core),
            self._geometry.placed(placement, self._geometry.length_units),
        )

    def survey(
        self, values: np.ndarray, step: Step | None, placement: Any, block_id: Any = None
    ) -> np.ndarray:
        return np.full(
            (1, 1, 1), ev.survey_noise(*self._arguments(values, step, placement, block_id))
        )

    def levels(self, tallies: np.ndarray) -> np.ndarray:
        merged: ev.Tallies = functools.reduce(ev.merge_tallies, tallies.ravel(), {})
        return np.full((1, 1, 1), ev.noise_levels([self._step], merged))

    def compute(
        self,
        values: np.ndarray,
        levels: np.ndarray | None,
        step: Step | None,
        placement: Any,
        block_id: Any = None,
    ) -> np.ndarray:
        results = ev.evaluate(
            *self._arguments(values, step, placement, block_id),
            None if levels is None else levels.item(),
        )
        return np.stack([results[name] for name in self._step.outputs])

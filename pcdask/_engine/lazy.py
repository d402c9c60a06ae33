"""Apply an attribute to a DataArray: as a Dask graph if it holds one, and at once if not."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.utils import parse_bytes

from pcdask._engine import evaluate as ev
from pcdask._engine.blocking import Cutter
from pcdask._engine.definition import Attribute
from pcdask._errors import unknown
from pcdask._parameters import resolve
from pcdask._survey.arrays import take_array
from pcdask._survey.geometry import Geometry
from pcdask._survey.regions import Region, blocks, grown, relative

_SLAB_SLICES, _SLAB_SAMPLES = 4, 2_000_000
_BLOCK_TRACES, _BLOCK_SAMPLES = 512, 16_000_000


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
    step = ev.Step(attribute.name, attribute, options, {name: name for name in names})
    taken = take_array(data, section=attribute.vertical)
    geometry = taken.unplaced
    cube = geometry.as_cube(taken.data.data)
    if isinstance(cube, da.Array):
        stack = _graph(step, cube.astype(np.float32), geometry, taken.placement)
        results = {name: stack[index] for index, name in enumerate(names)}
    else:
        results = _at_once(step, cube, taken.geometry)
    source = (str(data.name or "data"), data.attrs.get("units", ""), geometry)
    variables = {
        name: xr.Variable(
            taken.data.dims, geometry.from_cube(values), step.attrs(name, *source)
        ).transpose(*data.dims)
        for name, values in results.items()
    }
    return xr.Dataset(variables, data.coords)


def _block_shape(step: ev.Step, geometry: Geometry) -> tuple[int, ...]:
    """Blocks thin enough that looking at one slice computes little else."""
    footprint, shape = step.footprint(geometry), geometry.shape
    if footprint.slice_axis is not None:
        block = list(shape)
        per_slice = math.prod(shape) // shape[footprint.slice_axis]
        block[footprint.slice_axis] = max(1, min(_SLAB_SLICES, _SLAB_SAMPLES // per_slice))
        cutter = Cutter([step], geometry)
        budget = parse_bytes(dask.config.get("pcdask.task-memory", "2GiB"))
        if cutter.cut(block).bytes > budget:
            block = list(cutter.best(budget, slots=64).block)
    else:
        thickness = shape[2] if footprint.whole else max(8, 2 * footprint.halo[2])
        width = min(
            _BLOCK_TRACES, max(64, math.isqrt(_BLOCK_SAMPLES // (2 * min(thickness, shape[2]))))
        )
        width = 2 ** int(math.log2(width))
        block = [width, width, thickness] if min(shape) > 1 else [2048, 2048, shape[2]]
    return tuple(min(max(b, h), n) for b, h, n in zip(block, footprint.halo, shape, strict=True))


def _at_once(step: ev.Step, cube: np.ndarray, geometry: Geometry) -> dict[str, np.ndarray]:
    cube = np.asarray(cube, np.float32)
    footprint, block = step.footprint(geometry), _block_shape(step, geometry)
    if (calibration := step.attribute.calibration) and calibration.needed(step.options, geometry):
        parts = [cube[r] for r in calibration.probes(cube.shape)] if calibration.probes else [cube]
        step = _calibrated(step, geometry, *(calibration.summarise(p, step.options) for p in parts))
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


def _calibrated(step: ev.Step, geometry: Geometry, *summaries: np.ndarray) -> ev.Step:
    assert step.attribute.calibration
    found = step.attribute.calibration.conclude(np.sum(summaries, axis=0), step.options, geometry)
    return replace(step, options={**step.options, **found})


def _chunks(size: int, step: int, halo: int) -> tuple[int, ...]:
    """Even steps. A last one too short to give its neighbour a halo joins that neighbour."""
    count, rest = divmod(size, step)
    return (
        (step,) * count + (rest,)
        if rest >= max(halo, 1)
        else (step,) * (count - 1) + (step + rest,)
    )


def _graph(step: ev.Step, cube: da.Array, geometry: Geometry, placement: Any) -> da.Array:
    """The outputs, stacked along a new first axis."""
    footprint, block = step.footprint(geometry), _block_shape(step, geometry)
    chunks = [_chunks(*sizes) for sizes in zip(cube.shape, block, footprint.halo, strict=True)]
    halo = tuple(
        h if len(sizes) > 1 else 0 for h, sizes in zip(footprint.halo, chunks, strict=True)
    )
    slabs = cube.rechunk(tuple(chunks), method="tasks")
    padded = da.overlap.overlap(slabs, dict(enumerate(halo)), "none") if any(halo) else slabs
    token = tokenize(cube, step.label, step.options, step.outputs, geometry, placement, block)
    work = _Work(step, geometry, halo, tuple(chunks))

    ready: Any = step
    if (calibration := step.attribute.calibration) and calibration.needed(step.options, geometry):
        summarise = dask.delayed(calibration.summarise, pure=True)
        probes = calibration.probes(cube.shape) if calibration.probes else []
        parts = [cube[region] for region in probes] or cube.to_delayed().ravel()
        summaries = [summarise(part, dict(step.options)) for part in parts]
        ready = dask.delayed(functools.partial(_calibrated, step, geometry))(
            *summaries, dask_key_name=f"calibrate-{token}"
        )
    extras = [ready if dask.is_dask_collection(ready) else None, placement]
    levels = None
    if ev.estimates_noise(step) and any(len(chunks[axis]) > 1 for axis in footprint.whole):
        boxed = {"meta": np.empty((0, 0, 0), object), "chunks": (1, 1, 1)}
        tallies = padded.map_blocks(work.survey, *extras, name=f"noise-{token}", **boxed)
        levels = tallies.rechunk(dict.fromkeys(footprint.whole, -1)).map_blocks(
            work.levels, name=f"levels-{token}", **boxed
        )
    return da.map_blocks(
        work.compute, padded, levels, *extras, name=f"{step.label}-{token}", new_axis=0,
        chunks=((len(step.outputs),), *chunks), meta=np.empty((0,) * 4, np.float32),
    )  # fmt: skip


class _Work:
    """The functions mapped over blocks."""

    def __init__(
        self,
        step: ev.Step,
        geometry: Geometry,
        halo: tuple[int, ...],
        chunks: tuple[tuple[int, ...], ...],
    ) -> None:
        self._step, self._geometry, self._halo, self._chunks = step, geometry, halo, chunks

    def _arguments(
        self, values: np.ndarray, step: ev.Step | None, placement: Any, block_id: Any
    ) -> tuple[list[ev.Step], np.ndarray, Region, Geometry]:
        core = tuple(
            slice(halo * (index > 0), halo * (index > 0) + sizes[index])
            for halo, index, sizes in zip(self._halo, block_id[-3:], self._chunks, strict=True)
        )
        return (
            [step or self._step],
            values,
            core,
            self._geometry.placed(placement, self._geometry.length_units),
        )

    def survey(
        self, values: np.ndarray, step: ev.Step | None, placement: Any, block_id: Any = None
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
        step: ev.Step | None,
        placement: Any,
        block_id: Any = None,
    ) -> np.ndarray:
        results = ev.evaluate(
            *self._arguments(values, step, placement, block_id),
            None if levels is None else levels.item(),
        )
        return np.stack([results[name] for name in self._step.outputs])

"""Apply an attribute to a DataArray: as a Dask graph if it holds one, and at once if not."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from pcdask._device.choosing import CPU, DEVICE, count_of
from pcdask._engine.definition import Attribute, Step
from pcdask._engine.graph import LazyStep, at_once, summaries
from pcdask._errors import unknown
from pcdask._parameters import resolve
from pcdask._regions import whole
from pcdask._survey.arrays import centred, refuse_unless_numbers, take_array
from pcdask._survey.boxes import CroppableVariable, evenly_chunked
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import Roles, roles_of


def _has_client() -> bool:
    return dask.config.get("scheduler", None) in ("dask.distributed", "distributed")


def options_in(attribute: Attribute, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """An attribute's options among a public function's arguments."""
    return {parameter.name: arguments[parameter.name] for parameter in attribute.parameters}


def apply(
    attribute: Attribute,
    data: xr.DataArray,
    given: Mapping[str, Any],
    outputs: Sequence[str] | None = None,
    device: str = CPU,
) -> xr.Dataset:
    options = resolve(attribute.name, attribute.parameters, given)
    outputs = list(attribute.outputs) if outputs is None else outputs
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    for name in names or [""]:
        if name not in attribute.outputs:
            raise unknown("output", name, attribute.outputs)
    step = Step(attribute.name, attribute, options, {name: name for name in names})
    step = replace(step, device=DEVICE.kind.read("device", device))
    if device != CPU and not (dask.is_dask_collection(data) and _has_client()):
        count_of(device)  # a cluster's workers may have what this machine lacks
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
    if roles.vertical and not roles.lateral and step.attribute.takes_one_trace:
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
        step = step.calibrated(geometry, *dask.compute(*summaries(step, cube)))
        is_needed = False
    cubes: Mapping[str, Any]
    if is_lazy:
        probed = summaries(step, cube) if is_needed else []
        cubes = LazyStep(step, cube, geometry, taken.placement, probed).outputs()
    else:
        cubes = at_once(step, np.asarray(cube), taken.geometry, whole(cube.shape))
    results = {name: taken.as_given(geometry.from_cube(values)) for name, values in cubes.items()}
    if is_lazy:
        results = {name: evenly_chunked(values) for name, values in results.items()}
    return _Applied(results, geometry, step.options if calibration and not is_needed else None)

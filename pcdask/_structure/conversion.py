"""`to_depth`: faults, polygons, horizons and cubes, from time to depth."""

import warnings
from functools import cache, partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning, counted
from pcdask._formats.opening import survey_of
from pcdask._formats.options import INTERVAL
from pcdask._regions import whole
from pcdask._store.manifest import users_attrs
from pcdask._structure.depth.cubes import DEPTH_ATTRS, Conversion
from pcdask._structure.depth.reading import model_of
from pcdask._structure.faults.catalogue import BASE, MIDDLE, TOP
from pcdask._structure.faults.cuts import Cuts
from pcdask._structure.faults.evidence import EVIDENCE
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.framework import Framework
from pcdask._structure.faults.in_depth import conversion_of, mesh_in_depth
from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._structure.horizons.horizon import stated_by
from pcdask._survey.arrays import take_array
from pcdask._survey.boxes import CroppableVariable
from pcdask._survey.grid import Grid
from pcdask._survey.roles import roles_of
from pcdask._survey.units import Z_SIZES, canonical, crs_of, crs_units
from pcdask._survey.velocity import Velocity


def to_depth(data: Any, model: Any = None, *, interval: float | None = None) -> Any:
    """Convert faults, fault polygons, a horizon or a cube from time to metres below sea level.

    Parameters
    ----------
    data
        What `fault_surfaces`, `read_faults` or ``faults.polygons`` gives; a map of two-way time,
        such as `track_horizon` gives; or a cube or a section. Dask in gives Dask out.
    model
        From `velocity`, or anything that it takes. Faults and their polygons have the one that
        they were found or read with by default.
    interval
        The step of a cube's depth axis, in metres. By default it is a round number that is about
        as fine as the samples in the slowest rock.

    Returns
    -------
    object
        The same kind of thing, in depth. Dips, areas and throws are true ones. Horizons and cubes
        are NaN beyond the model's reach, and faults there are refused. Edits of the converted
        faults do not reach a store.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.to_depth(survey.amplitude, pcdask.velocity(2500)).depth.values[:3]
    array([1250., 1255., 1260.])
    """
    model = None if model is None else model_of(model)
    if isinstance(data, FaultSurfaces):
        return _faults(data, conversion_of(data.grid, model))
    if isinstance(data, FaultPolygons):
        return data.in_depth(conversion_of(data.grid, model))
    if not isinstance(data, xr.DataArray):
        raise PcdaskError(
            f"to_depth takes faults, polygons or a DataArray, not {type(data).__name__}. Pick a "
            "variable, such as ds.amplitude, or open a file with pcdask.open or read_faults."
        )
    if model is None:
        raise PcdaskError("to_depth needs a velocity. Pass one, such as pcdask.velocity(2400).")
    if data.ndim < 2 or not roles_of(data).vertical:
        return _horizon(data, model)
    return _cube(data, model, None if interval is None else INTERVAL.read("interval", interval))


def _horizon(horizon: xr.DataArray, model: Velocity) -> xr.DataArray:
    stated = stated_by(horizon)
    if stated.domain == "depth":
        raise PcdaskError("The horizon is in depth already. Give one in time.")
    horizon = horizon.compute()
    times = horizon.values.astype(float)
    if stated.units not in Z_SIZES and not np.nanmax(np.abs(times), initial=0) > 20:
        raise PcdaskError('The horizon may be in seconds or ms. Give it attrs["units"].')
    is_upwards = stated.positive == "up" or (not stated.positive and np.nanmedian(times) < 0)
    times = times * Z_SIZES.get(stated.units, 1) * (-1 if is_upwards else 1)
    xy = None
    if pair := next(
        (p for p in (("cdp_x", "cdp_y"), ("x", "y")) if set(p) <= set(horizon.coords)), None
    ):
        x, y = (
            horizon[name].variable.set_dims(horizon.sizes).transpose(*horizon.dims) for name in pair
        )
        units = canonical(x.attrs.get("units")) or crs_units(horizon) or "unknown"
        model.refuse_elsewhere(units, crs_of(horizon))
        xy = np.column_stack([x.values.ravel(), y.values.ravel()])
    depths = model.depth(times.ravel(), xy).reshape(times.shape)
    if lost := int((np.isfinite(times) & np.isnan(depths)).sum()):
        message = (
            f"The velocity {model.text} does not reach {counted(lost, 'pick')} of the horizon."
        )
        if np.isnan(depths).all():
            raise PcdaskError(f"{message} That is all of them, so check that it belongs there.")
        warnings.warn(f"{message} They are left blank.", PcdaskWarning, stacklevel=3)
    name = "depth" if stated_by(horizon.drop_attrs()).domain else horizon.name
    kept = {key: horizon.attrs[key] for key in ("pcdask_attribute",) if key in horizon.attrs}
    return xr.DataArray(depths, horizon.coords, horizon.dims, name, DEPTH_ATTRS | kept)


def _cube(data: xr.DataArray, model: Velocity, step: float | None) -> xr.DataArray:
    taken = take_array(data, section=True)
    cube = taken.data
    grid = Grid.of(survey_of(cube.rename("data"))) if cube.ndim == 2 else None
    conversion = Conversion(grid or Grid.of_coords(cube, cube.dims, taken.geometry), model, step)
    geometry = conversion.deep.geometry
    values = geometry.as_cube(cube.data)
    if dask.is_dask_collection(values):
        values = conversion.lazily(values, cube.attrs)
    else:
        values = conversion.resampled(values, whole(geometry.shape), cube.attrs)
    *lateral, time = cube.dims
    coords = cube.isel({time: 0}, drop=True).coords
    deep = CroppableVariable(
        (*lateral, "depth"), geometry.from_cube(values), users_attrs(cube.attrs)
    )
    axis = ("depth", conversion.deep.axes[2], DEPTH_ATTRS)
    order = ["depth" if dim == time else dim for dim in data.dims if dim in cube.dims]
    return xr.DataArray(deep, coords, name=data.name).assign_coords(depth=axis).transpose(*order)


def _faults(faults: FaultSurfaces, conversion: Conversion) -> FaultSurfaces:
    faults.framework.refuse_outdated()
    grid = conversion.deep

    def converted(fault: Fault) -> Fault:
        load = fault.load_mesh
        corners = fault.box[np.array(list(np.ndindex(2, 2, 2))), range(3)]
        if np.isnan(conversion.depths(corners)).any():
            _refuse_unreached(fault, conversion)
        evidence = {name: getattr(fault, name) for name in EVIDENCE}
        return Fault(
            fault.name,
            fault.id,
            fault.size,
            lambda: mesh_in_depth(load(), conversion),
            grid,
            fault.mean,
            evidence,
            accepted=fault.accepted,
        )

    junctions = faults.framework.junctions
    ids = [fault.id for fault in faults]
    junctions = junctions[np.isin(junctions[:, :2], ids).all(axis=1)]
    for column in (TOP, BASE, MIDDLE.stop - 1):
        places = np.column_stack([junctions[:, MIDDLE][:, :2], junctions[:, column]])
        junctions[:, column] = conversion.indices(places)[:, 2]
    array = faults.survey_array and cache(partial(_deep_array, faults.survey_array, conversion))
    deep = FaultSurfaces(Framework(map(converted, faults), grid, junctions), array, faults.reads)
    cuts = {name: grid.index_of(2, conversion.of_map(z)) for name, z in faults.cuts.columns.items()}
    deep.cuts = Cuts(cuts, grid)
    return deep


def _deep_array(array: Any, conversion: Conversion) -> SurveyArray:
    """Only its axes are used."""
    return SurveyArray(_cube(array().ascending.chunk(), conversion.model, None))


def _refuse_unreached(fault: Fault, conversion: Conversion) -> None:
    vertices = fault.load_mesh().vertices
    if (is_lost := np.isnan(conversion.depths(vertices))).any():
        x, y, z = fault.grid.xyz(vertices[is_lost])[vertices[is_lost, 2].argmin()]
        raise PcdaskError(
            f"The velocity {conversion.model.text} does not reach {fault.name} at x {x:.0f}, y "
            f"{y:.0f} and {z:g} {fault.grid.z_units}. Extend it, or choose the faults that it "
            "reaches, such as by their base."
        )

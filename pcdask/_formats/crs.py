"""The coordinate system of X and Y, and their units. Nothing is ever reprojected."""

import re
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._formats.options import ReadOptions
from pcdask._survey.arrays import as_survey_dataset
from pcdask._survey.units import METRES, canonical, crs_units

NOWHERE = 'LOCAL_CS["Unknown"'  # how the WKT of a plane starts that has no place on the Earth


def with_crs(collection: dict[str, Any], wkt: str, units: str) -> dict[str, Any]:
    """GeoJSON that states its CRS. With none, programs take X and Y for longitude and latitude."""
    if "crs" in collection or (not wkt and units == "degrees"):
        return collection
    unit = f'"{units}",{METRES[units]!r}' if units in METRES else '"unknown",1'
    name = wkt or f'{NOWHERE},UNIT[{unit}],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
    if code := re.search(
        r'(?:ID|AUTHORITY)\["EPSG",\s*"?(\d+)"?\]\]$', wkt
    ):  # more programs know it
        name = f"urn:ogc:def:crs:EPSG::{code[1]}"
    crs = {"type": "name", "properties": {"name": name}}
    return {"type": collection["type"], "crs": crs} | collection


@dataclass(frozen=True)
class Crs:
    """A coordinate reference system, with the units of its X and Y."""

    wkt: str
    units: str

    @classmethod
    def of(cls, text: str) -> "Crs":
        pyproj = import_extra("pyproj", "grids", flag("crs"))
        try:
            crs = pyproj.CRS.from_user_input(text)
        except pyproj.exceptions.CRSError:
            raise PcdaskError(
                f"{flag('crs')} {text[:60]} is no known coordinate system. Give a code such as "
                "EPSG:23031, or WKT."
            ) from None
        return cls(crs.to_wkt(), canonical(crs.axis_info[0].unit_name))

    def on(self, dataset: xr.Dataset) -> xr.Dataset:
        return dataset.assign_coords(spatial_ref=((), 0, {"crs_wkt": self.wkt}))


def settled_units(source: object, stated: str, options: ReadOptions, of_crs: str = "") -> str:
    """The units of X and Y, or nothing. A file has `stated` some, and its CRS may have others."""
    units = options.xy_units or stated
    of_crs = Crs.of(options.crs).units if options.crs else of_crs
    if units and of_crs and of_crs != ("degrees" if units == "arcseconds" else units):
        raise PcdaskError(
            f"{source} has X and Y in {units}, but its coordinate system has them in {of_crs}. "
            f"Pass the right {flag('crs')}, or {flag('xy_units', of_crs)}."
        )
    return units or of_crs


def located(
    source: object, dataset: xr.Dataset, options: ReadOptions, notes: list[str]
) -> tuple[xr.Dataset, tuple[str, ...]]:
    """A file's Dataset as a survey's, with the coordinate system and the units of its X and Y."""
    if options.crs:
        dataset = Crs.of(options.crs).on(dataset)
    needed = ("amplitude",) if "amplitude" in dataset else ()
    try:
        dataset, dims = as_survey_dataset(dataset, needed, options.xy_units or "")
    except PcdaskError as error:
        raise PcdaskError(f"{source}: {error.args[0]}") from None
    pair = ("cdp_x", "cdp_y") if "cdp_x" in dataset.coords else ("x", "y")
    if set(pair) <= set(dataset.coords):
        stated = dataset[pair[0]].attrs.get("units", "")
        units = settled_units(source, stated, replace(options, xy_units=None), crs_units(dataset))
        notes.append(xy_note(units))
        for name in pair if units else ():
            dataset[name].attrs["units"] = units
    return dataset, dims


def xy_note(units: str) -> str:
    if units:
        return f"X and Y are in {units}."
    return (
        f"Nothing states the units of X and Y, so they are unknown; {flag('xy_units')} sets them."
    )

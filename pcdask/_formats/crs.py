"""A coordinate reference system that the user names. Nothing is ever transformed."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._survey.units import METRES, canonical

NOWHERE = 'LOCAL_CS["Unknown"'  # how the WKT of a plane starts that has no place on the Earth


def with_crs(collection: dict[str, Any], wkt: str, units: str) -> dict[str, Any]:
    """GeoJSON that states its CRS. With none, programs take X and Y for longitude and latitude."""
    if "crs" in collection or (not wkt and units == "degrees"):
        return collection
    unit = f'"{units}",{METRES[units]!r}' if units in METRES else '"unknown",1'
    name = wkt or f'{NOWHERE},UNIT[{unit}],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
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

    def settle_units(self, stated: str | None, warnings: list[str]) -> str:
        """Its units overrule the file's, but arc seconds are a way to write degrees."""
        if stated == "arcseconds" and self.units == "degrees":
            return stated
        if stated and stated != self.units:
            warnings.append(
                f"The file gives X and Y in {stated}, and {flag('crs')} in {self.units}. They are "
                f"taken as {self.units}; check the coordinate system."
            )
        return self.units

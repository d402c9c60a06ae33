"""Units as people spell them, and what a z is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from pcdask._errors import import_extra

_SPELLINGS = {
    "s": ("sec", "secs", "second", "seconds"),
    "ms": ("msec", "msecs", "millisec", "millisecond", "milliseconds"),
    "us": ("µs", "μs", "usec", "microsecond", "microseconds"),
    "ns": ("nsec", "nanosecond", "nanoseconds"),
    "m": ("metre", "metres", "meter", "meters"),
    "km": ("kilometre", "kilometres", "kilometer", "kilometers"),
    "ft": ("foot", "feet", "ftus", "us survey foot", "us-ft"),
    "degrees": ("deg", "degree", "degrees_east", "degrees_north", "degree_east", "degree_north"),
}
_CANONICAL = {spelt: name for name, others in _SPELLINGS.items() for spelt in (name, *others)}
# What SEG-Y and the field use instead, and the factor to it.
_USUAL = {"s": ("ms", 1e3), "us": ("ms", 1e-3), "ns": ("ms", 1e-6), "km": ("m", 1e3)}
METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048}
UNKNOWN = "unknown"
Z_SIZES = METRES | {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}  # in metres or milliseconds
_DOMAINS = {"ms": "time", "m": "depth", "ft": "depth", UNKNOWN: "depth"}
_DOMAIN_WORDS = {
    "time": {"time", "times", "twt", "twtt"},
    "depth": {"depth", "depths", "tvd", "tvdss"},
}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-zµμ/]+")  # so DepthFt is two, and m/s one


def canonical(units: Any) -> str:
    text = str(units or "").strip()
    return _CANONICAL.get(text.lower(), text)


def crs_of(data: xr.DataArray | xr.Dataset) -> str:
    """Their coordinate system as WKT, or "" if they have none."""
    names = data.coords if isinstance(data, xr.DataArray) else data.variables
    return data["spatial_ref"].attrs.get("crs_wkt", "") if "spatial_ref" in names else ""


def crs_units(data: xr.DataArray | xr.Dataset) -> str:
    """Those of X and Y in the data's coordinate system, if they have one."""
    if not (wkt := crs_of(data)):
        return ""
    pyproj = import_extra("pyproj", "grids", "Reading a coordinate system")
    try:
        return canonical(pyproj.CRS(wkt).axis_info[0].unit_name)
    except (pyproj.exceptions.CRSError, IndexError):
        return ""


def in_usual_units(units: Any) -> tuple[str, float]:
    """Milliseconds for a time, and metres or feet for a length; and the factor that gives them."""
    name = canonical(units)
    return _USUAL.get(name, (name, 1.0))


def length_of(metres: float) -> tuple[str, float]:
    """For a unit of so many metres: "m" or "ft", and the factor that gives them."""
    return ("ft", 1.0) if abs(metres / METRES["ft"] - 1) < 1e-3 else ("m", metres)


def domain_of(units: str) -> str:
    """Of a vertical axis: "time", "depth", or nothing if its units do not say."""
    return _DOMAINS.get(in_usual_units(units)[0], "")


@dataclass(frozen=True)
class Vertical:
    """What a file, an array or a survey states of its z. What it does not state is empty."""

    domain: str = ""  # time or depth
    units: str = ""  # with no domain, they hold only if z is of their kind
    positive: str = ""  # up or down

    @classmethod
    def named(cls, name: str, units: str = "") -> Self:
        """Read a heading such as "Depth (ft)" or "z_ms", and `units` that are given apart."""
        words = [word.lower() for word in _WORD.findall(name)]
        domains = [domain for domain, own in _DOMAIN_WORDS.items() if own & set(words)]
        is_elevation = "elevation" in words
        # In a horizon's name, such as "Sand M" or "Ft Union", letters may only look like units.
        is_z = bool(domains) or is_elevation or words[:1] in (["z"], ["vertical"])
        spelt = _WORD.findall(" ".join([units, *re.findall(r"[(\[].*?[)\]]", name)]))
        spelt += words if is_z else [word for word in words[-1:] if len(word) > 1]
        known = [each for each in map(canonical, spelt) if each in (*Z_SIZES, "samples")]
        found = min(known, key=lambda each: each == "us", default="")  # US feet are feet
        if found:
            domains = [domain_of(found)]
        elif is_elevation and not domains:  # Petrel also has an "elevation time"
            domains = ["depth"]
        return cls(domains[0] if len(domains) == 1 else "", found, "up" if is_elevation else "")

    @classmethod
    def agreed(cls, statements: Sequence[Self]) -> Self:
        """Join a file's statements, of which the first counts most. Two domains mean neither."""
        domains = {each.domain for each in statements} - {""}
        domain = domains.pop() if len(domains) == 1 else ""
        # Seconds show in their values, and feet do not.
        units = (each.units for each in statements if domain_of(each.units) == (domain or "depth"))
        positive = (each.positive for each in statements if each.positive)
        return cls(domain, next(units, ""), next(positive, ""))

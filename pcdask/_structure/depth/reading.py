"""`velocity`: a model from a number, a table or a cube, as Python, YAML or a flag gives it."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, unknown
from pcdask._files.location import Location
from pcdask._formats.opening import survey_of
from pcdask._formats.tables import Table
from pcdask._parameters import NUMBER, TEXT, Kind, Parameter, choice, number, several
from pcdask._structure.depth.models import (
    FASTEST,
    SLOWEST,
    SPEEDS,
    TimeDepth,
    VelocityCube,
)
from pcdask._structure.horizons.horizon import Place
from pcdask._structure.wells.columns import Columns, one_well, read_well_table
from pcdask._structure.wells.reading import read_well
from pcdask._structure.wells.well import Well
from pcdask._survey.grid import Grid
from pcdask._survey.units import METRES
from pcdask._survey.velocity import Gradient, Velocity

_CUBES = (".sgy", ".segy", ".zgy", ".zarr", ".nc", ".su")
_TAKEN = {
    "a number": ("v0", "k", "units", "datum"),
    "a table": ("columns", "units", "well", "name", "datum"),
    "a cube": ("kind", "domain", "units", "datum"),
}
_KEYS = sorted({key for keys in _TAKEN.values() for key in keys})
_REPEAT = 0.05  # metres and ms, within which two rows are one, rounded differently


def velocity(
    source: Any = None,
    *,
    v0: float | None = None,
    k: float | None = None,
    kind: str | None = None,
    domain: str | None = None,
    units: str | None = None,
    datum: float | None = None,
    columns: Any = None,
    well: Any = None,
    name: str | None = None,
) -> Velocity:
    """A velocity model, for `to_depth` and for every ``velocity=`` of faults.

    Parameters
    ----------
    source
        A constant in m/s; a time-depth table, as a file; or a cube of velocities, as a file or an
        array. The cube may have bins of its own, and is placed by its X and Y.
    v0, k
        Instead of `source`: the velocity at the datum, and its growth with depth, in 1/s.
    kind, domain
        Of a cube: ``"interval"`` or ``"average"``, and ``"time"`` or ``"depth"``. A file's domain
        must be given, since headers often have it wrong.
    units
        Of velocities: ``"m/s"``, ``"ft/s"`` or ``"km/s"``. Of a table's depths: ``"m"`` or
        ``"ft"``. They are needed wherever a cube or a table does not state them.
    datum
        The height of time zero above sea level, in metres. It is 0 by default.
    columns
        Of a table with no headings, such as ``"md,twt"``. The depth is ``z`` (from sea level),
        ``tvd`` (from the rig floor) or ``md``, and the time is ``twt`` or ``owt``.
    well, name
        The well along which a table's ``md`` or ``tvd`` was measured, as a file or from
        `read_well`; and the name of one well in a table of several.

    Returns
    -------
    Velocity
        Its ``depth(time)`` and ``time(depth)`` convert between two-way ms and metres below sea
        level. They give NaN beyond its reach.

    Examples
    --------
    >>> import pcdask
    >>> round(float(pcdask.velocity(v0=1700, k=0.6).depth(1000)), 1)
    991.3
    """
    arguments = locals()
    given = {key: arguments[key] for key in _KEYS if arguments[key] is not None}
    return model_of(source, given)


def model_of(
    source: Any, given: Mapping[str, Any] | None = None, place: Place = Location.of
) -> Velocity:
    """`source` may hold its options too: as a mapping, or as text such as "v0=1700,k=0.6"."""
    given = dict(given or {})
    if isinstance(source, Velocity) and not given:
        return source
    if isinstance(source, Mapping):
        given |= source
        source = given.pop("file", None)
    elif isinstance(source, str):
        source, *pairs = re.split(r"(?:^|,)\s*(?=\w+\s*=)", source)
        given |= {key.strip(): value.strip() for key, value in (p.split("=", 1) for p in pairs)}
    for key in given.keys() - set(_KEYS):
        raise unknown("option of a velocity:", key, _KEYS)
    if isinstance(source, str) and re.fullmatch(r"[-+\d.eE\s]*|nan|inf", source):
        source = source.strip() or None
    elif isinstance(source, str | os.PathLike):
        source = place(os.fspath(source))
        if not source.exists():
            raise PcdaskError(
                f"The velocity {source} is not a file that exists. Give a number in m/s, a "
                "gradient such as v0=1700,k=0.6, or the file of a table or a cube."
            )
    what = "a number"
    if isinstance(source, Location):
        what = "a cube" if source.suffix in _CUBES or not source.is_file() else "a table"
    elif isinstance(source, xr.DataArray) and source.ndim:
        what = "a cube"
    for key in given.keys() - set(_TAKEN[what]):
        raise PcdaskError(f"This velocity is {what}, so {key} does not apply. Leave it out.")
    datum = number(-1e4, 1e4).read("The velocity's datum", given.get("datum", 0))
    if what == "a table":
        return _table(source, given, datum, place)
    return (_cube if what == "a cube" else _gradient)(source, given, datum)


def _gradient(source: Any, given: Mapping[str, Any], datum: float) -> Gradient:
    if (source is None) == ("v0" not in given):
        raise PcdaskError("Give the velocity once: as a number, a file, or v0 with k.")
    size = SPEEDS[choice(*SPEEDS).read("The velocity's units", given.get("units", "m/s"))]
    v0 = number(SLOWEST / size, FASTEST / size).read("velocity", given.get("v0", source))
    return Gradient(v0 * size, number(-2, 5).read("The gradient k", given.get("k", 0)), datum)


def _cube(source: Location | xr.DataArray, given: Mapping[str, Any], datum: float) -> VelocityCube:
    known = dict(given)
    cube: Any = source.address if isinstance(source, Location) else survey_of(source.rename("v"))
    if isinstance(source, xr.DataArray):
        stated = {"domain": Grid.of(cube).z.domain, "units": source.attrs.get("units")}
        known = {key: value for key, value in stated.items() if value} | known
    kinds = {"kind": ("interval", "average"), "domain": ("time", "depth"), "units": tuple(SPEEDS)}
    name = source.name if isinstance(source, Location) else "the array"
    if lacking := [key for key in kinds if key not in known]:
        asked = "; ".join(f"{key}={' or '.join(kinds[key])}" for key in lacking)
        example = f"{name},kind=interval,domain=depth,units=m/s"
        raise PcdaskError(f"Say what the velocities of {name} are: {asked}. A flag is {example}.")
    kind, domain, units = (
        choice(*names).read(f"The velocity's {key}", known[key]) for key, names in kinds.items()
    )
    model = VelocityCube(cube, kind, domain, units, datum, str(name))
    model.check()
    return model


def _table(file: Location, given: Mapping[str, Any], datum: float, place: Place) -> TimeDepth:
    name = given.get("name") and TEXT.read("name", given["name"])
    table = one_well(read_well_table(file, least=2), name)
    roles = given.get("columns") and several(TEXT).read("columns", given["columns"])
    columns = Columns(table, roles, "md,twt")
    times = columns.values("twt") if columns.has("twt") else 2 * columns.needed("owt", "twt")
    depths = _depths(columns, given, place)
    is_kept = np.isfinite(times) & np.isfinite(depths)
    table, times, depths = table.rows(is_kept), times[is_kept], depths[is_kept]
    if len(times) < 2 or not np.ptp(times) or not np.ptp(depths):
        raise PcdaskError(f"{file} has fewer than two rows with a depth and a time. Add more.")
    # Some programs count both upwards.
    times = times * np.copysign(1, times[np.abs(times).argmax()])
    depths = depths * np.copysign(1, np.cov(times, depths)[0, 1])
    times = times * _milliseconds(columns, np.ptp(depths) / np.ptp(times) * 2000)
    order = np.lexsort([times, depths])
    is_new = (np.diff([times[order], depths[order]], prepend=-np.inf) ** 2 > _REPEAT**2).any(axis=0)
    rows = order[is_new]
    _refuse_backwards(table.rows(rows), times[rows], depths[rows])
    times, depths = times[rows], depths[rows]
    if times[0] > 0:
        if not SLOWEST <= 2000 * (depths[0] + datum) / times[0] <= FASTEST:
            raise PcdaskError(
                f"{file} begins at {depths[0]:g} m and {times[0]:g} ms, which does not fit time "
                f"zero at {datum:g} m above sea level. Give its height: {file.name},datum=300."
            )
        times, depths = np.r_[0, times], np.r_[-datum, depths]
    return TimeDepth(times, depths, file.name)


def _depths(columns: Columns, given: Mapping[str, Any], place: Place) -> np.ndarray:
    """In metres from sea level, up or down."""
    file = columns.table.location
    role = next((role for role in ("z", "tvd", "md") if columns.has(role)), "z")
    depths = columns.needed(role)
    units = given.get("units") or columns.length_units(role)
    if not units:
        raise PcdaskError(
            f"{file} does not give the unit of its depths. Head them as depth_m or depth_ft, or "
            f"add it: {file.name},units=m."
        )
    depths = depths * METRES[choice("m", "ft").read("The table's units", units)]
    if role == "z":
        return depths
    if (well := given.get("well")) is None:
        raise PcdaskError(
            f"{file} has {role}, which is measured from a rig floor. Name its well, as in "
            f"{file.name},well=A.dev."
        )
    if not isinstance(well, Well):
        well = read_well(place(os.fspath(well)).address)
    if role == "tvd":
        return np.abs(depths) - well.datum
    return well.at(depths, extends_upright=True)[:, 2]


def _milliseconds(columns: Columns, speed: float) -> float:
    """In its unit of time. `speed` takes that to be ms, and only one unit gives a rock's."""
    file = columns.table.location
    stated = columns.time_units()
    for units, size in (("ms", 1), ("s", 1000)):
        if stated in ("", units) and SLOWEST <= speed / size <= FASTEST:
            return size
    raise PcdaskError(
        f"{file} gives a velocity of {speed / (1000 if stated == 's' else 1):.3g} m/s. Check which "
        "columns are its depth and its time, and their units."
    )


def _refuse_backwards(table: Table, times: np.ndarray, depths: np.ndarray) -> None:
    is_back = (np.diff(times) <= 0) | (np.diff(depths) <= 0)
    if is_back.any():
        first = int(is_back.argmax())
        a, b = (
            f"line {table.lines[n]} ({depths[n]:g} m, {times[n]:g} ms)" for n in (first, first + 1)
        )
        raise PcdaskError(
            f"{table.location} runs backwards from {a} to {b}: time must grow with depth. Correct "
            "or remove one of them."
        )


def _as_given(value: Any) -> Any:
    if isinstance(value, Velocity | Mapping | str | os.PathLike | xr.DataArray):
        return value
    return NUMBER.convert(value)


VELOCITY = Parameter(
    "velocity",
    None,
    Kind("a number in m/s, or a velocity model", _as_given),
    "in m/s; or v0=1700,k=0.6; or a time-depth table; or a cube, as in "
    "v.sgy,kind=interval,domain=depth,units=m/s. The store remembers it",
)

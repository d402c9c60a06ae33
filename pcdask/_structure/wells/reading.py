"""`read_well`: a path from positions, or from measured depths with their angles."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._files.location import Location, PathLike
from pcdask._formats.crs import Crs
from pcdask._formats.tables import Table
from pcdask._parameters import NUMBER, TEXT, Parameter, choice, resolve, several
from pcdask._structure.wells.columns import Columns, one_well, read_well_table, wells_in
from pcdask._structure.wells.well import Well, depths_between
from pcdask._survey.units import METRES

_HEAD = several(NUMBER).where("x, y and the rig floor's height", lambda head: len(head) == 3)
PARAMETERS = (
    Parameter("head", None, _HEAD, "x,y and the rig floor's height above sea level, if lacking"),
    Parameter("columns", None, several(TEXT), "of a table with no headings, such as md,inc,azi"),
    Parameter("units", None, choice("m", "ft"), "of the wells' depths, if the files do not say"),
    Parameter("crs", None, TEXT, "of the wells, if it is not the survey's"),
)
_NUMBER = r"[^\d\n]*?(-?\d+(?:\.\d*)?)"
_HEAD_LINES = (
    rf"(?:well ?head|surface) (?:x|easting){_NUMBER}",
    rf"(?:well ?head|surface) (?:y|northing){_NUMBER}",
    r"(?:well datum|\br?kb\b|rig floor)[^:=\n]*[:=]\s*(-?\d+(?:\.\d*)?)",
)
_HEADLESS = {3: ("x,y,z", "md,inc,azi"), 4: ("x,y,z,md", "md,x,y,z")}
_LONGEST = 30_000  # metres; no well is longer
_STEEPEST_START = 5  # degrees at a first station, above which the hole over it is not known
_FIT = 0.03  # the share by which a path's length may differ from its measured depth


def read_well(
    path: PathLike,
    *,
    head: Sequence[float] | None = None,
    columns: Any = None,
    units: str | None = None,
    crs: str | None = None,
    name: str | None = None,
) -> Well:
    """Read a well's path: Petrel's, OpendTect's or RMS's file, or a table.

    Parameters
    ----------
    path
        It has positions, or measured depth with inclination and azimuth. Positions count first.
        Angles are joined by minimum curvature.
    head
        The x and y of the well head, and the rig floor's height above sea level, where the file
        lacks them. The height is in the units of the file's depths.
    columns
        Of a table with no headings, such as ``"md,inc,azi"`` or ``"x,y,z,md"``.
    units
        Of its depths, ``"m"`` or ``"ft"``, if it does not say. Metres are the default, except on a
        survey in feet.
    crs
        The coordinate system of its x and y, if that is not the survey's.
    name
        Which well of a file of several; or else what to call it.

    Returns
    -------
    Well
        Its ``table`` has ``md``, ``x``, ``y`` and ``z``. Depths are in metres, and z is down from
        sea level.

    Examples
    --------
    >>> import pathlib, pcdask
    >>> _ = pathlib.Path("A.csv").write_text("md,inc,azi\\n0,0,0\\n1000,0,0\\n2000,60,90\\n")
    >>> pcdask.read_well("A.csv", head=(500000, 6000000, 30)).table.z.round().tolist()
    [-30.0, 970.0, 1797.0]
    """
    options = resolve(
        "read_well", PARAMETERS, {"head": head, "columns": columns, "units": units, "crs": crs}
    )
    table = read_well_table(Location.of(path), least=3)
    return _well(one_well(table, name), name, options)


def read_wells(files: Sequence[Any], options: dict[str, Any] | None = None) -> list[Well]:
    """Every well of each file. One that has been read already is kept as it is."""
    options = resolve("wells", PARAMETERS, options or {})
    wells = []
    for file in files:
        if isinstance(file, Well):
            wells.append(file)
            continue
        table = read_well_table(Location.of(file), least=3)
        names = wells_in(table)
        wells += [_well(one_well(table, n), n if len(names) > 1 else None, options) for n in names]
    if options["head"] and len(wells) > 1:
        raise PcdaskError(
            f"{flag('head')} is for one well. Begin each file with '# Well head X: 435050', "
            "'# Well head Y: 6478566' and '# Rig floor: 55'."
        )
    return wells


def _well(table: Table, name: str | None, options: dict[str, Any]) -> Well:
    file = table.location
    header = "\n".join(table.header)
    columns = Columns(table, options["columns"], "md,inc,azi") or _headless(table, options["head"])
    stated = (re.search(pattern, header, re.IGNORECASE) for pattern in _HEAD_LINES)
    head = options["head"] or [float(match[1]) if match else np.nan for match in stated]
    depth_roles = [role for role in ("md", "z", "tvd") if columns.has(role)]
    said = (columns.length_units(role) for role in depth_roles)
    units = options["units"] or next(filter(None, said), "")
    crs = Crs.of(options["crs"]) if options["crs"] else None
    xy_units = crs.units if crs else columns.length_units("x") if columns.has("x") else ""
    if not xy_units and (match := re.search(r"(?i)x-coordinate:\s*[-\d.]+\W+(m|ft)", header)):
        xy_units = match[1].lower()
    if crs and xy_units not in METRES:
        raise PcdaskError(f"{file} is in {xy_units}. Give it in a projected coordinate system.")
    metres = METRES[units or "m"]
    origin = np.array([head[0], head[1], -head[2] * metres])
    crs_in_file = _crs_in(header)
    is_placed = columns.has("x", "y") and (columns.has("z") or columns.has("tvd"))
    if is_placed or columns.has("dx", "dy", "tvd"):
        stations = _of_positions(columns, origin, metres, METRES.get(xy_units))
        md = depths_between(stations[:, 0])
        path = np.column_stack([np.interp(md, stations[:, 0], column) for column in stations.T])
    else:
        if columns.has("x", "y") and np.isnan(origin[0]):
            origin[:2] = columns.values("x")[0], columns.values("y")[0]
        if np.isnan(origin).any():
            columns.needed("md")
            raise _headless_error(file)
        stations, path = _of_angles(columns, metres, origin, crs.wkt if crs else crs_in_file)
        for rows in (stations, path):
            rows[:, 1:3] = origin[:2] + rows[:, 1:3] / METRES.get(xy_units, 1)
            rows[:, 3] += origin[2]
    named = re.search(r"(?im)^\W*well ?name[\s:]+(\S.*?)\s*$", header)
    own = named[1] if named else wells_in(table.named(table.labels[table.kinds[0]][0]))[0]
    name = name or own or os.path.splitext(file.name)[0]
    wkt = crs.wkt if crs else ""
    return Well(
        name, stations, path, xy_units, bool(units), not is_placed, wkt, crs_in_file, [file]
    )


def _headless_error(file: Location) -> PcdaskError:
    return PcdaskError(
        f"{file} does not say where its well head is, or how high its rig floor. Give x, y and "
        f"that height above sea level with {flag('head')}."
    )


def _crs_in(header: str) -> str:
    """A code, or a name that PROJ knows. Petrel calls ED50 / UTM zone 31N by ED50-UTM31."""
    if code := re.search(r"EPSG\W+(\d{4,5})\b", header):
        return f"EPSG:{code[1]}"
    if zone := re.search(
        r"(?i)coordinate system (ED50|WGS84|NAD27|NAD83)\W*UTM\W*(\d+)(S?)", header
    ):
        return f"{zone[1].upper().replace('WGS', 'WGS ')} / UTM zone {zone[2]}{zone[3] or 'N'}"
    named = re.search(r"(?i)coordinate system\W+(?!undef|unknown|null)(\S+)", header)
    return named[1] if named else ""


def _headless(table: Table, head: Any) -> Columns:
    """The one usual order of columns that fits the numbers."""
    fitting = []
    for order in _HEADLESS.get(table.values.shape[1], ()):
        columns = Columns(table, order.split(","), order)
        if columns.has("inc"):
            inc, azi = columns.values("inc"), columns.values("azi")
            # An azimuth that could be the inclination leaves their order open.
            fits = np.nanmax(inc) < 180 and (np.nanmax(azi) > 180 or inc[0] < 1 < azi[0])
        elif columns.has("md"):
            points = np.column_stack([columns.values(role) for role in "xyz"])
            length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
            is_along = abs(length - np.ptp(columns.values("md"))) <= _FIT * length
            fits = is_along and np.abs(columns.values("md")).max() < _LONGEST
        else:
            fits = not head and np.nanmin(np.abs(table.values[:, :2])) > 360
        if fits:
            fitting.append(columns)
    if len(fitting) != 1:
        raise PcdaskError(
            f"{table.location} does not say what its columns are. Head them, or name them with "
            f"{flag('columns')}, such as md,inc,azi or x,y,z,md."
        )
    return fitting[0]


def _in_order(table: Table, rows: np.ndarray) -> np.ndarray:
    """By measured depth, which is the first column, and with each station once."""
    table.refuse(np.isnan(rows).any(axis=1) & ~np.isnan(rows[:, 1:]).all(axis=1), "lacks a value")
    order = np.argsort(rows[:, 0], kind="stable")
    order = order[np.isfinite(rows[order]).all(axis=1)]
    steps = np.abs(np.diff(rows[order], axis=0, prepend=-np.inf))
    is_repeat = steps[:, 0] < 1e-6
    is_clash = is_repeat & (steps.max(axis=1) > 0.01)
    table.rows(order).refuse(is_clash, "repeats a measured depth with other values")
    rows = rows[order[~is_repeat]]
    if len(rows) < 2 or not rows[-1, 0] - rows[0, 0] < _LONGEST:
        raise PcdaskError(
            f"{table.location} must have two or more stations, within {_LONGEST} m of each other."
        )
    return rows


def _of_positions(
    columns: Columns, origin: np.ndarray, metres: float, xy_metres: float | None
) -> np.ndarray:
    table = columns.table
    role = "z" if columns.has("z") else "tvd"
    z = columns.values(role) * METRES.get(columns.length_units(role), metres)
    if columns.has("x", "y"):
        xy = np.column_stack([columns.values("x"), columns.values("y")])
    else:
        offsets = np.column_stack([columns.values("dx"), columns.values("dy")])
        size = METRES.get(columns.length_units("dx"), metres)
        xy = origin[:2] + offsets * size / (xy_metres or 1)
    md = columns.values("md") * metres if columns.has("md") else np.linspace(0, 1, len(z))
    if (role == "tvd" and np.isnan(origin[2])) or np.isnan(xy).all():
        raise _headless_error(table.location)
    rows = _in_order(table, np.column_stack([md, xy, z]))
    rows[:, 3] *= np.copysign(1, rows[-1, 3] - rows[0, 3])  # a well goes down, and not up
    if role == "tvd":
        rows[:, 3] += origin[2]
    sizes = (xy_metres or (metres if columns.has("x") else 1),) * 2
    lengths = np.linalg.norm(np.diff(rows[:, 1:], axis=0) * (*sizes, 1), axis=1)
    if not columns.has("md"):
        rows[:, 0] = np.r_[0, np.cumsum(lengths)] + np.nan_to_num(rows[0, 3] - origin[2])
        return _in_order(table, rows)
    if lengths.sum() > (1 + _FIT) * np.ptp(rows[:, 0]):
        raise PcdaskError(
            f"{table.location} has positions that lie further apart than its measured depths. If "
            "their units differ, state them in the headings, as in x_ft and md_m."
        )
    return rows


def _of_angles(
    columns: Columns, metres: float, origin: np.ndarray, crs: str
) -> tuple[np.ndarray, np.ndarray]:
    """The stations and the path, in metres from the rig floor."""
    import wellpathpy

    table = columns.table
    is_true = columns.has("true_azi") and not columns.has("azi")
    inc, azi = columns.needed("inc"), columns.needed("true_azi" if is_true else "azi")
    if re.search(r"(?i)\brad", columns.heading("inc").replace("_", " ")):
        inc, azi = np.degrees(inc), np.degrees(azi)
    azi = np.where(inc == 0, 0, azi) - (_convergence(table, origin, crs) if is_true else 0)
    table.refuse((inc < 0) | (inc >= 180), "has an inclination that is not from 0 to 180")
    rows = _in_order(table, np.column_stack([columns.needed("md") * metres, inc, azi]))
    if rows[0, 0] > 0:
        if rows[0, 1] > _STEEPEST_START:
            raise PcdaskError(
                f"{table.location} begins at {rows[0, 0]:g} m, where the hole leans already. Add "
                "the stations above that, or give positions."
            )
        rows = np.vstack([(0, 0, 0), rows])
    md = depths_between(rows[:, 0])
    log = wellpathpy.deviation(md, *_angles_at(md, rows)).minimum_curvature()
    path = np.column_stack([md, log.easting, log.northing, log.depth])
    return path[np.isin(md, rows[:, 0])], path


def _angles_at(md: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the arcs between stations. wellpathpy's own resampling fails on a straight hole."""
    inc, azi = np.radians(stations[:, 1:]).T
    ways = np.column_stack([np.sin(inc) * np.sin(azi), np.sin(inc) * np.cos(azi), np.cos(inc)])
    at = np.interp(md, stations[:, 0], np.arange(len(stations)))
    first = np.minimum(at.astype(int), len(stations) - 2)
    turn = np.arccos((ways[first] * ways[first + 1]).sum(axis=1).clip(-1, 1)).clip(1e-9)
    weights = np.sin(turn * [1 - (at - first), at - first])[..., None]
    east, north, down = (weights[0] * ways[first] + weights[1] * ways[first + 1]).T
    azimuths = np.degrees(np.arctan2(east, north)).round(9) % 360
    return np.degrees(np.arctan2(np.hypot(east, north), down)), azimuths


def _convergence(table: Table, origin: np.ndarray, crs: str) -> float:
    """Degrees by which grid north lies east of true north."""
    if not crs:
        raise PcdaskError(
            f"{table.location} has azimuths from true north, which differs from the map's. Give "
            f"its {flag('crs')}, or export azimuths from grid north."
        )
    projection = import_extra("pyproj", "grids", "An azimuth from true north").Proj(Crs.of(crs).wkt)
    place = projection(*origin[:2], inverse=True)
    return float(projection.get_factors(*place).meridian_convergence)

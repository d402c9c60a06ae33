"""Fault sticks and GOCAD surfaces: how they are read, and put on a survey.

A file is known by its rows, not its ending. A row that fits no format is refused, never skipped.
"""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.tables import Table, is_content, read_table
from pcdask._structure.faults.files.writing import NO_LINE
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine, fit_affine
from pcdask._survey.units import METRES, Vertical, canonical, in_usual_units

# With no survey, picks lie on a grid of the usual sizes, which only sets the sticks' spacing.
_USUAL_BIN = 25.0
_USUAL_INTERVAL = 4.0
_MOSTLY = 0.5  # share of the points that must lie on the survey for no warning
_FARTHEST = 10**6  # samples from the survey; a point beyond that is a null or a slip


@dataclass
class Picked:
    """One fault as a file has it. Its rows are x, y, z, inline and crossline."""

    sticks: list[np.ndarray]  # a surface has one, of all its vertices
    triangles: np.ndarray | None = None
    z: Vertical = field(default_factory=Vertical)
    xy_units: str = ""


def read_picks(location: Location) -> dict[str, Picked]:
    """The faults of a file, or of every file in a folder, by name."""
    files = [location]
    if location.exists() and not location.is_file():
        files = [location / name for name in location.names() if not name.startswith(".")]
    found: dict[str, Picked] = {}
    for name, picked in (each for file in files for each in _read_file(file)):
        if found.setdefault(name, picked) is not picked:
            raise PcdaskError(f"{location} has two faults named {name}. Rename one of them.")
    return found


def _read_file(file: Location) -> Iterable[tuple[str, Picked]]:
    numbered = enumerate(map(str.strip, read_text(file).split("\n")), 1)
    lines = [line for line in numbered if is_content(line[1])]
    if not lines:
        return []
    if lines[0][1].split()[0] == "GOCAD":
        starts = [n for n, (_, line) in enumerate(lines) if line.split()[0] == "GOCAD"]
        return [_tsurf(lines[a:b], file) for a, b in pairwise([*starts, len(lines)])]
    if lines[0][1].startswith("name,id,inline"):
        raise PcdaskError(
            f"{file} is a table of faults, and has no points. Read sticks or a store."
        )
    return _sticks(read_table(file, names_last=False)).items()


def _stem(file: Location) -> str:
    return file.name[: len(file.name) - len(file.suffix)] or "Fault"


def _sticks(table: Table) -> dict[str, Picked]:
    """A stick is a run of rows, since merged files use one number for several."""
    roles = table.roles()
    has_marks = table.headings[-1:] == ["Mark"]
    has_sticks = any(heading.lower().startswith("stick") for heading in table.headings)
    if not (has_marks or (has_sticks and {"x", "y", "z", "part"} <= set(roles))):
        roles = _as_opendtect(table, roles)
    rows = np.full((len(table.lines), 5), np.nan)
    for column, role in enumerate(("x", "y", "z", "inline", "crossline")):
        if role in roles:
            rows[:, column] = table.values[:, roles.index(role)]
    rows[:, 3:][np.abs(rows[:, 3:]) >= NO_LINE] = np.nan
    table.refuse(np.isnan(rows[:, :3]).any(axis=1), "has no number for x, y or z")
    if has_marks:  # Landmark's 1 begins a stick, 2 continues it and 3 ends it
        begins = table.values[:, -1] == 1
        is_ended = np.r_[True, table.values[:-1, -1] == 3]
        table.refuse(is_ended & ~begins, "continues a stick that has not begun")
    else:
        numbers = table.values[:, roles.index("part")]
        table.refuse(np.isnan(numbers), "has no stick's number")
        begins = _changes(numbers)
    members: dict[str, list[np.ndarray]] = {}
    starts = np.flatnonzero(begins | _changes(table.kinds))
    for stick in np.split(np.arange(len(rows)), starts[1:]):
        name = table.labels[table.kinds[stick[0]]][0] or _stem(table.location)
        members.setdefault(name, []).append(stick)
    z = roles.index("z")
    return {
        name: Picked([rows[each] for each in own], z=table.rows(np.concatenate(own)).vertical(z))
        for name, own in members.items()
    }


def _changes(values: np.ndarray) -> np.ndarray:
    return np.r_[True, values[1:] != values[:-1]]


def _as_opendtect(table: Table, named: list[str]) -> list[str]:
    """The nodes of a stick count up, which tells this format from any other five columns."""
    roles = ["x", "y", "z", "part", "skip"]
    if len(named) != 5:
        raise PcdaskError(
            f"{table.location} holds no Charisma, OpendTect or Landmark sticks, and no GOCAD "
            "surfaces. Export one of those, or head its columns x, y, z, name and stick."
        )
    if {"x", "y", "z"} <= set(named[:3]):
        roles[:3] = named[:3]
    sticks, nodes = table.values[:, 3:].T
    begins = _changes(sticks) | _changes(table.kinds)
    counts = np.where(begins, np.isin(nodes, (0, 1)), np.diff(nodes, prepend=np.nan) == 1)
    table.refuse(~counts, "does not count a stick's nodes in its fifth column")
    return roles


def _bad_row(file: Location, line: tuple[int, str], problem: str) -> PcdaskError:
    return PcdaskError(f"{file}, line {line[0]}, {problem}: {line[1][:60]!r}. Export it again.")


def _tsurf(lines: Sequence[tuple[int, str]], file: Location) -> tuple[str, Picked]:
    if not lines[0][1].startswith("GOCAD TSurf") or lines[-1][1] != "END":
        raise _bad_row(file, lines[0], "does not begin a whole TSurf")
    name = _stem(file)
    points: list[list[float]] = []
    triangles = []
    numbers: dict[str, int] = {}
    units = ["", "", ""]
    positive = ""
    for line in lines:
        word, *values = line[1].split()
        try:
            if word in ("VRTX", "PVRTX"):
                x, y, z = np.asarray_chkfinite(values[1:4], float)
                numbers[values[0]] = len(points)
                points.append([x, y, z, np.nan, np.nan])
            elif word in ("ATOM", "PATOM"):
                numbers[values[0]] = numbers[values[1]]
            elif word == "TRGL":
                a, b, c = (numbers[value] for value in values)
                triangles.append([a, b, c])
        except (ValueError, KeyError, IndexError):
            raise _bad_row(file, line, "is no vertex, or no triangle of known vertices") from None
        if word == "ZPOSITIVE":
            positive = "up" if "elevation" in line[1].lower() else "down"
        elif word == "AXIS_UNIT" and len(spelt := re.findall(r'"[^"]*"|\S+', line[1])) == 4:
            units = [canonical(each.strip('"')) for each in spelt[1:]]
        elif named := re.match(r"(?:HEADER *\{ *)?name *: *([^}]*)", line[1]):
            name = named[1].strip()
    if not triangles:
        raise _bad_row(file, lines[0], "begins a surface with no triangles")
    # ZPOSITIVE says Depth of times too, so only the units tell the domain.
    stated = replace(Vertical.named("", units[2]), positive=positive)
    return name, Picked([np.array(points)], np.array(triangles), stated, units[0])


def placed(
    faults: Mapping[str, Picked], world: Grid | None, z_scale: float | None, file: Location
) -> tuple[dict[str, FaultMesh], Grid]:
    """Give the meshes, and the grid that they lie on: the one given, or else one of their own."""
    rows = np.concatenate([np.empty((0, 5)), *(s for each in faults.values() for s in each.sticks)])
    own = world or _own_world(list(faults.values()), rows, file)
    if not faults:
        return {}, own
    lateral = _lateral(rows, world, file) if world else own.from_xy(rows[:, :2])
    counts = [[len(stick) for stick in picked.sticks] for picked in faults.values()]
    kinds = list(dict.fromkeys(picked.z for picked in faults.values()))
    kind = np.repeat([kinds.index(picked.z) for picked in faults.values()], list(map(sum, counts)))
    for n, stated in enumerate(kinds):
        rows[kind == n, 2] *= own.z_factor(rows[kind == n, 2], stated, file, z_scale)
    indices = np.column_stack([lateral, own.index_of(2, rows[:, 2])])
    if np.ptp(indices, axis=0).max() > _FARTHEST:
        raise PcdaskError(f"{file} has a point far from all the others, such as a null. Remove it.")
    sticks = iter(np.split(indices, np.cumsum(np.concatenate(counts))))
    meshes = {}
    for name, picked in faults.items():
        points = [next(sticks) for _ in picked.sticks]
        if picked.triangles is not None:
            meshes[name] = FaultMesh(points[0], picked.triangles, np.full(len(points[0]), np.nan))
        elif own.line_axis is not None:
            meshes[name] = FaultMesh.joined([FaultMesh.of_sticks([stick]) for stick in points])
        else:
            meshes[name] = FaultMesh.of_sticks(points)
    return meshes, own


def _own_world(faults: Sequence[Picked], rows: np.ndarray, file: Location) -> Grid:
    """Its lines are the file's, if those fit its X and Y."""
    xy = rows[:, :2]
    placement = fit_affine(rows[:, 3], rows[:, 4], xy) if np.isfinite(rows).all() else None
    has_lines = placement is not None and abs(np.linalg.det(placement[1:])) > 0
    if placement is not None and has_lines:
        misfit = np.abs(apply_affine(placement, rows[:, 3], rows[:, 4]) - xy).max()
        has_lines = misfit < np.hypot(*placement[1:].T).max()
    if not has_lines:
        placement = np.array([[0, 0], [0, _USUAL_BIN], [_USUAL_BIN, 0]])
    axes = (np.arange(2), np.arange(2), _USUAL_INTERVAL * np.arange(2))
    if {"time", "depth"} <= {picked.z.domain for picked in faults}:
        raise PcdaskError(f"{file} has faults in both time and depth. Export them apart.")
    z = Vertical.agreed([picked.z for picked in faults])
    units = in_usual_units(z.units or "m")[0] if z.domain == "depth" else "ms"
    xy_units = next((picked.xy_units for picked in faults if picked.xy_units in METRES), "m")
    geometry = Geometry((2, 2, 2), None, _USUAL_INTERVAL, units, placement, xy_units)
    return Grid(axes, geometry, has_lines=bool(has_lines), is_bounded=False)


def _lateral(rows: np.ndarray, world: Grid, file: Location) -> np.ndarray:
    """X and Y count first, since Petrel's line numbers are often not the survey's."""
    xy = rows[:, :2]
    ways = [world.from_xy(xy) if world.has_xy and xy.any() else world.from_lines(rows[:, 3:])]
    if np.isnan(rows[:, 3:]).all():  # OpendTect may write lines in the place of X and Y
        ways.append(world.from_lines(xy if world.has_xy else xy[:, ::-1]))
    if not world.has_xy and np.allclose(xy[:, ::-1], rows[:, 3:], 0, 0.51):
        ways.insert(0, world.from_lines(xy[:, ::-1]))  # pcdask's own x and y are unrounded lines
    shares = [world.holds(each, 1).mean() if np.isfinite(each).all() else 0 for each in ways]
    if not max(shares):
        raise _not_of_this_survey(rows, world, file)
    if max(shares) < _MOSTLY:
        warnings.warn(
            f"Only {max(shares):.0%} of the points in {file} lie on this survey. Check that they "
            "are in its coordinates.",
            PcdaskWarning,
            stacklevel=4,
        )
    return ways[int(np.argmax(shares))]


def _not_of_this_survey(rows: np.ndarray, world: Grid, file: Location) -> PcdaskError:
    if not world.has_xy and np.isnan(rows[:, 3:]).any():
        return PcdaskError(
            f"{file} lacks line numbers, and the survey has no X and Y to place it by. Give a "
            "survey with coordinates."
        )
    x, y = rows[0, :2] if world.has_xy else rows[0, 3:]
    start = world.xyz(np.zeros((1, 3)))[0]
    ours = f"its first trace at {start[0]:.0f}, {start[1]:.0f}" if world.has_xy else world
    return PcdaskError(
        f"The faults in {file} lie outside this survey: they begin at {x:.0f}, {y:.0f}, and it has "
        f"{ours}. They are of another survey, or in another coordinate system."
    )

"""Fault sticks and GOCAD surfaces: how they are read, and put on a survey.

A file is known by its rows, not its ending. A row that fits no format is refused, never skipped.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, pairwise

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.text import read_text
from pcdask._formats.tables import Table, is_content, read_table
from pcdask._structure.faults.files.writing import NO_LINE
from pcdask._structure.faults.framework import first_few
from pcdask._structure.faults.mesh import FaultMesh, side_by_side
from pcdask._structure.maps.density import densified
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine, fit_affine
from pcdask._survey.units import METRES, UNKNOWN, Vertical, canonical, in_usual_units

# With no survey, picks lie on a grid of the usual sizes, which only sets the sticks' spacing.
_USUAL_BIN = 25.0
_USUAL_INTERVAL = 4.0
_MAP_SIZED = 10_000  # X and Y are larger than this, and line numbers usually not
_FARTHEST = 10**6  # samples from the survey; a point beyond that is a null or a slip

Lines = Sequence[tuple[int, str]]


@dataclass
class Picked:
    """One fault as a file has it. Its rows are x, y, z, inline and crossline."""

    sticks: list[np.ndarray]  # a surface has one, of all its vertices
    triangles: np.ndarray | None = None
    z: Vertical = field(default_factory=Vertical)
    xy_units: str = ""
    restarts: Sequence[int] = ()  # the sticks at which the file begins this name again


def read_picks(location: Location) -> dict[str, Picked]:
    """The faults of a file, or of every file in a folder, by name."""
    files = [location]
    if location.exists() and not location.is_file():
        files = [location / name for name in location.names() if not name.startswith(".")]
    found: dict[str, Picked] = {}
    for file in files:
        own: dict[str, Picked] = {}
        for name, picked in _read_file(file):
            own[_unused(name, own)] = picked
        if twice := own.keys() & found.keys():
            raise PcdaskError(f"Two files in {location} hold a fault {min(twice)}. Keep one.")
        found |= own
    return found


def _unused(name: str, taken: Container[str]) -> str:
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(each for each in names if each not in taken)


def _read_file(file: Location) -> Iterable[tuple[str, Picked]]:
    numbered = enumerate(map(str.strip, read_text(file).split("\n")), 1)
    lines = [line for line in numbered if is_content(line[1])]
    if not lines:
        return []
    if lines[0][1].split()[0] == "GOCAD":
        return _gocad(lines, file)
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
    has_sticks = any(re.match(r"(?i)stick|segment", heading) for heading in table.headings)
    if not (has_marks or (has_sticks and {"x", "y", "z", "part"} <= set(roles))):
        roles = _by_place(table, roles)
    rows = np.full((len(table.lines), 5), np.nan)
    for column, role in enumerate(("x", "y", "z", "inline", "crossline")):
        if role in roles:
            rows[:, column] = table.values[:, roles.index(role)]
    rows[:, 3:][np.abs(rows[:, 3:]) >= NO_LINE] = np.nan
    table.refuse(np.isnan(rows[:, :3]).any(axis=1), "has no number for x, y or z")
    if has_marks:  # Landmark's 1 begins a stick, 2 continues it and 3 ends it
        begins = table.values[:, -1] == 1
        numbers = np.cumsum(begins)
        is_ended = np.r_[True, table.values[:-1, -1] == 3]
        table.refuse(is_ended & ~begins, "continues a stick that has not begun")
    else:
        numbers = table.values[:, roles.index("part")]
        table.refuse(np.isnan(numbers), "has no stick's number")
        begins = _changes(numbers)
    members: dict[str, list[np.ndarray]] = defaultdict(list)
    restarts: dict[str, list[int]] = defaultdict(list)
    seen: set[float] = set()
    last = None
    for stick in np.split(np.arange(len(rows)), np.flatnonzero(begins | _changes(table.kinds))[1:]):
        name = table.labels[table.kinds[stick[0]]][0] or _stem(table.location)
        if name != last or numbers[stick[0]] in seen:
            restarts[name].append(len(members[name]))
            seen.clear()
        last = name
        seen.add(numbers[stick[0]])
        members[name].append(stick)
        if len(stick) > 3 and (rows[stick[0], :3] == rows[stick[-1], :3]).all():
            table.refuse(np.arange(len(rows)) == stick[0], "begins a closed outline, and no stick")
    xy_units = Vertical.named(table.headings[roles.index("x")]).units if table.headings else ""
    found = {}
    for name, own in members.items():
        z = table.rows(np.concatenate(own)).vertical(roles.index("z"))
        found[name] = Picked([rows[each] for each in own], None, z, xy_units, restarts[name][1:])
    return found


def _changes(values: np.ndarray) -> np.ndarray:
    return np.r_[True, values[1:] != values[:-1]]


def _by_place(table: Table, named: list[str]) -> list[str]:
    """Find the columns of a table that does not head them: x, y, z and a stick's number."""
    values = table.values
    is_large = np.nanmedian(np.abs(values), axis=0) > _MAP_SIZED
    x = int(np.argmax(is_large[:-1] & is_large[1:]))
    roles = ["skip"] * x + ["x", "y", "z"] + ["skip"] * (len(named) - x - 3)
    if {"x", "y", "z"} <= set(named[x : x + 3]):
        roles[x : x + 3] = named[x : x + 3]
    if len(named) == 5 and x == 0:  # OpendTect counts a stick's nodes after its number
        begins = _changes(values[:, 3]) | _changes(table.kinds)
        counts = np.where(
            begins, np.isin(values[:, 4], (0, 1)), np.diff(values[:, 4], prepend=0) == 1
        )
        table.refuse(~counts, "does not count a stick's nodes in its fifth column")
        return [*roles[:3], "part", "skip"]
    if x == 2:
        roles[:2] = ["inline", "crossline"]
    others = [column for column, role in enumerate(roles) if role == "skip"]
    numbers = values[:, others[0]] if len(others) == 1 else np.full(1, np.nan)
    is_in_runs = (numbers % 1 == 0).all() and _changes(numbers).mean() <= 0.5
    if not is_in_runs or len(roles) != len(named) or "part" in named:
        raise PcdaskError(
            f"{table.location} holds no sticks of a known layout, and no GOCAD surfaces. Head its "
            "columns x, y, z, name and stick."
        )
    roles[others[0]] = "part"
    return roles


def _bad_row(file: Location, line: tuple[int, str], problem: str) -> PcdaskError:
    return PcdaskError(f"{file}, line {line[0]}, {problem}: {line[1][:60]!r}. Export it again.")


def _gocad(lines: Lines, file: Location) -> list[tuple[str, Picked]]:
    """Give the surfaces, or else the sticks. Groups, models and other objects hold no faults."""
    starts = [n for n, (_, line) in enumerate(lines) if line.split()[0] == "GOCAD"]
    objects = [lines[start:stop] for start, stop in pairwise([*starts, len(lines)])]
    for kind in ("tsurf", "pline"):
        if own := [each for each in objects if each[0][1].lower().split()[1:2] == [kind]]:
            return [_gocad_object(each, file) for each in own]
    raise _bad_row(file, lines[0], "begins no TSurf and no PLine")


def _gocad_object(lines: Lines, file: Location) -> tuple[str, Picked]:
    if not any(line == "END" for _, line in lines):
        raise _bad_row(file, lines[0], "does not begin a whole TSurf or PLine")
    points: list[list[float]] = []
    triangles = []
    starts = []  # of a PLine's parts
    numbers: dict[int, int] = {}
    header = []
    # A vertex may stand below the triangles that use it.
    for line in sorted(lines, key=lambda line: line[1].startswith("TRGL")):
        word, *values = line[1].split()
        try:
            if word in ("VRTX", "PVRTX"):
                east, north, down = np.asarray_chkfinite(values[1:4], float)
                numbers[int(values[0])] = len(points)
                points.append([east, north, down, np.nan, np.nan])
            elif word in ("ATOM", "PATOM"):
                numbers[int(values[0])] = numbers[int(values[1])]
            elif word == "TRGL":  # its properties may follow
                a, b, c = (numbers[int(value)] for value in values[:3])
                triangles.append([a, b, c])
            elif word == "ILINE":
                starts.append(len(points))
            else:
                header.append(line[1])
        except (ValueError, KeyError, IndexError):
            raise _bad_row(file, line, "is no vertex, or no triangle of known vertices") from None
    is_surface = "tsurf" in lines[0][1].lower()
    if not (triangles if is_surface else points):
        raise _bad_row(file, lines[0], "begins an object with no triangles or points")
    text = "\n".join(header)
    # Properties have names too, in blocks of their own.
    name = re.search(r'(?m)(?:^HEADER\s*\{[^}]*?(?<![\w*])|^HDR\s+)name *: *"?([^}\n"]*)', text)
    axes = dict(re.findall(r"(?m)^(AXIS_NAME|AXIS_UNIT|ZPOSITIVE)\s(.*)", text))
    names, units = (
        [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', axes.get(key, ""))] or [""]
        for key in ("AXIS_NAME", "AXIS_UNIT")
    )
    # ZPOSITIVE says Depth of times too, so it tells only the sign.
    positive = {"elevation": "up", "depth": "down"}.get(
        axes.get("ZPOSITIVE", "").strip().lower(), ""
    )
    z = replace(Vertical.named(names[-1], units[-1]), positive=positive)
    sticks = [stick for stick in np.split(np.array(points), starts) if len(stick)]
    picked = Picked(sticks, np.array(triangles) if is_surface else None, z, canonical(units[0]))
    return (name[1].strip() if name else "") or _stem(file), picked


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
            for group in _separate_faults(points, picked.restarts):
                free = _unused(name, meshes.keys() | faults.keys()) if name in meshes else name
                meshes[free] = FaultMesh.of_sticks(group)
    if bare := [n for n, m in meshes.items() if side_by_side([m.vertices[s] for s in m.sticks])]:
        warnings.warn(
            f"In {file}, {first_few(bare, 5)} has sticks side by side on a line, so it gets no "
            "surface and no dip. Give each fault a name of its own.",
            PcdaskWarning,
            stacklevel=3,
        )
    return meshes, own


def _separate_faults(sticks: list[np.ndarray], restarts: Sequence[int]) -> list[list[np.ndarray]]:
    """Where a name is begun again, it is the same fault only if it continues the surface."""
    runs = [sticks[start:stop] for start, stop in pairwise([0, *restarts, len(sticks)])]
    if min(map(len, runs)) < 2:  # the file is in the order of its lines
        return [sticks]
    groups: list[list[np.ndarray]] = []
    for run in runs:
        same = [group for group in groups if _continues(group, run)]
        groups = [group for group in groups if not any(group is each for each in same)]
        groups.append([*chain(*same), *run])
    return groups


def _continues(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Where they come nearest, two parts of one fault are near each other and in one plane."""
    from scipy.spatial import KDTree

    a, b = (np.concatenate([densified(stick) for stick in each]) for each in (first, second))
    normal, other = (np.linalg.eigh(np.cov(points.T))[1][:, 0] for points in (a, b))
    distances, nearest = KDTree(a).query(b)
    gap = b[distances.argmin()] - a[nearest[distances.argmin()]]
    spacing = max(
        np.ptp(p[:, :2], axis=0).max() / (len(s) - 1) for p, s in ((a, first), (b, second))
    )
    is_in_plane = abs(normal @ other) > 0.8 and abs(gap @ normal) < 2 + 0.3 * distances.min()
    return bool(is_in_plane and distances.min() < 4 * spacing)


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
    if {"time", "depth"} <= {picked.z.domain for picked in faults}:
        raise PcdaskError(f"{file} has faults in both time and depth. Export them apart.")
    z = Vertical.agreed([picked.z for picked in faults])
    units = {"time": "ms", "depth": in_usual_units(z.units or UNKNOWN)[0]}.get(z.domain, "")
    xy_units = next((picked.xy_units for picked in faults if picked.xy_units in METRES), UNKNOWN)
    is_small = units in ("", UNKNOWN) and np.abs(rows[:, 2]).max(initial=0) < 20  # seconds or km
    interval = _USUAL_INTERVAL / 1000 if is_small else _USUAL_INTERVAL
    axes = (np.arange(2), np.arange(2), interval * np.arange(2))
    geometry = Geometry((2, 2, 2), None, interval, units, placement, xy_units)
    return Grid(axes, geometry, has_lines=bool(has_lines), is_bounded=False)


def _lateral(rows: np.ndarray, world: Grid, file: Location) -> np.ndarray:
    """X and Y count first, since Petrel's line numbers are often not the survey's."""
    xy = rows[:, :2]
    if not world.has_xy and np.allclose(xy[:, ::-1], rows[:, 3:], 0, 0.51):
        ways = [world.from_lines(xy[:, ::-1])]  # pcdask's own x and y are unrounded lines
    elif world.has_xy and xy.any():
        ways = [world.from_xy(xy)]
    else:
        world.refuse_if_counted(file)
        ways = [world.from_lines(rows[:, 3:])]
    if np.isnan(rows[:, 3:]).all() and not world.is_counted:  # OpendTect may write lines as X and Y
        ways.append(world.from_lines(xy if world.has_xy else xy[:, ::-1]))
    shares = [world.holds(each, 1).mean() if np.isfinite(each).all() else 0 for each in ways]
    if not max(shares):
        raise _not_of_this_survey(rows, world, file)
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

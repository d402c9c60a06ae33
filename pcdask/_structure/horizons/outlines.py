"""Areas and lines on the map, such as a licence or a section's path, and their files."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, flag, import_extra
from pcdask._files import limits
from pcdask._files.location import Location
from pcdask._formats.tables import Table, read_table
from pcdask._structure.maps import gis
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind

_END = 999  # in every column, it is how Petrel and RMS end a polygon or a line
_MAP_SIZED = 100_000  # line numbers are smaller than this, and map coordinates larger
_SLACK = 1e-3  # of a bin, so that rounding leaves a trace on the outline inside
_LARGEST_LOOP = 0.02  # of an outline's area; a smaller loop is a slip of the hand at a corner
_TRACED = 8  # corners to a loop, in an outline that was traced and not typed


@dataclass(frozen=True)
class Outline:
    """Polygons in a cube's indices.

    Within one, a ring inside another is a hole. All else is joined.
    """

    polygons: list[list[np.ndarray]]

    @classmethod
    def of(cls, given: Any, grid: Grid) -> Self:
        """Corners are X and Y, or inline and crossline if only that puts them on the survey."""
        if not grid.geometry.is_map:
            grid.refuse_unless_cube("This polygon")
        polygons, kind, label = _polygons_in(given, grid.crs)
        ways = {"xy": grid.from_xy, "lines": grid.from_lines}
        for way in [kind] if kind else ways:
            outline = cls([[ways[way](ring) for ring in rings] for rings in polygons])
            if outline._touches(grid):
                if way == "lines" and files_behind(given):
                    grid.refuse_if_counted(label)
                return outline
        raise PcdaskError(
            f"{label} lies outside the survey, which has {grid}. Check that it is in the survey's "
            "coordinates."
        )

    def _touches(self, grid: Grid) -> bool:
        corners = np.concatenate([ring for rings in self.polygons for ring in rings])
        return bool((corners.max(axis=0) >= 0).all() and (corners.min(axis=0) < grid.shape).all())

    @classmethod
    def in_xy(cls, given: Any, crs: str) -> Self:
        """In X and Y, for a 2D line, which has no grid."""
        polygons, kind, label = _polygons_in(given, crs)
        if kind == "lines":
            raise PcdaskError(f"{label} is in line numbers. For a 2D line, give it in X and Y.")
        return cls(polygons)

    @cached_property
    def _area(self) -> Any:
        import shapely

        parts = []
        for rings in self.polygons:
            areas = _areas(rings)
            around = _nesting(areas)
            depth = np.bincount(around[1], minlength=len(areas))
            for outer in np.flatnonzero(depth % 2 == 0):
                inner = around[1, around[0] == outer]
                holes = areas[inner[depth[inner] % 2 == 1]]
                parts.append(areas[outer].difference(shapely.union_all(holes)))
        area = shapely.union_all(parts).buffer(_SLACK, join_style="mitre")
        shapely.prepare(area)
        return area

    def holds(self, points: np.ndarray) -> np.ndarray:
        """A point on the outline is inside."""
        import shapely

        return np.asarray(shapely.intersects_xy(self._area, *points.T))

    def on_grid(self, shape: tuple[int, int]) -> np.ndarray:
        """Whether it holds each trace."""
        inside = np.zeros(shape, bool)
        if self._area.is_empty:
            return inside
        corners = np.reshape(self._area.bounds, (2, 2))
        rows, cols = (
            np.arange(max(int(low), 0), min(int(high) + 1, size))
            for (low, high), size in zip(corners.T, shape, strict=True)
        )
        for row in rows:
            inside[row, cols] = self.holds(np.column_stack([np.full(len(cols), row), cols]))
        return inside


def _areas(rings: list[np.ndarray]) -> np.ndarray:
    import shapely

    return shapely.buffer(shapely.make_valid([shapely.Polygon(ring) for ring in rings]), 0)


def _nesting(areas: np.ndarray) -> np.ndarray:
    """Give the pairs of an area and a smaller one inside it, as two rows of indices."""
    import shapely

    pairs = shapely.STRtree(areas).query(areas, "covers")
    outer, inner = shapely.area(areas)[pairs]
    return np.asarray(pairs[:, inner < outer * (1 - 1e-9)])


def _polygons_in(given: Any, crs: str) -> tuple[list[list[np.ndarray]], str, str]:
    """The polygons, "xy" or "lines" if that is known, and what to call them in a message."""
    kind = ""
    label = "The polygon"
    if files := files_behind(given):
        label = str(files[0])
        polygons, kind = _read(files[0], crs)
    elif hasattr(given, "geom_type"):
        polygons = _rings_of([given])
    else:
        polygons = [[_corners(given)]]
    rings = [ring for each in polygons for ring in each]
    if not rings or any(len(ring) < 3 or not np.isfinite(ring).all() for ring in rings):
        raise PcdaskError(f"{label} holds no polygon of three or more corners. Give an outline.")
    import shapely

    for ring, area in zip(rings, _areas(rings), strict=True):
        # Where an outline crosses itself, its loops wind opposite ways and their areas cancel.
        has_loops = abs(shapely.Polygon(ring).area - area.area) > _LARGEST_LOOP * area.area
        # A fault's polygon does so where its throw reverses, and then every loop is meant.
        is_traced = len(ring) >= _TRACED * shapely.get_num_geometries(area)
        if has_loops and not (is_traced and (ring[0] == ring[-1]).all()):
            x, y = ring[0]
            raise PcdaskError(
                f"{label}: the outline that begins at {x:.10g}, {y:.10g} crosses itself. List its "
                "corners in order around it, and end each polygon with its first corner."
            )
    return polygons, kind, label


def _rings_of(shapes: Any) -> list[list[np.ndarray]]:
    import shapely

    parts = (part for part in shapely.get_parts(shapes) if part.geom_type == "Polygon")
    return [[shapely.get_coordinates(r) for r in shapely.get_rings(part)] for part in parts]


def _corners(given: Any) -> np.ndarray:
    try:
        corners = np.array(given, float)
        return corners.reshape(len(corners), -1)[:, [0, 1]]
    except (TypeError, ValueError, IndexError):
        raise PcdaskError("A polygon is a file, or a list of (x, y) corners. Give one.") from None


def _read(file: Location, crs: str) -> tuple[list[list[np.ndarray]], str]:
    """The polygons, and "xy" or "lines" if the file says which."""
    if gis.is_gis(file):
        geometries, _, theirs = gis.read(file, "Polygon")
        polygons = [
            gis.parts_of({"type": "Polygon", "coordinates": rings})
            for each in geometries
            if "Polygon" in each["type"]
            for rings in (each["coordinates"] if "Multi" in each["type"] else [each["coordinates"]])
        ]
        every = [ring for each in polygons for ring in each]
        moved = transformed(np.concatenate([np.empty((0, 2)), *every]), theirs, crs, file)
        pieces = iter(np.split(moved, np.cumsum([len(ring) for ring in every], dtype=int)))
        return [[next(pieces) for _ in each] for each in polygons], "xy"
    table = read_table(file, least=2)
    kind, columns = table.positions("xy", "lines")
    parts = _parts(table, columns, by_name=True)
    if len(table.names) > 1 and (short := [part for part in parts if len(part.lines) < 3]):
        raise PcdaskError(
            f"{file}: the names cut it into parts, and the one on line {short[0].lines[0]} has "
            "fewer than three corners. Give all the rows of a polygon one name."
        )
    rings = [part.rows(rows) for part in parts for rows in _ring_rows(part.values[:, columns])]
    for ring in rings:
        if line := _unmarked_part(ring, columns, least=3):
            raise PcdaskError(
                f"{file}: cannot tell whether another polygon begins on line {line}. End each "
                "polygon by repeating its first corner."
            )
    corners = [ring.values[:, columns] for ring in rings]
    if len(table.names) > 1 and all(len(each) > 2 and np.isfinite(each).all() for each in corners):
        names = [table.labels[ring.kinds[0]][0] for ring in rings]
        for outer, inner in _nesting(_areas(corners)).T:
            if names[inner] not in ("", names[outer]):
                raise PcdaskError(
                    f"{file}: {names[inner]} lies inside {names[outer]}. If it is a hole, give "
                    "both one name; if not, remove it."
                )
    return [corners], kind


def read_polyline(file: Location) -> tuple[np.ndarray, str]:
    """Give the points, and whether they look like "lines" or "xy"."""
    table = read_table(file, least=2)
    kind, columns = table.positions("lines", "xy")
    parts = _parts(table, columns, by_name=True)
    if any(len(part.lines) < 2 for part in parts):  # the names are of places, such as wells
        parts = _parts(table, columns, by_name=False)
    if len(parts) != 1:
        raise PcdaskError(
            f"{file} holds {len(parts)} separate lines. Save the one that you want by itself."
        )
    if line := _unmarked_part(parts[0], columns, least=2):
        raise PcdaskError(
            f"{file}: cannot tell whether another line begins on line {line}. Save one line, in "
            "two columns and with no empty rows."
        )
    points = parts[0].values[:, columns]
    return points, kind or ("xy" if np.nanmax(np.abs(points), initial=0) > _MAP_SIZED else "lines")


def _parts(table: Table, columns: list[int], by_name: bool) -> list[Table]:
    """A part ends at a row of 999, or where its number or its name changes."""
    points = table.values[:, columns]
    is_end = (points == _END).all(axis=1) | ~(np.abs(points) < limits.COORDINATE).any(axis=1)
    if np.nanmedian(np.abs(points[:, 1])) > _MAP_SIZED:  # Surfer counts a part's points above it
        is_end |= (points[:, 0] > 1) & (points[:, 0] < len(points)) & np.isin(points[:, 1], (0, 1))
    begins = np.roll(is_end, 1)
    if "part" in (roles := table.roles()):
        begins[1:] |= np.abs(np.diff(table.values[:, roles.index("part")])) > 0
    # A blank continues the name above it, and names that never repeat are the corners' own.
    names = np.array([name for name, _ in table.labels])[table.kinds]
    is_new = (names != "") & (names != np.r_[[""], names[:-1]])
    if by_name and not is_new[~is_end].all():
        begins |= is_new
    numbers = np.cumsum(begins)[~is_end]
    runs = np.split(np.flatnonzero(~is_end), np.flatnonzero(np.diff(numbers)) + 1)
    return [table.rows(rows) for rows in runs if len(rows)]


def _ring_rows(points: np.ndarray) -> list[np.ndarray]:
    """A ring ends where it returns to its first corner."""
    corners = list(map(tuple, points.tolist()))
    last_row = {corner: row for row, corner in enumerate(corners)}
    rings: list[list[int]] = [[]]
    closed: set[tuple[float, ...]] = set()
    for row, corner in enumerate(corners):
        ring = rings[-1]
        if not ring and corner in closed and last_row[corner] == row:
            continue  # the way back from a hole, or a ring that is closed twice
        ring.append(row)
        if len(ring) > 3 and corner == corners[ring[0]]:
            rings.append([])
            closed.add(corner)
    return [np.array(ring) for ring in rings if ring]


def _unmarked_part(part: Table, columns: list[int], least: int) -> int | None:
    """Give the line where a blank or a further column may begin a part, or may mean nothing."""
    points = part.values[:, columns]
    if (points[0] == points[-1]).all():
        return None
    unknown = [
        c for c, role in enumerate(part.roles()) if role in ("skip", "z") and c not in columns
    ]
    changes = np.diff(np.nan_to_num(part.values[:, unknown]), axis=0).T != 0
    for is_cut in (np.diff(part.lines) > 1, *changes):
        starts = 1 + np.flatnonzero(is_cut)
        if len(starts) and np.diff([0, *starts, len(points)]).min() >= least:
            return int(part.lines[starts[0]])
    return None


def transformed(
    xy: np.ndarray, theirs: str, ours: str, source: object, to_survey: bool = True
) -> np.ndarray:
    """Take (..., 2) points from a source's coordinate system to the survey's, or the other way."""
    if theirs in ("", ours) or theirs.startswith(("LOCAL_CS", "ENGCRS")):  # a plane with no place
        return xy
    if not ours:
        raise PcdaskError(
            f"{source} states its coordinate system, and the survey does not. Another datum would "
            f"move it by hundreds of metres, so read the survey with {flag('crs')}."
        )
    pyproj = import_extra("pyproj", "grids", "A change of coordinate system")
    pyproj.network.set_network_enabled(False)
    try:
        transformer = pyproj.Transformer.from_crs(theirs, ours, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise PcdaskError(
            f"{source} cannot be put in the survey's coordinate system. Save it in that."
        ) from None
    direction = "FORWARD" if to_survey else "INVERSE"
    return np.stack(transformer.transform(xy[..., 0], xy[..., 1], direction=direction), axis=-1)

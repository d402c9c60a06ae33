"""Put picked faults on a survey, and refuse those that belong to another."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._structure.faults.files.reading import Picked
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._survey.geometry import Geometry
from pcdask._survey.grid import Grid
from pcdask._survey.placement import apply_affine, fit_affine, indices_on

# With no survey, picks lie on a grid of the usual sizes, which only sets the sticks' spacing.
_USUAL_BIN = 25.0
_USUAL_INTERVAL = 4.0
_LATEST_SECONDS = 20  # no survey is longer, and no fault ends within 20 ms
_MOSTLY = 0.5  # share of the points that must lie on the survey for no warning
_NEAR_LINE = 3  # traces from a 2D line, within which a point is on it
_FARTHEST = 10**6  # samples from the survey; a point beyond that is a null or a slip
Lateral = Callable[[np.ndarray], np.ndarray]  # from a file's rows to inline and crossline indices


def placed(
    faults: Mapping[str, Picked], world: Grid | None, z_scale: float | None, file: Location
) -> tuple[dict[str, FaultMesh], Grid]:
    """The meshes, and the world that they lie in: the one given, or else one of their own."""
    sticks = [stick for picked in faults.values() for stick in picked.sticks]
    rows = np.concatenate([np.empty((0, 5)), *sticks])
    if not np.isfinite(rows[:, :3]).all():
        raise PcdaskError(f"{file} has a point with no number for x, y or z. Remove that row.")
    domains = {picked.domain for picked in faults.values()} - {""}
    if len(domains) > 1:
        raise PcdaskError(f"{file} has faults in both time and depth. Export them apart.")
    domain = domains.pop() if domains else ""
    lateral = _lateral(rows, world, file) if world and sticks else None
    if world and sticks:
        _refuse_other_domain(domain, world, file)
    scale = _z_scale(rows[:, 2], world, domain, file) if z_scale is None else z_scale
    if world and sticks:
        _refuse_outside(rows[:, 2] * scale, world, file)
    own = world or _own_world(rows, domain)
    lateral = lateral or (lambda rows: indices_on(own.geometry.placement, rows[:, :2]))  # type: ignore[arg-type]

    def indices(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([lateral(rows), own.index_of(2, scale * rows[:, 2])])

    if sticks and np.ptp(indices(rows), axis=0).max() > _FARTHEST:
        raise PcdaskError(f"{file} has a point far from all the others, such as a null. Remove it.")

    def mesh(picked: Picked) -> FaultMesh:
        points = [indices(stick) for stick in picked.sticks]
        if picked.triangles is not None:
            return FaultMesh(points[0], picked.triangles, np.full(len(points[0]), np.nan))
        if own.line_axis is not None:
            return FaultMesh.joined([FaultMesh.of_sticks([stick]) for stick in points])
        return FaultMesh.of_sticks(points)

    return {name: mesh(picked) for name, picked in faults.items()}, own


def _own_world(rows: np.ndarray, domain: str) -> Grid:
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
    units = "m" if domain == "depth" else "ms"
    geometry = Geometry((2, 2, 2), None, _USUAL_INTERVAL, units, placement, "m")
    return Grid(axes, geometry, has_lines=bool(has_lines))


def _lateral(rows: np.ndarray, world: Grid, file: Location) -> Lateral:
    """By X and Y where both have them, since Petrel's line numbers are often not the survey's."""

    def by_lines(columns: list[int]) -> Lateral:
        return lambda rows: np.column_stack(
            [world.index_of(n, rows[:, columns[n]]) for n in (0, 1)]
        )

    ways = [by_lines([3, 4])]
    if world.has_xy and rows[:, :2].any():
        ways = [lambda rows: _from_xy(rows[:, :2], world)]
    if np.isnan(rows[:, 3:]).all():  # OpendTect may write lines in the place of X and Y
        ways.append(by_lines([0, 1] if world.has_xy else [1, 0]))
    if not world.has_xy and np.allclose(rows[:, [1, 0]], rows[:, 3:], 0, 0.51):
        ways.insert(0, by_lines([1, 0]))  # pcdask's own, whose x and y are unrounded lines
    shares = [_is_on(way(rows), world).mean() * np.isfinite(way(rows)).all() for way in ways]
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


def _from_xy(xy: np.ndarray, world: Grid) -> np.ndarray:
    if world.path is None:
        assert world.geometry.placement is not None
        return indices_on(world.geometry.placement, xy)
    from scipy.spatial import KDTree

    path = world.path
    nearest = KDTree(path).query(xy)[1]
    step = np.gradient(path, axis=0)[nearest]
    length2 = np.maximum((step**2).sum(axis=1), 1e-30)
    along = ((xy - path[nearest]) * step).sum(axis=1) / length2
    is_near = ((xy - path[nearest]) ** 2).sum(axis=1) <= _NEAR_LINE**2 * length2
    found = np.zeros((len(xy), 2))
    found[:, 1 - (world.line_axis or 0)] = np.where(is_near, nearest + along, np.nan)
    return found


def _is_on(indices: np.ndarray, world: Grid) -> np.ndarray:
    return np.asarray(((indices > -1) & (indices < world.geometry.shape[:2])).all(axis=1))


def _not_of_this_survey(rows: np.ndarray, world: Grid, file: Location) -> PcdaskError:
    def extent(points: np.ndarray, names: tuple[str, str]) -> str:
        spans = zip(names, points.min(axis=0), points.max(axis=0), strict=False)
        return " and ".join(f"{name} {low:.0f} to {high:.0f}" for name, low, high in spans)

    last = np.subtract(world.geometry.shape, 1)
    corners = np.array([[i, j, 0] for i in (0, last[0]) for j in (0, last[1])], float)
    if world.has_xy:
        theirs = extent(rows, ("x", "y"))
        ours = extent(world.xyz(corners), ("x", "y"))
    elif np.isfinite(rows[:, 3:]).all():
        theirs = extent(rows[:, 3:], ("inline", "crossline"))
        ours = extent(world.lines(corners), ("inline", "crossline"))
    else:
        return PcdaskError(
            f"{file} lacks line numbers, and the survey has no X and Y to place it by. Give a "
            "survey with coordinates."
        )
    return PcdaskError(
        f"The faults in {file} lie outside this survey: they have {theirs}, and it has {ours}. "
        "They are of another survey, or in another coordinate system."
    )


def _refuse_other_domain(domain: str, world: Grid, file: Location) -> None:
    ours = {"ms": "time", "s": "time", "m": "depth", "ft": "depth", "km": "depth"}.get(
        world.z_units
    )
    if domain and ours and domain != ours:
        raise PcdaskError(f"{file} is in {domain}, and the survey in {ours}. Export it in {ours}.")


def _z_scale(z: np.ndarray, world: Grid | None, domain: str, file: Location) -> float:
    """Elevations are negative, and some programs write seconds."""
    if not len(z):
        return 1.0
    first, last = world.axes[2][[0, -1]] if world else (0, np.inf)
    sign = -1.0 if np.median(z) < 0 and first + last > 0 else 1.0
    largest = np.abs(z).max()
    units = world.z_units if world else "" if domain == "depth" else "ms"
    factor = 1.0
    if units == "ms" and largest < _LATEST_SECONDS and 1000 * (sign * z).min() <= last:
        factor = 1000.0
    elif units == "s" and largest > _LATEST_SECONDS:
        factor = 0.001
    if factor != 1 and not world:
        message = (
            f"z in {file} is at most {largest:g}, so it is taken as seconds. If not, pass z_scale."
        )
        warnings.warn(message, PcdaskWarning, stacklevel=4)
    return sign * factor


def _refuse_outside(z: np.ndarray, world: Grid, file: Location) -> None:
    first, last = world.axes[2][[0, -1]]
    if z.max() < first or z.min() > last:
        raise PcdaskError(
            f"The faults in {file} reach from {z.min():g} to {z.max():g}, and the survey from "
            f"{first:g} to {last:g} {world.z_units}. Check that both are in time or both in depth, "
            "or pass z_scale."
        )

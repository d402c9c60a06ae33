"""A fault's row of the table, and its throw along the strike."""

import numpy as np

from pcdask._structure.faults.evidence import EVIDENCE, evidence_of
from pcdask._structure.faults.mesh import FaultMesh, side_by_side
from pcdask._survey.grid import Grid

MEASURES = (
    *("inline", "crossline", "x", "y", "z", "strike", "dip", "dip_azimuth", "length", "height"),
    *("area", "mean_probability", "throw", "max_throw", "sense", "throw_azimuth", "top", "base"),
    *EVIDENCE,
)
SHARES = ("mean_probability", *EVIDENCE)
SCALED = ("dip", "area", "slope")  # they are blank unless the grid has a true scale for them
SENSES = {1: "normal", -1: "reverse", 0: "vertical"}  # in `MEASURES`, the sense is its number
PROFILE = ("distance", "inline", "crossline", "x", "y", "throw", "max_throw")
_KNOWN_SHARE = 0.25  # of a fault, on which the throw must be known for it to stand for the whole
_KNOWN_POINTS = 40  # with this many, half that share will do
_STRAY_POINTS = 0.99  # the quantile that is the largest throw of a search of revision 2
_NO_SENSE = 0.5  # samples of throw, below which its sense is not known
_UPRIGHT = 0.02  # traces a sample, below which a fault has no hanging wall
STATION = 4  # traces between the places along the strike at which a fault is measured


def measure(mesh: FaultMesh, mean: float, world: Grid) -> list[float]:
    """Give the values of `MEASURES`, by the grid's `steps`. One that is not known is NaN."""
    row = dict.fromkeys(MEASURES, np.nan)
    is_surface = bool(len(mesh.triangles)) and bool(mesh.normals().any())
    throw = throw_across(mesh)
    row |= _of_surface(mesh, throw, world) if is_surface else _of_sticks(mesh, world)
    top, base = world.lines(np.array([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)]))[:, 2]
    row |= {"height": abs(base - top), "top": top, "base": base, "mean_probability": mean}
    row |= evidence_of(mesh, throw)
    return [float(row[name]) for name in MEASURES]


def _place(centre: np.ndarray, world: Grid) -> dict[str, float]:
    values = (*world.lines(centre[None])[0, :2], *world.xyz(centre[None])[0])
    return dict(zip(MEASURES, values, strict=False))


def _azimuth(direction: np.ndarray) -> float:
    return float(np.degrees(np.arctan2(direction[0], direction[1])) % 360)


def _facing(mesh: FaultMesh) -> np.ndarray:
    """For each triangle, 1 or -1: whether its normal points the way of `across`."""
    return np.copysign(1, mesh.normals() @ mesh.across)


def throw_across(mesh: FaultMesh) -> np.ndarray:
    """At each vertex: positive where the side that `across` points to is the lower."""
    if not len(mesh.triangles):
        return mesh.throw
    votes = np.bincount(mesh.triangles.ravel(), np.repeat(_facing(mesh), 3), len(mesh.throw))
    return mesh.throw * np.copysign(1, votes)


def _of_surface(mesh: FaultMesh, throw: np.ndarray, world: Grid) -> dict[str, float]:
    facing = _facing(mesh)[:, None]
    normals = mesh.normals(world.steps) * facing
    areas = np.linalg.norm(normals, axis=1)
    total = normals.sum(axis=0)
    azimuth = _azimuth(total * (-1 if total[2] > 0 else 1))  # the upper side faces down-dip
    # The level part is summed piece by piece, so that a bend does not flatten the fault.
    dip = np.degrees(np.arctan2(np.hypot(*normals[:, :2].T).sum(), abs(total[2])))
    centre = np.average(mesh.vertices[mesh.triangles].mean(axis=1), 0, areas + 1e-30)
    in_indices = (mesh.normals() * facing).sum(axis=0)
    lean = -in_indices[2] / max(np.hypot(*in_indices[:2]), 1e-30)
    row = {"strike": (azimuth - 90) % 180, "dip": dip, "dip_azimuth": azimuth, "area": areas.sum()}
    row["length"] = _length(mesh, normals, world)
    return row | _place(centre, world) | _of_throw(mesh, throw, lean, total, world)


def _of_sticks(mesh: FaultMesh, world: Grid) -> dict[str, float]:
    """One stick has no strike, and its dip is the one that shows on its line."""
    points = mesh.vertices
    if not np.ptp(points[:, 2]) or side_by_side([points[stick] for stick in mesh.sticks]):
        return _place(points.mean(axis=0), world)
    depths = points[:, 2] - points[:, 2].mean()
    step = depths @ (points - points.mean(axis=0)) / max(depths @ depths, 1e-30)  # for a sample
    ground = step @ world.steps
    row = {"dip": float(np.degrees(np.arctan2(abs(ground[2]), np.hypot(*ground[:2]))))}
    row["dip_azimuth"] = _azimuth(ground)
    along = 0 if world.line_axis is None else 1 - world.line_axis
    row |= _of_throw(mesh, mesh.throw, step[along], world.steps[along], world)
    return row | _place(points.mean(axis=0), world)


def _of_throw(
    mesh: FaultMesh, throw: np.ndarray, lean: float, across: np.ndarray, world: Grid
) -> dict[str, float]:
    """`throw` and `lean` are both positive towards `across`."""
    known = throw[np.isfinite(throw)].astype(float)
    enough = _KNOWN_SHARE * len(throw)
    if len(known) < min(enough, max(_KNOWN_POINTS, enough / 2)):
        return {}
    interval = abs(world.geometry.interval)
    median = float(np.median(known))
    largest = np.abs(known).max()
    if mesh.strength is None:
        largest = np.quantile(known * np.copysign(1, median), _STRAY_POINTS)
    row = {"throw": abs(median) * interval, "max_throw": largest * interval}
    if abs(median) > _NO_SENSE:
        row["sense"] = np.sign(median * lean) if abs(lean) > _UPRIGHT else 0
        row["throw_azimuth"] = _azimuth(across * median)
    return row


def _length(mesh: FaultMesh, normals: np.ndarray, world: Grid) -> float:
    """On the map: the stretch of the strike that it covers, lengthened by its bends."""
    level = normals[:, 0] + 1j * normals[:, 1]
    square = np.exp(1j * np.angle(level.sum()))
    ground = mesh.vertices @ world.steps
    along = ((ground[:, 0] + 1j * ground[:, 1]) / square).imag[mesh.triangles]
    starts = along.min(axis=1)
    order = np.argsort(starts)
    reached = np.maximum.accumulate(along.max(axis=1)[order])
    gaps = (starts[order][1:] - reached[:-1]).clip(0).sum()
    # Within a station the roughness of the triangles cancels, and only the bend is left.
    station = (mesh.vertices @ mesh.along)[mesh.triangles].mean(axis=1)
    station = ((station - station.min()) // STATION).astype(int)
    pooled = np.bincount(station, level.real) + 1j * np.bincount(station, level.imag)
    cosines = np.cos(np.angle(pooled[pooled != 0] / square)).clip(0.3)  # a sharper bend is noise
    return float((np.ptp(along) - gaps) * np.mean(1 / cosines))


def throw_profile(mesh: FaultMesh, world: Grid) -> np.ndarray:
    """A row of `PROFILE` for each station along the strike."""
    # A lone stick has no strike, and is one station.
    along = mesh.vertices @ mesh.along if len(mesh.triangles) else np.zeros(len(mesh.vertices))
    station = np.rint((along - along.min()) / STATION).astype(int)
    throw = throw_across(mesh) * abs(world.geometry.interval)
    throw = throw * np.copysign(1, np.nansum(np.sign(throw)))
    centres, throws = [], []
    for each in np.unique(station):
        centres.append(mesh.vertices[station == each].mean(axis=0))
        own = throw[station == each]
        known = own[np.isfinite(own)]
        is_known = len(known) >= _KNOWN_SHARE * len(own)
        throws.append((np.median(known), known.max()) if is_known else (np.nan, np.nan))
    places = np.array(centres)
    step = np.linalg.norm(mesh.along @ world.steps)
    distance = (places - places[0]) @ mesh.along * step
    return np.column_stack([distance, world.lines(places)[:, :2], world.xyz(places)[:, :2], throws])

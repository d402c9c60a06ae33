"""A fault's shape: triangles in the survey's indices with their throw, and their stored arrays."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple, Self

import numpy as np

_LEVEL = 0.02  # samples a trace, below which a stick was picked on a slice
_APART = 2  # traces between two sticks on one line, beyond which they are of two faults
_FINEST_PAINT = 10  # a triangle is sampled at up to 2 to this power of points along each side
_PAINTED_AT_ONCE = 2_000_000  # points, to bound the memory


@dataclass(frozen=True, eq=False)
class FaultMesh:
    """Picked faults, and those of a 2D line, also keep the sticks that they consist of."""

    vertices: np.ndarray  # rows of inline, crossline and sample index
    triangles: np.ndarray  # rows of three vertices
    # In samples; NaN where it is not known. It is positive where the lower side is the one that the
    # triangles' normals point to, or on a 2D line the one with the higher trace numbers.
    throw: np.ndarray
    sticks: tuple[np.ndarray, ...] = ()  # the vertices along each

    @classmethod
    def of_sticks(cls, sticks: Sequence[np.ndarray], throw: np.ndarray | None = None) -> Self:
        """Each stick is joined by triangles to the next along the strike.

        Sticks that are no such series are joined point by point, and those side by side not at all.
        """
        vertices = np.concatenate(sticks)
        starts = np.cumsum([0, *map(len, sticks)])
        members = tuple(np.arange(a, b) for a, b in pairwise(starts))
        # Compared at one depth, so that the dip does not pass for the strike.
        depth = np.median(vertices[:, 2])
        downwards = [each[np.argsort(vertices[each, 2], kind="stable")] for each in members]
        middles = np.array([at_depths(vertices[each], depth)[:2] for each in downwards])
        strike = np.linalg.svd(middles - middles.mean(axis=0), full_matrices=False)[2][0]
        ordered = [downwards[n] for n in np.argsort(middles @ strike, kind="stable")]
        strips = [t for a, b in pairwise(ordered) for t in _strip(vertices, a, b)]
        throw = np.full(len(vertices), np.nan) if throw is None else throw
        mesh = cls(vertices, np.array(strips, int).reshape(-1, 3), throw, members)
        pairs = _pairs_on_a_line(sticks)
        if side_by_side(sticks) or len(pairs) == math.comb(len(sticks), 2):
            return replace(mesh, triangles=mesh.triangles[:0])
        # Sticks on inlines and on crosslines cross, which turns triangles over.
        normals = mesh.normals()
        areas = np.linalg.norm(normals, axis=1)
        total = normals.sum(axis=0)
        turned = areas[normals @ total < -0.5 * areas * np.linalg.norm(total)].sum()
        sizes = np.array([np.ptp(stick, axis=0) for stick in sticks])
        has_slices = (sizes[:, 2] < _LEVEL * sizes[:, :2].max(axis=1)).any()
        if pairs or has_slices or turned > 0.01 * areas.sum():
            return replace(mesh, triangles=_through_points(vertices))
        return mesh

    @classmethod
    def joined(cls, meshes: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
        placed = list(zip(meshes, starts, strict=False))
        return cls(
            np.concatenate([mesh.vertices for mesh in meshes]),
            np.concatenate([mesh.triangles + start for mesh, start in placed]),
            np.concatenate([mesh.throw for mesh in meshes]),
            tuple(stick + start for mesh, start in placed for stick in mesh.sticks),
        )

    def normals(self, steps: np.ndarray | None = None) -> np.ndarray:
        """Of the triangles, as long as their areas; on the ground, given a sample's `steps`."""
        if steps is None:
            return self._normals
        return self._normals @ np.linalg.inv(steps).T * abs(np.linalg.det(steps))

    @cached_property
    def _normals(self) -> np.ndarray:
        corners = self.vertices[self.triangles]
        return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2

    @cached_property
    def across(self) -> np.ndarray:
        """The level direction that is square to the mean strike, in indices."""
        normals = self.normals()
        level = normals[:, 0] + 1j * normals[:, 1]
        turn = np.angle(np.sum(level**2 / np.maximum(np.abs(level), 1e-30))) / 2
        return np.array([np.cos(turn), np.sin(turn), 0])

    @property
    def along(self) -> np.ndarray:
        return np.array([-self.across[1], self.across[0], 0])

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.column_stack([self.vertices, self.throw])

    def _crossing(self, first: np.ndarray, second: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Rows of the place and the throw, where some edges pass a `height` of 0."""
        share = (height[first] / (height[first] - height[second]))[:, None]
        return self._columns[first] + share * (self._columns[second] - self._columns[first])

    def cut(self, height: np.ndarray) -> list[np.ndarray]:
        """The lines on which a `height` at each vertex is 0, as rows of the place and the throw."""
        is_above = height > 0
        a, b, c = is_above[self.triangles].T
        triangles = self.triangles[(a != b) | (b != c)]
        following = triangles[:, [1, 2, 0]]
        crosses = is_above[triangles] != is_above[following]
        ends = np.sort([triangles[crosses], following[crosses]], axis=0)
        edges, segments = np.unique(ends[0] * len(height) + ends[1], return_inverse=True)
        points = self._crossing(*np.divmod(edges, len(height)), height)
        return [points[chain] for chain in _chains(segments.reshape(-1, 2).tolist())]

    def below(self, height: np.ndarray) -> Self:
        """The part where a `height` at each vertex is not above 0."""
        if self.sticks:
            kept = [stick[height[stick] <= 0] for stick in self.sticks]
            kept = [stick for stick in kept if len(stick)]
            if not kept:
                return type(self)(np.empty((0, 3)), np.empty((0, 3), int), np.empty(0))
            return self.of_sticks(
                [self.vertices[s] for s in kept], self.throw[np.concatenate(kept)]
            )
        is_in = height[self.triangles] <= 0
        triangles = self.triangles[is_in.all(axis=1)].tolist()
        new: dict[tuple[int, int], int] = {}
        for corners in self.triangles[is_in.any(axis=1) & ~is_in.all(axis=1)].tolist():
            outline = []
            for a, b in zip(corners, [*corners[1:], corners[0]], strict=True):
                if height[a] <= 0:
                    outline.append(a)
                if (height[a] <= 0) != (height[b] <= 0):
                    outline.append(new.setdefault((min(a, b), max(a, b)), len(height) + len(new)))
            triangles += [[outline[0], *outline[n : n + 2]] for n in range(1, len(outline) - 1)]
        first, second = np.array(list(new), int).reshape(-1, 2).T
        added = self._crossing(first, second, height)
        used, renumbered = np.unique(np.array(triangles, int), return_inverse=True)
        columns = np.concatenate([self._columns, added])[used]
        return type(self)(columns[:, :3], renumbered.reshape(-1, 3), columns[:, 3])


def at_depths(stick: np.ndarray, depths: np.ndarray | float) -> np.ndarray:
    """Places on a stick that runs down. Beyond its ends, they are those of its ends."""
    return np.array([np.interp(depths, stick[:, 2], column) for column in stick.T]).T


def _pairs_on_a_line(sticks: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give the leaning sticks that share an inline or a crossline, each from the top down."""
    lines = defaultdict(list)
    for stick in sticks:
        is_fixed = np.ptp(stick[:, :2], axis=0) < 0.5
        if is_fixed.sum() == 1 and np.ptp(stick[:, 2]):
            axis = is_fixed.argmax()
            lines[axis, round(stick[0, axis])].append(stick[np.argsort(stick[:, 2])])
    return [pair for own in lines.values() for pair in combinations(own, 2)]


def side_by_side(sticks: Sequence[np.ndarray]) -> bool:
    """Tell whether two sticks on one line lie apart at the same depth, as no one surface can."""
    for a, b in _pairs_on_a_line(sticks):
        shared = np.array([max(a[0, 2], b[0, 2]), min(a[-1, 2], b[-1, 2])])
        apart = np.abs(at_depths(a, shared) - at_depths(b, shared)).max()
        if shared[1] - shared[0] > min(np.ptp(a[:, 2]), np.ptp(b[:, 2])) / 2 and apart > _APART:
            return True
    return False


def _through_points(vertices: np.ndarray) -> np.ndarray:
    """Triangulate points as they are seen square to their strike."""
    from scipy.spatial import Delaunay, QhullError

    points = vertices - vertices.mean(axis=0)
    z = points[:, 2:]
    upright = points[:, :2] - z @ np.linalg.lstsq(z, points[:, :2])[0]  # with the dip taken out
    along = upright @ np.linalg.svd(upright, full_matrices=False)[2][0]
    try:
        triangles = Delaunay(np.column_stack([along, z])).simplices.astype(int)
    except QhullError:
        return np.empty((0, 3), int)
    # A sliver along the outline of a curved fault stands across the fault, and is no part of it.
    normals = FaultMesh(vertices, triangles, z).normals()
    total = normals.sum(axis=0)
    is_facing = normals @ total > 0.2 * np.linalg.norm(normals, axis=1) * np.linalg.norm(total)
    return np.asarray(triangles[is_facing])


def _strip(vertices: np.ndarray, left: np.ndarray, right: np.ndarray) -> list[list[int]]:
    """Triangles between two sticks, from the top down."""
    found = []
    while len(left) + len(right) > 2:
        is_left = len(right) == 1 or (
            len(left) > 1 and vertices[left[1], 2] <= vertices[right[1], 2]
        )
        found.append([left[0], right[0], left[1] if is_left else right[1]])
        if is_left:
            left = left[1:]
        else:
            right = right[1:]
    return found


def _chains(segments: list[list[int]]) -> list[list[int]]:
    """Pairs of points, joined end to end."""
    neighbours = defaultdict(list)
    for a, b in segments:
        neighbours[a].append(b)
        neighbours[b].append(a)
    found = []
    for start in sorted(neighbours, key=lambda point: len(neighbours[point])):  # open ends first
        chain = [start]
        while neighbours[chain[-1]]:
            following = neighbours[chain[-1]].pop()
            neighbours[following].remove(chain[-1])
            chain.append(following)
        if len(chain) > 1:
            found.append(chain)
    return found


def densified(line: np.ndarray) -> np.ndarray:
    """A polyline with its points no more than half a sample apart."""
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(line, axis=0)).max(axis=1))])
    wanted = np.linspace(0, along[-1], int(2 * along[-1]) + 2)
    return np.column_stack([np.interp(wanted, along, column) for column in line.T])


def painted(mesh: FaultMesh) -> np.ndarray:
    """The indices of the samples that a mesh passes through."""
    found = [densified(mesh.vertices[stick]) for stick in mesh.sticks]
    corners = mesh.vertices[mesh.triangles]
    longest = np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=(1, 2), initial=1)
    steps = 2 ** np.ceil(np.log2(1.5 * longest)).clip(max=_FINEST_PAINT).astype(int)
    for count in np.unique(steps).tolist():
        a, b = np.triu_indices(count + 1)
        shares = np.column_stack([a, b - a, count - b]) / count
        chosen = corners[steps == count]
        at_once = max(1, _PAINTED_AT_ONCE // len(shares))
        for start in range(0, len(chosen), at_once):
            found.append(_samples((shares @ chosen[start : start + at_once]).reshape(-1, 3)))
    return _samples(np.concatenate(found))


def _samples(points: np.ndarray) -> np.ndarray:
    """Each nearest sample, once."""
    indices = np.rint(points).astype(np.int64)
    low = indices.min(axis=0)
    shape = indices.max(axis=0) - low + 1
    flat = np.unique(np.ravel_multi_index(tuple((indices - low).T), shape))
    return np.column_stack(np.unravel_index(flat, shape)) + low


class Catalogue(NamedTuple):
    """A row for each fault that a search found. Its `id` is its row's number, from 1."""

    size: np.ndarray
    measures: dict[str, np.ndarray]  # by name, so that a later release may have others
    place: np.ndarray  # the part that has its mesh, and its place in that part


def pack(meshes: Sequence[FaultMesh]) -> dict[str, np.ndarray]:
    counts = [(len(mesh.vertices), len(mesh.triangles)) for mesh in meshes]

    def joined(name: str, *width: int) -> np.ndarray:
        return np.concatenate([np.empty((0, *width)), *(getattr(mesh, name) for mesh in meshes)])

    return {
        "starts": np.cumsum([(0, 0), *counts], axis=0),
        "vertices": joined("vertices", 3).astype(np.float32),
        "triangles": joined("triangles", 3).astype(np.int32),
        "throw": joined("throw").astype(np.float32),
    }


def unpack(part: Mapping[str, np.ndarray], place: int) -> FaultMesh:
    """A mesh with no triangles is the one stick of a fault on a 2D line."""
    points, faces = (slice(*ends) for ends in part["starts"][place : place + 2].T)
    vertices = part["vertices"][points].astype(float)
    triangles = part["triangles"][faces].astype(np.int64)
    sticks = () if len(triangles) else (np.arange(len(vertices)),)
    return FaultMesh(vertices, triangles, part["throw"][points], sticks)

"""A fault's shape: triangles in the survey's indices, with the throw and the evidence on them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import Self

import numpy as np

from pcdask._structure.maps.density import densified

_LEVEL = 0.02  # samples a trace, below which a stick was picked on a slice
_APART = 2  # traces between two sticks on one line, beyond which they are of two faults
_SAME_PLACE = 1e-3  # samples between two vertices that are one


@dataclass(frozen=True, eq=False)
class FaultMesh:
    """Picked faults, and those of a 2D line, also keep the sticks that they consist of."""

    vertices: np.ndarray  # rows of inline, crossline and sample index
    triangles: np.ndarray  # rows of three vertices
    # In samples; NaN where it is not known. It is positive where the lower side is the one that the
    # triangles' normals point to, or on a 2D line the one with the higher trace numbers.
    throw: np.ndarray
    sticks: tuple[np.ndarray, ...] = ()  # the vertices along each
    # How clearly the fault cube shows it at each vertex, from 0 to 1. Picks have none.
    strength: np.ndarray | None = None
    is_matched: bool = False  # whether there was an amplitude to measure the throw in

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
        strengths = [mesh.strength for mesh in meshes if mesh.strength is not None]
        return cls(
            np.concatenate([mesh.vertices for mesh in meshes]),
            np.concatenate([mesh.triangles + start for mesh, start in placed]),
            np.concatenate([mesh.throw for mesh in meshes]),
            tuple(stick + start for mesh, start in placed for stick in mesh.sticks),
            np.concatenate(strengths) if strengths else None,
            meshes[0].is_matched,
        )

    @cached_property
    def box(self) -> np.ndarray:
        """The first and the last indices of the samples that it may pass through."""
        return np.array([np.floor(self.vertices.min(0)), np.ceil(self.vertices.max(0))], np.int64)

    @cached_property
    def edges(self) -> np.ndarray:
        """Pairs of vertices. An edge between two triangles comes twice."""
        along_sticks = (np.column_stack([stick[:-1], stick[1:]]) for stick in self.sticks)
        return np.concatenate([self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), *along_sticks])

    def sheets(self) -> list[Self]:
        """Its connected parts, in order along the strike. Those that share an edge are one."""
        if not _sheet_of(self.triangles, len(self.vertices)).any():
            return [self]
        places = np.rint(self.vertices / _SAME_PLACE).astype(np.int64)
        _, first, same = np.unique(places, True, True, axis=0)
        triangles = first[same.ravel()][self.triangles]
        sheet = _sheet_of(triangles, len(self.vertices))
        found = [self._of(self._columns, triangles[sheet == each]) for each in np.unique(sheet)]
        return sorted(found, key=lambda each: (each.vertices @ self.along).min())

    def _of(self, columns: np.ndarray, triangles: np.ndarray) -> Self:
        """A mesh of some triangles, with only the rows that they use."""
        used, renumbered = np.unique(triangles, return_inverse=True)
        columns = columns[used]
        strength = None if self.strength is None else columns[:, 4]
        corners = renumbered.reshape(-1, 3)
        return type(self)(columns[:, :3], corners, columns[:, 3], (), strength, self.is_matched)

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
        strength = [] if self.strength is None else [self.strength]
        return np.column_stack([self.vertices, self.throw, *strength])

    def _crossing(self, first: np.ndarray, second: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Rows of the place and the values, where some edges pass a `height` of 0."""
        share = (height[first] / (height[first] - height[second]))[:, None]
        return self._columns[first] + share * (self._columns[second] - self._columns[first])

    def cut(self, height: np.ndarray) -> list[np.ndarray]:
        """The lines on which a `height` at each vertex is 0, as rows that start with the place."""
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
            used = np.concatenate(kept)
            part = self.of_sticks([self.vertices[stick] for stick in kept], self.throw[used])
            strength = None if self.strength is None else self.strength[used]
            return replace(part, strength=strength, is_matched=self.is_matched)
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
        return self._of(np.concatenate([self._columns, added]), np.array(triangles, int))


def _sheet_of(triangles: np.ndarray, vertices: int) -> np.ndarray:
    """A number for each triangle, which is the same for those that are connected."""
    from scipy.sparse import csgraph, csr_array

    # Each triangle is a node of the graph, which leads to those of its corners.
    count = len(triangles)
    starts = np.minimum(3 * np.arange(count + vertices + 1, dtype=np.int32), 3 * count)
    corners = (count + triangles.ravel()).astype(np.int32)
    graph = csr_array((np.ones(3 * count), corners, starts), (count + vertices,) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1][:count])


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


def touch(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether each of some boxes reaches another. A box is its first corner and its last."""
    is_within = (boxes[..., 0, :] <= box[..., 1, :]) & (boxes[..., 1, :] >= box[..., 0, :])
    return np.asarray(is_within.all(axis=-1))


def samples_within(mesh: FaultMesh, box: np.ndarray) -> np.ndarray:
    """The indices of those that a mesh passes through, from one corner of a box to the other."""
    from pcdask._kernels.surfaces.painting import samples_on  # Numba is slow to import

    found = samples_on(mesh.vertices, mesh.triangles, box)
    if not mesh.sticks:
        return found
    lines = [densified(mesh.vertices[stick]) for stick in mesh.sticks]
    on_sticks = np.rint(np.concatenate(lines)).astype(np.int64)
    is_inside = ((on_sticks >= box[0]) & (on_sticks <= box[1])).all(axis=1)
    return np.concatenate([found, on_sticks[is_inside]])


def size_of(mesh: FaultMesh) -> int:
    """The number of samples that it passes through."""
    low, high = mesh.box
    places = samples_within(mesh, mesh.box) - low
    flat = np.sort(np.ravel_multi_index(tuple(places.T), high - low + 1))
    return int(np.count_nonzero(np.diff(flat, prepend=-1)))

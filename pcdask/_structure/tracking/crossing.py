"""Find a horizon again beyond a fault, by the fault's throw and the match of its two walls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pcdask._kernels.smoothing import ratio
from pcdask._kernels.surfaces.growth import NEIGHBOURS, Front
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.measures import throw_across
from pcdask._structure.faults.mesh import touch
from pcdask._structure.tracking.slab import Slab

_NEAR, _FAR = 2, 7  # traces behind the horizon's edge and beyond it, at which the walls are read
_SPACING = 3  # traces between the places that are tried
_POOLED = 9.0  # traces along an edge, over which the match is averaged
_WINDOW, _SEARCH = 3.0, 3.0  # periods each way
_ON_FAULT = 6.0  # samples from a fault's vertex
_THROWS_SAY = 0.2  # added to the match where the shift is the measured throw
# The least match, and its lead over any other cycle. A break that is no known fault needs more.
_OF_FAULT, _OF_BREAK = (0.65, 0.2), (0.8, 0.3)
_ROOM = 1.5  # periods
_UNBROKEN = 0.5  # the least match of two walls with no throw between them
_LEAST_BEYOND = 200  # untracked traces beyond such a break, which make it worth crossing
_LEANS = (-0.4, 0.4)  # traces a sample
_AT_ONCE = 4096


class Crossings(NamedTuple):
    """Rows of inline and crossline on each side, with the z and the match on the far one."""

    near: np.ndarray
    far: np.ndarray
    z: np.ndarray
    match: np.ndarray


class _Edges(NamedTuple):
    """Places on the horizon's edge."""

    points: np.ndarray  # inline, crossline and z
    outward: np.ndarray  # a step of one trace
    lean: np.ndarray  # the fault's steps outward for each sample down
    throw: np.ndarray  # by which the far side is lower; NaN if that is not known
    fault: np.ndarray  # its id; 0 or less for a break


class Crosser:
    """Tries each part of a growing horizon's edge once."""

    def __init__(self, slab: Slab, front: Front, faults: Sequence[Fault], period: float) -> None:
        self._slab = slab
        self._front = front
        self._faults = faults
        self._boxes = np.reshape([fault.box for fault in faults], (-1, 2, 3))
        self._period = period
        self._is_tried = np.zeros(front.z.shape, bool)

    def crossings(self) -> Crossings:
        """At the faults, and at any other break where the horizon has stopped."""
        edges = self._edges()
        reach = round(_SEARCH * self._period)
        # Faults with large throws are searched further, but the others need not be.
        needed = np.nan_to_num(1.3 * np.abs(edges.throw) + self._period)
        reaches = reach * np.ceil(np.maximum(needed / reach, 1)).astype(int)
        parts = [self._across(edges, np.empty(0, int), reach)]
        for each in np.unique(reaches):
            chosen = np.flatnonzero(reaches == each)
            for start in range(0, len(chosen), _AT_ONCE):
                parts.append(self._across(edges, chosen[start : start + _AT_ONCE], each))
        return Crossings(*map(np.concatenate, zip(*parts, strict=True)))

    def _edges(self) -> _Edges:
        front = self._front
        is_tracked = np.isfinite(front.z)
        areas = ndimage.label(~is_tracked)[0]
        least = _LEAST_BEYOND if min(areas.shape) > 1 else _FAR
        is_wide = (np.bincount(areas.ravel()) >= least)[areas] & ~is_tracked
        is_edge = (front.stopped > 0) | (ndimage.binary_dilation(is_wide) & is_tracked)
        cells = np.argwhere(is_edge & ~self._is_tried)
        self._is_tried |= is_edge
        cells = cells[np.unique(cells // _SPACING, True, axis=0)[1]]
        at = tuple(cells.T)
        share = is_tracked.astype(np.float32)
        slopes = (
            ndimage.gaussian_filter(share, 2, order, mode="nearest")
            for order in np.eye(2, dtype=int)
        )
        outward = -np.column_stack([slope[at] for slope in slopes])
        outward += 0.1 * ((front.stopped[at][:, None] >> np.arange(4)) & 1) @ NEIGHBOURS
        outward /= np.maximum(np.hypot(*outward.T), 1e-9)[:, None]
        count = len(cells)
        points = np.column_stack([cells, front.z[at]])
        edges = _Edges(
            points, outward, np.zeros(count), np.full(count, np.nan), np.zeros(count, int)
        )
        self._put_on_faults(edges, np.flatnonzero(front.stopped[at]))
        # A break may lean either way, so each lean is tried as a fault of its own.
        parts = [edges]
        for number, lean in enumerate(_LEANS, 1):
            breaks = _Edges(*(column[edges.fault == 0] for column in edges))
            parts.append(breaks._replace(lean=breaks.lean + lean, fault=breaks.fault - number))
        return _Edges(*map(np.concatenate, zip(*parts, strict=True)))

    def _put_on_faults(self, edges: _Edges, chosen: np.ndarray) -> None:
        """Give the chosen edges the direction, the lean and the throw of the nearest fault."""
        points = edges.points[chosen]
        nearest = np.full(len(points), _ON_FAULT)
        tree = KDTree(points)
        around = np.array([points.min(0, initial=np.inf), points.max(0, initial=0)])
        for index in np.flatnonzero(touch(self._boxes, around + np.array([[-2], [2]]))).tolist():
            low, high = self._boxes[index]
            near = np.array(
                tree.query_ball_point((low + high) / 2, np.hypot.reduce(high - low) / 2 + 2), int
            )
            near = near[((points[near] > low - 3) & (points[near] < high + 3)).all(axis=1)]
            if not len(near):
                continue
            mesh = self._faults[index].load_mesh()
            vertices = KDTree(mesh.vertices)
            distance, neighbours = vertices.query(
                points[near], [*range(1, min(12, vertices.n) + 1)]
            )
            is_nearer = distance[:, 0] < nearest[near]
            near, neighbours = near[is_nearer], neighbours[is_nearer]
            nearest[near] = distance[is_nearer, 0]
            own = chosen[near]
            is_line = not len(mesh.triangles)
            across = np.abs(edges.outward[own]) if is_line else mesh.across[:2]
            side = np.sign((edges.outward[own] * across).sum(axis=1))
            patch = mesh.vertices[neighbours] - mesh.vertices[neighbours].mean(
                axis=1, keepdims=True
            )
            out = np.einsum("npi,ni->np", patch[..., :2], edges.outward[own])
            edges.lean[own] = ratio((out * patch[..., 2]).sum(1), (patch[..., 2] ** 2).sum(1))
            throws = np.ma.masked_invalid(throw_across(mesh)[neighbours])
            edges.throw[own] = side * np.ma.median(throws, axis=1).filled(np.nan)
            edges.fault[own] = self._faults[index].id

    def _wall(self, edges: _Edges, away: float, depths: np.ndarray) -> np.ndarray:
        """Points beside the fault, at `depths` from the edge, as (edge, depth, axis)."""
        steps = away + edges.lean[:, None] * depths
        places = edges.points[:, None, :2] + steps[..., None] * edges.outward[:, None]
        z = np.rint(edges.points[:, None, 2:]) + depths[:, None]
        return np.rint(np.concatenate([places, z], axis=2)).astype(int)

    def _across(self, every: _Edges, chosen: np.ndarray, reach: int) -> Crossings:
        edges = _Edges(*(column[chosen] for column in every))
        front = self._front
        last = np.subtract(front.z.shape, 1)
        beyond = self._wall(edges, _FAR, np.zeros(1))[:, 0, :2].clip(0, last)
        behind = self._wall(edges, -_NEAR, np.zeros(1))[:, 0, :2].clip(0, last)
        near_z = front.z[tuple(behind.T)]
        is_open = np.isnan(front.z[tuple(beyond.T)]) & (
            np.abs(near_z - edges.points[:, 2]) < reach / 3
        )
        edges = _Edges(*(column[is_open] for column in edges))
        edges.points[:, 2] = near_z[is_open]
        shifts = np.arange(-reach, reach + 1)
        matches = self._pooled(edges, self._matches(edges, reach))
        # Between the walls, the layers' own dip adds to the throw.
        slopes = front.slopes[:, *edges.points[:, :2].astype(int).T].T
        dipping = (_NEAR + _FAR) * (slopes * edges.outward).sum(axis=1)
        off = (shifts - (edges.throw + dipping)[:, None]) / (self._period / 3)
        scores = matches + _THROWS_SAY * np.nan_to_num(np.exp(-(off**2) / 2))
        best = scores.argmax(axis=1)
        rows = np.arange(len(best))
        is_other = np.abs(shifts - shifts[best, None]) > self._period / 2
        lead = scores[rows, best] - np.where(is_other, scores, -1).max(axis=1)
        least = np.where(edges.fault[:, None] > 0, _OF_FAULT, _OF_BREAK)
        is_sure = (scores[rows, best] >= least[:, 0]) & (lead >= least[:, 1])
        # Near an end of the traces, the right event may be beyond it, and another has no rival.
        room = np.minimum(edges.points[:, 2], self._slab.shape[2] - 1 - edges.points[:, 2])
        is_sure &= (room > _ROOM * self._period) | (np.abs(off[rows, best]) < 1)
        # Many a fault is drawn beyond its tip, or is none. There the layers simply go on.
        is_unbroken = np.abs(shifts[best] - dipping) < self._period / 3
        is_sure |= (edges.fault > 0) & is_unbroken & (scores[rows, best] >= _UNBROKEN)
        far = self._wall(edges, _FAR, shifts)[rows, best]
        is_sure &= np.isfinite(self._slab.amplitude(far)) & ~self._slab.is_fault(far)
        is_sure &= np.abs(shifts[best]) < reach
        z = edges.points[:, 2] + shifts[best]
        match = (1 + np.minimum(scores[rows, best], 1)) / 2
        return Crossings(behind[is_open][is_sure], far[is_sure, :2], z[is_sure], match[is_sure])

    def _matches(self, edges: _Edges, reach: int) -> np.ndarray:
        """The likeness of the two walls, for each shift."""
        half = round(_WINDOW * self._period)
        near = self._slab.amplitude(self._wall(edges, -_NEAR, np.arange(-half, half + 1)))
        depths = np.arange(-half - reach, half + reach + 1)
        far = self._slab.amplitude(self._wall(edges, _FAR, depths))
        taper = np.hanning(2 * half + 3)[1:-1] * np.isfinite(near)
        near = np.nan_to_num(near)

        def summed(wall: np.ndarray, weights: np.ndarray) -> np.ndarray:
            windows = np.lib.stride_tricks.sliding_window_view(wall, 2 * half + 1, axis=1)
            return np.einsum("nsk,nk->ns", windows, weights * taper)

        is_live = np.isfinite(far)
        far = np.nan_to_num(far)
        energy = summed(far * far, np.ones(1)) + summed(is_live, near * near)
        # A few samples at the end of the trace would match by chance.
        is_enough = summed(is_live, np.ones(1)) > half / 2
        return ratio(2 * summed(far, near), energy) * is_enough

    def _pooled(self, edges: _Edges, matches: np.ndarray) -> np.ndarray:
        """Along the edge, among the places that are on one fault and face the same way."""
        first, second = KDTree(edges.points).query_pairs(_POOLED, output_type="ndarray").T
        is_alike = (edges.outward[first] * edges.outward[second]).sum(axis=1) > 0.5
        is_alike &= edges.fault[first] == edges.fault[second]
        pairs = np.array([first[is_alike], second[is_alike]])
        total = matches.copy()
        np.add.at(total, pairs.ravel(), matches[pairs[::-1].ravel()])
        return total / (1 + np.bincount(pairs.ravel(), minlength=len(total)))[:, None]

"""Picks as users hand them over, and the lines and slices that they lie on, each as an image."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy import ndimage
from skimage.morphology import skeletonize

from pcdask._errors import PcdaskError, flag, in_callers_words
from pcdask._files.location import Location
from pcdask._parameters import Parameter, choice, number
from pcdask._structure.faults.files.reading import Picked, placed
from pcdask._structure.faults.reading import read_faults
from pcdask._structure.faults.sticks import sticks_of
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._structure.maps.density import densified
from pcdask._survey.grid import Grid

TOLERANCE = Parameter("tolerance", 4.0, number(1, 12), "traces by which a pick may miss its fault")
COVERAGE = Parameter(
    "coverage",
    "span",
    choice("span", "full", "some"),
    "where the picked lines have all their faults picked: span is between the picks, full is "
    "everywhere, and some is nowhere",
)
MARGIN = 48  # traces beyond a line's outermost picks that the interpreter must have seen
_BESIDE = 3  # tolerances; so close to a pick, another fault would have been noticed
_ON_PLANE = 0.75  # traces or samples by which a stick may leave its plane
_ON_ARBITRARY_LINE = 1.5  # its traces are not the survey's
_PIECE = 64  # traces that are read at a time; the box around a diagonal line grows fast
Stick = tuple[str, np.ndarray]  # a fault's name, and points as rows of indices
Indices = tuple[np.ndarray, ...]

_SURFACE_SPACING = 16  # lines between the sticks that stand for a surface
_MOST_PLANES = 24  # of a cube that is labelled throughout


@dataclass(frozen=True, eq=False)
class PickedPlane:
    """Its images are (trace, sample), or (inline, crossline) for a slice."""

    name: str
    indices: Indices  # of each cell's inline, crossline and sample; they broadcast together
    picked: np.ndarray  # one cell thick
    looked_at: np.ndarray  # where a cell that is not near a pick is no fault
    sticks: Sequence[Stick] = ()  # with their points as cells of the image

    @property
    def is_section(self) -> bool:
        return self.indices[2].size > 1

    @cached_property
    def cells(self) -> np.ndarray:
        """`indices` as one array of (across, down, axis)."""
        return np.stack(np.broadcast_arrays(*self.indices), axis=-1)

    def read(self, cube: Any) -> np.ndarray:
        """From a NumPy or a Dask array, of which only the boxes along the plane are computed."""
        is_straight = any(each.size == 1 for each in self.indices)
        starts = () if is_straight else range(_PIECE, len(self.picked), _PIECE)
        parts = []
        for cells in np.split(self.cells, starts):
            corner = cells.min(axis=(0, 1))
            box = np.asarray(cube[tuple(map(slice, corner, cells.max(axis=(0, 1)) + 1))])
            parts.append(box[tuple((cells - corner).T)].T)
        return np.concatenate(parts)


def assumption(coverage: str) -> str:
    sentences = {
        "span": (
            "Each line is taken to be picked in full over the depths of the picks, and up to "
            f"{MARGIN} traces beyond its outermost ones. Pass {flag('coverage', 'some')} if "
            "faults there were left out."
        ),
        "full": "Each picked line is taken to be picked in full, from end to end.",
        "some": "The lines may have faults that were not picked, so only the picks and the rock "
        "just beside them count.",
    }
    return in_callers_words(sentences[coverage])


def plane_across(axis: int, index: int, world: Grid) -> tuple[str, Indices]:
    """The name and the indices of an inline, a crossline or a slice."""
    across, down = (np.arange(n) for own, n in enumerate(world.geometry.shape) if own != axis)
    indices = [across[:, None], down[None]]
    indices.insert(axis, np.full((1, 1), index))
    kind = ("inline", "crossline", "slice")[axis]
    name = "section" if axis == world.geometry.absent else f"{kind} {world.axes[axis][index]:g}"
    return name, tuple(indices)


def planes_of(
    sticks: Sequence[Stick],
    world: Grid,
    coverage: str,
    tolerance: float,
    only_axis: int | None = None,
) -> list[PickedPlane]:
    """With `only_axis`, each stick is taken to lie on the nearest line across that axis."""
    shape = world.geometry.shape
    sticks = [(name, densified(points)) for name, points in sticks]
    sticks = [(name, p[((p > -0.5) & (p < np.subtract(shape, 0.5))).all(1)]) for name, p in sticks]
    sticks = [stick for stick in sticks if len(stick[1])]
    if not sticks:
        return []
    depths = np.concatenate([points[:, 2] for _, points in sticks])
    on_lines, elsewhere = _by_line(sticks, world.line_axis if only_axis is None else only_axis)
    found = []
    for (axis, index), own in sorted(on_lines.items()):
        flat = [(name, np.delete(points, axis, 1)) for name, points in own]
        found.append((*plane_across(axis, index, world), flat))
    for count, own in enumerate(_by_arbitrary_line(elsewhere), 1):
        found.append((f"line {count}", *_along(own, shape)))
    return [_drawn(*each, (depths.min(), depths.max()), coverage, tolerance) for each in found]


def _by_line(
    sticks: Sequence[Stick], only_axis: int | None
) -> tuple[Mapping[tuple[int, int], list[Stick]], list[Stick]]:
    """An upright stick lies on an inline and on a crossline. It joins the one with more picks."""
    choices = []
    votes: dict[Any, float] = defaultdict(float)
    for _, points in sticks:
        middle = np.rint(points.mean(axis=0)).astype(int).tolist()
        is_flat = np.abs(points - middle).max(axis=0) <= _ON_PLANE
        axes = np.flatnonzero(is_flat).tolist() if only_axis is None else [only_axis]
        choices.append([(axis, middle[axis]) for axis in axes])
        for line in choices[-1]:
            votes[line] += len(choices[-1]) == 1
            votes[line[0]] += len(choices[-1]) == 1
    on_lines = defaultdict(list)
    for stick, lines in zip(sticks, choices, strict=True):
        if lines:
            on_lines[max(lines, key=lambda line: (votes[line], votes[line[0]]))].append(stick)
    return on_lines, [stick for stick, lines in zip(sticks, choices, strict=True) if not lines]


def _fitted(sticks: Sequence[Stick]) -> tuple[np.ndarray, np.ndarray]:
    """A point on the straight line that best fits them on a map, and a step of one trace."""
    points = np.concatenate([points[:, :2] for _, points in sticks])
    middle = points.mean(axis=0)
    direction = np.linalg.eigh((points - middle).T @ (points - middle))[1][:, 1]
    return middle, direction / direction[np.abs(direction).argmax()]


def _by_arbitrary_line(sticks: Sequence[Stick]) -> list[list[Stick]]:
    """The longest stick on the map sets a line's direction, and gathers those that lie on it."""
    left = sorted(sticks, key=lambda stick: -np.ptp(stick[1][:, :2], axis=0).max())
    lines = []
    while left:
        middle, step = _fitted(left[:1])
        normal = step[::-1] * (1, -1) / np.hypot(*step)
        misses = [np.abs((points[:, :2] - middle) @ normal).max() for _, points in left]
        is_on = [n == 0 or miss <= _ON_ARBITRARY_LINE for n, miss in enumerate(misses)]
        lines.append([stick for stick, on in zip(left, is_on, strict=True) if on])
        left = [stick for stick, on in zip(left, is_on, strict=True) if not on]
    return lines


def _along(sticks: Sequence[Stick], shape: Sequence[int]) -> tuple[Indices, list[Stick]]:
    """An arbitrary line may bend anywhere, so it ends a little beyond its picks."""
    middle, step = _fitted(sticks)
    places = [(points[:, :2] - middle) @ step / (step @ step) for _, points in sticks]
    every = np.concatenate(places)
    along = np.arange(np.floor(every.min()) - MARGIN, every.max() + MARGIN)
    traces = np.rint(middle + along[:, None] * step).astype(int)
    is_inside = ((traces >= 0) & (traces < shape[:2])).all(axis=1)
    rows, cols = traces[is_inside].T
    flat = [
        (name, np.column_stack([place - along[is_inside][0], points[:, 2]]))
        for (name, points), place in zip(sticks, places, strict=True)
    ]
    return (rows[:, None], cols[:, None], np.arange(shape[2])[None]), flat


def _drawn(
    name: str,
    indices: Indices,
    sticks: Sequence[Stick],
    depths: tuple[float, float],
    coverage: str,
    tolerance: float,
) -> PickedPlane:
    shape = np.broadcast_shapes(*(each.shape for each in indices))
    picked = np.zeros(shape, bool)
    cells = []
    for fault, points in sticks:
        own = np.rint(points).astype(int).clip(0, np.subtract(shape, 1))
        own = own[np.sort(np.unique(own, axis=0, return_index=True)[1])]
        picked[tuple(own.T)] = True
        cells.append((fault, own))
    looked_at = np.full(shape, coverage == "full")
    if coverage == "span":
        first, last = np.argwhere(picked).min(axis=0), np.argwhere(picked).max(axis=0)
        box = [slice(max(a - MARGIN, 0), b + MARGIN + 1) for a, b in zip(first, last, strict=True)]
        if indices[2].size > 1:
            box[1] = slice(round(depths[0]), round(depths[1]) + 1)
        looked_at[tuple(box)] = True
    elif coverage == "some":
        # A fault may go on beyond the end of its stick, so on a section this is only sideways.
        width = 2 * round(_BESIDE * tolerance) + 1
        looked_at = ndimage.maximum_filter(picked, (width, 1 if indices[2].size > 1 else width))
    return PickedPlane(name, indices, picked, looked_at | picked, cells)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike | Location)


def faults_of(picks: Any, like: xr.DataArray, z_scale: float | None = None) -> FaultSurfaces:
    if is_path(picks):
        return read_faults(picks, like=like, z_scale=z_scale)
    if not isinstance(picks, FaultSurfaces):
        raise PcdaskError(
            f"The picks are a {type(picks).__name__}. Give a file of sticks, or what read_faults "
            "returns."
        )
    return picks


def sticks_on(world: Grid, faults: FaultSurfaces) -> list[Stick]:
    """They may have been read without this survey, or with another part of it."""
    picked = {}
    own = faults.grid
    for fault in faults:
        mesh = fault.load_mesh()
        sticks = sticks_of(mesh, own, _SURFACE_SPACING, "strike" if mesh.sticks else "lines")
        # With no X and Y, `xyz` gives line numbers, which must not pass for a place on the ground.
        known = (own.has_xy or not world.has_xy, own.has_xy or not world.has_xy, True)
        rows = [np.column_stack([own.xyz(each) * known, own.lines(each)[:, :2]]) for each in sticks]
        if rows:
            picked[fault.name] = Picked(rows, z=own.z)
    name = faults.reads[0] if faults.reads else Location("the picks")
    meshes, _ = placed(picked, world, None, name)
    return [(name, mesh.vertices[each]) for name, mesh in meshes.items() for each in mesh.sticks]


def labelled_planes(
    labels: Any, array: SurveyArray, only_axis: int | None
) -> tuple[list[PickedPlane], float]:
    """The planes that hold most of what was looked at, and the half width of a label on them."""
    cube = array.alike(labels, "The labels")
    is_known = np.isfinite(cube)
    sums = [is_known.sum(axis=tuple(other for other in range(3) if other != a)) for a in range(3)]
    is_odd = (is_known & ((cube < 0) | (cube > 1))).any()
    *counts, has_odd_values = dask.compute(*sums, is_odd)
    if has_odd_values:
        raise PcdaskError("Labels must be 1 on a fault, 0 elsewhere, and NaN where no one looked.")
    planes = []
    thick = 0
    for axis, index in _labelled_lines(counts, only_axis):
        name, indices = plane_across(axis, index, array.grid)
        values = np.asarray(cube[(*[slice(None)] * axis, index)], np.float32)
        planes.append(PickedPlane(name, indices, skeletonize(values > 0.5), np.isfinite(values)))
        thick += int(np.count_nonzero(values > 0.5))
    return planes, thick / max(sum(plane.picked.sum() for plane in planes), 1) / 2


def _labelled_lines(counts: Sequence[np.ndarray], only_axis: int | None) -> list[tuple[int, int]]:
    """`counts` are of the labels on each inline, crossline and slice.

    A line that only crosses the labelled ones has fewer labels than most of them.
    """
    axes = range(3) if only_axis is None else [only_axis]
    lines = []
    for axis in axes:
        count = counts[axis]
        stands_out = count > 2 * np.median(count) if only_axis is None else count > 0
        lines += [(axis, index) for index in np.flatnonzero(stands_out).tolist()]
    # Slices stand out too if the labels fill a window of time, but the lines then hold them all.
    lines = [line for line in lines if line[0] < 2] or (lines if len(lines) <= _MOST_PLANES else [])
    lines = lines or [(a, n) for a in axes if a < 2 for n in np.flatnonzero(counts[a]).tolist()]
    chosen = np.unique(np.linspace(0, len(lines) - 1, min(len(lines), _MOST_PLANES)).round())
    return [lines[int(place)] for place in chosen]

"""Picks as users hand them over: faults, a file of them, or an array of labels."""

import os
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from skimage.morphology import skeletonize

from pcdask._errors import PcdaskError
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.sticks import sticks_of
from pcdask._files.location import Location
from pcdask._formats.faults.placing import placed
from pcdask._formats.faults.reading import Picked
from pcdask._interpretation.faults.reading import read_faults
from pcdask._interpretation.faults.surfaces import FaultSurfaces
from pcdask._interpretation.faults.survey_array import SurveyArray
from pcdask._picks.planes import PickedPlane, Stick, plane_across

_SURFACE_SPACING = 16  # lines between the sticks that stand for a surface
_MOST_PLANES = 24  # of a cube that is labelled throughout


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


def sticks_on(world: IndexToWorld, faults: FaultSurfaces) -> list[Stick]:
    """They may have been read without this survey, or with another part of it."""
    picked = {}
    own = faults._world
    for fault in faults:
        mesh = fault._load()
        sticks = sticks_of(mesh, own, _SURFACE_SPACING, "strike" if mesh.sticks else "lines")
        # With no X and Y, `xyz` gives line numbers, which must not pass for a place on the ground.
        known = (own.has_xy or not world.has_xy, own.has_xy or not world.has_xy, True)
        rows = [np.column_stack([own.xyz(each) * known, own.lines(each)[:, :2]]) for each in sticks]
        if rows:
            picked[fault.name] = Picked(rows)
    name = faults._reads[0] if faults._reads else Location("the picks")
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
        name, indices = plane_across(axis, index, array.world)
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

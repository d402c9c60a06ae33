"""Lines down a fault, as interpreters pick them and their software loads them."""

import numpy as np

from pcdask._structure.faults.mesh import FaultMesh, at_depths
from pcdask._survey.grid import Grid

DIRECTIONS = ("strike", "inline", "crossline", "lines")
_TOLERANCE = 0.5  # traces by which a stick may miss the fault between its points
_FLATTEST = 3.0  # traces a sample; a flatter piece runs along the fault, not down it
_SAME_POINT = 0.25  # samples
_SHORTEST = 3.0  # samples
_WIDEST_NOTCH = 6.0  # samples that a stick passes over
_INSET = 0.5  # traces from a fault's tip to its first stick
_NUDGE = 1e-6  # so that a line along the survey's edge still cuts


def sticks_of(mesh: FaultMesh, world: Grid, spacing: float, direction: str) -> list[np.ndarray]:
    """In order along the strike, each as rows of indices from the top down.

    A fault that runs along the lines asked for gets its sticks on the others.
    """
    if mesh.sticks and (direction == "strike" or not len(mesh.triangles)):
        return [mesh.vertices[stick] for stick in mesh.sticks]
    return [each for sheet in mesh.sheets() for each in _on_sheet(sheet, world, spacing, direction)]


def _on_sheet(mesh: FaultMesh, world: Grid, spacing: float, direction: str) -> list[np.ndarray]:
    if direction == "strike":
        return _square_to_strike(mesh, world, spacing)
    squarest = int(abs(mesh.along[1]) > abs(mesh.along[0]))
    axis = {"inline": 0, "crossline": 1}.get(direction, squarest)
    for tried, step in ((axis, spacing), (axis, 1), (squarest, spacing), (squarest, 1)):
        found = _on_lines(mesh, world, tried, max(round(step), 1))
        if _covers(found, mesh):
            return found
    return found or _square_to_strike(mesh, world, spacing)


def _covers(sticks: list[np.ndarray], mesh: FaultMesh) -> bool:
    """Whether they span at least half of the fault's length and half of its height."""
    if len(sticks) < 2:
        return False
    axes = np.array([mesh.along, (0, 0, 1)]).T
    tallest = max(np.ptp(stick[:, 2]) for stick in sticks)
    length, height = np.ptp(mesh.vertices @ axes, axis=0)
    return bool(np.ptp(np.concatenate(sticks) @ mesh.along) >= length / 2 and tallest >= height / 2)


def _square_to_strike(mesh: FaultMesh, world: Grid, spacing: float) -> list[np.ndarray]:
    return [_simplified(stick) for cut in across_strike(mesh, world, spacing) for stick in cut]


def across_strike(mesh: FaultMesh, world: Grid, spacing: float) -> list[list[np.ndarray]]:
    """The sticks of evenly spaced cuts, with all their points."""
    strike = mesh.along @ world.steps
    along = mesh.vertices @ world.steps @ strike / (strike @ strike)  # in traces
    first = along.min() + _INSET
    last = along.max() - _INSET
    levels = np.linspace(first, last, max(round((last - first) / spacing), 1) + 1)
    return [_sticks(mesh, along - level, level in (first, last)) for level in levels]


def _on_lines(mesh: FaultMesh, world: Grid, axis: int, spacing: int) -> list[np.ndarray]:
    """On the lines whose numbers are round, so that all faults share them, and near each tip."""
    place = mesh.vertices[:, axis]
    lines = np.arange(np.ceil(place.min()), np.floor(place.max()) + 1)
    is_wanted = np.rint(lines - world.index_of(axis, 0)) % spacing == 0
    is_wanted[:1] = is_wanted[-1:] = True
    found = []
    for line in lines[is_wanted]:
        nudge = _NUDGE if line > place.mean() else -_NUDGE
        for stick in _sticks(mesh, place - line + nudge, line in (lines[0], lines[-1])):
            stick[:, axis] = line
            found.append(_simplified(stick))
    return found


def _sticks(mesh: FaultMesh, height: np.ndarray, is_tip: bool) -> list[np.ndarray]:
    """Each part of a cut that runs steadily down, so a stick never jumps or turns back.

    A fault's ragged tip gives many short ones, of which the tallest will do.
    """
    runs = []
    for line in mesh.cut(height):
        points = line[:, :3] if line[0, 2] <= line[-1, 2] else line[::-1, :3]
        is_new = np.abs(np.diff(points, axis=0, prepend=np.inf)).max(axis=1) > _SAME_POINT
        points = points[is_new]
        step = np.diff(points, axis=0)
        breaks = np.flatnonzero(np.hypot(*step[:, :2].T) >= _FLATTEST * step[:, 2])
        runs += np.split(points, breaks + 1)
    sticks: list[np.ndarray] = []
    for run in sorted(runs, key=lambda run: run[0, 2]):
        *aside, down = run[0] - sticks[-1][-1] if sticks else (0, 0, 0)
        if 0 < down <= _WIDEST_NOTCH and np.hypot(*aside) < down + _TOLERANCE:
            sticks[-1] = np.concatenate([sticks[-1], run])
        else:
            sticks.append(run)
    tall = [stick for stick in sticks if _height(stick) >= _SHORTEST]
    return [max(tall, key=_height)] if tall and is_tip else tall


def _height(stick: np.ndarray) -> float:
    return float(stick[-1, 2] - stick[0, 2])


def _simplified(stick: np.ndarray) -> np.ndarray:
    """With only the points that it needs. The worst miss is mended first."""
    kept = [0, len(stick) - 1]
    while True:
        miss = np.linalg.norm(stick - at_depths(stick[kept], stick[:, 2]), axis=1)
        if miss.max() <= _TOLERANCE:
            return stick[kept]
        kept = sorted([*kept, int(miss.argmax())])

"""An interpreter's changes to a set of faults. They are a list, which is replayed and undone."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._faults.fault import Fault
from pcdask._faults.mesh import FaultMesh
from pcdask._regions import Region


class Edit(NamedTuple):
    """One change. A merge keeps the first of its `ids`, and a split adds the second."""

    action: str  # merge, split, drop or rename
    ids: tuple[int, ...]
    said: str  # as the history shows it
    name: str = ""  # the new one, of a rename or a split's second part
    axis: int = 0
    at: float = 0  # the index along `axis` beyond which a split's second part lies


def applied(edit: Edit, faults: Mapping[int, Fault]) -> dict[int, Fault]:
    """The faults by their ids, after an edit."""
    old = [faults[each] for each in edit.ids if each in faults]
    first = old[0]
    new = []
    if edit.action == "rename":
        new = [Fault(edit.name, first.id, first.size, first._load, first._world, first._mean)]
    elif edit.action == "merge":
        new = [_merged(old)]
    elif edit.action == "split":
        new = _split(first, edit)
    gone = set(edit.ids)
    kept = {key: fault for key, fault in faults.items() if key not in gone}
    return dict(sorted((kept | {fault.id: fault for fault in new}).items()))


def _merged(parts: Sequence[Fault]) -> Fault:
    """No surface is invented between the parts."""

    @cache
    def load() -> FaultMesh:
        meshes = [part._load() for part in parts]
        joined = FaultMesh.joined(meshes)
        if not joined.sticks or parts[0]._world.line_axis is not None:
            return joined
        return FaultMesh.of_sticks([joined.vertices[stick] for stick in joined.sticks])

    size = sum(part.size for part in parts)
    mean = sum(part._mean * part.size for part in parts) / max(size, 1)
    return Fault(parts[0].name, parts[0].id, size, load, parts[0]._world, mean)


def _split(fault: Fault, edit: Edit) -> list[Fault]:
    mesh = fault._load()
    height = mesh.vertices[:, edit.axis] - edit.at
    first = mesh.below(height)
    second = mesh.below(np.where(height > 0, -height, np.maximum(-height, 1e-9)))
    if min(len(first.vertices), len(second.vertices)) < 2:
        low, high = np.sort(fault.lines[:, edit.axis])[[0, -1]]
        raise PcdaskError(
            f"Cannot {edit.said}: it reaches from {low:.0f} to {high:.0f}. Split it within that."
        )
    areas = [np.linalg.norm(m.normals(), axis=1).sum() or len(m.vertices) for m in (first, second)]
    size = round(fault.size * areas[0] / sum(areas))
    return [
        Fault(fault.name, fault.id, size, lambda: first, fault._world, fault._mean),
        Fault(edit.name, edit.ids[1], fault.size - size, lambda: second, fault._world, fault._mean),
    ]


def renumbered(values: np.ndarray, region: Region, edits: Sequence[Edit]) -> np.ndarray:
    """A region of `fault_id` as it was found, with the edits made. It has three axes."""
    places = np.nonzero(values)
    ids = values[places]
    for edit in edits:
        is_edited = np.isin(ids, edit.ids)
        if edit.action == "split":
            part = region[edit.axis]
            is_beyond = part.start + (part.step or 1) * places[edit.axis] > edit.at
            ids[is_edited & is_beyond] = edit.ids[1]
        elif edit.action != "rename":
            ids[is_edited] = edit.ids[0] if edit.action == "merge" else 0
    result = np.zeros_like(values)
    result[places] = ids
    return result

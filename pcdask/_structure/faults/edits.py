"""An interpreter's changes to a set of faults. They are a list, which is replayed and undone."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._regions import Region
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.mesh import FaultMesh


class Edit(NamedTuple):
    """One change. A merge keeps the first of its `ids`, and a split adds the second."""

    action: str  # merge, split, drop or rename
    ids: tuple[int, ...]
    said: str  # as the history shows it
    name: str = ""  # the new one, of a rename or a split's second part
    axis: int = 0
    at: float = 0  # the index along `axis` beyond which a split's second part lies


def applied(edits: Iterable[Edit], faults: Mapping[int, Fault]) -> dict[int, Fault]:
    """The faults by their ids, after some edits."""
    edited = dict(faults)
    for edit in edits:
        old = [edited.pop(each) for each in edit.ids if each in edited]
        new = []
        if edit.action == "rename":
            new = [old[0]._renamed(edit.name)]
        elif edit.action == "merge":
            new = [_merged(old)]
        elif edit.action == "split":
            new = _split(old[0], edit)
        edited |= {fault.id: fault for fault in new}
        if edit.name:
            _keep_names_apart(new[-1], edited)
    return dict(sorted(edited.items()))


def free_name(stem: str, faults: Iterable[Fault]) -> str:
    """The stem, with the first number that no fault's name has in either case."""
    taken = {fault.name.lower() for fault in faults}
    names = (f"{stem}_{count}" for count in itertools.count(2))
    return next(name for name in names if name.lower() not in taken)


def _keep_names_apart(named: Fault, faults: dict[int, Fault]) -> None:
    """A new prefix may give a fault the name that an edit gave another. The edit's name wins."""
    for other in list(faults.values()):
        if other is not named and other.name.lower() == named.name.lower():
            faults[other.id] = other._renamed(free_name(other.name, faults.values()))


class _JoinedMesh:
    """Loads a merged fault. It lists every part, as a chain of merges overflows the stack."""

    def __init__(self, parts: Sequence[Fault]) -> None:
        self._is_line = parts[0]._world.line_axis is not None
        self._loads: list[Callable[[], FaultMesh]] = []
        for load in (part._load for part in parts):
            self._loads += load._loads if isinstance(load, _JoinedMesh) else [load]

    @cached_property
    def _mesh(self) -> FaultMesh:
        joined = FaultMesh.joined([load() for load in self._loads])
        if not joined.sticks or self._is_line:
            return joined
        return FaultMesh.of_sticks([joined.vertices[stick] for stick in joined.sticks])

    def __call__(self) -> FaultMesh:
        return self._mesh


def _merged(parts: Sequence[Fault]) -> Fault:
    """No surface is invented between the parts."""
    size = sum(part.size for part in parts)
    mean = sum(part._mean * part.size for part in parts) / max(size, 1)
    return Fault(parts[0].name, parts[0].id, size, _JoinedMesh(parts), parts[0]._world, mean)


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

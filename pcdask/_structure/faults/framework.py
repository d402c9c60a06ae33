"""A set of faults as it was found or read, and its edits: a list that is replayed and undone."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from pcdask._errors import PcdaskError, unknown
from pcdask._structure.faults.catalogue import BRANCH, MIDDLE, NO_JUNCTIONS, PARENT, Catalogue
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._structure.faults.options import NAME
from pcdask._survey.grid import Grid
from pcdask._survey.units import Vertical

_NAMES_LISTED = 6  # in the message for an unknown one


class Edit(NamedTuple):
    """One change. A merge keeps the first of its `ids`, and a split adds the second."""

    action: str  # merge, split, drop, rename or accept
    ids: tuple[int, ...]
    said: str  # as the history shows it
    name: str = ""  # the new one, of a rename or a split's second part
    axis: int = 0
    at: float = 0  # the index along `axis` beyond which a split's second part lies

    @property
    def reshapes(self) -> bool:
        return self.action not in ("rename", "accept")


def applied(edits: Iterable[Edit], faults: Mapping[int, Fault]) -> dict[int, Fault]:
    """The faults by their ids, after some edits."""
    edited = dict(faults)
    for edit in edits:
        old = [edited.pop(each) for each in edit.ids if each in edited]
        new = []
        if edit.action == "rename":
            new = [old[0].renamed(edit.name)]
        elif edit.action == "accept":
            new = [fault.renamed(fault.name, accepted=True) for fault in old]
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
            faults[other.id] = other.renamed(free_name(other.name, faults.values()))


class _JoinedMesh:
    """Loads a merged fault. It lists every part, as a chain of merges overflows the stack."""

    def __init__(self, parts: Sequence[Fault]) -> None:
        self._is_line = parts[0].grid.line_axis is not None
        self._loads: list[Callable[[], FaultMesh]] = []
        for load in (part.load_mesh for part in parts):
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
    mean = sum(part.mean * part.size for part in parts) / max(size, 1)
    first = parts[0]
    accepted = all(part.accepted for part in parts)
    return Fault(
        first.name, first.id, size, _JoinedMesh(parts), first.grid, mean, accepted=accepted
    )


def _split(fault: Fault, edit: Edit) -> list[Fault]:
    mesh = fault.load_mesh()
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
    part = partial(Fault, grid=fault.grid, mean=fault.mean, accepted=fault.accepted)
    return [
        part(fault.name, fault.id, size, lambda: first),
        part(edit.name, edit.ids[1], fault.size - size, lambda: second),
    ]


def renumbered(ids: np.ndarray, places: np.ndarray, edits: Sequence[Edit]) -> np.ndarray:
    """The faults that some points lie on after the edits, given those on which they were found."""
    ids = ids.copy()
    for edit in edits:
        is_edited = np.isin(ids, edit.ids)
        if edit.action == "split":
            ids[is_edited & (places[:, edit.axis] > edit.at)] = edit.ids[1]
        elif edit.reshapes:
            ids[is_edited] = edit.ids[0] if edit.action == "merge" else 0
    return ids


Change = Callable[[], list[Edit]]  # gives the new list of edits


class _Names:
    """Some faults by their names."""

    def __init__(self, faults: Mapping[int, Fault]) -> None:
        self.faults = faults
        self._exact = {fault.name: fault for fault in faults.values()}
        self._unpadded: dict[tuple[str, str], list[Fault]] = {}
        for name, fault in self._exact.items():
            self._unpadded.setdefault(_unpadded(name), []).append(fault)

    def find(self, name: str) -> Fault | None:
        """People leave out the leading zeros, whose count depends on how many faults there are."""
        if name in self._exact:
            return self._exact[name]
        same = self._unpadded.get(_unpadded(name), [])
        return same[0] if len(same) == 1 and name[-1:].isdigit() else None


class Framework:
    """Its edits last as long as it does. A store's framework keeps them in the store."""

    def __init__(
        self, found: Iterable[Fault], grid: Grid, junctions: np.ndarray = NO_JUNCTIONS
    ) -> None:
        self.grid = grid
        self._junctions = junctions
        self.edits: list[Edit] = []
        self._found = {fault.id: fault for fault in found}
        self.faults = self._found  # by id, with the edits made
        self._names = _Names({})
        self.undoable: list[Edit] = []  # not those that others have made since it was opened
        self.redoable: list[Edit] = []

    @classmethod
    def of_search(
        cls,
        catalogue: Catalogue,
        loader: Callable[[int, int], Callable[[], FaultMesh]],
        grid: Grid,
        prefix: str,
        is_measured: bool = True,
    ) -> Self:
        """`loader` takes a fault's `place`.

        Unless `is_measured` in this `grid`, the faults are measured again when needed.
        """
        digits = max(3, len(str(len(catalogue.size))))

        def fault(row: int) -> Fault:
            measures = {name: float(column[row]) for name, column in catalogue.measures.items()}
            return Fault(
                f"{prefix}{row + 1:0{digits}d}",
                row + 1,
                int(catalogue.size[row]),
                loader(*catalogue.place[row].tolist()),
                grid,
                measures["mean_probability"],
                measures if is_measured else None,
                None if catalogue.box is None else catalogue.box[row],
            )

        return cls(map(fault, range(len(catalogue.size))), grid, catalogue.junctions)

    @property
    def junctions(self) -> np.ndarray:
        """Those that the edits have left. One goes with the part of a fault that has its middle."""
        rows = self._junctions.copy()
        for column in (BRANCH, PARENT):
            rows[:, column] = renumbered(rows[:, column], rows[:, MIDDLE], self.edits)
        return rows[rows[:, [BRANCH, PARENT]].all(axis=1) & (rows[:, BRANCH] != rows[:, PARENT])]

    def replay(self, edits: Sequence[Edit]) -> None:
        """Edits that have been made already are not made again."""
        edits = list(edits)
        made = len(self.edits)
        if edits[:made] == self.edits:
            self.faults = applied(edits[made:], self.faults)
        else:
            self.faults = applied(edits, self._found)
        self.edits = edits

    def refuse_outdated(self) -> None:
        """Before they are handed over. Only those of a store can be out of date."""

    def change(self, edits: Change) -> None:
        self.replay(edits())

    def named(self, fault: Any) -> Fault:
        """Of a name, or of a `Fault` that may have been edited since."""
        if isinstance(fault, Fault) and fault.grid is self.grid:
            if fault.id not in self.faults:
                raise PcdaskError(
                    f"{fault.name} has been dropped or merged since. Choose another fault."
                )
            return self.faults[fault.id]
        name = fault.name if isinstance(fault, Fault) else str(fault)
        if self._names.faults is not self.faults:
            self._names = _Names(self.faults)
        if (found := self._names.find(name)) is not None:
            return found
        names = [each.name for each in self.faults.values()]
        hint = str(unknown("fault", name, names)).partition(" Choices:")[0]
        some = first_few(names, _NAMES_LISTED)
        raise PcdaskError(f"{hint} The faults are {some or 'none'}.")

    def _as_seen(self, fault: Any) -> Any:
        """The fault that has a name here, since another editor may have passed that name on."""
        with contextlib.suppress(PcdaskError):
            return self.named(fault)
        return fault

    def _add(self, edit: Callable[[Sequence[Any]], Edit], faults: Sequence[Any]) -> list[Fault]:
        """Returns the faults that it makes."""
        seen = [self._as_seen(fault) for fault in faults]
        self.change(lambda: [*self.edits, edit(seen)])
        self.undoable.append(self.edits[-1])
        self.redoable.clear()
        return [self.faults[id] for id in self.edits[-1].ids if id in self.faults]

    def _several(self, action: str, faults: Sequence[Any], least: int) -> Edit:
        chosen = {fault.id: fault.name for fault in map(self.named, faults)}
        if len(chosen) < least:
            raise PcdaskError(f"Name {('a fault', 'two or more faults')[least - 1]} to {action}.")
        return Edit(action, tuple(chosen), f"{action} {' '.join(chosen.values())}")

    def merge(self, faults: Sequence[Any]) -> Fault:
        return self._add(partial(self._several, "merge", least=2), faults)[0]

    def drop(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "drop", least=1), faults)

    def accept(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "accept", least=1), faults)

    def keep(self, faults: Sequence[Any]) -> None:
        """One edit that drops all the others."""

        def edit(seen: Sequence[Any]) -> Edit:
            kept = self._several("keep", seen, 1)
            others = tuple(sorted(self.faults.keys() - set(kept.ids)))
            if not others:
                raise PcdaskError("That would keep every fault. Choose fewer.")
            said = kept.said if len(kept.ids) <= _NAMES_LISTED else f"keep {len(kept.ids)} faults"
            return Edit("drop", others, said)

        self._add(edit, faults)

    def rename(self, fault: Any, name: str) -> Fault:
        """Names must differ in more than case, since each fault may become a file of its name."""

        def edit(seen: Sequence[Any]) -> Edit:
            old = self.named(seen[0])
            taken = {each.name.lower() for each in self.faults.values() if each is not old}
            if NAME.read("A fault's name", name).lower() in taken:
                raise PcdaskError(f"Another fault is named {name}. Choose another name.")
            return Edit("rename", (old.id,), f"rename {old.name} {name}", name)

        return self._add(edit, [fault])[0]

    def split(self, fault: Any, axis: int, at: float, axis_name: str) -> list[Fault]:
        """`at` is a line's number, or a z."""
        if axis == 2 and self.grid.z.domain:  # a cut in the other domain is refused
            self.grid.z_factor(np.array(at), Vertical(axis_name), "The cut")

        def edit(seen: Sequence[Any]) -> Edit:
            old = self.named(seen[0])
            id = 1 + max([*self._found, *(each for edit in self.edits for each in edit.ids)])
            name = free_name(old.name, self.faults.values())
            index = float(np.round(self.grid.index_of(axis, at), 6))
            said = f"split {old.name} at {axis_name} {at:g}"
            return Edit("split", (old.id, id), said, name, axis, index)

        return self._add(edit, [fault])

    def undo(self) -> None:
        if not self.undoable:
            raise PcdaskError("There is no edit to undo.")
        edit = self.undoable[-1]
        try:
            self._take_back(edit)
            self.redoable.append(edit)
        finally:
            if self.undoable.count(edit) > self.edits.count(edit):  # it is gone, by whatever hand
                self.undoable.pop()

    def redo(self) -> None:
        if not self.redoable:
            raise PcdaskError("There is no edit to redo.")
        edit = self.redoable[-1]

        def again() -> list[Edit]:
            needed, new = (edit.ids[:1], edit.ids[1:]) if edit.action == "split" else (edit.ids, ())
            names = {f.name.lower() for f in self.faults.values() if f.id not in needed}
            is_taken = edit.name.lower() in names or any(set(new) & set(e.ids) for e in self.edits)
            if is_taken or not self.faults.keys() >= set(needed):
                raise PcdaskError(
                    f"Cannot redo '{edit.said}', since another tab or process has changed those "
                    "faults. Make the edit again."
                )
            return [*self.edits, edit]

        self.change(again)
        self.undoable.append(self.redoable.pop())

    def _take_back(self, edit: Edit) -> None:
        """Remove one edit, and keep those that others have made since."""

        def without() -> list[Edit]:
            places = [place for place, each in enumerate(self.edits) if each == edit]
            if not places:
                raise PcdaskError(f"Another tab or process has undone '{edit.said}' already.")
            earlier = self.edits[: places[-1]]
            later = self.edits[places[-1] + 1 :]
            before = applied(earlier, self._found) if later else {}
            freed = {before[id].name.lower() for id in edit.ids if id in before}
            for other in reversed(later):
                if set(other.ids) & set(edit.ids) or other.name.lower() in freed:
                    raise PcdaskError(
                        f"Cannot undo '{edit.said}', since another tab or process has built on it "
                        f"with '{other.said}'. Undo that there first, or open the faults again."
                    )
            return [*earlier, *later]

        self.change(without)


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def _unpadded(name: str) -> tuple[str, str]:
    stem = name.rstrip("0123456789")
    return stem, name[len(stem) :].lstrip("0")

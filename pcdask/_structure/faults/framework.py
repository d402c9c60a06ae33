"""A set of faults as it was found or read, with the edits that have been made to it."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, unknown
from pcdask._structure.faults.edits import Edit, applied, free_name
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.options import NAME
from pcdask._structure.faults.packing import Catalogue, unpack
from pcdask._survey.grid import Grid

_PARTS_KEPT = 64  # in memory, of about 1 MB each
_NAMES_LISTED = 6  # in the message for an unknown one
Change = Callable[[], list[Edit]]  # gives the new list of edits


class Framework:
    """Its edits last as long as it does. A store's framework keeps them in the store."""

    def __init__(self, found: Iterable[Fault], world: Grid) -> None:
        self.world = world
        self.edits: list[Edit] = []
        self._found = {fault.id: fault for fault in found}
        self.faults = self._found  # by id, with the edits made
        self.undoable: list[Edit] = []  # not those that others have made since it was opened

    @classmethod
    def of_search(
        cls,
        catalogue: Catalogue,
        load_part: Callable[[int], Any],
        world: Grid,
        prefix: str,
        is_measured: bool = True,
    ) -> Self:
        """Unless `is_measured` in this `world`, the faults are measured again when needed."""
        part = lru_cache(_PARTS_KEPT)(load_part)
        digits = max(3, len(str(len(catalogue.size))))

        def fault(row: int) -> Fault:
            measures = {name: float(column[row]) for name, column in catalogue.measures.items()}
            number, place = catalogue.place[row].tolist()
            return Fault(
                f"{prefix}{row + 1:0{digits}d}",
                row + 1,
                int(catalogue.size[row]),
                lambda: unpack(part(number), place),
                world,
                measures["mean_probability"],
                measures if is_measured else None,
            )

        return cls(map(fault, range(len(catalogue.size))), world)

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
        if isinstance(fault, Fault) and fault._world is self.world:
            if fault.id not in self.faults:
                raise PcdaskError(
                    f"{fault.name} has been dropped or merged since. Choose another fault."
                )
            return self.faults[fault.id]
        name = fault.name if isinstance(fault, Fault) else str(fault)
        by_name = {each.name: each for each in self.faults.values()}
        if name in by_name:
            return by_name[name]
        # People leave out the leading zeros, whose count depends on how many faults there are.
        stem = name.rstrip("0123456789")
        same = [each for key, each in by_name.items() if _unpadded(key) == _unpadded(name)]
        if len(same) == 1 and stem != name:
            return same[0]
        hint = str(unknown("fault", name, by_name)).partition(" Choices:")[0]
        some = ", ".join(list(by_name)[:_NAMES_LISTED]) + ", ..." * (len(by_name) > _NAMES_LISTED)
        raise PcdaskError(f"{hint} The faults are {some or 'none'}.")

    def _as_seen(self, fault: Any) -> Any:
        """The fault that has a name here, since another editor may have passed that name on."""
        with contextlib.suppress(PcdaskError):
            return self.named(fault)
        return fault

    def _add(self, edit: Callable[[Sequence[Any]], Edit], faults: Sequence[Any]) -> None:
        seen = [self._as_seen(fault) for fault in faults]
        self.change(lambda: [*self.edits, edit(seen)])
        self.undoable.append(self.edits[-1])

    def _several(self, action: str, faults: Sequence[Any], least: int) -> Edit:
        chosen = {fault.id: fault.name for fault in map(self.named, faults)}
        if len(chosen) < least:
            raise PcdaskError(f"Name {('a fault', 'two or more faults')[least - 1]} to {action}.")
        return Edit(action, tuple(chosen), f"{action} {' '.join(chosen.values())}")

    def merge(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "merge", least=2), faults)

    def drop(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "drop", least=1), faults)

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

    def rename(self, fault: Any, name: str) -> None:
        """Names must differ in more than case, since each fault may become a file of its name."""

        def edit(seen: Sequence[Any]) -> Edit:
            old = self.named(seen[0])
            taken = {each.name.lower() for each in self.faults.values() if each is not old}
            if NAME.read("A fault's name", name).lower() in taken:
                raise PcdaskError(f"Another fault is named {name}. Choose another name.")
            return Edit("rename", (old.id,), f"rename {old.name} {name}", name)

        self._add(edit, [fault])

    def split(self, fault: Any, axis: int, at: float, axis_name: str) -> None:
        """`at` is a line's number, or a z."""

        def edit(seen: Sequence[Any]) -> Edit:
            old = self.named(seen[0])
            id = 1 + max([*self._found, *(each for edit in self.edits for each in edit.ids)])
            name = free_name(old.name, self.faults.values())
            index = float(np.round(self.world.index_of(axis, at), 6))
            said = f"split {old.name} at {axis_name} {at:g}"
            return Edit("split", (old.id, id), said, name, axis, index)

        self._add(edit, [fault])

    def undo(self) -> None:
        if not self.undoable:
            raise PcdaskError("There is no edit to undo.")
        edit = self.undoable[-1]
        try:
            self.take_back(edit)
        finally:
            if self.undoable.count(edit) > self.edits.count(edit):  # it is gone, by whatever hand
                self.undoable.pop()

    def take_back(self, edit: Edit) -> None:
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


def _unpadded(name: str) -> tuple[str, str]:
    stem = name.rstrip("0123456789")
    return stem, name[len(stem) :].lstrip("0")

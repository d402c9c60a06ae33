"""A set of faults as it was found or read, with the edits that have been made to it."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from pcdask._errors import PcdaskError, unknown
from pcdask._faults.edits import Edit, applied
from pcdask._faults.fault import Fault
from pcdask._faults.index_to_world import IndexToWorld
from pcdask._faults.measures import MEASURES
from pcdask._faults.options import NAME
from pcdask._faults.packing import Catalogue, unpack

_PARTS_KEPT = 64  # in memory, of about 1 MB each
_NAMES_LISTED = 6  # in the message for an unknown one
Change = Callable[[], list[Edit]]  # gives the new list of edits


class Framework:
    """Its edits last as long as it does. A store's framework keeps them in the store."""

    def __init__(self, found: Iterable[Fault], world: IndexToWorld) -> None:
        self.world = world
        self.edits: list[Edit] = []
        self._found = {fault.id: fault for fault in found}
        self.faults = self._found  # by id, with the edits made

    @classmethod
    def of_search(
        cls,
        catalogue: Catalogue,
        load_part: Callable[[int], Any],
        world: IndexToWorld,
        prefix: str,
        is_measured: bool = True,
    ) -> Self:
        """Unless `is_measured` in this `world`, the faults are measured again when needed."""
        part = lru_cache(_PARTS_KEPT)(load_part)
        digits = max(3, len(str(len(catalogue.size))))
        mean = MEASURES.index("mean_probability")

        def load(number: int, place: int) -> Any:
            return unpack(part(number), place)

        rows = zip(*(column.tolist() for column in catalogue), strict=True)
        faults = (
            Fault(
                f"{prefix}{id:0{digits}d}",
                id,
                size,
                partial(load, *place),
                world,
                measures[mean],
                measures if is_measured else None,
            )
            for id, (size, measures, place) in enumerate(rows, 1)
        )
        return cls(faults, world)

    def replay(self, edits: Sequence[Edit]) -> None:
        faults = self._found
        for edit in edits:
            faults = applied(edit, faults)
        self.faults = faults
        self.edits = list(edits)

    def change(self, edits: Change) -> None:
        self.replay(edits())

    def named(self, fault: Any) -> Fault:
        """Of a name, or of a `Fault` that may have been edited since."""
        if isinstance(fault, Fault) and fault._world is self.world and fault.id in self.faults:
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

    def _add(self, edit: Callable[[], Edit]) -> None:
        self.change(lambda: [*self.edits, edit()])

    def _several(self, action: str, faults: Sequence[Any], least: int) -> Edit:
        chosen = {fault.id: fault.name for fault in map(self.named, faults)}
        if len(chosen) < least:
            raise PcdaskError(f"Name {('a fault', 'two or more faults')[least - 1]} to {action}.")
        return Edit(action, tuple(chosen), f"{action} {' '.join(chosen.values())}")

    def merge(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "merge", faults, 2))

    def drop(self, faults: Sequence[Any]) -> None:
        self._add(partial(self._several, "drop", faults, 1))

    def keep(self, faults: Sequence[Any]) -> None:
        """One edit that drops all the others."""

        def edit() -> Edit:
            kept = self._several("keep", faults, 1)
            others = tuple(sorted(self.faults.keys() - set(kept.ids)))
            if not others:
                raise PcdaskError("That would keep every fault. Choose fewer.")
            said = kept.said if len(kept.ids) <= _NAMES_LISTED else f"keep {len(kept.ids)} faults"
            return Edit("drop", others, said)

        self._add(edit)

    def _is_taken(self, name: str) -> bool:
        """In either case, since each fault may become a file of its name."""
        return name.lower() in (fault.name.lower() for fault in self.faults.values())

    def rename(self, fault: Any, name: str) -> None:
        def edit() -> Edit:
            old = self.named(fault)
            if (
                self._is_taken(NAME.read("A fault's name", name))
                and name.lower() != old.name.lower()
            ):
                raise PcdaskError(f"Another fault is named {name}. Choose another name.")
            return Edit("rename", (old.id,), f"rename {old.name} {name}", name)

        self._add(edit)

    def split(self, fault: Any, axis: int, at: float, axis_name: str) -> None:
        """`at` is a line's number, or a z."""

        def edit() -> Edit:
            old = self.named(fault)
            id = 1 + max([*self._found, *(each for edit in self.edits for each in edit.ids)])
            names = (f"{old.name}_{count}" for count in range(2, len(self.faults) + 3))
            name = next(each for each in names if not self._is_taken(each))
            index = float(np.round(self.world.index_of(axis, at), 6))
            said = f"split {old.name} at {axis_name} {at:g}"
            return Edit("split", (old.id, id), said, name, axis, index)

        self._add(edit)

    def undo(self) -> None:
        def without_last() -> list[Edit]:
            if not self.edits:
                raise PcdaskError("There is no edit to undo.")
            return self.edits[:-1]

        self.change(without_last)


def _unpadded(name: str) -> tuple[str, str]:
    stem = name.rstrip("0123456789")
    return stem, name[len(stem) :].lstrip("0")

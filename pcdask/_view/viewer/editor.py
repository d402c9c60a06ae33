"""The viewer's editing and reviewing of faults. Each edit is saved in the store at once."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh import models as bk
from bokeh.document import Document
from bokeh.layouts import column, row

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.framework import Edit
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.table import FaultTable
from pcdask._view.viewer.widgets import SIDE, Act, Message, on_ready, say, sized, text

_KEYS = """
window.addEventListener("keydown", event => {
    const isTyped = event.composedPath()[0].matches?.("input, select")
    const isPlain = !(isTyped || event.ctrlKey || event.metaKey || event.altKey || event.repeat)
    const isShown = tabs.tabs[tabs.active].title == "Faults"
    if (isPlain && isShown && /^[npad]$/.test(event.key))
        pressed.tags = [event.key, pressed.tags[1] + 1]
})
"""
_SIXTH = (SIDE + 10) // 6 - 10
_THIRD = 2 * _SIXTH + 10


class FaultEditor:
    """The buttons under the table, and the keys of a review."""

    def __init__(
        self, session: Session, table: FaultTable, act: Act, place: Callable[[], dict[str, float]]
    ) -> None:
        """`place` gives the chosen plane, at which a fault is split, if there is one."""
        self._session = session
        self._table = table
        self._place = place
        self._name = bk.TextInput(name="new_name", placeholder="A new name")
        self._file = bk.TextInput(name="export_file", value="faults.txt")
        self._cut = text("cut")
        self._said = said = Message("edited", act)
        # What Undo may take back: this tab's edits, and those that were there when it opened.
        self._undoable = [] if session.faults is None else list(session.faults.framework.edits)
        self._redoable: list[Edit] = []
        self._keys: dict[str, Callable[[], str]] = {
            "n": partial(self._review, 1),
            "p": partial(self._review, -1),
            "a": partial(self._decide, "accept"),
            "d": partial(self._decide, "drop"),
        }
        reviews = {"Review (N)": "n", "Accept (A)": "a", "Reject (D)": "d"}
        edits = {
            "Keep": self._keep,
            "Drop": lambda: self._faults.drop(*self._some()),
            "Merge": self._merge,
            "Split": self._split,
            "Undo": self._undo,
            "Redo": self._redo,
        }
        wide = SIDE - _THIRD - 10
        self.layout = column(
            row(*(self._button(label, self._keys[key], _THIRD) for label, key in reviews.items())),
            row(*(self._button(label, edit, _SIXTH) for label, edit in edits.items())),
            self._cut,
            row(sized(self._name, wide), self._button("Rename", self._rename, _THIRD)),
            row(sized(self._file, wide), self._button("Export shown", self._export, _THIRD)),
            said.label,
        )

    def listen(self, document: Document, tabs: Any) -> None:
        """To the keys of a review, while the faults' tab among `tabs` is open."""
        pressed = bk.Range1d(tags=["", 0])

        def carry_out(attr: str, old: Any, new: Any) -> None:
            self._said.carry_out(partial(self._edit, self._keys[new[0]]))

        pressed.on_change("tags", carry_out)
        self.layout.tags = [pressed]
        on_ready(document, _KEYS, pressed=pressed, tabs=tabs)

    def show_cut(self) -> None:
        for dim, at in self._place().items():
            say(self._cut, f"Split cuts at {dim} {at:g}, the plane chosen under Move.")

    def _button(self, label: str, edit: Callable[[], Any], width: int) -> Any:
        return self._said.button(label, partial(self._edit, edit), width)

    @property
    def _faults(self) -> FaultSurfaces:
        faults = self._session.faults
        assert faults is not None
        # The session opens them anew after each edit.
        faults.framework.undoable = self._undoable
        faults.framework.redoable = self._redoable
        return faults

    def _edit(self, edit: Callable[[], Any]) -> str:
        self._table.refresh()  # a filter may have changed since it was drawn
        said = edit()
        self._session.refresh()
        return said if isinstance(said, str) else f"Saved: {self._undoable[-1].said}"

    def _with_ids(self, ids: Any) -> list[Fault]:
        by_id = {fault.id: fault for fault in self._faults}
        return [by_id[id] for id in ids if id in by_id]

    def _some(self) -> list[Fault]:
        if not (chosen := self._with_ids(self._table.chosen)):
            raise PcdaskError("Choose a fault first, in the table or on a plane.")
        return chosen

    def _one(self) -> Fault:
        if len(chosen := self._some()) != 1:
            raise PcdaskError("Choose only one fault for that.")
        return chosen[0]

    def _review(self, way: int, decided: Any = ()) -> str:
        """Go to the next shown fault that is not accepted, from the surest down."""
        order = self._table.by_confidence[::way]
        chosen = [order.index(id) for id in self._table.chosen[-1:]]
        start = chosen[0] + 1 if chosen else 0
        waiting = self._with_ids([*order[start:], *order[:start]])
        waiting = [fault for fault in waiting if not fault.accepted and fault.id not in decided]
        if not waiting:
            return "Every fault that is shown has been reviewed."
        self._table.go_to(waiting[0])
        surety = f"{waiting[0].confidence:.2f}".replace("nan", "not known")
        return f"{waiting[0].name}, confidence {surety}. {len(waiting)} to review."

    def _decide(self, action: str) -> str:
        chosen = self._some()
        getattr(self._faults, action)(*chosen)
        return f"Saved: {self._undoable[-1].said}. {self._review(1, [f.id for f in chosen])}"

    def _keep(self) -> None:
        self._faults.keep(*self._with_ids(self._table.shown))

    def _split(self) -> None:
        if not self._place():
            raise PcdaskError("On one section, split a fault with `pcdask edit`.")
        self._faults.split(self._one(), **self._place())

    def _undo(self) -> str:
        if not self._undoable:
            raise PcdaskError("This tab has no edit to undo.")
        edit = self._undoable[-1]
        self._faults.undo()
        return f"Undone: {edit.said}"

    def _redo(self) -> str:
        self._faults.redo()
        return f"Redone: {self._undoable[-1].said}"

    def _merge(self) -> None:
        if len(chosen := self._with_ids(self._table.chosen)) < 2:
            raise PcdaskError("Choose two or more faults first, with Ctrl or Shift held down.")
        self._table.choose([self._faults.merge(*chosen).id])

    def _rename(self) -> None:
        self._faults.rename(self._one(), self._name.value_input.strip())

    def _export(self) -> str:
        name = self._file.value.strip()
        if not re.fullmatch(r"\w[\w .-]*", name):
            raise PcdaskError("Name the file like faults.txt, with no folder.")
        shown = self._faults[self._with_ids(self._table.shown)]
        shown.reads = [*shown.reads, *self._session.reads]
        shown.save(name)
        return f"Wrote {counted(len(shown), 'fault')} to {Location.of(name)}."

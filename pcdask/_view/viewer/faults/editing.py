"""The buttons that edit a store's faults, and export those that are shown."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh import models as bk
from bokeh.layouts import column, row

from pcdask._errors import PcdaskError
from pcdask._faults.fault import Fault
from pcdask._files.explain import explain
from pcdask._files.location import Location
from pcdask._interpretation.faults.surfaces import FaultSurfaces
from pcdask._view.viewer.faults.table import FaultTable
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, sized, text

_NARROW = SIDE // 5 - 8


class FaultEditor:
    """Each edit is saved in the store at once."""

    def __init__(
        self, session: Session, table: FaultTable, act: Act, place: Callable[[], dict[str, float]]
    ) -> None:
        """`place` gives the chosen plane, at which a fault is split."""
        self._session = session
        self._table = table
        self._act = act
        self._place = place
        self._name = bk.TextInput(name="new_name", placeholder="A new name")
        self._file = bk.TextInput(name="export_file", value="faults.txt")
        self._said = text("edited")
        # What Undo may take back: this tab's edits, and those that were there when it opened.
        self._undoable = [] if session.faults is None else list(session.faults._edits)
        edits = {
            "Keep": self._keep,
            "Drop": self._drop,
            "Merge": self._merge,
            "Split": lambda: self._faults.split(self._one(), **self._place()),
            "Undo": self._undo,
        }
        wide = SIDE - 2 * _NARROW - 20
        self.layout = column(
            row(*(self._button(label, edit, _NARROW) for label, edit in edits.items())),
            row(sized(self._name, wide), self._button("Rename", self._rename, 2 * _NARROW + 10)),
            row(
                sized(self._file, wide),
                self._button("Export shown", self._export, 2 * _NARROW + 10),
            ),
            self._said,
        )

    def _button(self, label: str, action: Callable[[], Any], width: int) -> Any:
        button = sized(bk.Button(name=label.split()[0].lower(), label=label), width)
        button.stylesheets = [".bk-btn {padding-left: 0; padding-right: 0}"]
        button.on_click(lambda: self._act(partial(self._carry_out, action)))
        return button

    @property
    def _faults(self) -> FaultSurfaces:
        assert self._session.faults is not None
        return self._session.faults

    def _carry_out(self, action: Callable[[], Any]) -> None:
        self._table.refresh()  # a filter may have changed since it was drawn
        try:
            said = action()
        except (PcdaskError, OSError) as error:
            self._said.text = explain(error)
            return
        if not isinstance(said, str):
            self._undoable.append(self._faults._edits[-1])
            said = f"Saved: {self._undoable[-1].said}"
        self._said.text = said
        self._session.refresh()

    def _with_ids(self, ids: Any) -> list[Fault]:
        by_id = {fault.id: fault for fault in self._faults}
        return [by_id[id] for id in ids if id in by_id]

    def _chosen(self) -> list[Fault]:
        return self._with_ids(self._table.chosen)

    def _one(self) -> Fault:
        if len(chosen := self._chosen()) != 1:
            raise PcdaskError("Choose one fault first, in the table or on a plane.")
        return chosen[0]

    def _keep(self) -> None:
        self._faults.keep(*self._with_ids(self._table.shown))

    def _undo(self) -> str:
        if not self._undoable:
            raise PcdaskError("This tab has no edit to undo.")
        edit = self._undoable[-1]
        try:
            self._faults._take_back(edit)
        finally:
            if self._undoable.count(edit) > self._faults._edits.count(edit):
                self._undoable.pop()
        return f"Undone: {edit.said}"

    def _drop(self) -> None:
        if not (chosen := self._chosen()):
            raise PcdaskError("Choose a fault first, in the table or on a plane.")
        self._faults.drop(*chosen)

    def _merge(self) -> None:
        if len(chosen := self._chosen()) < 2:
            raise PcdaskError("Choose two or more faults first, with Ctrl or Shift held down.")
        self._table.choose([self._faults.merge(*chosen).id])

    def _rename(self) -> None:
        self._faults.rename(self._one(), self._name.value_input.strip())

    def _export(self) -> str:
        name = self._file.value.strip()
        if not re.fullmatch(r"\w[\w .-]*", name):
            raise PcdaskError("Name the file like faults.txt, with no folder.")
        shown = self._faults[self._with_ids(self._table.shown)]
        shown._reads = [*shown._reads, *self._session.reads]
        shown.save(name)
        return f"Wrote {len(shown)} faults to {Location.of(name)}."

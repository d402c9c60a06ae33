"""The viewer's part for faults: their table, their editing, the 3D tab and a user's own sticks."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bokeh import models as bk
from bokeh.events import ValueSubmit
from bokeh.layouts import column, row
from bokeh.plotting import figure
from scipy.spatial import KDTree

from pcdask._errors import PcdaskError
from pcdask._files.failures import explain
from pcdask._files.location import Location
from pcdask._parameters import resolve
from pcdask._picks.planes import Stick
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.maps.density import densified
from pcdask._view import scene
from pcdask._view.planes import Plane
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, Action, on, say, sized, text, without_tex

# Each column that is shown and filtered, with its heading.
_COLUMNS = {"length": "Length", "z": "Depth", "strike": "Strike", "dip": "Dip", "throw": "Throw"}
_STEEPNESS = {"dip": "Dip", "slope": "ms/km"}  # either stands in the column of the dip
_FIXED_ENDS = {"strike": (0, 180), "dip": (0, 90), "slope": (0, 5000)}
# Bokeh redraws the cells only if their count changes, and then takes the focus from the search box.
_REDRAW = """
const grid = Bokeh.index.find_one(table)?.grid
if (grid) {
    grid.focus = () => {}
    table.view.change.emit()
}
"""
_NARROW = SIDE // 5 - 8
_NEAR = 0.75  # lines or samples, within which a point is on a plane


def _ends(name: str, values: pd.Series) -> tuple[int, int]:
    if name in _FIXED_ENDS or not values.notna().any():
        return _FIXED_ENDS.get(name, (0, 1))
    return math.floor(values.min()), max(math.ceil(values.max()), math.floor(values.min()) + 1)


class FaultTable:
    """`shown` has the ids that pass the filters, and `chosen` those of them that are chosen."""

    def __init__(self, act: Act, soon: Action, go_to: Callable[[Fault], None]) -> None:
        self._go_to = go_to
        self._faults: dict[int, Fault] = {}
        self._table = pd.DataFrame(columns=["id", "name", *_COLUMNS])
        self.shown = np.empty(0, int)
        self.chosen: list[int] = []
        self._drawn: object = None
        self._profiled: Fault | None = None
        self._search = bk.TextInput(name="search", placeholder="Find a fault by its name")
        self._search.on_change("value_input", lambda attr, old, new: soon())
        # Its value also changes as it loses the focus, which a click on Drop makes it do.
        self._search.on_event(
            ValueSubmit, lambda event: act(partial(self._choose_found, event.value))
        )
        self._filters = {
            name: bk.RangeSlider(name=f"{name}_filter", title=title, start=0, end=1, value=(0, 1))
            for name, title in _COLUMNS.items()
        }
        for slider in self._filters.values():
            slider.update(format="0", margin=(0, 8))
            slider.on_change("value", lambda attr, old, new: soon())
        self._count = text("count")
        self._rows = bk.ColumnDataSource({name: [] for name in self._table}, name="fault_rows")
        on(self._rows.selected, "indices", act, self._choose_rows)
        # What the panes say of the fault under the cursor.
        self.descriptions = bk.ColumnDataSource({"id": [], "text": []})
        number = bk.NumberFormatter(format="0", nan_format="", text_align="right")
        columns = [bk.TableColumn(field="name", title="Name", width=210)] + [
            bk.TableColumn(field=name, title=title, formatter=number, width=100)
            for name, title in _COLUMNS.items()
        ]
        self._dip_column = next(each for each in columns if each.field == "dip")
        table = bk.DataTable(
            name="fault_table", source=self._rows, columns=columns, index_position=None
        )
        table.stylesheets = [".slick-cell, .slick-header-column {font-size: 11px}"]
        redraw = bk.CustomJS(args={"table": table}, code=_REDRAW)
        self._rows.js_on_change("data", redraw)
        self._search.js_on_change("value_input", redraw)
        table.update(reorderable=False, row_height=22, min_height=120, sizing_mode="stretch_height")
        self._profile = bk.ColumnDataSource({"x": [], "median": [], "largest": []}, name="profile")
        self._chart = figure(height=125, tools="", toolbar_location=None, title="", name="throw")
        self._chart.varea("x", 0, "largest", source=self._profile, color="#f4c7b8")
        self._chart.line("x", "median", source=self._profile, color="#b2182b", line_width=2)
        self._chart.title.text_font_size = "11px"
        self._chart.axis.ticker.desired_num_ticks = 3
        halves = [sized(each, SIDE // 2 - 12) for each in (*self._filters.values(), self._count)]
        pairs = [row(*halves[n : n + 2]) for n in range(0, len(halves), 2)]
        parts = (sized(self._search), *pairs, sized(table), sized(self._chart))
        self.layout = column(*parts, sizing_mode="stretch_height")

    def load(self, faults: FaultSurfaces) -> None:
        """At the start, and after an edit. A filter that was at an end stays there."""
        self._faults = {fault.id: fault for fault in faults}
        steepness = faults.grid.steepness
        self._table = table = faults.table[["id", "name", *_COLUMNS]].assign(
            dip=faults.table[steepness]
        )
        self._dip_column.title = self._filters["dip"].title = _STEEPNESS[steepness]
        self._units = faults.table.attrs
        self._drawn = None
        self.chosen = [id for id in self.chosen if id in self._faults]
        for name, slider in self._filters.items():
            start, end = _ends(steepness if name == "dip" else name, table[name])
            low, high = slider.value
            low = start if low <= slider.start else float(np.clip(low, start, end))
            high = end if high >= slider.end else float(np.clip(high, start, end))
            slider.update(start=start, end=end, value=(low, high), step=min((end - start) / 100, 1))
        self.descriptions.data = {"id": table.id.values, "text": list(map(self._describe, faults))}

    def _describe(self, fault: Fault) -> str:
        throw = (
            "not known" if np.isnan(fault.throw) else f"{fault.throw:.3g} {self._units['z_units']}"
        )
        dip = "dip not known" if np.isnan(fault.dip) else f"dip {fault.dip:.0f}°"
        if fault.grid.steepness == "slope":
            dip = f"slope {fault.slope:.0f} ms/km"
        return f"{fault.name}, {dip}, throw {throw}"

    @property
    def _wanted(self) -> str:
        return str(self._search.value_input or "").strip()

    def _passing(self) -> pd.DataFrame:
        """A blank passes a filter that has not been moved."""
        table = self._table
        is_shown = table.name.astype(str).str.contains(self._wanted, case=False, regex=False)
        for name, slider in self._filters.items():
            low, high = slider.value
            if low > slider.start or high < slider.end:
                is_shown &= table[name].between(low, high if high < slider.end else np.inf)
        return table[is_shown]

    def refresh(self) -> None:
        """Follow the filters and the choice."""
        state = (self._search.value_input, [each.value for each in self._filters.values()])
        if state != self._drawn:
            self._drawn = state
            rows = self._passing()
            self.shown = rows.id.values
            self._rows.selected.indices = []
            self._rows.data = {name: rows[name].to_numpy() for name in rows}
            say(self._count, f"{len(rows)} of {len(self._table)} faults")
        shown = set(self.shown.tolist())
        self.chosen = [id for id in self.chosen if id in shown]
        places = np.flatnonzero(np.isin(self.shown, self.chosen)).tolist()
        if sorted(self._rows.selected.indices) != places:
            self._rows.selected.indices = places
        self._draw_profile(self._faults[self.chosen[-1]] if self.chosen else None)

    def _draw_profile(self, fault: Fault | None) -> None:
        if fault is self._profiled and self._chart.title.text:
            return
        self._profiled = fault
        title = "Choose a fault to see its throw"
        data: dict[str, Any] = {key: [] for key in self._profile.data}
        if fault:
            distance, median, largest = fault.profile[["distance", "throw", "max_throw"]].values.T
            data = {"x": distance, "median": median, "largest": np.nan_to_num(largest)}
            units = self._units
            title = f"{fault.name}: throw ({units['z_units']}) along it ({units['length_units']})"
        self._profile.data = data
        self._chart.title.text = without_tex(title)

    def choose(self, ids: Sequence[int], adding: bool = False) -> None:
        """When `adding`, one that is chosen already is let go."""
        known = [id for id in ids if id in self._faults]
        before = self.chosen if adding else []
        self.chosen = [id for id in (*before, *known) if (id in before) != (id in known)]

    def _choose_rows(self) -> None:
        ids = self.shown[list(self._rows.selected.indices)].tolist()
        new = [id for id in ids if id not in self.chosen]
        self.chosen = [id for id in self.chosen if id in ids] + new
        if len(ids) == 1:
            self._go_to(self._faults[ids[0]])

    def _choose_found(self, typed: str) -> None:
        """Enter goes to the fault of that name, or to the only one that is left."""
        self._search.value_input = typed  # the last letters may still be on their way
        rows = self._passing()
        exact = rows[rows.name.str.lower() == self._wanted.lower()]
        if len(found := exact if len(exact) else rows) == 1:
            self.chosen = found.id.tolist()
            self._go_to(self._faults[self.chosen[0]])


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
        self._undoable = [] if session.faults is None else list(session.faults.framework.edits)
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
        faults = self._session.faults
        assert faults is not None
        faults.framework.undoable = self._undoable  # the session opens them anew after each edit
        return faults

    def _carry_out(self, action: Callable[[], Any]) -> None:
        self._table.refresh()  # a filter may have changed since it was drawn
        try:
            said = action()
        except (PcdaskError, OSError) as error:
            self._said.text = explain(error)
            return
        self._said.text = said if isinstance(said, str) else f"Saved: {self._undoable[-1].said}"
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
        self._faults.undo()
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
        shown.reads = [*shown.reads, *self._session.reads]
        shown.save(name)
        return f"Wrote {len(shown)} faults to {Location.of(name)}."


class SceneTab:
    """It is drawn only while it is looked at, and only if something has changed."""

    def __init__(self, act: Act) -> None:
        self._colour = bk.Select(name="colour", title="Colour by", options=["name", "throw"])
        self._colour.value = "name"
        self._exaggeration = bk.NumericInput(
            name="exaggeration", title="Vertical exaggeration", mode="float", placeholder="auto"
        )
        self._largest = bk.NumericInput(name="largest", title="Most faults", value=60, low=0)
        self._frame = bk.Div(name="scene", sizing_mode="stretch_both", disable_math=True)
        self._frame.stylesheets = [":host > div {width: 100%; height: 100%}"]
        self._drawn: Any = None
        inputs = (self._colour, self._exaggeration, self._largest)
        controls = row(*(sized(on(each, "value", act), 150) for each in inputs))
        self.layout = column(controls, self._frame, sizing_mode="stretch_both")

    def draw(
        self, place: Mapping[str, float], state: Any, page_for: Callable[[Mapping[str, Any]], str]
    ) -> None:
        """`state` is all else that the picture depends on."""
        given = {
            each.name: each.value for each in (self._colour, self._exaggeration, self._largest)
        }
        options = resolve("3D", scene.PARAMETERS, {**given, **place})
        if self._drawn != (options, state):
            self._frame.text = scene.framed(page_for(options), "100%")
            self._drawn = (options, state)


def sticks_on_plane(sticks: Sequence[Stick], plane: Plane, traces: np.ndarray | None) -> np.ndarray:
    """Rows of x and y, with NaN between the pieces. `traces` are an arbitrary line's indices."""
    dims = plane.survey.dims
    tree = None if traces is None else KDTree(traces)
    pieces = [np.empty((0, 2))]
    for _, points in sticks:
        points = densified(points)
        if tree:
            away, nearest = tree.query(points[:, :2])
            cells = np.column_stack([nearest, points[:, 2]])
        else:
            axis = dims.index(plane.dim) if plane.dim else plane.survey.geometry.absent or 0
            away = np.abs(points[:, axis] - plane.index)
            cells = np.delete(points, axis, 1)[:, :: 1 if plane.is_section else -1]
        if (away <= _NEAR).any():
            axes = zip(cells.T, plane.axes, strict=True)
            places = np.column_stack([np.interp(at, range(len(axis)), axis) for at, axis in axes])
            pieces += [np.where(away[:, None] <= _NEAR, places, np.nan), np.full((1, 2), np.nan)]
    return np.concatenate(pieces)

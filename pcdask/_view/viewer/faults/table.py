"""The table of the faults, its filters, and the throw of the one that is chosen."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bokeh import models as bk
from bokeh.events import ValueSubmit
from bokeh.layouts import column, row
from bokeh.plotting import figure

from pcdask._faults.fault import Fault
from pcdask._interpretation.faults.surfaces import FaultSurfaces
from pcdask._view.viewer.widgets import SIDE, Act, Action, on, say, sized, text, without_tex

# Each column that is shown and filtered, with its heading.
_COLUMNS = {"length": "Length", "z": "Depth", "strike": "Strike", "dip": "Dip", "throw": "Throw"}
_FIXED_ENDS = {"strike": (0, 180), "dip": (0, 90)}
# Bokeh redraws the cells only if their count changes, and then takes the focus from the search box.
_REDRAW = """
const grid = Bokeh.index.find_one(table)?.grid
if (grid) {
    grid.focus = () => {}
    table.view.change.emit()
}
"""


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
        self._table = table = faults.table[["id", "name", *_COLUMNS]]
        self._units = faults.table.attrs
        self._drawn = None
        self.chosen = [id for id in self.chosen if id in self._faults]
        for name, slider in self._filters.items():
            start, end = _ends(name, table[name])
            low, high = slider.value
            low = start if low <= slider.start else float(np.clip(low, start, end))
            high = end if high >= slider.end else float(np.clip(high, start, end))
            slider.update(start=start, end=end, value=(low, high), step=min((end - start) / 100, 1))
        self.descriptions.data = {"id": table.id.values, "text": list(map(self._describe, faults))}

    def _describe(self, fault: Fault) -> str:
        throw = (
            "not known" if np.isnan(fault.throw) else f"{fault.throw:.3g} {self._units['z_units']}"
        )
        return f"{fault.name}, dip {fault.dip:.0f}°, throw {throw}"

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
                is_shown &= table[name].between(low, high)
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

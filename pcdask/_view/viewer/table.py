"""The viewer's table of faults, with its filters and the chosen fault's throw."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bokeh import models as bk
from bokeh.document import Document
from bokeh.events import ValueSubmit
from bokeh.layouts import column, row
from bokeh.plotting import figure

from pcdask._errors import counted
from pcdask._parameters import NUMBER
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._survey.grid import Grid
from pcdask._view.charts import throw_curve
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.widgets import (
    SIDE,
    Act,
    Action,
    on,
    on_ready,
    say,
    sized,
    text,
    without_tex,
)

_HEADINGS = {
    "name": "Name",
    "length": "Length",
    "height": "Height",
    "z": "Depth",
    "strike": "Strike",
    "dip": "Dip",
    "slope": "ms/km",
    "throw": "Throw",
    "confidence": "Conf.",
    "accepted": "OK",
}
_WIDTHS = {"name": 235, "accepted": 65}
_FIXED_ENDS = {"strike": (0, 180), "dip": (0, 90), "slope": (0, 5000), "confidence": (0, 1)}
_REVIEWED = ("All", "Accepted", "Not accepted")
_MOST_IN_ADDRESS = 20  # chosen faults
# Bokeh redraws the cells only if their count changes.
_REDRAW = "if (Bokeh.index.find_one(table)?.grid) table.view.change.emit()"
# The order is kept by the server alone, so that a reload has it, and blanks can come last.
_SORT = """
window.addEventListener("click", event => {
    const heading = event.composedPath().find(each => each.matches?.(".slick-header-column"))
    if (heading)
        clicks.tags = [[...heading.parentNode.children].indexOf(heading), clicks.tags[1] + 1]
})
"""
# The grid takes the keyboard whenever its rows change, by way of two hidden elements.
_STYLE = """
.bk-data-table > [hidefocus] {display: none}
.slick-cell, .slick-header-column {font-size: 11px; padding-left: 2px !important; cursor: pointer}
.slick-cell.selected {background-color: #ffd54f !important; font-weight: bold}
"""


def _measures(grid: Grid) -> list[str]:
    """Those that are shown and filtered. A fault on a 2D line has no length and no strike."""
    own = ["length", "z", "strike"] if grid.line_axis is None else ["height", "z"]
    return [*own, grid.steepness, "throw", "confidence"]


class _Filter:
    """A range of one measure. An end that has not been moved sets no limit."""

    def __init__(self, name: str, soon: Action, address: Address) -> None:
        start, end = _FIXED_ENDS.get(name, (0, 1))
        self._is_fixed = name in _FIXED_ENDS
        title = _HEADINGS[name].replace("Conf.", "Confidence")
        self.slider = bk.RangeSlider(name=f"{name}_filter", title=title, margin=(0, 8))
        self.slider.update(start=start, end=end, value=(start, end), step=min(end / 100, 1))
        self.slider.format = "0.00" if name == "confidence" else "0"
        self.slider.on_change("value", lambda attr, old, new: soon())
        self._span = (math.inf, -math.inf)  # of every fault that this page has seen
        address.keep(name, lambda: self.limits, self._restore)

    @property
    def limits(self) -> list[float | None]:
        low, high = self.slider.value
        return [low if low > self.slider.start else None, high if high < self.slider.end else None]

    def _restore(self, limits: Any) -> None:
        low, high = (None if each is None else NUMBER.convert(each) for each in limits)
        self.cover([at + way for at in (low, high) if at is not None for way in (-1, 1)])
        start, end = self.slider.start, self.slider.end
        self.slider.value = (start if low is None else low, end if high is None else high)

    def cover(self, values: Any) -> None:
        """The slider only ever widens, so an edit never moves a limit."""
        if self._is_fixed or not np.isfinite(values).any():
            return
        low, high = self.limits
        start = math.floor(min(self._span[0], np.nanmin(values)))
        end = max(math.ceil(max(self._span[1], np.nanmax(values))), start + 1)
        self._span = start, end
        value = (start if low is None else low, end if high is None else high)
        self.slider.update(start=start, end=end, value=value, step=min((end - start) / 100, 1))

    def passes(self, values: pd.Series) -> Any:
        low, high = self.limits
        return (low is None or values >= low) & (high is None or values <= high)


class FaultTable:
    """`shown` has the ids that pass the filters, and `chosen` those of them that are chosen."""

    def __init__(
        self,
        grid: Grid,
        act: Act,
        soon: Action,
        go_to: Callable[[Fault], None],
        address: Address,
        document: Document,
    ) -> None:
        self._move_planes = go_to
        self._faults: dict[int, Fault] = {}
        self._filters = {name: _Filter(name, soon, address) for name in _measures(grid)}
        self._names = ["name", *self._filters, "accepted"]
        self._table = pd.DataFrame(columns=["id", *self._names])
        self.shown = np.empty(0, int)
        self.chosen: list[int] = []
        self._order = ""  # a column, with a minus before it if it descends
        self._drawn: object = None
        self._profiled: Fault | None = None
        self._search = bk.TextInput(name="search", placeholder="Find a fault by its name")
        self._search.on_change("value_input", lambda attr, old, new: soon())
        # Its value also changes as it loses the focus, which a click on Drop makes it do.
        self._search.on_event(
            ValueSubmit, lambda event: act(partial(self._choose_found, event.value))
        )
        self._reviewed = bk.Select(name="reviewed", options=list(_REVIEWED), value=_REVIEWED[0])
        self._count = text("count")
        self._rows = bk.ColumnDataSource({name: [] for name in self._table}, name="fault_rows")
        on(self._rows.selected, "indices", act, self._choose_rows)
        # What the panes say of the fault under the cursor.
        self.descriptions = bk.ColumnDataSource({"id": [], "text": []})
        clicks = bk.Range1d(tags=[0, 0])
        on(clicks, "tags", act, lambda: self._sort_by(self._names[clicks.tags[0]]))
        on_ready(document, _SORT, clicks=clicks)
        halves = [sized(each.slider, SIDE // 2 - 12) for each in self._filters.values()]
        self.layout = column(
            row(sized(self._search, SIDE - 125), sized(on(self._reviewed, "value", act), 115)),
            *(row(*halves[n : n + 2]) for n in range(0, len(halves), 2)),
            self._count,
            sized(self._grid()),
            sized(self._throw_chart()),
            sizing_mode="stretch_height",
            styles={"min-height": "min-content"},  # in a low window, the side scrolls
            tags=[clicks],
        )
        address.keep("search", lambda: self._wanted, self._restore_search)
        address.bind(self._reviewed)
        address.keep("sort", lambda: self._order, self._restore_order)
        address.keep("faults", lambda: self.chosen[:_MOST_IN_ADDRESS], self._restore_chosen)

    def _grid(self) -> Any:
        self._columns = {}
        for name in self._names:
            self._columns[name] = bk.TableColumn(field=name, title=_HEADINGS[name])
            self._columns[name].width = _WIDTHS.get(name, 125)
            if name in self._filters:
                digits = "0.00" if name == "confidence" else "0"
                self._columns[name].formatter = bk.NumberFormatter(format=digits, nan_format="")
        table = bk.DataTable(name="fault_table", source=self._rows, index_position=None)
        table.update(columns=list(self._columns.values()), sortable=False, reorderable=False)
        table.update(row_height=22, min_height=120, sizing_mode="stretch_height")
        table.stylesheets = [_STYLE]
        self._rows.js_on_change("data", bk.CustomJS(args={"table": table}, code=_REDRAW))
        return table

    def _throw_chart(self) -> Any:
        self._profile = bk.ColumnDataSource({"x": [], "median": [], "largest": []}, name="profile")
        self._chart = figure(height=110, tools="", toolbar_location=None, title="", name="throw")
        self._chart.varea("x", 0, "largest", source=self._profile, color="#f4c7b8")
        self._chart.line("x", "median", source=self._profile, color="#b2182b", line_width=2)
        self._chart.title.text_font_size = "11px"
        self._chart.axis.ticker.desired_num_ticks = 3
        return self._chart

    def _restore_search(self, wanted: Any) -> None:
        self._search.value = self._search.value_input = str(wanted)

    def _restore_chosen(self, ids: Any) -> None:
        self.choose(list(map(int, ids)))

    def _restore_order(self, order: Any) -> None:
        name = str(order).removeprefix("-")
        arrow = "\N{DOWNWARDS ARROW}" if order != name else "\N{UPWARDS ARROW}"
        self._order = order if name in self._names else ""
        for key, each in self._columns.items():
            each.title = arrow * (key == name) + _HEADINGS[key]

    def _sort_by(self, name: str) -> None:
        self._restore_order(f"-{name}" if self._order == name else name)

    def load(self, faults: FaultSurfaces) -> None:
        """At the start, and after an edit."""
        self._faults = {fault.id: fault for fault in faults}
        self._table = table = faults.table[["id", *self._names]]
        self._drawn = None
        for name, each in self._filters.items():
            each.cover(table[name].to_numpy(float))
        self.descriptions.data = {"id": table.id.values, "text": list(map(_describe, faults))}

    @property
    def _wanted(self) -> str:
        return str(self._search.value_input or "").strip()

    def _passing(self) -> pd.DataFrame:
        """A blank passes a filter that has not been moved, and is sorted last."""
        table = self._table
        is_shown = table.name.astype(str).str.contains(self._wanted, case=False, regex=False)
        for name, each in self._filters.items():
            is_shown &= each.passes(table[name])
        if self._reviewed.value != _REVIEWED[0]:
            is_shown &= table.accepted == (self._reviewed.value == _REVIEWED[1])
        by = self._order.removeprefix("-") or "id"
        return table[is_shown].sort_values(by, ascending=by == (self._order or by), kind="stable")

    @property
    def by_confidence(self) -> list[int]:
        """The ids that are shown, from the surest down."""
        rows = self._passing().sort_values(["confidence", "id"], ascending=[False, True])
        return list(rows.id.tolist())

    def refresh(self) -> None:
        """Follow the filters and the choice."""
        limits = [each.limits for each in self._filters.values()]
        if (state := (self._wanted, self._reviewed.value, self._order, limits)) != self._drawn:
            self._drawn = state
            rows = self._passing()
            self.shown = rows.id.values
            rows = rows.assign(accepted=np.where(rows.accepted, "\N{CHECK MARK}", ""))
            self._rows.selected.indices = []
            self._rows.data = {name: rows[name].to_numpy() for name in rows}
            say(self._count, f"{len(rows)} of {counted(len(self._table), 'fault')}")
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
            label, along, median, largest = throw_curve(fault)
            data = {"x": along, "median": median, "largest": np.nan_to_num(largest)}
            known = (
                f"({fault.grid.z_units}) by {label}" if np.isfinite(median).any() else "not known"
            )
            title = f"{fault.name}: throw {known}"
        self._profile.data = data
        self._chart.title.text = without_tex(title)

    def choose(self, ids: Sequence[int], adding: bool = False) -> None:
        """When `adding`, one that is chosen already is let go."""
        known = [id for id in ids if id in self._faults]
        before = self.chosen if adding else []
        self.chosen = [id for id in (*before, *known) if (id in before) != (id in known)]

    def go_to(self, fault: Fault) -> None:
        self.chosen = [fault.id]
        self._move_planes(fault)

    def _choose_rows(self) -> None:
        ids = self.shown[list(self._rows.selected.indices)].tolist()
        new = [id for id in ids if id not in self.chosen]
        self.chosen = [id for id in self.chosen if id in ids] + new
        if len(ids) == 1:
            self.go_to(self._faults[ids[0]])

    def _choose_found(self, typed: str) -> None:
        """Enter goes to the fault of that name, or to the only one that is left."""
        self._search.value_input = typed  # the last letters may still be on their way
        rows = self._passing()
        exact = rows[rows.name.str.lower() == self._wanted.lower()]
        if len(found := exact if len(exact) else rows) == 1:
            self.go_to(self._faults[found.id.iloc[0]])


def _describe(fault: Fault) -> str:
    throw = "not known" if np.isnan(fault.throw) else f"{fault.throw:.3g} {fault.grid.z_units}"
    dip = "dip not known" if np.isnan(fault.dip) else f"dip {fault.dip:.0f}°"
    if fault.grid.steepness == "slope":
        dip = f"slope {fault.slope:.0f} ms/km"
    return f"{fault.name}, {dip}, throw {throw}"

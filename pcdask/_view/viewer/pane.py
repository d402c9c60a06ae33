"""One picture of a plane: its layers, its faults, its axes and the values under the cursor."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.core.property.descriptors import UnsetValueError
from bokeh.document import Document
from bokeh.events import DocumentReady, Tap
from bokeh.plotting import figure

from pcdask._parameters import NUMBER
from pcdask._survey.placement import apply_affine, is_angular
from pcdask._survey.roles import step_of
from pcdask._view.planes import FaultLines, Plane, axis_label
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.layers import fault_codes
from pcdask._view.viewer.marks import MarkLayer, Marks
from pcdask._view.viewer.widgets import Action, channel, without_tex
from pcdask._view.viewer.window import Window

# X or Y is linear between the `knots` along the picture, and `rises` up it.
_GROUND = """
const [knots, at, rises] = ["knots", format, `${format}_rises`].map(n => ground.get_array(n))
const {x, y} = special_vars
const after = knots.findIndex(knot => knot >= x)
const n = Math.max(1, after < 0 ? knots.length - 1 : after)
const share = (x - knots[n - 1]) / (knots[n] - knots[n - 1])
return (at[n - 1] + share * (at[n] - at[n - 1]) + y * rises[0]).toFixed(ground.tags[0])
"""
# The colours are interpolated, so the values under the cursor come from an image of their own.
_VALUE = """
const [image, x, y, dw, dh] = [format, "x", "y", "dw", "dh"].map(n => values.get_array(n)[0])
const [rows, cols] = image.shape
const cell = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1)
const row = cell((special_vars.y - y) / dh, rows)
const found = image[row * cols + cell((special_vars.x - x) / dw, cols)]
return String(Number(Math.abs(found) < 1 ? found.toPrecision(4) : found.toFixed(4)))
"""
LAYERS = ("base", "overlay")
_CODES = ("base_codes", "overlay_codes")  # of their colours
BLUE = "#2979ff"
_FIRST_PIXELS = 300  # until the browser has said
_DESCRIPTION = """
return faults.get_array("text")[faults.get_array("id").indexOf(value)] ?? `number ${value}`
"""
_ZOOM = """
const view = Bokeh.index.find_one(plot)
const [left, right, bottom, top] = cb_obj.tags
const xrs = new Map([[plot.x_range, {start: left, end: right}]])
const yrs = new Map([[plot.y_range, {start: bottom, end: top}]])
if (top === undefined) view?.reset()
else view?.update_range({xrs, yrs})
"""
_CLICK_PIXELS = 6  # within which a click is on a fault


class Readout:
    """A pane's tooltip."""

    def __init__(self, name: str, plot: Any, image: Any) -> None:
        self._values = bk.ColumnDataSource({}, name=f"{name}_values")
        self._ground = bk.ColumnDataSource({})
        formatters = {
            "$sx": bk.CustomJSHover(args={"ground": self._ground}, code=_GROUND),
            "$sy": bk.CustomJSHover(args={"values": self._values}, code=_VALUE),
        }
        self._hover = bk.HoverTool(
            renderers=[image], tooltips=None, formatters=formatters, attachment="below"
        )
        plot.add_tools(self._hover)

    def show(self, plane: Plane, values: Mapping[str, Any], names: Sequence[str]) -> None:
        """`values` has each layer's image and their frame, and `names` says what they are."""
        place = [("X", "$sx{X}"), ("Y", "$sx{Y}")] if self._place(plane) else []
        self._values.data = {key: [value] for key, value in values.items()}
        self._hover.tooltips = [
            *((str(a.name), f"${key}{{0}}") for a, key in zip(plane.axes, "xy", strict=True)),
            *place,
            *zip(names, ("$sy{base}", "$sy{overlay}"), strict=False),
        ]

    def _place(self, plane: Plane) -> bool:
        """Tell the page where the picture's points lie on the map, if that is known."""
        survey = plane.survey
        (across, up) = (axis.values.astype(float) for axis in plane.axes)
        placement = survey.geometry.placement
        rise = np.zeros(2)
        if placement is not None:
            picked = np.array([0, across.size - 1])
            fixed = np.full(2, plane.index if plane.is_section else 0)
            is_crossline = plane.dim == survey.dims[1]
            xy = apply_affine(placement, *((picked, fixed) if is_crossline else (fixed, picked)))
            if not plane.is_section and up.size > 1:
                rise = placement[1] / step_of(up)
                xy -= rise * up[0]
        elif plane.is_section and plane.dim is None and "cdp_x" in survey.fields:
            picked = np.unique(np.linspace(0, across.size - 1, 2000).astype(int))
            found = survey.fetch(["cdp_x", "cdp_y"], plane.region)()
            xy = np.column_stack([found["cdp_x"], found["cdp_y"]])[picked]
        else:
            return False
        order = np.argsort(across[picked])
        self._ground.tags = [6 if is_angular(survey.xy_units) else 0]
        self._ground.data = {
            "knots": across[picked][order],
            **{name: xy[order, n] for n, name in enumerate("XY")},
            **{f"{name}_rises": np.full(len(order), rise[n]) for n, name in enumerate("XY")},
        }
        return across.size > 1


def _segments(lines: FaultLines | None) -> dict[str, np.ndarray]:
    ids, ends = lines or (np.empty(0, np.int32), np.empty((0, 2, 2)))
    columns = dict(
        zip(("x0", "y0", "x1", "y1"), ends.reshape(-1, 4).T.astype(np.float32), strict=True)
    )
    return {**columns, "id": ids, "code": fault_codes(ids)}


def blank_plot(name: str, **options: Any) -> Any:
    plot: Any = figure(
        name=f"{name}_plot",
        css_classes=[f"{name}_plot"],
        title="",
        sizing_mode="stretch_both",
        tools="pan,wheel_zoom,box_zoom,reset,save",
        active_scroll="wheel_zoom",
        toolbar_location="above",
        **options,
    )
    plot.toolbar.logo = None
    plot.grid.visible = False
    plot.axis.formatter = bk.BasicTickFormatter(use_scientific=False)
    plot.axis.ticker.desired_num_ticks = 4
    plot.yaxis.major_label_orientation = "vertical"
    return plot


def north_arrow(degrees: float) -> list[Any]:
    """North is this many degrees anticlockwise from the right."""
    x = 13 * math.cos(math.radians(degrees))
    y = 13 * math.sin(math.radians(degrees))
    arrow = bk.Arrow(
        name="north",
        x_start=34 - x,
        y_start=34 - y,
        x_end=34 + x,
        y_end=34 + y,
        start_units="screen",
        end_units="screen",
        line_color=BLUE,
        line_width=3,
        end=bk.NormalHead(size=8, fill_color=BLUE, line_color=BLUE),
    )
    label = bk.Label(
        text="N",
        x=34 + 1.8 * x,
        y=34 + 1.8 * y,
        x_units="screen",
        y_units="screen",
        text_align="center",
        text_baseline="middle",
        text_color=BLUE,
        text_font_style="bold",
        background_fill_color="white",
    )
    return [arrow, label]


class Pane:
    """The Bokeh figure of one plane."""

    def __init__(
        self, name: str, mappers: Sequence[Any], opacity: Any, descriptions: Any, moved: Action
    ) -> None:
        """`mappers` are those of the layers, and then that of the faults."""
        self.plot = plot = blank_plot(name, background_fill_color="#dce6f0")
        self.shown: Any = None  # what decided the present picture
        self.refusal = ""  # why that lacks its preview
        frame = ("x", "y", "dw", "dh")
        self._images = bk.ColumnDataSource(
            {key: [] for key in (*_CODES, *frame)}, name=f"{name}_images"
        )
        base, top = (
            plot.image(key, *frame, source=self._images, color_mapper=each)
            for key, each in zip(_CODES, mappers, strict=False)
        )
        self._overlay = top.glyph
        opacity.js_link("value", top.glyph, "global_alpha")
        self._blend = bk.ColumnDataSource({key: [] for key in ("image", *frame)})
        blend = plot.image_rgba("image", *frame, source=self._blend)
        plot.renderers = [base, blend, top]
        self._add_faults(name, mappers[-1], descriptions)
        self._layer = MarkLayer(name, plot)
        self._zoom = channel(_ZOOM, plot=plot)
        plot.tags = [self._zoom]
        # The ranges follow the whole plane, since the image is only what is visible of it.
        self._corners = bk.ColumnDataSource({"x": [0, 1], "y": [0, 1]})
        corners = plot.scatter("x", "y", alpha=0, source=self._corners)
        for limits in (plot.x_range, plot.y_range):
            limits.update(renderers=[corners], range_padding=0)
        self._marks = [
            bk.Span(dimension=way, line_color=BLUE, line_alpha=0.8, level="overlay", visible=False)
            for way in ("height", "width")
        ]
        self._readout = Readout(name, plot, base)
        self._unsent: Action | None = None
        plot.center += self._marks
        for model, names in (
            (plot.x_range, ("start", "end")),
            (plot.y_range, ("start", "end")),
            (plot, ("inner_width", "inner_height")),
        ):
            for attribute in names:
                model.on_change(attribute, lambda attr, old, new: moved())

    def keep_zoom(self, name: str, address: Address, document: Document) -> None:
        """Only the browser can zoom as a user does, so that Reset still shows the whole plane."""

        def restore(limits: Any) -> None:
            left, right, bottom, top = map(NUMBER.convert, limits)
            zoom = partial(self._zoom.update, tags=[left, right, bottom, top])
            document.on_event(DocumentReady, lambda event: zoom())

        address.keep(f"{name}_zoom", self._zoomed, restore)

    def _zoomed(self) -> list[float]:
        """Its limits, unless they hold the whole plane."""
        ranges = (self.plot.x_range, self.plot.y_range)
        limits = np.array([(each.start, each.end) for each in ranges], float)
        whole = np.sort([self._corners.data[key] for key in "xy"])
        hidden = (np.sort(limits) - whole) * (1, -1) / np.ptp(whole, axis=1)[:, None]
        return [float(f"{at:.8g}") for at in limits.ravel()] if (hidden > 1e-3).any() else []

    def zoom_out(self) -> None:
        self._zoom.tags = [uuid.uuid4().hex]

    def fade(self, opacity: float) -> None:
        self._overlay.global_alpha = opacity

    def _add_faults(self, name: str, mapper: Any, descriptions: Any) -> None:
        plot = self.plot
        self._lines: FaultLines | None = None
        self._faults, self._chosen = (
            bk.ColumnDataSource(_segments(None), name=f"{name}_{kind}")
            for kind in ("faults", "chosen")
        )
        ends = ("x0", "y0", "x1", "y1")
        colour = {"field": "code", "transform": mapper}
        plot.segment(*ends, source=self._chosen, color="white", line_width=7, line_cap="round")
        lines = plot.segment(
            *ends, source=self._faults, color=colour, line_width=2, line_cap="round"
        )
        describing = bk.CustomJSHover(args={"faults": descriptions}, code=_DESCRIPTION)
        tip = {"tooltips": [("fault", "@id{text}")], "formatters": {"@id": describing}, "limit": 1}
        plot.add_tools(bk.HoverTool(renderers=[lines], attachment="above", visible=False, **tip))

    def on_click(self, action: Callable[[float, float, int, bool], None]) -> None:
        """It is told the place, the id of the fault there or 0, and whether a key was held."""

        def clicked(event: Any) -> None:
            is_adding = any((event.modifiers or {}).values())
            action(event.x, event.y, self._fault_at(np.array([event.x, event.y])), is_adding)

        self.plot.on_event(Tap, clicked)

    def _fault_at(self, point: np.ndarray) -> int:
        if self._lines is None:
            return 0
        ranges = (self.plot.x_range, self.plot.y_range)
        pixel = np.array([abs(each.end - each.start) for each in ranges]) / self._pixels()
        return self._lines.only(self._faults.data["id"]).nearest(point, pixel, _CLICK_PIXELS)

    def show_faults(self, shown: np.ndarray | None, chosen: Sequence[int]) -> None:
        """The ids to draw, or None for all, and those to draw boldly."""
        for source, ids in ((self._faults, shown), (self._chosen, np.array(chosen, int))):
            lines = self._lines if self._lines is None or ids is None else self._lines.only(ids)
            data = _segments(lines)
            if not all(np.array_equal(source.data[key], data[key]) for key in data):
                source.data = data

    def face(self, plane: Plane) -> None:
        """Set the axes for planes like this one."""
        plot = self.plot
        extent = plane.extent
        plot.axis.visible = True
        plot.xaxis.axis_label, plot.yaxis.axis_label = (
            without_tex(axis_label(axis)) for axis in plane.axes
        )
        aspect, last_on_top = (1.0, False) if plane.is_section else plane.map_aspect()
        plot.update(match_aspect=not plane.is_section, aspect_scale=1 / aspect)
        plot.y_range.flipped = last_on_top != (extent[3] > extent[2])
        self._corners.data = {"x": extent[:2], "y": extent[2:]}
        geometry = plane.survey.geometry
        if not plane.is_section and geometry.placement is not None:
            turn = 180 if extent[1] < extent[0] else 0
            plot.center += north_arrow(geometry.bins.azimuths[1] + turn)

    def window(self, plane: Plane) -> Window:
        plot = self.plot
        limits = [(each.start, each.end) for each in (plot.x_range, plot.y_range)]
        return Window.of(plane, limits, self._pixels())

    def _pixels(self) -> list[int]:
        try:
            return [self.plot.inner_width or _FIRST_PIXELS, self.plot.inner_height or _FIRST_PIXELS]
        except UnsetValueError:
            return [_FIRST_PIXELS] * 2

    def mark(self, *positions: float) -> None:
        """Where the other two planes cross this one."""
        for mark, position in zip(self._marks, positions, strict=True):
            mark.update(location=position, visible=True)

    def show(
        self,
        window: Window,
        images: Mapping[str, np.ndarray],
        names: Sequence[str],
        faults: FaultLines | None,
        marks: Marks,
        traces: np.ndarray | None,
    ) -> None:
        """Nothing is painted until `release`, so that a plane and its faults come at once."""
        plane = window.plane
        frame = window.frame()
        codes = {key: images.get(key, np.zeros((1, 1), np.uint8)) for key in _CODES}
        self.plot.hold_render = True
        self._images.data = {key: [value] for key, value in (codes | frame).items()}
        self._lines = faults
        if "blend" in images or self._blend.data["x"]:
            blend = {"image": images.get("blend")} | frame
            self._blend.data = {key: [value] * ("blend" in images) for key, value in blend.items()}
        self._layer.show(marks, window, traces)
        self.plot.title.text = without_tex(plane.title or " over ".join(names[::-1]))
        values = {key: images.get(key, np.full((1, 1), np.nan, np.float32)) for key in LAYERS}
        titled = values | frame | {"title": self.plot.title.text}
        self._unsent = partial(self._readout.show, plane, titled, names)

    def release(self) -> None:
        self.plot.hold_render = False

    def show_readout(self) -> None:
        """That of the picture which was shown last."""
        if self._unsent:
            self._unsent()
        self._unsent = None

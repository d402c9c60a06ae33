"""What is drawn on the planes, in colours that stay as they are from slice to slice."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from bokeh import models as bk
from bokeh.layouts import column, row
from bokeh.plotting import figure
from contourpy import contour_generator
from matplotlib import colormaps

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import PcdaskError
from pcdask._regions import Region, shape_of
from pcdask._structure.horizons.horizon import horizon_of, picks_on
from pcdask._structure.horizons.sampling import takes_nearest
from pcdask._survey.grid import Grid
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view.planes import FaultLines, Plane
from pcdask._view.style import Style, fault_colors, style_of, usual_overlay
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, checkbox, on, sized, ticked
from pcdask._view.viewer.window import Window

SHADES = 255  # after code 0, which is no-data
_CLEAR, _USUAL = "#00000000", "(usual)"
_COLORMAPS = ("gray", "gray_r", "seismic", "RdBu_r", "bwr", "viridis", "magma", "turbo", "twilight")

_NONE = "(none)"
_POOLED_CELLS = 1_000_000  # up to this, thin faults are read in full so that none drops out
_STYLE_PIXELS = 300  # along each side of the sample that sets the colours
_COLOURS = ("#00c853", "#00b0ff", "#d500f9", "#ffd600", "#1de9b6", "#ff4081")
Lines = dict[str, list[Any]]


def _palette(colors: np.ndarray) -> list[str]:
    return ["#" + bytes(color).hex() for color in np.rint(colors * 255).astype(np.uint8)]


def _mapper(palette: list[str], **options: Any) -> Any:
    return bk.LinearColorMapper(palette=[_CLEAR, *palette], low=-0.5, high=SHADES + 0.5, **options)


def fault_mapper() -> Any:
    return _mapper(_palette(fault_colors(np.arange(1, SHADES + 1))))


def fault_codes(ids: np.ndarray) -> np.ndarray:
    return np.asarray((ids - 1) % SHADES + 1, np.uint8)


@dataclass(frozen=True)
class _Look:
    """The colours that are chosen for one variable."""

    style: Style
    colormap: str = _USUAL
    is_reversed: bool = False
    cutoff: float | None = None


class Colouring:
    """One layer's controls. Each variable keeps its own settings."""

    def __init__(self, layer: str, act: Act) -> None:
        self._is_overlay = layer == "overlay"
        self._looks: dict[str, _Look] = {}
        self._name = ""
        self._look = _Look(Style("gray", 0, 1))
        self.mapper = _mapper([_CLEAR] * SHADES, name=f"{layer}_colours")
        self._bar = bk.LinearColorMapper(name=f"{layer}_bar", palette=[_CLEAR], low=0, high=1)
        narrow = SIDE // 3 - 7
        self._colormap = bk.Select(
            name=f"{layer}_map", title="Colours", options=[_USUAL, *_COLORMAPS], value=_USUAL
        )
        self._low, self._high = (
            bk.NumericInput(name=f"{layer}_{end}", title=title, mode="float")
            for end, title in (("low", "Clip from"), ("high", "to"))
        )
        self._reversed = checkbox("polarity", "Reverse the polarity")
        self._cutoff = bk.Slider(name="cutoff", title="Cut-off", start=0, end=1, value=0)
        typed = [sized(each, narrow) for each in (self._colormap, self._low, self._high)]
        for widget, attribute in (
            *((each, "value") for each in typed),
            (self._reversed, "active"),
            (self._cutoff, "value_throttled"),
        ):
            on(widget, attribute, act, self._take_controls)
        last = self._cutoff if self._is_overlay else self._reversed
        self.layout = column(row(*typed), self._legend(), sized(last))

    def _legend(self) -> Any:
        legend: Any = figure(
            width=SIDE + 10,
            height=34,
            tools="",
            toolbar_location=None,
            min_border=0,
            outline_line_color=None,
            x_axis_type=None,
            y_axis_type=None,
        )
        legend.scatter([], [])  # Bokeh warns of a plot with no glyph
        bar = bk.ColorBar(color_mapper=self._bar, height=10, padding=0, margin=8)
        bar.update(location="top_center", orientation="horizontal", width=SIDE - 30)
        legend.add_layout(bar)
        return legend

    @property
    def limits(self) -> tuple[float, float]:
        return self._look.style.low, self._look.style.high

    def choose(self, name: str, usual: Callable[[], tuple[Style, bool]]) -> None:
        """`usual` gives a variable's first style, and whether it has seen enough to keep it."""
        if name == self._name and name in self._looks:
            return
        if name in self._looks:
            look = self._looks[name]
        else:
            style, is_settled = usual()
            low, high = (float(f"{end:.4g}") for end in (style.low, style.high))
            look = _Look(
                replace(style, low=low, high=high) if low < high else style, cutoff=style.cutoff
            )
            if is_settled:
                self._looks[name] = look
        self._name = name
        self._apply(look)

    def _take_controls(self) -> None:
        style = self._look.style
        low = self._low.value
        high = self._high.value
        if style.low == -style.high and None not in (low, high):  # zero keeps the middle colour
            limit = abs(high if low == style.low else low)
            low = -limit
            high = limit
        if low is None or high is None or not low < high:
            self._apply(self._look)
            raise PcdaskError("The clip must run from a smaller number to a greater one.")
        is_moved = self._cutoff.value != self._cutoff_of(self._look)
        self._looks[self._name] = _Look(
            replace(style, low=low, high=high),
            self._colormap.value,
            bool(self._reversed.active),
            self._cutoff.value if is_moved else self._look.cutoff,
        )
        self._apply(self._looks[self._name])

    @staticmethod
    def _cutoff_of(look: _Look) -> float:
        style = look.style
        unset = style.high if style.emphasis == "low" else style.low
        return unset if look.cutoff is None else float(np.clip(look.cutoff, style.low, style.high))

    def _apply(self, look: _Look) -> None:
        self._look = look
        style = look.style
        cutoff = self._cutoff_of(look)
        low = style.low
        high = style.high
        self._colormap.value = look.colormap
        self._reversed.active = ticked(look.is_reversed)
        self._low.value = low
        self._high.value = high
        self._cutoff.update(start=low, end=high, step=(high - low) / 100, value=cutoff)
        ramp = (np.arange(SHADES) + 0.5) / SHADES
        if self._is_overlay and look.colormap == _USUAL:
            colors = style.overlay_colors()[(ramp * 256).astype(int)]
        else:
            colors = colormaps[style.colormap if look.colormap == _USUAL else look.colormap](ramp)
        if look.cutoff is not None:
            values = low + ramp * (high - low)
            colors[:, 3] = values <= cutoff if style.emphasis == "low" else values >= cutoff
        palette = _palette(colors[::-1] if look.is_reversed else colors)
        if self._bar.palette != palette:  # Bokeh takes 10 ms to validate one
            self._bar.palette = palette
            self.mapper.palette = [_CLEAR, *palette]
        self._bar.update(low=low, high=high)

    def codes(self, image: np.ndarray) -> np.ndarray:
        low, high = self.limits
        shades = (image - low) * (SHADES / (high - low)) + 1
        return np.fmax(shades.clip(1, SHADES), 0).astype(np.uint8)


class Layers:
    """The widgets that choose what the panes show, and the images that follow."""

    def __init__(self, session: Session, act: Act) -> None:
        self._session = session
        self._base, self._overlay = (
            sized(on(bk.Select(name=name, title=title), "value", act))
            for name, title in (("base", "Background"), ("overlay", "Overlay"))
        )
        self._colourings = Colouring("base", act), Colouring("overlay", act)
        self._faults = checkbox("faults", "Fault surfaces", is_on=True)
        self.opacity = bk.Slider(
            name="opacity", title="Opacity", start=0, end=1, step=0.05, value=0.8
        )
        self.mappers = [*(each.mapper for each in self._colourings), fault_mapper()]
        self.layout = column(
            self._base,
            self._colourings[0].layout,
            self._overlay,
            self._colourings[1].layout,
            sized(self.opacity),
            sized(on(self._faults, "active", act)),
        )

    def list_variables(self) -> None:
        names = [name for name in self._session.variables if name != FAULT_ID]
        self._faults.visible = FAULT_ID in self._session.variables
        usual = usual_overlay(names[1:]) or _NONE
        for select, options, first in (
            (self._base, names, next(iter(names), "")),
            (self._overlay, [_NONE, *names], usual),
        ):
            select.update(options=options, value=select.value if select.value in options else first)

    def stored(self, with_overlay: bool) -> dict[str, str]:
        """The variable of each layer that is read."""
        names = {"base": self._base.value}
        if with_overlay and self._overlay.value != _NONE:
            names["overlay"] = self._overlay.value
        if self._faults.visible and self._faults.active:
            names["faults"] = FAULT_ID
        return names

    def _usual(self, name: str, plane: Plane) -> tuple[Style, bool]:
        """From a whole section if there is one, since amplitudes change most with depth."""
        session = self._session
        survey = plane.survey
        if len(survey.dims) == 3 and 1 not in survey.shape:
            plane = Plane(survey, survey.dims[0], survey.shape[0] // 2)
        window = Window.of(plane, [(math.nan, math.nan)] * 2, [_STYLE_PIXELS] * 2)
        values = session.read(name, window.region)
        style = style_of(name, session.attrs(name), values, plane.dims == ("y", "x"))
        return style, name not in session.progress

    def choose_colours(self, plane: Plane, with_overlay: bool) -> None:
        names = self.stored(with_overlay)
        for key, colouring in zip(("base", "overlay"), self._colourings, strict=True):
            if key in names:
                colouring.choose(names[key], partial(self._usual, names[key], plane))

    def colour_preview(self, output: str, values: np.ndarray) -> None:
        attrs = {"pcdask_attribute": output, "units": BY_OUTPUT[output].outputs[output].units}
        self._colourings[1].choose(
            f"{output} (preview)", lambda: (style_of("", attrs, values), True)
        )

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [each.limits for each in self._colourings]

    def _is_interpolated(self, name: str) -> bool:
        return not takes_nearest(self._session.attrs(name))

    def regions(self, window: Window, with_overlay: bool) -> dict[str, tuple[str, Region]]:
        """Fault surfaces are one cell thick, so they are read unthinned if that is little."""
        full = window.unthinned.region
        found = {}
        for key, name in self.stored(with_overlay).items():
            region = (window.with_all_samples if self._is_interpolated(name) else window).region
            is_full = key == "faults" and math.prod(shape_of(full)) <= _POOLED_CELLS
            found[key] = (name, full if is_full else region)
        return found

    def images(
        self,
        window: Window,
        read: Callable[[str, Region], np.ndarray],
        with_overlay: bool,
        preview: np.ndarray | None,
    ) -> tuple[dict[str, Any], FaultLines | None]:
        regions = self.regions(window, with_overlay)
        with ThreadPoolExecutor(2) as pool:
            values = dict(
                zip(regions, pool.map(lambda each: read(*each), regions.values()), strict=True)
            )
        if preview is not None:
            values["overlay"] = preview
        images = {}
        for key, colouring in zip(("base", "overlay"), self._colourings, strict=True):
            if key not in values:
                continue
            own = values[key].astype(np.float32, copy=False)
            is_interpolated = key in regions and self._is_interpolated(regions[key][0])
            images[key] = window.image(window.averaged(own) if is_interpolated else own)
            drawn = window.smoothed(images[key]) if is_interpolated else images[key]
            images[f"{key}_codes"] = colouring.codes(drawn)
        return images, window.fault_lines(values["faults"]) if "faults" in values else None


class Horizon(NamedTuple):
    """A horizon's Z on the survey's grid, with its name and colour."""

    name: str
    z: np.ndarray  # on the survey's lines
    colour: str


def read_horizons(survey: Survey, given: Any) -> list[Horizon]:
    is_one = isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset)
    found = []
    for count, each in enumerate([given] if is_one else given):
        source = horizon_of(each)
        z = picks_on(source, Grid.of(survey)).astype(np.float32)
        found.append(Horizon(str(source.name), z, _COLOURS[count % len(_COLOURS)]))
    return found


def contours(x: np.ndarray, y: np.ndarray, z: np.ndarray, level: float) -> np.ndarray:
    """As (x, y) rows, with NaN between lines."""
    if min(z.shape) < 2:
        return np.empty((0, 2))
    lines: Any = contour_generator(x, y, z, line_type="ChunkCombinedNan").lines(level)
    return np.empty((0, 2)) if lines[0][0] is None else lines[0][0]


def crossings(horizons: Sequence[Horizon], window: Window, traces: np.ndarray | None) -> Lines:
    """`traces` holds an arbitrary line's inline and crossline indices."""
    plane = window.plane
    lines = []
    across = plane.axes[0].values[window.across]
    for horizon in horizons:
        if traces is not None:
            z = horizon.z[tuple(np.rint(traces[window.across]).astype(int).T)]
        else:
            z = horizon.z[window.region[:2]]
        if plane.is_section:
            lines.append(np.column_stack([across, z.ravel()]))
        else:
            level = float(plane.survey.frame[plane.dim].values[plane.index])
            lines.append(contours(across, plane.axes[1].values[window.up], z, level))
    return {
        "xs": [line[:, 0] for line in lines],
        "ys": [line[:, 1] for line in lines],
        "colour": [horizon.colour for horizon in horizons],
    }

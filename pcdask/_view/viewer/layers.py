"""What is drawn on the planes, in colours that stay as they are from slice to slice."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.layouts import column, row
from bokeh.plotting import figure
from matplotlib import colormaps

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import PcdaskError
from pcdask._parameters import NUMBER
from pcdask._regions import Region, shape_of
from pcdask._structure.horizons.sampling import takes_nearest
from pcdask._survey.survey import FAULT_ID
from pcdask._view.planes import FaultLines, Plane
from pcdask._view.style import BLENDS, Style, blended, fault_colors, style_of, usual_overlay
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, checkbox, on, sized, text, ticked
from pcdask._view.viewer.window import Window

SHADES = 255  # after code 0, which is no-data
_CLEAR, _USUAL = "#00000000", "(usual)"
_COLORMAPS = ("gray", "gray_r", "seismic", "RdBu_r", "bwr", "viridis", "magma", "turbo", "twilight")

_NONE = "(none)"
_POOLED_CELLS = 1_000_000  # up to this, thin faults are read in full so that none drops out
_STYLE_PIXELS = 300  # along each side of the sample that sets the colours
_PREVIEW = " (preview)"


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

    def __init__(self, layer: str, act: Act, address: Address) -> None:
        self._is_overlay = layer == "overlay"
        self._usual: dict[str, Style] = {}
        self._changed: dict[str, list[Any]] = {}  # what the user has set, by variable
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
        self.layout = column(row(*typed), self.legend(), sized(last))
        address.keep(f"{layer}_colours", lambda: dict(self._changed), self._restore)

    def _restore(self, given: Any) -> None:
        for name, (low, high, colormap, is_reversed, cutoff) in dict(given).items():
            low, high = map(NUMBER.convert, (low, high))
            if low < high and colormap in (_USUAL, *_COLORMAPS):
                cutoff = None if cutoff is None else NUMBER.convert(cutoff)
                self._changed[name] = [low, high, colormap, bool(is_reversed), cutoff]

    def forget(self, name: str) -> None:
        """Its values are on another scale now."""
        self._usual.pop(name, None)
        self._changed.pop(name, None)

    def legend(self) -> Any:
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
        if name == self._name and name in self._usual:
            return
        style, is_settled = (self._usual[name], True) if name in self._usual else usual()
        low, high = (float(f"{end:.4g}") for end in (style.low, style.high))
        style = replace(style, low=low, high=high) if low < high else style
        if is_settled:
            self._usual[name] = style
        self._name = name
        self._apply(self._as_changed(style))

    def _as_changed(self, style: Style) -> _Look:
        if self._name not in self._changed:
            return _Look(style, cutoff=style.cutoff)
        low, high, *rest = self._changed[self._name]
        return _Look(replace(style, low=low, high=high), *rest)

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
        cutoff = self._cutoff.value if is_moved else self._look.cutoff
        chosen = [low, high, self._colormap.value, bool(self._reversed.active), cutoff]
        self._changed[self._name] = chosen
        self._apply(self._as_changed(style))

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

    def __init__(self, session: Session, act: Act, address: Address) -> None:
        self._session = session

        def select(name: str, title: str, width: int = SIDE, **options: Any) -> Any:
            widget = address.bind(bk.Select(name=name, title=title, **options))
            return sized(on(widget, "value", act), width)

        self._base = select("base", "Background")
        self._overlay = select("overlay", "Overlay")
        self._previewed = text("previewed")  # it stands in the overlay's place
        self._preview_options: Any = None
        self._colourings = Colouring("base", act, address), Colouring("overlay", act, address)
        self.preview_legend = self._colourings[1].legend()
        self._blend = select(
            "blend", "Blend three variables", options=[_NONE, *BLENDS], value=_NONE
        )
        self._channels = [select(f"channel_{n}", "", SIDE // 3 - 7) for n in range(3)]
        self._styles: dict[str, Style] = {}  # of the variables that are blended
        self._faults = address.bind(checkbox("surfaces", "Fault surfaces", is_on=True), "active")
        self._horizons = address.bind(checkbox("horizons", "Horizons", is_on=True), "active")
        self.opacity = bk.Slider(
            name="opacity", title="Opacity", start=0, end=1, step=0.05, value=0.8
        )
        on(address.bind(self.opacity), "value_throttled", act)
        self.mappers = [*(each.mapper for each in self._colourings), fault_mapper()]
        self._blended = row(*self._channels, visible=False)
        boxes = (self._faults, self._horizons)
        self.layout = column(
            self._base,
            self._colourings[0].layout,
            self._overlay,
            self._previewed,
            self._colourings[1].layout,
            sized(self.opacity),
            row(*(sized(on(box, "active", act), SIDE // 2 - 5) for box in boxes)),
            self._blend,
            self._blended,
        )

    @property
    def background(self) -> str:
        return str(self._base.value)

    @property
    def has_horizons(self) -> bool:
        return bool(self._horizons.active)

    def show_controls(self, preview: str | None) -> None:
        """Only those that bear on what is drawn."""
        self._overlay.visible = not preview
        self._previewed.update(visible=bool(preview), text=f"Overlay: {preview}{_PREVIEW}")
        self._blended.visible = self._blend.value in BLENDS
        for channel, colour in zip(self._channels, BLENDS.get(self._blend.value, ()), strict=False):
            channel.title = colour.capitalize()

    def list_variables(self) -> None:
        names = [name for name in self._session.variables if name != FAULT_ID]
        self._faults.visible = FAULT_ID in self._session.variables
        kinds = {name: self._session.attrs(name).get("pcdask_attribute") for name in names}
        spectral = [name for name in names if kinds[name] == "spectral_magnitude"]
        usual = usual_overlay(names[1:]) or _NONE
        for select, options, first in (
            (self._base, names, next(iter(names), "")),
            (self._overlay, [_NONE, *names], usual),
            *zip(self._channels, [names] * 3, (3 * (spectral or names or [""]))[:3], strict=True),
        ):
            select.update(options=options, value=select.value if select.value in options else first)

    def stored(self, with_overlay: bool) -> dict[str, str]:
        """The variable of each layer that is read."""
        names = {"base": self._base.value}
        if with_overlay and self._overlay.value != _NONE:
            names["overlay"] = self._overlay.value
        if self._faults.visible and self._faults.active:
            names["faults"] = FAULT_ID
        if self._blend.value in BLENDS:
            colours = zip(BLENDS[self._blend.value], self._channels, strict=True)
            names |= {colour: channel.value for colour, channel in colours}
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
        for name in {names[c] for c in BLENDS.get(self._blend.value, ())} - self._styles.keys():
            self._styles[name] = self._usual(name, plane)[0]

    def colour_preview(self, output: str, options: Any, values: np.ndarray) -> None:
        """Its clip follows its options, and stays as it is from plane to plane."""
        if options != self._preview_options:
            self._colourings[1].forget(output + _PREVIEW)
        self._preview_options = options
        attrs = {"pcdask_attribute": output, "units": BY_OUTPUT[output].outputs[output].units}
        self._colourings[1].choose(output + _PREVIEW, lambda: (style_of("", attrs, values), True))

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
        if colours := BLENDS.get(self._blend.value):
            names = [regions[colour][0] for colour in colours]
            layers = (values[colour].astype(np.float32, copy=False) for colour in colours)
            parts = zip(layers, map(self._is_interpolated, names), strict=True)
            planes = [
                window.image(window.averaged(v) if is_smooth else v) for v, is_smooth in parts
            ]
            rgba = blended(planes, [self._styles[name] for name in names], self._blend.value)
            images["blend"] = rgba.view(np.uint32)[..., 0]
        return images, window.fault_lines(values["faults"]) if "faults" in values else None

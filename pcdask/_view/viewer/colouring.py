"""The colours of the background and the overlay. They stay as they are from slice to slice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.layouts import column, row
from bokeh.plotting import figure
from matplotlib import colormaps

from pcdask._errors import PcdaskError
from pcdask._view.style import Style, fault_colors
from pcdask._view.viewer.widgets import SIDE, Act, checkbox, on, sized

SHADES = 255  # after code 0, which is no-data
_CLEAR, _USUAL = "#00000000", "(usual)"
_COLORMAPS = ("gray", "gray_r", "seismic", "RdBu_r", "bwr", "viridis", "magma", "turbo", "twilight")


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
        self._reversed.active = [0] * look.is_reversed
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

"""The viewer's picture: a background, an overlay, and the values under the cursor."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from bokeh import models as bk
from bokeh.plotting import figure
from matplotlib import colormaps

from pcdask._view.planes import Plane, axis_label
from pcdask._view.style import Style, style_of

_MAX_PIXELS = 2048  # along each axis; larger planes are thinned for display only
_LAYERS = ("base", "overlay")
_SHADES = 255  # after code 0, which is no-data
_CLEAR = "#00000000"
# The browser repaints for each message, so the bar's limits travel with the picture.
_SET_LIMITS = "bar.setv({low: source.get_array('low')[0], high: source.get_array('high')[0]})"


class Layer(NamedTuple):
    name: str
    attrs: Mapping[str, Any]
    values: np.ndarray


def _palette(style: Style, on_top: bool) -> list[str]:
    colors = style.overlay_colors() if on_top else colormaps[style.colormap](np.linspace(0, 1, 256))
    chosen = colors[np.linspace(0, 255, _SHADES).round().astype(int)]
    return ["#" + bytes(color).hex() for color in np.rint(chosen * 255).astype(np.uint8)]


def _paint(mapper: Any, palette: list[str]) -> None:
    if mapper.palette != palette:  # Bokeh takes 10 ms to validate one
        mapper.palette = palette


def _codes(image: np.ndarray, style: Style) -> np.ndarray:
    shades = (image - style.low) * (_SHADES / (style.high - style.low)) + 1
    return np.fmax(shades.clip(1, _SHADES), 0).astype(np.uint8)


def _for_display(plane: Plane, values: np.ndarray) -> np.ndarray:
    """Thinned, and with both axes ascending."""
    left, right, first, last = plane.extent
    image = plane.upright(values)
    down, across = (-(-size // _MAX_PIXELS) for size in image.shape)
    return np.ascontiguousarray(
        image[:: down if last > first else -down, :: across if right > left else -across]
    )


class Canvas:
    def __init__(self, opacity: Any) -> None:
        keys = (*_LAYERS, *(f"{key}_codes" for key in _LAYERS), "x", "y", "dw", "dh")
        self._source = bk.ColumnDataSource({key: [] for key in keys}, name="slice")
        self._mappers = [
            bk.LinearColorMapper(palette=[_CLEAR], low=-0.5, high=_SHADES + 0.5) for _ in _LAYERS
        ]
        self.plot: Any = figure(
            sizing_mode="stretch_both",
            tools="pan,wheel_zoom,box_zoom,reset,save",
            active_scroll="wheel_zoom",
            title="",
            background_fill_color="#dce6f0",
            css_classes=["plot"],
        )
        self.plot.grid.visible = False
        self.plot.axis.formatter = bk.BasicTickFormatter(use_scientific=False)
        self.plot.x_range.range_padding = self.plot.y_range.range_padding = 0
        base, top = (
            self.plot.image(
                f"{key}_codes", "x", "y", "dw", "dh", source=self._source, color_mapper=mapper
            )
            for key, mapper in zip(_LAYERS, self._mappers, strict=True)
        )
        top.glyph.global_alpha = opacity.value
        opacity.js_link("value", top.glyph, "global_alpha")
        self._hover = bk.HoverTool(renderers=[base])
        self.plot.add_tools(self._hover)
        self._bar = bk.LinearColorMapper(name="bar", palette=[_CLEAR], low=0, high=1)
        self.plot.add_layout(bk.ColorBar(color_mapper=self._bar, width=12), "right")
        arguments = {"bar": self._bar, "source": self._source}
        self._source.js_on_change("data", bk.CustomJS(args=arguments, code=_SET_LIMITS))

    def face(self, plane: Plane) -> None:
        """Set the axes for planes like this one."""
        self.plot.xaxis.axis_label, self.plot.yaxis.axis_label = map(axis_label, plane.axes)
        aspect, last_on_top = (1.0, False) if plane.is_section else plane.map_aspect()
        self.plot.update(match_aspect=not plane.is_section, aspect_scale=1 / aspect)
        self.plot.y_range.flipped = last_on_top != (plane.extent[3] > plane.extent[2])

    def show(self, plane: Plane, layers: list[Layer]) -> None:
        left, right, first, last = plane.extent
        data = {
            "overlay": np.full((1, 1), np.nan, np.float32),
            "overlay_codes": np.zeros((1, 1), np.uint8),
            "x": min(left, right),
            "y": min(first, last),
            "dw": abs(right - left),
            "dh": abs(last - first),
        }
        for key, mapper, layer in zip(_LAYERS, self._mappers, layers, strict=False):
            style = style_of(*layer, plane.dims == ("y", "x"))
            image, palette = _for_display(plane, layer.values), _palette(style, key == "overlay")
            _paint(mapper, [_CLEAR, *palette])
            data |= {key: image, f"{key}_codes": _codes(image, style)}
        _paint(self._bar, palette)
        if not self._source.data["base"]:  # the first picture is there before the page's script
            self._bar.update(low=style.low, high=style.high)
        data |= {"low": style.low, "high": style.high}
        self._source.data = {key: [value] for key, value in data.items()}
        names = [layer.name for layer in layers]
        self.plot.title.text = " over ".join(names[::-1]).replace("$$", "$ $")  # no TeX
        self._hover.tooltips = [
            *((str(axis.name), f"${key}{{0}}") for axis, key in zip(plane.axes, "xy", strict=True)),
            *zip(names, ("@base{0.[0000]}", "@overlay{0.[0000]}"), strict=False),
        ]

"""What is drawn on the planes: a background, an overlay or a preview, faults and horizons."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from bokeh import models as bk
from bokeh.layouts import column
from contourpy import contour_generator

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._files.location import Location
from pcdask._regions import Region, shape_of
from pcdask._structure.horizons.extraction import Extraction, grid_of
from pcdask._structure.horizons.horizon import picks_on
from pcdask._structure.horizons.sampling import takes_nearest
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view.fault_lines import FaultLines
from pcdask._view.planes import Plane
from pcdask._view.style import Style, style_of, usual_overlay
from pcdask._view.viewer.colouring import Colouring, fault_mapper
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import Act, checkbox, on, sized
from pcdask._view.viewer.window import Window

_NONE = "(none)"
_POOLED_CELLS = 1_000_000  # up to this, thin faults are read in full so that none drops out
_STYLE_PIXELS = 300  # along each side of the sample that sets the colours

_COLOURS = ("#00c853", "#00b0ff", "#d500f9", "#ffd600", "#1de9b6", "#ff4081")
Lines = dict[str, list[Any]]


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
        values |= {} if preview is None else {"overlay": preview}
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
        source = Extraction.on_horizon(each, {})
        assert isinstance(source.path, Location | xr.DataArray)
        z = picks_on(source.path, grid_of(survey), source.options).astype(np.float32)
        found.append(Horizon(str(source.path.name), z, _COLOURS[count % len(_COLOURS)]))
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

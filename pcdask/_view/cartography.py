"""What makes a picture a map: its place on the ground, its furniture and the features on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location
from pcdask._structure.horizons.outlines import transformed
from pcdask._structure.maps import gis
from pcdask._survey.grid import Grid
from pcdask._survey.placement import is_angular, placement_by_lines
from pcdask._survey.units import METRES
from pcdask._view.planes import Plane
from pcdask._view.wells import COLOUR

_WIDTHS = {"strong": 2.2, "moderate": 1.3, "weak": 0.6}  # points, by a lineament's class
_TYPES = {
    "edge": ("#000000", "edge, such as a contact"),
    "line": ("#e0007a", "line, such as a dyke"),
}
_OUTLINE = "#00e5ff"
_SUN_ELEVATION = math.radians(45)


@dataclass(frozen=True)
class Ground:
    """Where a level plane lies on the map. With no X and Y, its line numbers stand for them."""

    plane: Plane
    to_xy: Affine2D  # from the numbers along the plane's own axes

    @classmethod
    def of(cls, plane: Plane, option: str, needs_xy: bool = False) -> Self:
        placement = plane.survey.geometry.placement
        if plane.is_section:
            raise PcdaskError(f"{flag(option)} is for a map, and this is a section. Leave it out.")
        if placement is None and needs_xy:
            raise PcdaskError(f"{flag(option)} needs X and Y, and these data have none.")
        lines = placement_by_lines(*(axis.values for axis in plane.axes[::-1]))
        own, wanted = (
            np.vstack([each[[1, 2, 0]].T, (0, 0, 1)])
            for each in (lines, lines if placement is None else placement)
        )
        return cls(plane, Affine2D(wanted @ np.linalg.inv(own)))

    @property
    def corners(self) -> np.ndarray:
        left, right, first, last = self.plane.extent
        corners = [(left, first), (right, first), (right, last), (left, last)]
        return np.asarray(self.to_xy.transform(corners))

    @property
    def aspect(self) -> float:
        """The length of a unit of y over that of a unit of x."""
        units = self.plane.survey.xy_units
        if not is_angular(units):
            return 1
        latitude = self.corners[:, 1].mean() / (3600 if units.startswith("arcsec") else 1)
        return 1 / math.cos(math.radians(latitude))

    def frame(self, axes: Axes) -> None:
        """Axes of X and Y, with north up."""
        units = self.plane.survey.xy_units
        (left, bottom), (right, top) = self.corners.min(axis=0), self.corners.max(axis=0)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect=self.aspect, facecolor="white")
        stated = f" ({units})" if units in METRES or is_angular(units) else ""
        axes.set(xlabel=f"X{stated}", ylabel=f"Y{stated}")
        axes.locator_params(nbins=4)
        axes.tick_params("y", labelrotation=90)
        for tick in axes.get_yticklabels():
            tick.set_verticalalignment("center")
        draw_north(axes, 0)
        if is_angular(units):
            per_degree = 3600 if units.startswith("arcsec") else 1
            _draw_scale(axes, 111_195 / per_degree / self.aspect)
        elif units in METRES:
            _draw_scale(axes, METRES[units])


def _draw_scale(axes: Axes, metres: float) -> None:
    """A round length of up to a quarter of the map. A unit of x is so many `metres`."""
    longest = np.ptp(axes.get_xlim()) * metres / 4
    power = 10 ** math.floor(math.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest)
    label = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    thickness = np.ptp(axes.get_ylim()) / 120
    bar = AnchoredSizeBar(
        axes.transData, length / metres, label, "lower left", 0.3, 0.4, size_vertical=thickness
    )
    bar.patch.set(edgecolor="none", alpha=0.8)
    axes.add_artist(bar)


def draw_north(axes: Axes, turn: float) -> None:
    tip = axes.annotate("", (1, 1), (-22, -22), "axes fraction", "offset points")
    tail = (24 * math.sin(turn), -24 * math.cos(turn))
    arrow = {"arrowstyle": "->", "color": "tab:blue"}
    box = {"boxstyle": "circle,pad=0.1", "fc": "white", "ec": "none"}
    look: dict[str, Any] = {"ha": "center", "va": "center", "color": "tab:blue", "size": 8}
    axes.annotate("N", (0, 0), tail, tip, "offset points", arrow, bbox=box, **look)


def sunlight(heights: np.ndarray, plane: Plane, azimuth: float) -> np.ndarray:
    """RGBA to lay over a map: black on the slopes that face away from the sun, and else white."""
    bins = plane.survey.geometry.bins
    slopes = np.nan_to_num(np.gradient(heights, *bins.spacing))
    steepness = np.hypot(*slopes)
    # The relief is scaled so that most slopes are under 45 degrees, whatever its units.
    slopes /= np.quantile(steepness[steepness > 0], 0.9) if steepness.any() else 1
    towards = np.cos(np.radians(azimuth - np.array(bins.azimuths)))
    rise = np.tensordot(towards, slopes, 1) / math.tan(_SUN_ELEVATION)
    light = (1 - rise) / np.sqrt(1 + (slopes**2).sum(axis=0)) - 1
    colours = np.empty((*heights.shape, 4))
    colours[..., :3] = (light > 0)[..., None]
    colours[..., 3] = (0.6 * np.abs(light)).clip(0, 0.7) * np.isfinite(heights)
    return colours


def draw_features(
    axes: Axes, ground: Ground, given: Sequence[Location | gis.Collection], on_xy: bool
) -> list[Line2D]:
    """Lineaments by their class and type, and anything else as an outline. Returns their keys."""
    crs = Grid.of(ground.plane.survey).crs
    lines, colours, widths = [], [], []
    legend: dict[str, tuple[str, float]] = {}
    for source in given:
        name = source if isinstance(source, Location) else "The collection"
        found = gis.read(source)
        own = []
        for geometry, properties in zip(found.geometries, found.properties, strict=True):
            size, kind = (str(properties.get(key)) for key in ("class", "type"))
            colour = _TYPES.get(kind, _TYPES["edge"])[0] if size in _WIDTHS else _OUTLINE
            for part in gis.parts_of(geometry):
                own.append(part)
                colours.append(colour)
                widths.append(_WIDTHS.get(size, 1))
            if size in _WIDTHS:
                legend[size] = ("0.4", _WIDTHS[size])
            if kind in _TYPES:
                legend[_TYPES[kind][1]] = (colour, _WIDTHS["moderate"])
            if "diameter" in properties:
                legend["closed feature"] = (colour, 1)
        if own:
            points = transformed(np.concatenate(own), found.crs, crs, name)
            _refuse_elsewhere(points, ground, name)
            points = points if on_xy else ground.to_xy.inverted().transform(points)
            lines += np.split(points, np.cumsum([len(part) for part in own[:-1]], dtype=int))
    halo = LineCollection(lines, colors="white", linewidths=np.add(widths, 0.8), alpha=0.5)
    for each in (halo, LineCollection(lines, colors=colours, linewidths=widths)):
        axes.add_collection(each, autolim=False)
    order = sorted(legend, key=lambda label: (label in _WIDTHS, -legend[label][1], label))
    return [Line2D([], [], color=legend[k][0], linewidth=legend[k][1], label=k) for k in order]


def draw_well(
    axes: Axes, name: str, path: np.ndarray, crossings: np.ndarray, transform: Any
) -> None:
    """Its path, with its name at the first point that shows, and a cross where it cuts a fault."""
    look: dict[str, Any] = {"transform": transform, "scalex": False, "scaley": False, "zorder": 4}
    edge = [withStroke(linewidth=3.4, foreground="k")]
    axes.plot(*path.T, color=COLOUR, linewidth=2, path_effects=edge, **look)
    axes.plot(*crossings.T, "X", color="w", markeredgecolor="k", markersize=8, **look)
    shares = (transform - axes.transAxes).transform(path)
    for place in path[((shares >= 0) & (shares <= 1)).all(axis=1)][:1]:
        axes.plot(*place, "o", color=COLOUR, markeredgecolor="k", **look)
        box = {"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
        text: dict[str, Any] = {"size": 8, "va": "top", "bbox": box, "parse_math": False}
        axes.annotate(name, place, (6, -4), transform, "offset points", zorder=5, **text)


def _refuse_elsewhere(points: np.ndarray, ground: Ground, name: object) -> None:
    low, high = ground.corners.min(axis=0), ground.corners.max(axis=0)
    if (points.max(axis=0) < low).any() or (points.min(axis=0) > high).any():
        raise PcdaskError(f"{name} lies outside this map. Check that it is in its coordinates.")

"""Slices and maps as Matplotlib figures."""

import itertools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pcdask._attributes.discontinuity import FUSION
from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles, OutputFile, check_picture_path
from pcdask._formats.export import write_colours
from pcdask._formats.opening import survey_of
from pcdask._parameters import FLAG, NUMBER, TEXT, Kind, Parameter, choice, number, resolve, several
from pcdask._picks.comparison import Comparison
from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.extraction import ExtractedSurvey, Extraction
from pcdask._structure.maps.gis import Collection
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._survey.units import domain_of
from pcdask._view.cartography import Ground, draw_features, draw_north, draw_well, sunlight
from pcdask._view.charts import draw_comparison, draw_polygons
from pcdask._view.planes import POSITIONS, FaultLines, Plane, axis_label
from pcdask._view.style import (
    BLENDS,
    NotebookFigure,
    Style,
    blended,
    channel_label,
    fault_colors,
    style_of,
)
from pcdask._view.wells import tracks_on, well_options


def _colormap(given: Any) -> Any:
    if not isinstance(given, Colormap) and given not in colormaps:
        raise ValueError(given)
    return given


PARAMETERS = (
    Parameter("variables", None, several(TEXT, "a list of names"), "one panel for each"),
    *POSITIONS,
    Parameter("overlay", False, FLAG, "lay each variable over grey amplitude"),
    Parameter("surfaces", False, FLAG, "draw the store's fault surfaces, coloured by fault"),
    Parameter("labels", False, FLAG, "draw them with the names of the longest"),
    Parameter("cmap", None, Kind("a Matplotlib colour map", _colormap), "a Matplotlib colour map"),
    Parameter("vmin", None, NUMBER, "the value at the low end of the colours"),
    Parameter("vmax", None, NUMBER, "and at the high end"),
    Parameter("opacity", 0.8, number(0, 1), "of the overlay, 0 to 1"),
    Parameter(
        "histogram", False, FLAG, "add the histogram of coherence, with the fusion thresholds"
    ),
    Parameter("blend", None, choice(*BLENDS), "rgb or cmy: draw three variables as one picture"),
    Parameter("map_axes", False, FLAG, "draw on X and Y, with north up, its arrow and a scale bar"),
    Parameter("sun", None, NUMBER, "shade the map as relief, with the sun at this azimuth"),
    Parameter("title", None, TEXT, "in the place of the plane's own"),
)
_GEOTIFF = (".tif", ".tiff")
_PANEL_INCHES = 5.2  # three panels fill a wide screen
_MOST_CELLS = 4096  # along a side of an image; a page at 300 dpi has fewer pixels
_LABELS = 12  # faults on one panel; more names would hide it
_LABEL_SIZE = (0.13, 0.045)  # shares of the panel's width and height


def save(figure: Figure, target: OutputFile) -> None:
    with target.replacing() as partial:
        figure.savefig(partial, format=target.location.suffix[1:], dpi=130)


def check_path(target: Location) -> None:
    if target.suffix not in _GEOTIFF:
        check_picture_path(target)


def check(survey: Survey, options: Mapping[str, Any], target: Location | None) -> Plane:
    """Refuse the options that cannot be drawn, and give the plane."""
    plane = Plane.at(survey, {p.name: options[p.name] for p in POSITIONS})
    has_values = bool(survey.fields)  # ahead of a run, X and Y are not yet known
    for name in ("map_axes", "sun", "features"):
        if options.get(name) or (name == "sun" and options[name] is not None):
            Ground.of(plane, name, needs_xy=name == "map_axes" and has_values)
    if options["blend"]:
        if len(options["variables"] or ()) != 3:
            raise PcdaskError(f"{flag('blend')} takes three variables. Name them, in order.")
        for name in ("overlay", "cmap"):
            if options[name]:
                raise PcdaskError(f"A blend has colours of its own. Leave {flag(name)} out.")
    if target and target.suffix in _GEOTIFF:
        if plane.is_section or not options["blend"]:
            raise PcdaskError(
                f"{target} would be a GeoTIFF, which is drawn only of a map with {flag('blend')}. "
                "Export one variable instead, or end the name in .png."
            )
        for name in ("surfaces", "labels", "features", "histogram", "wells"):
            if options.get(name):
                raise PcdaskError(f"A GeoTIFF holds only the blend. Leave {flag(name)} out.")
    return plane


def write(survey: Survey, options: Mapping[str, Any], target: OutputFile, **more: Any) -> Figure:
    """Draw the picture into a file, which may be the GeoTIFF of a blend."""
    plane = check(survey, options, target.location)
    figure = draw(survey, options, **more)
    if target.location.suffix not in _GEOTIFF:
        save(figure, target)
        return figure
    layers = [plane.read_placed(name) for name in options["variables"]]
    colours = _blend(layers, [each.values for each in layers], plane, options)
    about = f"{options['blend']} of {', '.join(options['variables'])}"
    write_colours(survey_of(layers[0]), colours, about, target)
    return figure


def draw(
    survey: Survey,
    options: Mapping[str, Any],
    axes: Axes | None = None,
    faults: FaultSurfaces | None = None,
    fault_panels: int | None = None,
    inches: float = _PANEL_INCHES,
) -> Figure:
    """Of the survey's `fault_id`, only `faults` are drawn, and only on the first `fault_panels`."""
    if options["variables"] and set(options["variables"]) <= set(survey.horizons):
        survey = survey_of(survey.to_dataset()[list(options["variables"])])  # they are maps
    has_faults = options["surfaces"] or options["labels"]
    plane = check(survey, options, None)
    names = list(options["variables"] or _usual_variables(survey, options, axes is not None))
    survey.refuse_outdated([*names, FAULT_ID] if has_faults else names)
    groups = [names] if options["blend"] else [[name] for name in names]
    count = len(groups) + options["histogram"]
    if axes and count > 1:
        raise PcdaskError(f"ax holds one panel, and there are {count}. Name one variable.")
    ground = Ground.of(plane, "map_axes") if options["map_axes"] else None
    panels = [axes] if axes else _new_panels(count, _panel_shape(plane, ground), inches)
    canvases = [_Canvas(panel, plane, ground) for panel in panels[: len(groups)]]

    beneath = _thinned(plane.read("amplitude").values) if options["overlay"] else None
    keys = []
    for canvas, group in zip(canvases, groups, strict=True):
        layers = [plane.read(name) for name in group]
        if options["blend"]:
            _draw_blend(canvas, layers, options)
        else:
            _draw_values(canvas, layers[0], beneath, options)
        if options["sun"] is not None:
            _draw_sunlight(canvas, layers[0], options["sun"])
        _draw_frame(canvas, "" if options["blend"] else group[0])
        if features := options.get("features"):
            keys = draw_features(canvas.axes, Ground.of(plane, "features"), features, bool(ground))
    if faults is None and (options["labels"] or options.get("wells")):
        cube = survey.cube if isinstance(survey, ExtractedSurvey) else survey
        faults = kept_faults(cube, options.get("velocity"))
    if has_faults:
        ids = plane.read(FAULT_ID).values
        for canvas in canvases[:fault_panels]:
            _draw_faults(canvas, ids, faults, options["labels"])
    if options.get("wells"):
        for canvas, track in itertools.product(canvases, tracks_on(survey, faults, options)):
            path, crossings = track.on(plane)
            draw_well(canvas.axes, track.name, path, crossings, canvas.transform)
    if options["histogram"]:
        _draw_histogram(panels[-1], plane)

    figure: Any = panels[0].figure
    if keys:
        place: Any = "lower right" if axes else "outside lower center"
        (axes or figure).legend(handles=keys, loc=place, ncols=1 if axes else 5, fontsize=8)
    if axes:
        usual = ", ".join(filter(None, (*groups[0], plane.title)))
        axes.set_title(options["title"] or usual, parse_math=False)
    else:
        figure.suptitle(options["title"] or plane.title, parse_math=False)
    return figure


class _Canvas(NamedTuple):
    """A panel with its plane. With a `ground`, its axes are X and Y."""

    axes: Axes
    plane: Plane
    ground: Ground | None

    @property
    def transform(self) -> Any:
        """From the numbers along the plane's own axes."""
        return self.ground.to_xy + self.axes.transData if self.ground else self.axes.transData

    def show(self, image: np.ndarray, interpolation: str = "antialiased", **look: Any) -> Any:
        upright = image.swapaxes(0, 1) if self.plane.is_section else image
        place: dict[str, Any] = {"extent": self.plane.extent, "transform": self.transform}
        return self.axes.imshow(
            upright, origin="lower", aspect="auto", interpolation=interpolation, **place, **look
        )


def _usual_variables(survey: Survey, options: Mapping[str, Any], is_one_panel: bool) -> list[str]:
    """Those that get a panel when none is named. The amplitude comes first."""
    current = [name for name in survey.variables if not survey.why_outdated(name)]
    names = sorted(current or survey.variables, key=lambda name: name != "amplitude")
    if options["surfaces"] or options["labels"]:
        names = [name for name in names if name != FAULT_ID]
        if not options["overlay"]:
            return names[:1]
    if options["overlay"] and len(names) > 1:
        names = names[1:]  # the amplitude lies beneath each
    if is_one_panel and len(names) > 1:
        names = [name for name in names if name != "horizon"]
    return names


def _panel_shape(plane: Plane, ground: Ground | None = None) -> float:
    """A panel's height, as a share of its width."""
    if plane.is_section:
        return 0.7
    left, right, first, last = plane.extent
    on_ground = abs((last - first) / (right - left)) * plane.map_aspect()[0]
    if ground:
        width, height = np.ptp(ground.corners, axis=0)
        on_ground = height / width * ground.aspect
    return float(np.clip(on_ground, 0.3, 1.8))


def _new_panels(count: int, shape: float, inches: float) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    width = 1.7 * inches if count == 1 else inches
    height = (width - 1.4) * shape + 0.9  # the labels and the colour bar take the rest
    figure = NotebookFigure((columns * width, rows * height + 0.3), layout="compressed")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _thinned(values: np.ndarray, is_averaged: bool = True) -> np.ndarray:
    """With no more cells than a picture can show, since Matplotlib holds each a dozen times."""
    for axis in np.flatnonzero(np.greater(values.shape, _MOST_CELLS)):
        rows = []
        for part in np.split(values, _group_starts(values.shape[axis]), axis):
            if is_averaged:
                counts = np.isfinite(part).sum(axis)
                rows.append(np.nansum(part, axis) / np.where(counts, counts, np.nan))
            else:
                rows.append(part.take(part.shape[axis] // 2, axis))
        values = np.stack(rows, axis, dtype=np.float32)
    return values


def _group_starts(size: int) -> np.ndarray:
    return np.arange(1, _MOST_CELLS) * size // _MOST_CELLS


def _style(
    data: xr.DataArray, values: np.ndarray, plane: Plane, options: Mapping[str, Any]
) -> Style:
    style = style_of(str(data.name), data.attrs, values, plane.dims == ("y", "x"))
    chosen = {"colormap": options["cmap"], "low": options["vmin"], "high": options["vmax"]}
    return replace(style, **{key: value for key, value in chosen.items() if value is not None})


def _draw_values(
    canvas: _Canvas, data: xr.DataArray, beneath: np.ndarray | None, options: Mapping[str, Any]
) -> None:
    axes, plane, _ = canvas
    is_fault_id = data.attrs.get("pcdask_attribute") == FAULT_ID
    units = data.attrs.get("units", "1")
    # Averaging across the wrap of an angle would paint colours that are not in the data.
    is_angle = units in ("degrees", "radians")
    show = partial(canvas.show, interpolation="nearest" if is_angle else "antialiased")
    values = _thinned(data.values, is_averaged=not is_angle)
    style = _style(data, values, plane, options)
    colormap: Any = style.colormap
    if beneath is not None and data.name != "amplitude":
        grey = style_of("amplitude", {}, beneath, plane.dims == ("y", "x"))
        show(beneath, cmap="gray", vmin=grey.low, vmax=grey.high)
        colors = style.overlay_colors()
        if options["cmap"]:
            colors[:, :3] = colormaps.get_cmap(colormap)(np.linspace(0, 1, 256))[:, :3]
        colormap = ListedColormap(colors * (1, 1, 1, options["opacity"]))
    if is_fault_id:  # the faults are lines, so the image only tells data from no-data
        _draw_faults(canvas, data.values)
        style = Style("gray_r", 0, 1)
        colormap = ListedColormap([(1, 1, 1, float(beneath is None))])
    image = show(values, cmap=colormap, vmin=style.low, vmax=style.high)
    bar = axes.figure.colorbar(image, ax=axes, fraction=0.04, pad=0.02)
    bar.ax.set_visible(not is_fault_id)
    bar.set_label("" if units == "1" else units, parse_math=False)


def _blend(
    layers: Sequence[xr.DataArray],
    images: Sequence[np.ndarray],
    plane: Plane,
    options: Mapping[str, Any],
) -> np.ndarray:
    """Each variable has its own limits, which balances a spectrum."""
    styles = [_style(*each, plane, options) for each in zip(layers, images, strict=True)]
    return blended(images, styles, options["blend"])


def _draw_blend(
    canvas: _Canvas, layers: Sequence[xr.DataArray], options: Mapping[str, Any]
) -> None:
    canvas.show(_blend(layers, [_thinned(each.values) for each in layers], canvas.plane, options))
    colours = zip(BLENDS[options["blend"]], layers, strict=True)
    keys = [Patch(color=c, label=channel_label(str(a.name), a.attrs)) for c, a in colours]
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    legend = canvas.axes.legend(handles=keys, ncols=3, frameon=False, fontsize=8, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
    canvas.axes.add_artist(legend).set_clip_on(False)  # so that the features' legend joins it


def _draw_sunlight(canvas: _Canvas, data: xr.DataArray, azimuth: float) -> None:
    is_downwards = bool(domain_of(data.attrs.get("units", ""))) and canvas.plane.dims != ("y", "x")
    heights = _thinned(data.values)
    canvas.show(sunlight(-heights if is_downwards else heights, canvas.plane, azimuth))


def _draw_frame(canvas: _Canvas, title: str) -> None:
    axes, plane, ground = canvas
    is_grid = plane.dims == ("y", "x")
    across, up = plane.axes
    axes.set_title(title, parse_math=False)
    axes.ticklabel_format(useOffset=False, style="plain")
    if ground:
        ground.frame(axes)
        return
    axes.set_xlabel(axis_label(across), parse_math=False)
    axes.set_ylabel(axis_label(up), parse_math=False)
    axes.locator_params(nbins=4 if is_grid else 6)
    axes.set_facecolor("#dce6f0")  # no-data is transparent, and must not pass for a low value
    left, right, first, last = plane.extent
    axes.set_xlim(min(left, right), max(left, right))
    if plane.is_section:
        axes.set_ylim(max(first, last), min(first, last))
        return
    aspect, last_on_top = plane.map_aspect()
    axes.set_aspect(aspect)
    axes.set_ylim((first, last) if last_on_top else (last, first))
    if not is_grid and plane.survey.geometry.placement is not None:
        draw_north(axes, math.radians(plane.survey.geometry.bins.azimuths[1] - 90))


def _draw_faults(
    canvas: _Canvas, ids: np.ndarray, faults: FaultSurfaces | None = None, named: bool = False
) -> None:
    """With `faults`, only those. If they are `named`, the longest on the plane get their names."""
    axes, plane, _ = canvas
    lines = FaultLines.of(plane.upright(ids), *(axis.values for axis in plane.axes))
    names = {fault.id: fault.name for fault in faults or ()}
    lines = lines if faults is None else lines.only(np.array(list(names)))
    colors = fault_colors(lines.ids)
    drawn = LineCollection(list(lines.ends), colors=colors, linewidths=1.3, capstyle="round")
    drawn.set_transform(canvas.transform)
    axes.add_collection(drawn, autolim=False)
    if not named:
        return
    look: dict[str, Any] = {"size": 7, "ha": "center", "clip_on": True, "parse_math": False}
    for id, (x, y) in _label_places(lines, plane).items():
        edge = fault_colors(np.array(id))
        box = {"boxstyle": "square,pad=0.1", "fc": "white", "ec": edge, "alpha": 0.85}
        axes.text(x, y, names.get(id, str(id)), bbox=box, transform=canvas.transform, **look)


def _label_places(lines: FaultLines, plane: Plane) -> dict[int, np.ndarray]:
    """For each of the longest faults, the point nearest its middle that no other label covers."""
    extent = np.abs(np.diff(np.reshape(plane.extent, (2, 2)))).ravel()
    size = extent * _LABEL_SIZE
    ids, fault = np.unique(lines.ids, return_inverse=True)
    steps = (lines.ends[:, 1] - lines.ends[:, 0]) / extent
    lengths = np.bincount(fault, np.hypot(*steps.T))
    places: dict[int, np.ndarray] = {}
    for id in ids[np.argsort(-lengths, kind="stable")][:_LABELS].tolist():
        starts, stops = lines.only([id]).ends.swapaxes(0, 1)
        points = np.linspace(starts, stops, 4, endpoint=False).reshape(-1, 2)
        from_middle = np.hypot(*((points - points.mean(axis=0)) / size).T)
        taken = np.reshape(list(places.values()), (-1, 2))
        is_clear = np.asarray(np.abs(points[:, None] - taken) > size).any(axis=2)
        is_free = np.all(is_clear, axis=1)
        if is_free.any():
            places[id] = points[is_free][from_middle[is_free].argmin()]
    return places


def fusion_thresholds(attrs: Mapping[str, Any]) -> tuple[float, ...]:
    """The thresholds that a stored fusion cube was made with, or else the default ones."""
    stored = attrs.get("parameters_used") or attrs.get("parameters") or "{}"
    used = json.loads(stored).get("thresholds")
    if isinstance(used, list):
        return tuple(used)
    return resolve("fusion", FUSION.parameters, {})["thresholds"]


def _draw_histogram(axes: Axes, plane: Plane) -> None:
    values = plane.read("coherence").values
    counts, edges = np.histogram(values[np.isfinite(values)], 100, (0, 1))
    axes.stairs(counts, edges, fill=True, color="0.55")
    fields = plane.survey.fields
    look: dict[str, Any] = {"color": "tab:red", "transform": axes.get_xaxis_transform()}
    for threshold in fusion_thresholds(fields["fusion"].attrs if "fusion" in fields else {}):
        axes.axvline(threshold, color="tab:red")
        axes.text(threshold, 0.97, f"{threshold:g} ", ha="right", va="top", **look)
    axes.set_box_aspect(_panel_shape(plane))
    axes.set(
        title="coherence and the fusion thresholds",
        xlabel="coherence",
        ylabel="samples",
        xlim=(0, 1),
        yscale="log" if counts.any() else "linear",
    )


def plot(
    data: PathLike | xr.Dataset | xr.DataArray | FaultPolygons | Comparison,
    variables: Sequence[str] | str | None = None,
    *,
    time: float | None = None,
    depth: float | None = None,
    inline: float | None = None,
    crossline: float | None = None,
    horizon: PathLike | xr.DataArray | None = None,
    line: Sequence[Sequence[float]] | PathLike | None = None,
    overlay: bool = False,
    opacity: float = 0.8,
    histogram: bool = False,
    output: PathLike | None = None,
    surfaces: FaultSurfaces | bool = False,
    ax: Axes | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    labels: bool = False,
    overwrite: bool = False,
    blend: str | None = None,
    features: PathLike | Collection | Sequence[PathLike | Collection] = (),
    map_axes: bool = False,
    sun: float | None = None,
    title: str | None = None,
    wells: Any = (),
    velocity: Any = None,
) -> Figure:
    """Draw variables side by side, reading only the plane that is shown.

    Of a lazy attribute, only that plane is computed. A section of one that works on time slices
    needs all of them, which it says first if that will take long.

    Parameters
    ----------
    data
        A store or other input, a Dataset or a DataArray. Fault polygons are drawn on their
        horizon's map, and a comparison on its picked lines.
    variables
        One panel for each; all by default.
    time, depth, inline, crossline, horizon, line
        The plane: a slice, a horizon (a file, or a map of z), or a polyline of (inline, crossline)
        points. The default is the middle time slice.
    overlay, opacity
        Lay each variable over grey ``amplitude``.
    histogram
        Add the plane's histogram of ``coherence``, with the fusion thresholds marked.
    output
        Also save the figure here.
    surfaces
        Draw these fault surfaces, or with True the data's own ``fault_id``, coloured by fault.
    labels
        Write the names of the longest of those faults on them.
    ax, cmap, vmin, vmax
        Draw one variable on these Matplotlib axes; and the colour map with its limits.
    overwrite
        Replace an `output` that is not as pcdask wrote it.
    blend
        ``"rgb"`` or ``"cmy"`` draws three variables as one picture. An `output` that ends in .tif
        is then a GeoTIFF of three bands.
    features
        Lineaments or outlines to draw on a map: what `lineaments` or `outlines` gives, or a file.
    map_axes, sun, title
        Draw a map on X and Y, with north up and a scale bar; shade it as relief, with the sun at
        this azimuth; and head it with this text.
    wells, velocity
        Wells to draw, as files or from `read_well`. A section in time needs a velocity for them,
        which is by default that of the faults.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.plot(survey, "amplitude", inline=120).get_suptitle()
    'inline 120'
    """
    if isinstance(data, FaultPolygons):
        placed = [well.on(data.grid) for well in well_options(wells, None)["wells"]]
        return _saved(partial(draw_polygons, data, ax, placed), output, data.reads, overwrite)
    if isinstance(data, Comparison):
        return _saved(partial(draw_comparison, data), output, data.reads, overwrite)
    arguments = locals() | {"surfaces": surfaces is not False}
    options = resolve("plot", PARAMETERS, {p.name: arguments[p.name] for p in PARAMETERS})
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "data")
    if isinstance(surfaces, FaultSurfaces):
        dataset = data if isinstance(data, xr.Dataset) else survey_of(data).to_dataset()
        data = with_faults(dataset, surfaces)
    survey = survey_of(data, options["variables"] or ())
    reads = files_behind(data)
    for extraction in _extractions(horizon, line):
        survey = extraction.of(survey)
        reads += extraction.files
    faults = surfaces if isinstance(surfaces, FaultSurfaces) else None
    reads += faults.reads if faults is not None else ()
    listed: Any = features if isinstance(features, list | tuple) else [features]
    options["features"] = [f if isinstance(f, dict) else Location.of(f) for f in listed]
    reads += [each for each in options["features"] if isinstance(each, Location)]
    options |= well_options(wells, velocity)
    reads += [file for well in options["wells"] for file in well.reads]
    if output is None:
        return draw(survey, options, ax, faults)
    check_path(Location.of(output))
    target = CommandFiles(reads, overwrite).output(output)
    return write(survey, options, target, axes=ax, faults=faults)


def with_faults(dataset: xr.Dataset, faults: FaultSurfaces) -> xr.Dataset:
    ids = faults.fault_id.reset_coords(drop=True)
    at = {dim: dataset[dim].variable for dim in ids.dims if dim in dataset.coords}
    return dataset.assign({FAULT_ID: ids.sel(at, drop=True).variable})


def _saved(
    drawing: Callable[[], Figure],
    output: PathLike | None,
    reads: Sequence[Location],
    overwrite: bool,
) -> Figure:
    if output is None:
        return drawing()
    check_picture_path(Location.of(output))
    target = CommandFiles(reads, overwrite).output(output)
    figure = drawing()
    save(figure, target)
    return figure


def _extractions(horizon: Any, line: Any) -> list[Extraction]:
    found = [] if horizon is None else [Extraction.on_horizon(horizon, {})]
    if line is not None:
        is_file = isinstance(line, os.PathLike) or (isinstance(line, str) and os.path.isfile(line))
        found.append(Extraction.on_line(Location.of(line) if is_file else line, {}))
    return found

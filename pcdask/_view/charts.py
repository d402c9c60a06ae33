"""Charts of lineaments, faults and phase, the map of fault polygons, and lines with their picks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pcdask._errors import counted
from pcdask._picks.comparison import ComparedPlane, Comparison
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._structure.tracking.stored import OpenedHorizon
from pcdask._structure.wells.well import Well
from pcdask._survey.roles import step_of
from pcdask._survey.units import UNKNOWN
from pcdask._view.cartography import draw_well
from pcdask._view.planes import axis_label
from pcdask._view.style import NotebookFigure, Style, style_of

_PROFILES = 6
_LONG_IN_METRES = 10_000  # of all the lines of a rose, from which it is in km
_COMPASS = {0: "N", 90: "E", 180: "S", 270: "W"}

_LABELS = 25  # the longest faults are named; more would hide the map
_CELLS = 1200  # along each side, at most
_CONTOURS = 14

MOST_PANELS = 12  # in one picture
_PICK_COLOUR = "#00d5ff"


def rose_diagram(lineaments: Mapping[str, Any] | Sequence[Fault]) -> Figure:
    """Draw the length in each 10 degrees of azimuth.

    Parameters
    ----------
    lineaments
        What `lineaments` gives, which is coloured by class; or what `fault_surfaces` gives.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook, and has ``savefig``.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> lines = pcdask.lineaments(pcdask.monogenic_pc(field).monogenic_pc, min_length=100)
    >>> pcdask.rose_diagram(lines).axes[0].name
    'polar'
    """
    if isinstance(lineaments, Mapping):
        lines = [feature["properties"] for feature in lineaments["features"]]
        what = "lineaments"
        units = lineaments.get("length_units", "")
        colors = {"strong": "#b2182b", "moderate": "#ef8a62", "weak": "#9ecae1"}
    else:
        rows = [fault.row for fault in lineaments]
        what = "faults"
        units = lineaments[0].grid.length_units if lineaments else ""
        lines = [
            row | {"azimuth": row["strike"], "class": "strike"} for row in rows if row["length"] > 0
        ]
        colors = {"strike": "#b2182b"}
    figure = NotebookFigure((5.5, 5.8), layout="constrained")
    axes: Any = figure.add_subplot(projection="polar", theta_offset=np.pi / 2, theta_direction=-1)
    scale = 1.0
    if units == "m" and sum(line["length"] for line in lines) >= _LONG_IN_METRES:
        units, scale = "km", 1e-3
    edges = np.arange(0, 181, 10)
    inner = np.zeros(36)
    for name, color in colors.items():
        chosen = [line for line in lines if line["class"] == name]
        weights = [scale * line["length"] for line in chosen]
        half = np.histogram([line["azimuth"] for line in chosen], edges, weights=weights)[0]
        lengths = np.tile(half, 2)
        look = {"color": color, "label": name, "edgecolor": "white", "linewidth": 0.4}
        axes.bar(np.radians(np.arange(5, 360, 10)), lengths, np.radians(10), inner, **look)
        inner = inner + lengths
    ticks = range(0, 360, 30)
    axes.set_thetagrids(ticks, [_COMPASS.get(tick, f"{tick}°") for tick in ticks])
    axes.set_yticks([tick for tick in axes.get_yticks()[1::2] if tick < 0.9 * axes.get_rmax()])
    if units not in ("", UNKNOWN):
        axes.yaxis.set_major_formatter(lambda length, _: f"{length:g} {units}")
    axes.set_title(f"Length by azimuth of {len(lines)} {what}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def throw_curve(fault: Fault) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """What it is drawn against, those values, and the median and the largest throw at each.

    That is along the strike, or down the fault on a 2D line.
    """
    world = fault.grid
    if world.line_axis is None:
        distance, median, largest = fault.profile[["distance", "throw", "max_throw"]].values.T
        return f"distance along it ({world.length_units})", distance, median, largest
    order = np.argsort(z := fault.lines[:, 2])
    throws = fault.throws[order]
    return f"{world.z.domain or 'depth'} ({world.z_units})", z[order], throws, throws


def throw_profiles(faults: Sequence[Fault]) -> Figure:
    """Of the first few."""
    figure = NotebookFigure((11, 4.6), layout="constrained")
    world = faults[0].grid
    for count, fault in enumerate(faults[:_PROFILES], 1):
        axes = figure.add_subplot(2, _PROFILES // 2, count)
        label, along, median, largest = throw_curve(fault)
        axes.fill_between(along, largest, color="#f4c7b8", label="largest")
        axes.plot(along, median, color="#b2182b", label="median")
        if np.isnan(median).all():
            axes.text(0.5, 0.5, "not known", ha="center", transform=axes.transAxes)
        axes.set_title(fault.name, size=10, parse_math=False)
        axes.set_ylim(bottom=0)
    if world.line_axis is None:
        figure.axes[0].legend(fontsize=8)
    figure.supxlabel(label.capitalize(), size=10, parse_math=False)
    figure.supylabel(f"Throw ({world.z_units})", size=10, parse_math=False)
    return figure


def phase_histogram(estimate: xr.Dataset) -> Figure:
    has_trends = "phase_by_z" in estimate
    figure = NotebookFigure((15 if has_trends else 7, 4.5), layout="constrained")
    axes = figure.add_subplot(1, 3 if has_trends else 1, 1)
    if has_trends:
        _draw_trends(estimate, *(figure.add_subplot(1, 3, place) for place in (2, 3)))
    angle = float(estimate.residual_phase)
    concentration = float(estimate.concentration)
    axes.bar(estimate.angle.values, estimate.histogram.values, 2, color="0.55")
    if np.isnan(angle):
        verdict = "No estimate: the peaks disagree or are too few"
    else:
        verdict = f"Residual phase {angle:.1f}°"
        axes.axvline(angle, color="tab:red")
    axes.set(
        title=f"{verdict}\nConcentration {concentration:.2f} of 1",
        xlabel="rotation at strong envelope peaks (degrees)",
        ylabel="peaks",
        xlim=(-90, 90),
    )
    return figure


def _draw_trends(estimate: xr.Dataset, down: Axes, along: Axes) -> None:
    """A window or a patch whose peaks do not agree is left blank."""
    label = "residual phase (degrees)"
    by_z, by_place = estimate.phase_by_z, estimate.phase_by_place
    z = by_z[by_z.dims[0]]
    down.plot(by_z, z, "o", color="tab:red")
    down.set(xlim=(-90, 90), xlabel=label, title=f"Against {z.name}")
    down.set_ylabel(axis_label(z), parse_math=False)
    down.plot([0, 0], [z.min(), z.max()], color="0.7")
    down.invert_yaxis()
    down.grid(alpha=0.3)
    places = [by_place[dim] for dim in by_place.dims]
    if len(places) == 2:
        mesh = along.pcolormesh(*places[::-1], by_place, cmap="twilight_shifted", vmin=-90, vmax=90)
        along.figure.colorbar(mesh, ax=along, label=label)
        along.set(xlabel=places[1].name, ylabel=places[0].name, facecolor="#dce6f0")
    elif places:
        along.plot(places[0], by_place, "o", color="tab:red")
        along.plot([places[0].min(), places[0].max()], [0, 0], color="0.7")
        along.set(ylim=(-90, 90), xlabel=places[0].name, ylabel=label)
        along.grid(alpha=0.3)
    along.set_title("Along the survey")


def _around(is_picked: np.ndarray) -> np.ndarray:
    """The lines to draw: those that the horizon spans, and one more at each end."""
    picked = np.flatnonzero(is_picked)
    start = max(picked[0] - 1, 0)
    stop = min(picked[-1] + 2, len(is_picked))
    return np.arange(start, stop, math.ceil((stop - start) / _CELLS))


def _label(axes: Axes, name: str, ring: np.ndarray) -> None:
    """Along the fault, so that the names of parallel faults do not cross."""
    east, north, _ = ring[len(ring) // 4]
    run, rise, _ = ring[3 * len(ring) // 8] - ring[len(ring) // 8]
    axes.text(
        east,
        north,
        name,
        size=7,
        rotation=(math.degrees(math.atan2(rise, run)) + 70) % 180 - 70,
        rotation_mode="anchor",
        ha="center",
        va="bottom",
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
        parse_math=False,
        clip_on=True,
    )


def draw_polygons(
    polygons: FaultPolygons, axes: Axes | None = None, wells: Sequence[Well] = ()
) -> Figure:
    """North is up, unless the survey has no X and Y."""
    world = polygons.grid
    horizon = polygons.horizon
    axes = axes or NotebookFigure((11, 8.5), layout="compressed").add_subplot()
    rows, cols = (_around(np.isfinite(horizon).any(axis=across)) for across in (1, 0))
    cells = np.stack(np.meshgrid(rows, cols, 0, indexing="ij"), axis=-1).reshape(-1, 3)
    x, y, _ = world.xyz(cells).T.reshape(3, len(rows), len(cols))
    z = horizon[np.ix_(rows, cols)]
    low, high = np.nanquantile(z, (0.005, 0.995))
    mesh = axes.pcolormesh(x, y, z, cmap="Spectral", vmin=low, vmax=high, shading="gouraud")
    mesh.set_rasterized(True)
    if high > low:
        axes.contour(
            x, y, z, np.linspace(low, high, _CONTOURS), colors="k", linewidths=0.25, alpha=0.5
        )
    bar = axes.figure.colorbar(mesh, ax=axes, fraction=0.04, pad=0.02, label=world.z_units)
    bar.ax.invert_yaxis()
    rings = polygons.rings
    for ring in (ring for each in rings.values() for ring in each):
        axes.fill(ring[:, 0], ring[:, 1], facecolor="k", edgecolor="k", linewidth=0.7)
    for name in polygons.table.sort_values("length", ascending=False).name[:_LABELS]:
        _label(axes, name, max(rings[name], key=len))
    axes.autoscale_view()
    for well in wells:
        draw_well(axes, well.name, well.path[:, 1:3], np.empty((0, 2)), axes.transData)
    axes.set(aspect="equal", xlabel="crossline", ylabel="inline")
    if world.has_xy:
        axes.set(xlabel=f"x ({world.xy_units})", ylabel=f"y ({world.xy_units})")
    axes.set_title(f"{counted(len(polygons), 'fault')} on the horizon")
    axes.ticklabel_format(useOffset=False, style="plain")
    return axes.figure  # type: ignore[return-value]


def draw_tracked(horizon: OpenedHorizon) -> Figure:
    """Its z and its confidence, with its seeds. What was filled is grey in the second."""
    tracked, name = horizon
    world = tracked.grid
    seeds = world.lines(tracked.seeds)
    marks: dict[str, Any] = {"s": 30 if len(seeds) < 100 else 2, "c": "w", "edgecolors": "k"}
    figure = NotebookFigure((14, 6), layout="compressed")
    figure.suptitle(name, parse_math=False)
    if (across := world.line_axis) is not None:
        axes = figure.add_subplot(xlabel="trace", ylabel=world.z_units)
        shades = tracked.confidence.ravel()
        dots = axes.scatter(
            world.axes[1 - across], tracked.heights.ravel(), 6, shades, vmin=0, vmax=1
        )
        axes.scatter(seeds[:, 1 - across], seeds[:, 2], **marks)
        axes.invert_yaxis()
        figure.colorbar(dots, label="confidence")
        return figure
    steps = [math.ceil(size / _CELLS) for size in world.shape]
    part = np.s_[:: steps[0], :: steps[1]]
    confidence = np.where(tracked.is_filled, -1, tracked.confidence)
    panels: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (tracked.heights, world.z_units, {"cmap": "Spectral"}),
        (
            confidence,
            "confidence",
            {"cmap": colormaps["viridis"].with_extremes(under="0.7"), "vmin": 0, "vmax": 1},
        ),
    ]
    sides = np.hypot(*world.map_steps.T) / np.abs([step_of(axis) for axis in world.axes[:2]])
    for count, (values, label, look) in enumerate(panels, 1):
        axes = figure.add_subplot(1, 2, count, xlabel="crossline", ylabel="inline")
        lines = (world.axes[1][part[1]], world.axes[0][part[0]])
        mesh = axes.pcolormesh(*lines, values[part], rasterized=True, **look)
        axes.scatter(seeds[:, 1], seeds[:, 0], **marks)
        axes.set_aspect(sides[0] / sides[1])
        bar = figure.colorbar(mesh, ax=axes, fraction=0.04, pad=0.02, label=label)
        bar.ax.yaxis.set_inverted(count == 1)
    return figure


def draw_comparison(comparison: Comparison, places: Sequence[int] | None = None) -> Figure:
    """Of the lines at some places in its table; by default of the first few."""
    places = range(len(comparison.lines))[:MOST_PANELS] if places is None else places
    columns = min(len(places), 2)
    rows = math.ceil(len(places) / columns)
    figure = NotebookFigure((13, (6.5 if columns == 1 else 4) * rows), layout="constrained")
    for count, place in enumerate(places, 1):
        axes = figure.add_subplot(rows, columns, count)
        _draw_plane(axes, comparison, comparison.planes[place])
        line = comparison.lines.iloc[place]
        axes.set_title(f"{line.line}: precision {line.precision:.2f}, recall {line.recall:.2f}")
    name = comparison.options["variable"]
    figure.suptitle(f"Picks in blue, and {name} in red", parse_math=False)
    return figure


def _axes_of(comparison: Comparison, each: ComparedPlane) -> list[tuple[str, np.ndarray]]:
    """The name and the values of the picture's two axes."""
    world = comparison.grid
    names = ("trace" if world.geometry.absent == 1 else "inline", "crossline", world.z_units)
    cells = each.plane.cells
    found = []
    for edge in (cells[:, 0], cells[0]):
        axis = int(np.ptp(edge, axis=0).argmax())
        found.append((names[axis], world.lines(edge)[:, axis]))
    return found


def _draw_plane(axes: Axes, comparison: Comparison, each: ComparedPlane) -> None:
    (across_name, across), (down_name, down) = _axes_of(comparison, each)
    half = [(axis[-1] - axis[0]) / (2 * max(len(axis) - 1, 1)) for axis in (across, down)]
    extent = (across[0] - half[0], across[-1] + half[0], down[-1] + half[1], down[0] - half[1])
    if comparison.amplitude is not None:
        amplitude = each.plane.read(comparison.amplitude)
        grey = style_of("amplitude", {}, amplitude)
        axes.imshow(amplitude.T, "gray", vmin=grey.low, vmax=grey.high, extent=extent)
    levels = comparison.levels
    colours = ListedColormap(Style("", 0, 1, "high").overlay_colors())
    clear = 2 * levels.threshold - levels.background
    axes.imshow(each.values.T, colours, vmin=levels.background, vmax=clear, extent=extent)
    unseen = ListedColormap([(0, 0, 0, 0), (1, 1, 1, 0.4)])
    axes.imshow(~each.plane.looked_at.T, unseen, vmin=0, vmax=1, extent=extent)
    for name, cells in each.plane.sticks:
        x = across[cells[:, 0]]
        y = down[cells[:, 1]]
        axes.plot(x, y, color=_PICK_COLOUR, linewidth=1.2)
        box = {"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.7}
        axes.text(x[0], y[0], name, size=7, va="bottom", bbox=box, clip_on=True, parse_math=False)
    axes.set(aspect="auto", xlabel=across_name)
    axes.set_ylabel(down_name, parse_math=False)

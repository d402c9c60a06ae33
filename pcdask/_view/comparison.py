"""A picked line, with its picks beside the faults that were found."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from pcdask._picks.comparison import ComparedPlane, Comparison
from pcdask._view.style import NotebookFigure, Style, style_of

MOST_PANELS = 12  # in one picture
_PICK_COLOUR = "#00d5ff"


def draw_comparison(comparison: Comparison, places: Sequence[int] | None = None) -> Figure:
    """Of the lines at some places in its table; by default of the first few."""
    places = range(len(comparison.lines))[:MOST_PANELS] if places is None else places
    columns = min(len(places), 2)
    rows = math.ceil(len(places) / columns)
    figure = NotebookFigure((13, (6.5 if columns == 1 else 4) * rows), layout="constrained")
    for count, place in enumerate(places, 1):
        axes = figure.add_subplot(rows, columns, count)
        _draw_plane(axes, comparison, comparison._planes[place])
        line = comparison.lines.iloc[place]
        axes.set_title(f"{line.line}: precision {line.precision:.2f}, recall {line.recall:.2f}")
    name = comparison._options["variable"]
    figure.suptitle(f"Picks in blue, and {name} in red", parse_math=False)
    return figure


def _axes_of(comparison: Comparison, each: ComparedPlane) -> list[tuple[str, np.ndarray]]:
    """The name and the values of the picture's two axes."""
    world = comparison._world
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
    if comparison._amplitude is not None:
        amplitude = each.plane.read(comparison._amplitude)
        grey = style_of("amplitude", {}, amplitude)
        axes.imshow(amplitude.T, "gray", vmin=grey.low, vmax=grey.high, extent=extent)
    levels = comparison._levels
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

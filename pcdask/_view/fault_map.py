"""Fault polygons on their horizon's map."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pcdask._structure.faults.polygons import FaultPolygons
from pcdask._view.style import NotebookFigure

_LABELS = 25  # the longest faults are named; more would hide the map
_CELLS = 1200  # along each side, at most
_CONTOURS = 14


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


def draw_polygons(polygons: FaultPolygons, axes: Axes | None = None) -> Figure:
    """North is up, unless the survey has no X and Y."""
    world = polygons._world
    horizon = polygons._horizon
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
    labels = (
        (f"x ({world.xy_units})", f"y ({world.xy_units})")
        if world.has_xy
        else ("crossline", "inline")
    )
    axes.set(aspect="equal", xlabel=labels[0], ylabel=labels[1])
    axes.set_title(f"{len(polygons)} faults on the horizon")
    axes.ticklabel_format(useOffset=False, style="plain")
    return axes.figure  # type: ignore[return-value]

"""The manual's pictures of F3 and of Penobscot."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pcdask
from benchmarks.common import DATA, DIMS, cube
from benchmarks.faults.large import PENOBSCOT_EXTENT, penobscot
from pcdask._view.style import fault_colors

_CREDIT = "F3: dGB Earth Sciences and TNO, CC BY-SA. Axes are indices."
_PENOBSCOT_CREDIT = "Penobscot: Nova Scotia Department of Energy, CNSOPB and dGB, CC BY-SA."
_BLANCA_CREDIT = "Blanca, Colorado, reduced to the pole: US Geological Survey, public domain."
Box = tuple[int | slice, ...]
# Of F3, with few faults or none: quiet rock, the salt's flank, and a slump.
HARD_PLANES = (
    np.s_[340, 280:560, 130:252],
    np.s_[0:401, 500, 30:252],
    np.s_[200:400, 330:690, 100],
)


def _figure(
    path: Path, cubes: dict[str, np.ndarray], rows: list[tuple[Box, tuple[str, ...]]]
) -> None:
    """A row for each plane. A name that starts with "+" is laid over the amplitude."""
    columns = len(rows[0][1])
    shapes = [cubes["amplitude"][box].shape for box, _ in rows]
    heights = [
        13 / columns * (a / b if isinstance(box[2], int) else b / a)
        for (a, b), (box, _) in zip(shapes, rows, strict=True)
    ]
    figure = Figure((13.6, sum(heights) + 0.55 * len(rows) + 0.3), dpi=100, layout="constrained")
    grid = figure.subplots(len(rows), columns, height_ratios=heights, squeeze=False)
    for panels, (box, names) in zip(grid, rows, strict=True):
        axis = next(a for a in range(3) if isinstance(box[a], int))
        down, across = (box[0], box[1]) if axis == 2 else (box[2], box[1 - axis])
        extent = (across.start, across.stop, down.stop, down.start)
        for panel, name in zip(panels, names, strict=True):
            seismic, image = (
                cubes[key][box] if axis == 2 else cubes[key][box].T
                for key in ("amplitude", name.lstrip("+"))
            )
            if name == "amplitude" or name.startswith("+"):
                limit = np.quantile(np.abs(seismic), 0.98)
                panel.imshow(seismic, "gray", vmin=-limit, vmax=limit, extent=extent)
            if name.startswith("+"):
                panel.imshow(image, "autumn_r", vmin=0, vmax=1, alpha=0.85 * image, extent=extent)
            elif name != "amplitude":
                top = 1 if name.startswith(("fault", "fusion")) else np.quantile(image, 0.995)
                panel.imshow(image, "gray_r", vmin=0, vmax=top, extent=extent)
            where = ("inline", "crossline", "sample")[axis]
            panel.set_title(f"{name.lstrip('+')}, {where} {box[axis]}", size="medium")
            panel.tick_params(labelsize="x-small")
    figure.supxlabel(_CREDIT, size="small")
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw_surfaces(path: Path, amplitude: np.ndarray, faults: pcdask.FaultSurfaces) -> None:
    """The corner of F3 with the normal faults: a slice, two sections and a view from above."""
    ids = faults.fault_id.values
    figure = Figure((13.6, 9.6), dpi=100, layout="constrained")
    grid = figure.add_gridspec(3, 2, height_ratios=(1.75, 1, 1))
    planes = {
        "sample 210": (np.s_[0:220, 40:380, 210], grid[0, 0]),
        "inline 60": (np.s_[60, 40:380, 130:252], grid[1, 0]),
        "inline 130": (np.s_[130, 40:380, 130:252], grid[2, 0]),
    }
    for title, (box, place) in planes.items():
        panel = figure.add_subplot(place)
        is_map = isinstance(box[2], int)
        down, across = (box[0], box[1]) if is_map else (box[2], box[1])
        seismic, numbers = (each[box] if is_map else each[box].T for each in (amplitude, ids))
        limit = np.quantile(np.abs(seismic), 0.98)
        extent = (across.start - 0.5, across.stop - 0.5, down.stop - 0.5, down.start - 0.5)
        panel.imshow(seismic, "gray", vmin=-limit, vmax=limit, extent=extent)
        rows, cols = np.nonzero(numbers)
        colors = fault_colors(numbers[rows, cols])
        panel.scatter(cols + across.start, rows + down.start, 4, colors, linewidths=0)
        panel.set_title(f"Fault surfaces on {title}", size="medium")
    view = figure.add_subplot(grid[:, 1], projection="3d", elev=40, azim=-50)
    cut = np.bincount(ids[:220, 40:380, 210].ravel(), minlength=len(faults) + 1)
    for fault in (each for each in faults if cut[each.id] >= 25):
        inline, crossline, sample = fault.lines.T
        color = fault_colors(fault.id)
        view.plot_trisurf(crossline, inline, sample, triangles=fault.triangles, color=color, lw=0)
    view.set(xlabel="crossline", ylabel="inline", zlabel="sample", aspect="equal")
    view.set_title("Those that cross 25 traces or more of that slice", size="medium")
    view.set_box_aspect(view.get_box_aspect(), zoom=0.95)
    view.invert_zaxis()
    view.invert_yaxis()
    figure.supxlabel(_CREDIT, size="small")
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw_penobscot(path: Path) -> None:
    line = xr.DataArray(penobscot(DATA), dims=DIMS[1:])
    overlays = {
        "amplitude, crossline 1155": None,
        "fault_probability": pcdask.fault_probability(line),
        "with large_only": pcdask.fault_probability(line, large_only=True),
    }
    figure = Figure((13.6, 6.4), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(overlays), sharey=True)
    limit = np.quantile(np.abs(line), 0.98)
    placing: dict[str, Any] = {"extent": PENOBSCOT_EXTENT, "aspect": "auto"}
    for panel, (title, found) in zip(panels, overlays.items(), strict=True):
        panel.imshow(line.T, "gray", vmin=-limit, vmax=limit, **placing)
        if found is not None:
            image = found.values.T
            panel.imshow(image, "autumn_r", vmin=0, vmax=1, alpha=0.85 * image, **placing)
        panel.set_title(title, size="medium")
        panel.set_xlabel("inline")
    panels[0].set_ylabel("time (ms)")
    figure.supxlabel(_PENOBSCOT_CREDIT, size="small")
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw_lineaments(path: Path, field: xr.DataArray) -> None:
    """A magnetic grid's gradient and congruency, and the lines that are traced from the latter."""
    found = pcdask.monogenic_pc(field)
    gradient = np.log10(pcdask.horizontal_gradient(field) + 1e-3)
    figure = Figure((13.6, 5.6), dpi=110, layout="constrained")
    panels = figure.subplots(1, 3)
    images = {
        "horizontal_gradient, on a log scale": (gradient, "gray"),
        "monogenic_pc": (found.monogenic_pc, "gray_r"),
        "edges in red and lines in blue; weak ones are thin": (gradient, "gray"),
    }
    for panel, (title, (image, colors)) in zip(panels, images.items(), strict=True):
        image.plot.imshow(ax=panel, cmap=colors, center=False, robust=True, add_colorbar=False)
        panel.set(title=title, aspect="equal", xlabel="", ylabel="", xticks=[], yticks=[])
    for line in pcdask.lineaments(found.monogenic_pc, phase=found.monogenic_phase)["features"]:
        about = line["properties"]
        color = "red" if about["type"] == "edge" else "deepskyblue"
        width = 0.7 if about["class"] == "weak" else 1.6
        panels[2].plot(*np.transpose(line["geometry"]["coordinates"]), color=color, lw=width)
    figure.supxlabel(_BLANCA_CREDIT, size="small")
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw(folder: Path) -> None:
    amplitude = xr.DataArray(cube(), dims=DIMS)
    cubes = {"amplitude": cube(), "fusion": pcdask.fusion(pcdask.coherence(amplitude)).values}
    for name in ("fault", "fault_likelihood", "fault_probability"):
        cubes[name] = getattr(pcdask, name)(amplitude).values
    detectors = tuple(cubes)[2:]
    laid_over = tuple(f"+{name}" for name in detectors)
    folder.mkdir(parents=True, exist_ok=True)
    draw_penobscot(folder / "penobscot.jpg")
    headline = [(np.s_[0:220, 40:380, 210], ("amplitude", "fusion", "fault_probability"))]
    _figure(folder / "f3.jpg", cubes, headline)
    cubes["pc, window 13"] = pcdask.pc(amplitude[..., :60], window=13, outputs=["pc"]).pc.values
    pockmarks = [(np.s_[270:380, 330:470, 52], ("amplitude", "pc, window 13", "fusion"))]
    _figure(folder / "pockmarks.jpg", cubes, pockmarks)
    natural = [
        (np.s_[60, 90:300, 130:252], laid_over),
        (np.s_[0:401, 0:701, 210], detectors),
        (np.s_[0:401, 0:701, 20], detectors),
        (np.s_[230:380, 60:300, 150], detectors),
    ]
    _figure(folder / "natural.jpg", cubes, natural)
    probability = amplitude.copy(data=cubes["fault_probability"]).rename("fault_probability")
    draw_surfaces(folder / "surfaces.jpg", cube(), pcdask.fault_surfaces(probability))
    pair = ("amplitude", "+fault_probability")
    _figure(folder / "mistakes.jpg", cubes, [(box, pair) for box in HARD_PLANES])

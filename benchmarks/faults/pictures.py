"""The manual's pictures of F3."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pcdask
from benchmarks.common import DIMS, cube

_CREDIT = "F3: dGB Earth Sciences and TNO, CC BY-SA. Axes are indices."
Box = tuple[int | slice, ...]


def _figure(
    path: Path, cubes: dict[str, np.ndarray], rows: list[tuple[Box, tuple[str, ...]]]
) -> None:
    """A row for each plane. A name that starts with "+" is laid over the amplitude."""
    columns, shapes = len(rows[0][1]), [cubes["amplitude"][box].shape for box, _ in rows]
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
                top = 1 if name.startswith("fault") else np.quantile(image, 0.995)
                panel.imshow(image, "gray_r", vmin=0, vmax=top, extent=extent)
            where = ("inline", "crossline", "sample")[axis]
            panel.set_title(f"{name.lstrip('+')}, {where} {box[axis]}", size="medium")
            panel.tick_params(labelsize="x-small")
    figure.supxlabel(_CREDIT, size="small")
    figure.savefig(path, pil_kwargs={"quality": 80})


def draw(folder: Path) -> None:
    amplitude = xr.DataArray(cube(), dims=DIMS)
    cubes = {"amplitude": cube(), "fusion": pcdask.fusion(pcdask.coherence(amplitude)).values}
    for name in ("fault", "fault_likelihood", "fault_probability"):
        cubes[name] = getattr(pcdask, name)(amplitude).values
    detectors = tuple(cubes)[2:]
    laid_over = tuple(f"+{name}" for name in detectors)
    folder.mkdir(parents=True, exist_ok=True)
    headline = [(np.s_[0:220, 40:380, 210], ("amplitude", "fusion", "fault_probability"))]
    _figure(folder / "f3.jpg", cubes, headline)
    natural = [
        (np.s_[60, 90:300, 130:252], laid_over),
        (np.s_[0:401, 0:701, 210], detectors),
        (np.s_[0:401, 0:701, 20], detectors),
        (np.s_[230:380, 60:300, 150], detectors),
    ]
    _figure(folder / "natural.jpg", cubes, natural)
    worst = ("amplitude", "+fault_probability")
    _figure(
        folder / "mistakes.jpg",
        cubes,
        [(np.s_[0:401, 500, 30:252], worst), (np.s_[200:400, 330:690, 100], worst)],
    )

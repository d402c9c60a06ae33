"""Charts of lineaments, of faults and of the residual phase."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pcdask._structure.faults.fault import Fault
from pcdask._view.style import NotebookFigure

_PROFILES = 6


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
        colors = {"strong": "#b2182b", "moderate": "#ef8a62", "weak": "#9ecae1"}
    else:
        rows = [fault._row for fault in lineaments]
        what = "faults"
        lines = [
            row | {"azimuth": row["strike"], "class": "strike"} for row in rows if row["length"] > 0
        ]
        colors = {"strike": "#b2182b"}
    figure = NotebookFigure((5.5, 5.8), layout="constrained")
    axes: Any = figure.add_subplot(projection="polar", theta_offset=np.pi / 2, theta_direction=-1)
    edges = np.arange(0, 181, 10)
    inner = np.zeros(36)
    for name, color in colors.items():
        chosen = [line for line in lines if line["class"] == name]
        lengths = np.tile(
            np.histogram(
                [c["azimuth"] for c in chosen], edges, weights=[c["length"] for c in chosen]
            )[0],
            2,
        )
        axes.bar(
            np.radians(np.arange(5, 360, 10)),
            lengths,
            np.radians(10),
            inner,
            color=color,
            label=name,
            edgecolor="white",
            linewidth=0.4,
        )
        inner = inner + lengths
    axes.set_thetagrids(
        range(0, 360, 30),
        [{0: "N", 90: "E", 180: "S", 270: "W"}.get(a, f"{a}°") for a in range(0, 360, 30)],
    )
    axes.set_yticks([tick for tick in axes.get_yticks()[1::2] if tick < 0.9 * axes.get_rmax()])
    axes.set_title(f"Length by azimuth of {len(lines)} {what}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def throw_profiles(faults: Sequence[Fault]) -> Figure:
    """Of the first few."""
    figure = NotebookFigure((11, 4.6), layout="constrained")
    world = faults[0]._world
    for count, fault in enumerate(faults[:_PROFILES], 1):
        axes = figure.add_subplot(2, _PROFILES // 2, count)
        profile = fault.profile
        axes.fill_between(profile.distance, profile.max_throw, color="#f4c7b8", label="largest")
        axes.plot(profile.distance, profile.throw, color="#b2182b", label="median")
        axes.set_title(fault.name, size=10, parse_math=False)
        axes.set_ylim(bottom=0)
    figure.axes[0].legend(fontsize=8)
    figure.supxlabel(f"Along the strike ({world.length_units})", size=10, parse_math=False)
    figure.supylabel(f"Throw ({world.z_units})", size=10, parse_math=False)
    return figure


def phase_histogram(estimate: xr.Dataset) -> Figure:
    figure = NotebookFigure((7, 4), layout="constrained")
    axes = figure.add_subplot()
    angle = float(estimate.residual_phase)
    concentration = float(estimate.concentration)
    axes.bar(estimate.angle.values, estimate.histogram.values, 2, color="0.55")
    if np.isnan(angle):
        verdict = "No estimate: the peaks disagree or are too few"
    else:
        verdict = f"Residual phase {angle:.1f}°"
        axes.axvline(angle, color="tab:red")
    axes.set(
        title=f"{verdict}, concentration {concentration:.2f} of 1",
        xlabel="rotation at strong envelope peaks (degrees)",
        ylabel="peaks",
        xlim=(-90, 90),
    )
    return figure

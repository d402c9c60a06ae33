"""The kind of figure that every picture is, and the colours of each variable."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from pcdask._survey.survey import FAULT_ID

_OVERLAYS = ("fault_probability", "fault_likelihood", "fault", "fusion", "pc")
_SIGNED = (
    "amplitude",
    "quadrature",
    "phase_rotation",
    "structure_smoothing",
    "destripe",
    "band_pass",
)
_PHASES = ("pc_phase", "monogenic_phase", "tilt")
BLENDS = {"rgb": ("red", "green", "blue"), "cmy": ("cyan", "magenta", "yellow")}
_FEATURES = (
    "pc",
    "pc_corner",
    "monogenic_pc",
    "monogenic_pc_3d",
    "fusion",
    "fault",
    "canny",
    "coherence_gradient",
)


class NotebookFigure(Figure):
    """Shows itself in a notebook, with no pyplot state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


@dataclass(frozen=True)
class Style:
    """A variable's colour map and limits."""

    colormap: str
    low: float
    high: float
    emphasis: str = "all"  # which values an overlay shows: "high", "low" or "all"
    cutoff: float | None = None  # where the viewer's overlay starts

    def overlay_colors(self) -> np.ndarray:
        """256 RGBA rows that fade out where there is no feature."""
        ramp = np.linspace(0, 1, 256)
        if self.emphasis == "all":
            return colormaps.get_cmap("viridis" if self.colormap == "gray" else self.colormap)(ramp)
        colors = colormaps["autumn_r"](0.3 + 0.7 * ramp)
        colors[:, 3] = np.clip(1.6 * ramp - 0.25, 0, 1)
        return colors if self.emphasis == "high" else colors[::-1]


def usual_overlay(names: Sequence[str]) -> str | None:
    """The variable that best shows the faults."""
    others = (name for name in names if name not in ("amplitude", FAULT_ID))
    return next((name for name in (*_OVERLAYS, *others) if name in names), None)


def fault_colors(ids: np.ndarray) -> np.ndarray:
    """Bright hues a golden angle apart, so that faults of like size differ most."""
    return colormaps["hsv"](np.asarray(ids) * 0.381966 % 1)


def blended(images: Sequence[np.ndarray], styles: Sequence[Style], blend: str) -> np.ndarray:
    """Three variables as RGBA bytes. With "rgb" each adds light, and with "cmy" each adds ink."""
    colours = np.empty((*images[0].shape, 4), np.uint8)
    for channel, (image, style) in enumerate(zip(images, styles, strict=True)):
        share = np.nan_to_num((image - style.low) / (style.high - style.low)).clip(0, 1)
        # A break in coherence gets the ink, as one in any other attribute does.
        is_inverted = blend == "cmy" and style.emphasis != "low"
        colours[..., channel] = np.rint(255 * (1 - share if is_inverted else share))
    colours[..., 3] = 255 * np.isfinite(images).all(axis=0)
    return colours


def channel_label(name: str, attrs: Mapping[str, Any]) -> str:
    """A variable's name, with its frequency if it has one."""
    frequency = json.loads(attrs.get("parameters", "{}")).get("frequency")
    is_spectral = attrs.get("pcdask_attribute") == "spectral_magnitude"
    return f"{name}, frequency {frequency:g}" if is_spectral else name


def style_of(
    name: str, attrs: Mapping[str, Any], values: np.ndarray, is_grid: bool = False
) -> Style:
    """Limits come from percentiles, so that a few spikes do not wash out the picture."""
    kind = attrs.get("pcdask_attribute", name)
    if kind in ("fault_probability", "fault_likelihood"):
        return Style("gray_r", 0, 1, "high", cutoff=0.5)
    if kind == "fault_likelihood_dip":
        return Style("viridis", 0, 90)
    if attrs.get("units") == "degrees":
        return Style(
            "twilight" if kind == "dip_azimuth" else "hsv", 0, 360 if kind == "dip_azimuth" else 180
        )
    if kind == "instantaneous_phase":
        return Style("twilight", -np.pi, np.pi)
    if kind in _PHASES:  # these run from trough to crest and do not wrap
        return Style("RdBu_r", -np.pi / 2, np.pi / 2)
    if kind == "phase_error":
        return Style("plasma", 0, np.pi / 2)
    sample = values.ravel()[:: max(1, values.size // 200_000)]
    sample = sample[np.isfinite(sample)]
    low, high, top = (
        map(float, np.percentile(sample, (1, 99, 99.7))) if sample.size else (0.0, 1.0, 1.0)
    )
    if kind in _FEATURES:
        return Style("gray_r", 0, top or float(sample.max()) or 1, "high")
    if kind == "coherence":
        return Style("gray", min(low, 0.99), 1, "low")
    if kind == "spectral_magnitude":
        return Style("magma", 0, high or 1)
    if not is_grid and (kind in _SIGNED or str(kind).startswith("curvature")) and low < 0:
        limit = max(-low, high)
        return Style("gray" if kind in _SIGNED else "RdBu_r", -limit, limit)
    return Style("viridis", low, high if high > low else low + 1)

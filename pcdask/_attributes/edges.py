"""The classic edge detectors that phase congruency is compared with."""

import numpy as np
import xarray as xr

from pcdask._attributes.slices import SLICES
from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results, Slice
from pcdask._engine.lazy import apply, options_in
from pcdask._kernels.smoothing import slope
from pcdask._parameters import Parameter, number, several
from pcdask._survey.axes import without_axis
from pcdask._survey.geometry import Geometry


def _gradient(block: Block, spacing: tuple[float, float]) -> Results:
    cube = block.slices_first
    magnitude = np.hypot(slope(cube, 1) / spacing[0], slope(cube, 2) / spacing[1])
    return dict.fromkeys(block.outputs, block.finish(magnitude))


def _gradient_footprint(options: Options, geometry: Geometry) -> Footprint:
    return Footprint(25, (1, 1, 0), block_bytes=28)


def _canny_footprint(options: Options, geometry: Geometry) -> Footprint:
    # Hysteresis follows an edge any distance, so a slice cannot be tiled.
    return Footprint(
        120, whole=without_axis(range(3), geometry.slice_axis(options["slices"])), slice_bytes=64
    )


def _canny(piece: Slice) -> Results:
    from scipy import ndimage
    from skimage import feature

    live = np.isfinite(piece.values)
    edges = np.where(live, np.float32(0), np.float32(np.nan))
    if live.any() and (span := np.ptp(piece.values[live])) > 0:
        image, sigma = np.where(live, piece.values / span, 0), piece.options["smoothing"]
        # scikit-image's own quantiles would count the dead samples.
        weight = np.maximum(ndimage.gaussian_filter(live.astype(image.dtype), sigma), 1e-9)
        blurred = ndimage.gaussian_filter(image, sigma) / weight
        strength = np.hypot(ndimage.sobel(blurred, 0), ndimage.sobel(blurred, 1))
        low, high = np.maximum(np.quantile(strength[live], piece.options["quantiles"]), 1e-4)
        edges += feature.canny(image, sigma, low, high, mask=live)
    return {"canny": edges}


HORIZONTAL_GRADIENT = Attribute(
    "horizontal_gradient",
    {"horizontal_gradient": Output("total horizontal gradient", "{input}/{length}")},
    (),
    _gradient_footprint,
    per_block=lambda block: _gradient(block, block.geometry.bins.spacing),
)
COHERENCE_GRADIENT = Attribute(
    "coherence_gradient",
    {"coherence_gradient": Output("gradient of coherence", "1/bin")},
    (),
    _gradient_footprint,
    per_block=lambda block: _gradient(block, block.geometry.bins.aspect),
    source="coherence",
)
CANNY = Attribute(
    "canny",
    {"canny": Output("Canny edges")},
    (
        Parameter("smoothing", 1.0, number(0.1, 50), "Gaussian sigma, in samples"),
        Parameter(
            "quantiles",
            (0.9, 0.97),
            several(number(0, 1)).where(
                "two ascending numbers from 0 to 1", lambda q: len(q) == 2 and q[0] <= q[1]
            ),
            "of a slice's gradient: where an edge may go on, and where one may start",
        ),
        SLICES,
    ),
    _canny_footprint,
    per_slice=_canny,
    source="coherence",
)


def horizontal_gradient(data: xr.DataArray) -> xr.DataArray:
    """sqrt((df/dx)^2 + (df/dy)^2), per unit of the map's coordinates, or per bin without any."""
    return apply(HORIZONTAL_GRADIENT, data, {}).horizontal_gradient


def coherence_gradient(data: xr.DataArray) -> xr.DataArray:
    """The length of the lateral gradient of coherence, per bin."""
    return apply(COHERENCE_GRADIENT, data, {}).coherence_gradient


def canny(
    data: xr.DataArray,
    *,
    smoothing: float = 1.0,
    quantiles: tuple[float, float] = (0.9, 0.97),
    slices: str = "auto",
) -> xr.DataArray:
    """Canny edges of each slice, as 0 and 1.

    `smoothing` is a Gaussian sigma in samples. The two hysteresis thresholds are `quantiles` of
    the slice's gradient.
    """
    return apply(CANNY, data, options_in(CANNY, locals())).canny

"""The classic edge detectors that phase congruency is compared with."""

import numpy as np
import xarray as xr

from pcdask._attributes.congruency import SLICES
from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results, Slice
from pcdask._engine.lazy import apply, options_in
from pcdask._engine.mutes import around_mutes, with_room_for_mutes
from pcdask._kernels.congruency import nodata
from pcdask._kernels.mutes import muted
from pcdask._kernels.smoothing import slope
from pcdask._parameters import Parameter, number, several
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import without_axis


def _gradient(block: Block, spacing: tuple[float, float], silence: float) -> Results:
    """Only a run of the source's value for `silence` is a mute, since any variable may be level."""

    def compute(block: Block) -> Results:
        cube = block.slices_first
        magnitude = np.hypot(slope(cube, 1) / spacing[0], slope(cube, 2) / spacing[1])
        return dict.fromkeys(block.outputs, block.finish(magnitude))

    return around_mutes(compute, block, mute=muted(block.values) & (block.values == silence))


def _gradient_footprint(options: Options, geometry: Geometry) -> Footprint:
    footprint = Footprint(nanoseconds=25, halo=(1, 1, 0), block_bytes=28)
    return footprint if geometry.is_map else with_room_for_mutes(footprint)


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
    if (mute := nodata.muted(piece.values)) is not None:
        live &= ~mute
    if live.any() and (span := np.ptp(piece.values[live])) > 0:
        image = np.where(live, piece.values / span, 0)
        sigma = piece.options["smoothing"]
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
    per_block=lambda block: _gradient(block, block.geometry.bins.spacing, silence=0),
    revision=2,
)
COHERENCE_GRADIENT = Attribute(
    "coherence_gradient",
    {"coherence_gradient": Output("gradient of coherence", "1/bin")},
    (),
    _gradient_footprint,
    per_block=lambda block: _gradient(block, block.geometry.bins.aspect, silence=1),
    source="coherence",
    revision=2,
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
    revision=2,
)


def horizontal_gradient(data: xr.DataArray) -> xr.DataArray:
    """The total horizontal gradient, sqrt((df/dx)^2 + (df/dy)^2), by central differences.

    Parameters
    ----------
    data
        A map or a cube of any variable.

    Returns
    -------
    xarray.DataArray
        In the data's units for each unit of the map's coordinates, or for each bin without any.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> pcdask.horizontal_gradient(field).units
    'nT/m'
    """
    return apply(HORIZONTAL_GRADIENT, data, {}).horizontal_gradient


def coherence_gradient(data: xr.DataArray) -> xr.DataArray:
    """The length of the lateral gradient of coherence c, sqrt((dc/dx)^2 + (dc/dy)^2).

    Parameters
    ----------
    data
        Coherence, as a map or a cube.

    Returns
    -------
    xarray.DataArray
        From 0 up, for each bin. It peaks on both flanks of a fault.

    References
    ----------
    Wang et al. (2023), A tiny-fault detection strategy based on phase congruency, Minerals 13, 306.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.coherence_gradient(pcdask.coherence(survey.amplitude)).units
    '1/bin'
    """
    return apply(COHERENCE_GRADIENT, data, {}).coherence_gradient


def canny(
    data: xr.DataArray,
    *,
    smoothing: float = 1.0,
    quantiles: tuple[float, float] = (0.9, 0.97),
    slices: str = "auto",
) -> xr.DataArray:
    """Canny edges of each slice: the crests of its smoothed gradient, joined by hysteresis.

    Parameters
    ----------
    data
        A map or a cube, usually of coherence.
    smoothing
        A Gaussian sigma, in samples.
    quantiles
        Of the slice's gradient: where an edge may go on, and where one may start.
    slices
        As for `phase_congruency`.

    Returns
    -------
    xarray.DataArray
        1 on an edge, and 0 elsewhere.

    References
    ----------
    Canny (1986), A computational approach to edge detection, IEEE TPAMI 8.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> edges = pcdask.canny(pcdask.coherence(survey.amplitude))
    >>> float(edges.min()), float(edges.max())
    (0.0, 1.0)
    """
    return apply(CANNY, data, options_in(CANNY, locals())).canny

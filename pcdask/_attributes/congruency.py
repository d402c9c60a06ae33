"""Oriented phase congruency, and what the attributes that share its filters have in common."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pcdask._device.choosing import kernel_on
from pcdask._engine.definition import (
    Attribute,
    Block,
    Footprint,
    Options,
    Output,
    PooledNoise,
    Pooling,
    Results,
    Slice,
)
from pcdask._engine.lazy import apply, options_in
from pcdask._errors import PcdaskError
from pcdask._kernels.congruency.filters import Scales
from pcdask._kernels.congruency.noise import Tuning
from pcdask._kernels.congruency.oriented import oriented_congruency
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._kernels.mutes import muted
from pcdask._kernels.smoothing import correlate, ratio
from pcdask._parameters import NUMBER, Parameter, choice, integer, number
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import with_axis, without_axis

SLICES = Parameter(
    "slices",
    "auto",
    choice("auto", "time", "depth", "inline", "crossline"),
    "the slices to work on; auto is time slices of a cube, or the section of a 2D line",
)

SMALL_SLICE = 700_000  # samples
_NARROW_PAD, _WIDE_PAD = 1.5, 5.0  # in longest wavelengths
_TILE_HALO_WAVELENGTHS = 4.5  # of the longest filter, whose response has died away by then
_ALIGNMENT = 64  # samples; a multiple of the coarse cells from which no-data is filled


def filter_parameters(scales: int, noise_factor: float) -> tuple[Parameter, ...]:
    return (
        Parameter("scales", scales, integer(2, 16), "number of radial filters"),
        Parameter(
            "min_wavelength", 3.0, number(2, 1000), "wavelength of the finest filter, in bins"
        ),
        Parameter(
            "multiplier",
            2.1,
            NUMBER.where("a number above 1, up to 10", lambda v: 1 < v <= 10),
            "ratio of successive wavelengths",
        ),
        Parameter(
            "bandwidth",
            0.55,
            number(0.1, 0.99),
            "log-Gabor sigma over centre frequency; lower is wider",
        ),
        Parameter(
            "noise_factor", noise_factor, number(0), "standard deviations of noise to subtract"
        ),
        Parameter(
            "spread_cutoff",
            0.5,
            number(0, 1),
            "spread over scales below which congruency is damped",
        ),
        Parameter("spread_gain", 10.0, number(0, 100), "sharpness of that damping"),
    )


SLICE_PARAMETERS = (
    Parameter(
        "noise",
        "median",
        choice("median", "mode") | number(0),
        "how noise is estimated, or a fixed threshold in the data's units",
    ),
    Parameter(
        "boundary",
        "reflect",
        choice("reflect", "kovesi"),
        "reflect pads the slice; kovesi reproduces the published code",
    ),
    SLICES,
)
ORIENTED_PARAMETERS = (
    *filter_parameters(4, 2.0),
    Parameter("orientations", 6, integer(2, 64), "number of angular filters"),
    *SLICE_PARAMETERS,
)
ZEROS = Parameter(
    "zeros",
    "auto",
    choice("auto", "data"),
    "auto takes zero-filled areas of recorded data as mutes",
)
_WINDOW = Parameter(
    "window",
    1,
    integer(1, 201).where("an odd number of samples, up to 201", lambda samples: samples % 2 == 1),
    "samples down the trace over which the result is averaged",
)
SLICE_NOISE = PooledNoise(
    lambda options: options["noise"] if options["noise"] in ("median", "mode") else "",
    lambda options: {**options, "scales": 2},  # only the finest scale is looked at
)


def tuning_of(options: Options) -> Tuning:
    scales = Scales(
        *(options[name] for name in ("scales", "min_wavelength", "multiplier", "bandwidth"))
    )
    return Tuning(
        scales,
        options.get("noise", "median"),
        options["noise_factor"],
        options["spread_cutoff"],
        options["spread_gain"],
    )


def _pad(options: Options, geometry: Geometry, wide: float) -> tuple[float, bool]:
    """The pad in bins, and whether slices may be tiled.

    A tile has another opposite border than its slice, so only a `wide` pad makes them agree.
    Small slices always fit in memory, and are spared its cost.
    """
    plane = without_axis(geometry.shape, geometry.slice_axis(options["slices"]))
    tileable = options["boundary"] == "reflect" and math.prod(plane) > SMALL_SLICE
    wavelengths = wide if tileable else _NARROW_PAD
    return wavelengths * tuning_of(options).scales.wavelengths[-1], tileable


def frame_of(piece: Slice, unpadded: str, wide: float = _WIDE_PAD) -> Frame:
    boundary = "reflect" if piece.options["boundary"] == "reflect" else unpadded
    return Frame(boundary, _pad(piece.options, piece.geometry, wide)[0], piece.bins.aspect)


def slice_footprint(
    options: Options,
    geometry: Geometry,
    nanoseconds: float,
    slice_bytes: float,
    wide: float = _WIDE_PAD,
    further: float = 0,
) -> Footprint:
    """A sample sees `further` bins beyond its filters."""
    axis = geometry.slice_axis(options["slices"])
    (pad, tileable) = _pad(options, geometry, wide)
    reach = _TILE_HALO_WAVELENGTHS * tuning_of(options).scales.wavelengths[-1] + further
    aspect = geometry.bins.aspect if axis == 2 else (1, 1)
    # Tiles that start on a multiple of this fill no-data from the same coarse cells.
    halo = [_ALIGNMENT * math.ceil(min(reach / step, 1e9) / _ALIGNMENT) for step in aspect]
    whole = without_axis(range(3), axis)
    return Footprint(
        nanoseconds,
        with_axis(halo, axis, 0),
        whole,
        tileable,
        slice_bytes=slice_bytes,
        pad=pad / min(aspect),
    )


def oriented_footprint(
    options: Options, geometry: Geometry, passes: int = 1, wide: float = _WIDE_PAD
) -> Footprint:
    filters = options["scales"] * options["orientations"]
    slice_bytes = 96 + 8 * options["scales"] + (64 if passes > 1 else 0)
    return slice_footprint(options, geometry, 4.0 * filters * passes, slice_bytes, wide)


def slice_device_bytes(options: Options, geometry: Geometry) -> float:
    return float(160 + 80 * options["scales"])


def spectrum_of(piece: Slice, unpadded: str) -> Spectrum:
    frame = frame_of(piece, unpadded)
    find_mutes = frame.boundary == "reflect" and piece.options["zeros"] == "auto"
    if (frame, find_mutes) not in piece.shared:
        piece.shared[frame, find_mutes] = Spectrum(piece.values, frame, find_mutes)
    return piece.shared[frame, find_mutes]


def named(piece: Slice, names: dict[str, str], found: Results) -> Results:
    if "strike" in found:
        found["strike"] = piece.bins.to_azimuth(found["strike"])
    return {output: found[names[output]] for output in piece.outputs}


def _pc_footprint(options: Options, geometry: Geometry) -> Footprint:
    footprint = oriented_footprint(options, geometry)
    if options["window"] == 1:
        return footprint
    if geometry.is_map:
        raise PcdaskError(
            "pc's window runs down the trace, and this is a map. Compute it on the cube, then "
            "select the slice or extract the horizon."
        )
    rows, cols, samples = footprint.halo
    # Where the slices are upright, tiles must still start on a multiple of the alignment.
    step = 1 if footprint.slice_axis == 2 else _ALIGNMENT
    samples += step * math.ceil(options["window"] // 2 / step)
    return replace(footprint, halo=(rows, cols, samples), block_bytes=48)


def _oriented(piece: Slice) -> Results:
    names = {"pc": "edge", "pc_corner": "corner", "pc_orientation": "strike", "pc_phase": "phase"}
    if piece.options["window"] > 1:
        piece = replace(piece, outputs={*piece.outputs, "pc"})  # it weighs the angles
    wanted = {names[output] for output in piece.outputs}
    tuning = tuning_of(piece.options)
    orientations = piece.options["orientations"]
    kernel = kernel_on(piece.device, oriented_congruency, "congruency")
    found = kernel(spectrum_of(piece, "wrap"), tuning, orientations, wanted, piece.noise)
    return named(piece, names, found)


def _pool(found: Results, block: Block) -> Results:
    """The mean over the window's live samples. Each angle counts by its congruency."""
    edge = found["pc"]
    is_live = np.isfinite(edge) & ((edge > 0) | ~muted(block.values))
    box = np.ones(block.options["window"], np.float32)

    def total(values: np.ndarray) -> np.ndarray:
        return correlate(np.where(is_live, values, np.float32(0)), box, 2)

    pooled = {}
    for name in block.outputs:
        if name == "pc_orientation":
            doubled = np.radians(2 * found[name])
            angle = np.arctan2(total(edge * np.sin(doubled)), total(edge * np.cos(doubled)))
            mean = (np.degrees(angle) / 2 + 180) % 180
        elif name == "pc_phase":
            mean = ratio(total(edge * found[name]), total(edge))
        else:
            mean = ratio(total(found[name]), total(np.ones_like(edge)))
        pooled[name] = np.where(is_live, mean, found[name])[block.core]
    return pooled


PC = Attribute(
    "pc",
    {
        "pc": Output("phase congruency, maximum moment"),
        "pc_corner": Output("phase congruency, minimum moment"),
        "pc_orientation": Output("strike of the feature", "degrees", 64),
        "pc_phase": Output("mean local phase", "radians", 36),
    },
    (*ORIENTED_PARAMETERS, ZEROS, _WINDOW),
    _pc_footprint,
    per_slice=_oriented,
    pooling=Pooling(lambda options: options["window"] > 1, _pool),
    noise=SLICE_NOISE,
    device_bytes=slice_device_bytes,
    revision=2,
)


def phase_congruency(
    data: xr.DataArray,
    *,
    scales: int = 4,
    orientations: int = 6,
    min_wavelength: float = 3.0,
    multiplier: float = 2.1,
    bandwidth: float = 0.55,
    noise: str | float = "median",
    noise_factor: float = 2.0,
    spread_cutoff: float = 0.5,
    spread_gain: float = 10.0,
    boundary: str = "reflect",
    slices: str = "auto",
    zeros: str = "auto",
    window: int = 1,
    outputs: Sequence[str] | None = None,
    device: str = "cpu",
) -> xr.Dataset:
    """Oriented phase congruency of each slice (Kovesi 2003).

    For each orientation, ``PC = W max(sum A (cos d - |sin d|) - T, 0) / sum A``. The sums run
    over scales, A is a filter's amplitude and d its phase less the mean phase. T is the noise
    threshold, and W damps responses that only a few scales share.

    Parameters
    ----------
    data
        A 2D or 3D array of any variable. NaN is no-data. Dask in gives Dask out.
    scales, orientations
        The numbers of radial and angular filters.
    min_wavelength, multiplier, bandwidth
        The finest wavelength in bins (the longer side of an oblong bin), the ratio between
        scales, and the log-Gabor width.
    noise, noise_factor
        ``"median"``, ``"mode"`` or a fixed T; and the deviations of noise to subtract.
    spread_cutoff, spread_gain
        The midpoint and steepness of W.
    boundary
        ``"reflect"``, or ``"kovesi"`` to reproduce the published code.
    slices
        ``"time"`` (the default for a cube), ``"inline"`` or ``"crossline"``.
    zeros
        ``"auto"`` treats zero-filled areas of recorded data as mutes; ``"data"`` never does.
    window
        An odd number of samples over which the results are averaged down the trace. With 13, a
        collapse stands out that one slice would bury in noise.
    outputs
        Compute only these.
    device
        ``"cuda"`` or ``"mps"`` computes on a GPU, and ``"torch"`` runs that code on the processor.

    Returns
    -------
    xarray.Dataset
        ``pc`` and ``pc_corner`` (0 to 1); ``pc_phase`` (+pi/2 on a bright line, 0 on a step);
        ``pc_orientation`` (strike, 0 to 180 degrees clockwise from north, or from the first axis
        towards the second without coordinates). Each is float32 and shaped as `data`.

    References
    ----------
    Kovesi (2003), Phase congruency detects corners and edges, DICTA. Russell, Hampson and Logel
    (2010) applied it to seismic slices, First Break 28.

    Examples
    --------
    >>> import pcdask
    >>> pc = pcdask.phase_congruency(pcdask.synthetic.faulted_survey().amplitude)
    >>> pc.pc.dims
    ('inline', 'crossline', 'time')
    """
    return apply(PC, data, options_in(PC, locals()), outputs, device)


# The name that `run` and the store use.
pc = phase_congruency

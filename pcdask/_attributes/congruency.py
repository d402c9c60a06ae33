"""Oriented, monogenic and 3D monogenic phase congruency."""

import math
from collections.abc import Sequence

import xarray as xr

from pcdask._attributes.slices import SLICES
from pcdask._engine.definition import (
    Attribute,
    Block,
    Footprint,
    Options,
    Output,
    PooledNoise,
    Results,
    Slice,
)
from pcdask._engine.lazy import apply, options_in
from pcdask._errors import PcdaskError
from pcdask._kernels.congruency import monogenic3d
from pcdask._kernels.congruency.filters import Scales
from pcdask._kernels.congruency.monogenic import monogenic_congruency
from pcdask._kernels.congruency.noise import Tuning
from pcdask._kernels.congruency.oriented import oriented_congruency
from pcdask._kernels.congruency.spectrum import Frame, Spectrum
from pcdask._parameters import NUMBER, Parameter, choice, integer, number
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.geometry import Geometry

SMALL_SLICE = 700_000  # samples
_NARROW_PAD, _WIDE_PAD = 1.5, 5.0  # in longest wavelengths
_TILE_HALO_WAVELENGTHS = 4.5  # of the longest filter, whose response has died away by then
_ALIGNMENT = 64  # samples; a multiple of the coarse cells from which no-data is filled


def _filter_parameters(scales: int, noise_factor: float) -> tuple[Parameter, ...]:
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


_SLICE_PARAMETERS = (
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
    *_filter_parameters(4, 2.0),
    Parameter("orientations", 6, integer(2, 64), "number of angular filters"),
    *_SLICE_PARAMETERS,
)
_ZEROS = Parameter(
    "zeros",
    "auto",
    choice("auto", "data"),
    "auto takes zero-filled areas of recorded data as mutes",
)
SLICE_NOISE = PooledNoise(
    lambda options: options["noise"] if isinstance(options["noise"], str) else "",
    lambda options: {**options, "scales": 2},  # only the finest scale is looked at
)
_DEVIATION_GAIN = Parameter("deviation_gain", 1.5, number(0, 10), "higher makes features thinner")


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
) -> Footprint:
    axis = geometry.slice_axis(options["slices"])
    (pad, tileable) = _pad(options, geometry, wide)
    reach = _TILE_HALO_WAVELENGTHS * tuning_of(options).scales.wavelengths[-1]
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


def _spectrum(piece: Slice, unpadded: str) -> Spectrum:
    frame = frame_of(piece, unpadded)
    find_mutes = frame.boundary == "reflect" and piece.options["zeros"] == "auto"
    if (frame, find_mutes) not in piece.shared:
        piece.shared[frame, find_mutes] = Spectrum(piece.values, frame, find_mutes)
    return piece.shared[frame, find_mutes]


def _named(piece: Slice, names: dict[str, str], found: Results) -> Results:
    if "strike" in found:
        found["strike"] = piece.bins.to_azimuth(found["strike"])
    return {output: found[names[output]] for output in piece.outputs}


def _oriented(piece: Slice) -> Results:
    names = {"pc": "edge", "pc_corner": "corner", "pc_orientation": "strike", "pc_phase": "phase"}
    wanted = {names[output] for output in piece.outputs}
    tuning = tuning_of(piece.options)
    orientations = piece.options["orientations"]
    return _named(
        piece,
        names,
        oriented_congruency(_spectrum(piece, "wrap"), tuning, orientations, wanted, piece.noise),
    )


def _monogenic(piece: Slice) -> Results:
    names = {
        "monogenic_pc": "congruency",
        "monogenic_amplitude": "amplitude",
        "monogenic_orientation": "strike",
        "monogenic_phase": "phase",
    }
    wanted = {names[output] for output in piece.outputs}
    gain = piece.options["deviation_gain"] if piece.options["deviation"] == "arccos" else None
    found = monogenic_congruency(
        _spectrum(piece, "periodic"), tuning_of(piece.options), gain, wanted, piece.noise
    )
    return _named(piece, names, found)


def _footprint_3d(options: Options, geometry: Geometry) -> Footprint:
    scales = tuning_of(options).scales
    if min(geometry.shape) == 1:
        raise PcdaskError("monogenic_pc_3d needs a cube. Use monogenic_pc on a map or a section.")
    if scales.wavelengths[-1] > 100:
        raise PcdaskError(
            "monogenic_pc_3d takes wavelengths up to 100 bins. Lower scales, min_wavelength or "
            "multiplier."
        )
    return Footprint(
        nanoseconds=280 * scales.count, halo=(monogenic3d.halo(scales),) * 3, block_bytes=120
    )


def _monogenic_3d(block: Block) -> Results:
    spacing = (*block.geometry.bins.aspect, 1.0)
    result = monogenic3d.monogenic_congruency_3d(
        block.values, tuning_of(block.options), block.options["deviation_gain"], spacing
    )
    return {"monogenic_pc_3d": result[block.core]}


PC = Attribute(
    "pc",
    {
        "pc": Output("phase congruency, maximum moment"),
        "pc_corner": Output("phase congruency, minimum moment"),
        "pc_orientation": Output("strike of the feature", "degrees", 64),
        "pc_phase": Output("mean local phase", "radians", 36),
    },
    (*ORIENTED_PARAMETERS, _ZEROS),
    oriented_footprint,
    per_slice=_oriented,
    noise=SLICE_NOISE,
)
MONOGENIC_PC = Attribute(
    "monogenic_pc",
    {
        "monogenic_pc": Output("monogenic phase congruency"),
        "monogenic_amplitude": Output("monogenic amplitude", "{input}", 24),
        "monogenic_orientation": Output("strike of the feature", "degrees", 40),
        "monogenic_phase": Output("monogenic phase", "radians", 24),
    },
    (
        *_filter_parameters(4, 3.0),
        Parameter(
            "deviation",
            "arccos",
            choice("arccos", "cosine"),
            "the phase deviation; cosine is the older cos - |sin|",
        ),
        _DEVIATION_GAIN,
        *_SLICE_PARAMETERS,
        _ZEROS,
    ),
    lambda options, geometry: slice_footprint(
        options, geometry, 9.0 * options["scales"], 56 + 16 * options["scales"]
    ),
    per_slice=_monogenic,
    noise=SLICE_NOISE,
)
MONOGENIC_PC_3D = Attribute(
    "monogenic_pc_3d",
    {"monogenic_pc_3d": Output("3D monogenic phase congruency")},
    (*_filter_parameters(3, 1.0), _DEVIATION_GAIN),
    _footprint_3d,
    per_block=_monogenic_3d,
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
    outputs: Sequence[str] | None = None,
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
    outputs
        Compute only these.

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
    return apply(PC, data, options_in(PC, locals()), outputs)


def monogenic_phase_congruency(
    data: xr.DataArray,
    *,
    scales: int = 4,
    min_wavelength: float = 3.0,
    multiplier: float = 2.1,
    bandwidth: float = 0.55,
    noise: str | float = "median",
    noise_factor: float = 3.0,
    spread_cutoff: float = 0.5,
    spread_gain: float = 10.0,
    deviation: str = "arccos",
    deviation_gain: float = 1.5,
    boundary: str = "reflect",
    slices: str = "auto",
    zeros: str = "auto",
    outputs: Sequence[str] | None = None,
) -> xr.Dataset:
    """Monogenic phase congruency of each slice, from the Riesz transform.

    PC = W max(1 - deviation_gain acos(E / sum A), 0) max(E - T, 0) / E, where E is the length of
    the monogenic signal summed over scales. A, T and W are as in `phase_congruency`.

    Parameters
    ----------
    data
        A map, a section or a cube of any variable.
    deviation
        ``"arccos"``; or ``"cosine"`` for the ``cos - |sin|`` that Hassan and Yalamanchili print.
    deviation_gain
        Higher makes features thinner.
    scales, min_wavelength, multiplier, bandwidth, spread_cutoff, spread_gain
        The filters and W, as for `phase_congruency`.
    noise, noise_factor, boundary, slices, zeros, outputs
        As for `phase_congruency`.

    Returns
    -------
    xarray.Dataset
        ``monogenic_pc`` (0 to 1), ``monogenic_amplitude`` (E, in the data's units),
        ``monogenic_phase`` (radians) and ``monogenic_orientation`` (strike, degrees).

    References
    ----------
    Felsberg and Sommer (2001), The monogenic signal, IEEE Transactions on Signal Processing 49.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> found = pcdask.monogenic_phase_congruency(field)
    >>> strikes = found.monogenic_orientation.where(found.monogenic_pc > 0.3)
    >>> round(float(strikes[:, :130].median()), -1)  # of the contact
    20.0
    """
    return apply(MONOGENIC_PC, data, options_in(MONOGENIC_PC, locals()), outputs)


def monogenic_phase_congruency_3d(
    data: xr.DataArray,
    *,
    scales: int = 3,
    min_wavelength: float = 3.0,
    multiplier: float = 2.1,
    bandwidth: float = 0.55,
    noise_factor: float = 1.0,
    spread_cutoff: float = 0.5,
    spread_gain: float = 10.0,
    deviation_gain: float = 1.5,
) -> xr.DataArray:
    """`monogenic_phase_congruency` of a cube in all three directions at once.

    One vertical sample counts as one bin, and noise is estimated around each sample.

    Parameters
    ----------
    data
        A cube. Every reflector is a feature of amplitude, so give it `envelope` or `coherence` to
        outline salt or karst.
    scales, min_wavelength, multiplier, bandwidth, spread_cutoff, spread_gain
        The filters and their weight, as for `phase_congruency`.
    noise_factor, deviation_gain
        As for `monogenic_phase_congruency`.

    Returns
    -------
    xarray.DataArray
        From 0 to 1.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> y, x, z = np.indices((40, 40, 60))
    >>> ball = xr.DataArray(np.clip(12.5 - np.hypot(np.hypot(y - 20, x - 20), z - 30), 0, 1))
    >>> int(pcdask.monogenic_phase_congruency_3d(ball)[20, 20, 30:].argmax("dim_2"))  # its radius
    12
    """
    return apply(MONOGENIC_PC_3D, data, options_in(MONOGENIC_PC_3D, locals())).monogenic_pc_3d


# The names that `run` and the store use.
pc = phase_congruency
monogenic_pc = monogenic_phase_congruency
monogenic_pc_3d = monogenic_phase_congruency_3d

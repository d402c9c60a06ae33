"""Monogenic phase congruency: of slices, of potential fields and in three dimensions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pcdask._attributes.congruency import (
    SLICE_NOISE,
    SLICE_PARAMETERS,
    ZEROS,
    filter_parameters,
    frame_of,
    named,
    slice_device_bytes,
    slice_footprint,
    spectrum_of,
    tuning_of,
)
from pcdask._device.choosing import kernel_on
from pcdask._engine.definition import (
    Attribute,
    Block,
    Footprint,
    Options,
    Output,
    Results,
    Slice,
)
from pcdask._engine.lazy import apply, options_in
from pcdask._engine.mutes import around_mutes, with_room_for_mutes
from pcdask._errors import PcdaskError
from pcdask._kernels.congruency import monogenic3d, nodata, potential
from pcdask._kernels.congruency.monogenic import monogenic_congruency
from pcdask._kernels.mutes import muted
from pcdask._parameters import Parameter, automatic, choice, number, settled
from pcdask._survey.geometry import Geometry

_DEVIATION_GAIN = Parameter("deviation_gain", 1.5, number(0, 10), "higher makes features thinner")


def _is_potential(options: Options, geometry: Geometry) -> bool:
    if options["field"] == "potential" and options["boundary"] == "kovesi":
        raise PcdaskError("Kovesi's code has no form for potential fields. Leave `boundary` out.")
    if options["field"] == "auto":
        return geometry.is_grid and options["boundary"] == "reflect"
    return bool(options["field"] == "potential")


def _monogenic_options(options: Options, geometry: Geometry) -> Options:
    """Grids have four or five cells between flight lines, and nothing shorter is measured."""
    if _is_potential(options, geometry):
        return settled(options, scales=3, min_wavelength=5.0, spread_cutoff=0.3, noise_factor=0.6)
    return settled(options, scales=4, min_wavelength=3.0, spread_cutoff=0.5, noise_factor=3.0)


def _monogenic_footprint(options: Options, geometry: Geometry) -> Footprint:
    options = _monogenic_options(options, geometry)
    scales = options["scales"]
    if not _is_potential(options, geometry):
        return slice_footprint(options, geometry, 9.0 * scales, 56 + 16 * scales)
    further = potential.reach(tuning_of(options).scales)
    return slice_footprint(options, geometry, 200.0 * scales, 120 + 28 * scales, further=further)


def _device_bytes(options: Options, geometry: Geometry) -> float:
    """The form for potential fields has only a tuned kernel."""
    options = _monogenic_options(options, geometry)
    return 0 if _is_potential(options, geometry) else slice_device_bytes(options, geometry)


def _monogenic(piece: Slice) -> Results:
    names = {
        "monogenic_pc": "congruency",
        "monogenic_amplitude": "amplitude",
        "monogenic_orientation": "strike",
        "monogenic_phase": "phase",
    }
    options = _monogenic_options(piece.options, piece.geometry)
    piece = replace(piece, options=options)
    wanted = {names[output] for output in piece.outputs}
    tuning = tuning_of(options)
    gain = options["deviation_gain"] if options["deviation"] == "arccos" else None
    if not _is_potential(options, piece.geometry):
        spectrum = spectrum_of(piece, "periodic")
        kernel = kernel_on(piece.device, monogenic_congruency, "congruency")
        found = kernel(spectrum, tuning, gain, wanted, piece.noise)
        return named(piece, names, found)
    mute = nodata.muted(piece.values) if options["zeros"] == "auto" else None
    mute = np.zeros(piece.values.shape, bool) if mute is None else mute
    field = np.where(mute, np.float32(np.nan), piece.values)
    found = potential.potential_congruency(field, frame_of(piece, "periodic"), tuning, gain, wanted)
    for values in found.values():
        values[mute] = 0
    return named(piece, names, found)


def _footprint_3d(options: Options, geometry: Geometry) -> Footprint:
    scales = tuning_of(options).scales
    if min(geometry.shape) == 1:
        raise PcdaskError("monogenic_pc_3d needs a cube. Use monogenic_pc on a map or a section.")
    if scales.wavelengths[-1] > 100:
        raise PcdaskError(
            "monogenic_pc_3d takes wavelengths up to 100 bins. Lower scales, min_wavelength or "
            "multiplier."
        )
    halo = (monogenic3d.halo(scales),) * 3
    return with_room_for_mutes(Footprint(280 * scales.count, halo, block_bytes=120))


def _monogenic_3d(block: Block) -> Results:
    values = block.values
    mute = muted(values) & (values == 0)
    # Recorded data vary from sample to sample. In a drawing, zero is a value like any other.
    varied = np.isfinite(values[..., 1:]) & (values[..., 1:] != values[..., :-1])
    mute &= np.count_nonzero(varied) > np.count_nonzero(np.isfinite(values) & ~mute) / 2
    return around_mutes(_congruency_3d, block, mute=mute)


def _congruency_3d(block: Block) -> Results:
    spacing = (*block.geometry.bins.aspect, 1.0)
    result = monogenic3d.monogenic_congruency_3d(
        block.values, tuning_of(block.options), block.options["deviation_gain"], spacing
    )
    return {"monogenic_pc_3d": result[block.core]}


MONOGENIC_PC = Attribute(
    "monogenic_pc",
    {
        "monogenic_pc": Output("monogenic phase congruency"),
        "monogenic_amplitude": Output("monogenic amplitude", "{input}", 24),
        "monogenic_orientation": Output("strike of the feature", "degrees", 40),
        "monogenic_phase": Output("monogenic phase", "radians", 24),
    },
    (
        Parameter(
            "field",
            "auto",
            choice("auto", "potential", "image"),
            "potential suits magnetics and gravity, and auto takes it for a grid on y and x",
        ),
        *automatic(
            filter_parameters(4, 3.0), "scales", "min_wavelength", "spread_cutoff", "noise_factor"
        ),
        Parameter(
            "deviation",
            "arccos",
            choice("arccos", "cosine"),
            "the phase deviation; cosine is the older cos - |sin|",
        ),
        _DEVIATION_GAIN,
        *SLICE_PARAMETERS,
        ZEROS,
    ),
    _monogenic_footprint,
    per_slice=_monogenic,
    noise=replace(SLICE_NOISE, applies=lambda *given: not _is_potential(*given)),
    device_bytes=_device_bytes,
    revision=2,
)
MONOGENIC_PC_3D = Attribute(
    "monogenic_pc_3d",
    {"monogenic_pc_3d": Output("3D monogenic phase congruency")},
    (*filter_parameters(3, 1.0), _DEVIATION_GAIN),
    _footprint_3d,
    per_block=_monogenic_3d,
    revision=2,
)


def monogenic_phase_congruency(
    data: xr.DataArray,
    *,
    field: str = "auto",
    scales: int | str = "auto",
    min_wavelength: float | str = "auto",
    multiplier: float = 2.1,
    bandwidth: float = 0.55,
    noise: str | float = "median",
    noise_factor: float | str = "auto",
    spread_cutoff: float | str = "auto",
    spread_gain: float = 10.0,
    deviation: str = "arccos",
    deviation_gain: float = 1.5,
    boundary: str = "reflect",
    slices: str = "auto",
    zeros: str = "auto",
    outputs: Sequence[str] | None = None,
    device: str = "cpu",
) -> xr.Dataset:
    """Monogenic phase congruency of each slice, from the Riesz transform.

    PC = W max(1 - deviation_gain acos(E / sum A), 0) max(E - T, 0) / E, where E is the length of
    the monogenic signal summed over scales. A, T and W are as in `phase_congruency`.

    Parameters
    ----------
    data
        A map, a section or a cube of any variable.
    field
        ``"potential"`` suits magnetic and gravity grids: it takes the vertical derivative, averages
        the signal along its strike, and finds the noise around each cell. ``"image"`` is Kovesi's
        method as it stands. ``"auto"`` takes the first for a grid on ``y, x``.
    deviation
        ``"arccos"``; or ``"cosine"`` for the ``cos - |sin|`` that Hassan and Yalamanchili print.
    deviation_gain
        Higher makes features thinner.
    scales, min_wavelength, multiplier, bandwidth, spread_cutoff, spread_gain
        The filters and W, as for `phase_congruency`. For a potential field, ``"auto"`` is three
        scales from a wavelength of 5, with a cut-off of 0.3.
    noise, noise_factor
        As for `phase_congruency`, with a factor of 3. For a potential field, T is the factor, 0.6,
        times the typical E around each cell, unless `noise` is a number.
    boundary, slices, zeros, outputs
        As for `phase_congruency`.
    device
        ``"cuda"`` or ``"mps"`` computes on a GPU, and ``"torch"`` runs that code on the processor.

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
    return apply(MONOGENIC_PC, data, options_in(MONOGENIC_PC, locals()), outputs, device)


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
monogenic_pc = monogenic_phase_congruency
monogenic_pc_3d = monogenic_phase_congruency_3d

"""Seismic data made ready for the other attributes, or split by frequency."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pcdask._engine.definition import (
    Attribute,
    Block,
    Calibration,
    Footprint,
    Options,
    Output,
    Results,
)
from pcdask._engine.lazy import apply, options_in
from pcdask._engine.mutes import around_mutes, with_room_for_mutes
from pcdask._errors import PcdaskError
from pcdask._kernels.conditioning import bands, footprint, layers
from pcdask._kernels.conditioning.footprint import IRREGULAR_PERIODS, LONGEST_PERIOD, Stripes
from pcdask._kernels.mutes import muted
from pcdask._kernels.simd.reorder import slices_first
from pcdask._parameters import NUMBER, POSITIVE, TEXT, Kind, Parameter, integer, number, several
from pcdask._regions import Region
from pcdask._survey.geometry import Geometry

_PROBE = (128, 128, 48)  # inlines, crosslines and samples
_PROBE_PLACES = ((0.3, 0.7), (0.3, 0.7), (0.05, 0.25, 0.5))  # footprint fades with depth
_IRREGULAR, _NONE = "2-", "none"  # so 2-9 is every period from 2 to 9
_GAIN = ":gain"
_LONGEST_WAVELET = 2000  # samples each way


def _smoothing_footprint(options: Options, geometry: Geometry) -> Footprint:
    lateral, vertical = layers.smoothing_reach(options["radius"])
    nanoseconds = 22 + 10 * options["radius"]
    return with_room_for_mutes(Footprint(nanoseconds, (lateral, lateral, vertical), block_bytes=28))


def _smoothing(block: Block) -> Results:
    cube = block.slices_first
    if cube.shape[2] == 1:  # the loops vectorise along crosslines
        found = layers.smoothed(cube.swapaxes(1, 2), block.options["radius"]).swapaxes(1, 2)
    else:
        found = layers.smoothed(cube, block.options["radius"])
    return {"structure_smoothing": block.finish(found)}


def _stripes(text: str) -> Stripes:
    period, direction = TEXT.convert(text).removesuffix(_GAIN).split("@")
    if period in (f"{_IRREGULAR}{n}" for n in IRREGULAR_PERIODS) and direction in ("0", "90"):
        return Stripes(int(period[-1]), int(direction), is_irregular=True)
    # Along a diagonal, stripes can be closer than two traces.
    traces = number(1.4, LONGEST_PERIOD).convert(period)
    return Stripes(traces, NUMBER.convert(direction) % 180, is_gain=text.endswith(_GAIN))


def _written(stripes: Sequence[Stripes]) -> str:
    texts = []
    for period, direction, is_irregular, is_gain in stripes:
        text = f"{_IRREGULAR if is_irregular else ''}{period:g}@{direction:g}"
        texts.append(text + _GAIN if is_gain else text)
    return ",".join(dict.fromkeys(texts)) or _NONE


def _read(given: Any) -> Sequence[Stripes]:
    return () if given == _NONE else several(Kind("", _stripes)).convert(given)


def _probes(shape: Sequence[int]) -> list[Region]:
    axes = []
    for size, side, places in zip(shape, _PROBE, _PROBE_PLACES, strict=True):
        side = min(side, size)
        starts = {min(max(round(at * size - side / 2), 0), size - side) for at in places}
        axes.append([slice(start, start + side) for start in sorted(starts)])
    return [(rows, cols, samples) for rows in axes[0] for cols in axes[1] for samples in axes[2]]


def _spectra(values: np.ndarray, options: Options) -> np.ndarray:
    return footprint.spectra(slices_first(np.where(muted(values), np.float32(np.nan), values)))


def _destripe_footprint(options: Options, geometry: Geometry) -> Footprint:
    lateral, vertical = footprint.halo()
    return with_room_for_mutes(Footprint(130, (lateral, lateral, vertical), block_bytes=60))


def _destripe(block: Block) -> Results:
    found = footprint.destriped(block.slices_first, _read(block.options["stripes"]))
    return {"destripe": block.finish(np.array(found))}


def _cycles(name: str, frequency: float, geometry: Geometry) -> float:
    """For each sample. A frequency that the samples cannot hold is refused."""
    cycles = frequency * geometry.sample_length
    if cycles >= 0.5:
        raise PcdaskError(
            f"{name} is {frequency:g}, and these samples hold only frequencies below "
            f"{0.5 / geometry.sample_length:g} {geometry.frequency_units}. Give a lower one."
        )
    return cycles


def _band_footprint(options: Options, geometry: Geometry) -> Footprint:
    _cycles("band_pass.low", options["low"], geometry)
    if options["low"] >= options["high"]:
        raise PcdaskError(
            f"band_pass.low is {options['low']:g}, and high {options['high']:g}. Make low the "
            "smaller."
        )
    return Footprint(8, whole=(2,), block_bytes=14)


def _band_pass(block: Block) -> Results:
    low, high = (block.options[end] * block.geometry.sample_length for end in ("low", "high"))
    found = bands.band_passed(block.values, low, high)
    found[~np.isfinite(block.values)] = np.nan
    return {"band_pass": found[block.core]}


def _magnitude_footprint(options: Options, geometry: Geometry) -> Footprint:
    cycles = _cycles("spectral_magnitude.frequency", options["frequency"], geometry)
    if cycles * _LONGEST_WAVELET < 3:
        raise PcdaskError(
            f"A frequency of {options['frequency']:g} {geometry.frequency_units} has a period of "
            f"{1 / cycles:.0f} samples, which is too long to measure. Give a higher one."
        )
    reach = bands.wavelet_reach(cycles)
    return with_room_for_mutes(Footprint(4 + reach / 10, (0, 0, reach), block_bytes=12))


def _magnitude(block: Block) -> Results:
    cycles = block.options["frequency"] * block.geometry.sample_length
    return {"spectral_magnitude": bands.magnitude(block.values, cycles)[block.core]}


STRUCTURE_SMOOTHING = Attribute(
    "structure_smoothing",
    {"structure_smoothing": Output("amplitude, smoothed along the layers", "{input}")},
    (Parameter("radius", 2, integer(1, 8), "traces on each side that are averaged"),),
    _smoothing_footprint,
    per_block=partial(around_mutes, _smoothing),
    vertical=True,
    conditions=True,
)
DESTRIPE = Attribute(
    "destripe",
    {"destripe": Output("amplitude, without its footprint", "{input}")},
    (
        Parameter(
            "stripes",
            "auto",
            Kind(
                f"auto, or periods of up to {LONGEST_PERIOD} traces with their directions, such as "
                "8@0,2-9@90",
                lambda given: given if given == "auto" else _written(_read(given)),
            ),
            "each set's period and direction, such as 8@0; 0 is along inlines, and 90 crosslines",
        ),
    ),
    _destripe_footprint,
    per_block=partial(around_mutes, _destripe),
    vertical=True,
    conditions=True,
    calibration=Calibration(
        lambda options, _: options["stripes"] == "auto",
        _spectra,
        lambda spectra, *_: {"stripes": _written(footprint.stripes_in(spectra))},
        _probes,
    ),
)
BAND_PASS = Attribute(
    "band_pass",
    {"band_pass": Output("band-passed amplitude", "{input}")},
    (
        Parameter("low", 10.0, number(0), "the lowest frequency that is passed whole, in Hz"),
        Parameter("high", 60.0, POSITIVE, "and the highest"),
    ),
    _band_footprint,
    per_block=partial(around_mutes, _band_pass),
    vertical=True,
    takes_one_trace=True,
    conditions=True,
)
SPECTRAL_MAGNITUDE = Attribute(
    "spectral_magnitude",
    {"spectral_magnitude": Output("spectral magnitude", "{input}")},
    (Parameter("frequency", 30.0, POSITIVE, "in Hz, or in cycles for each unit of depth"),),
    _magnitude_footprint,
    per_block=partial(around_mutes, _magnitude),
    vertical=True,
    takes_one_trace=True,
    conditions=True,
)


def structure_smoothing(data: xr.DataArray, *, radius: int = 2) -> xr.DataArray:
    """Average each trace with its neighbours along the layers, but not across a fault.

    Parameters
    ----------
    data
        Amplitude of a cube or a section.
    radius
        The traces on each side that are averaged. Each counts by how well it matches the trace.

    Returns
    -------
    xarray.DataArray
        In the data's units.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> y, x, z = np.indices((40, 40, 60))
    >>> layers = xr.DataArray(np.cos(0.5 * (z - 0.5 * x)))
    >>> noisy = layers + np.random.default_rng(0).normal(0, 0.3, layers.shape)
    >>> round(float((pcdask.structure_smoothing(noisy) - layers).std()), 1)
    0.1
    """
    return apply(STRUCTURE_SMOOTHING, data, {"radius": radius}).structure_smoothing


def destripe(data: xr.DataArray, *, stripes: str | Sequence[str] = "auto") -> xr.DataArray:
    """Remove acquisition footprint, whether it is added to the data or changes their gain.

    Parameters
    ----------
    data
        Amplitude of a cube or a section.
    stripes
        ``"auto"`` finds them in the data. Otherwise each set is a period in traces and a direction,
        as in ``"8@0,3@90"``: 0 runs along an inline, and 90 along a crossline. Stripes that follow
        the lines irregularly have periods from 2 up to 3, 5, 7 or 9, as in ``"2-9@0"``.
        ``"8@0:gain"`` says that nothing was added, which spares dipping layers of that period.

    Returns
    -------
    xarray.DataArray
        In the data's units. Data with no stripes come back as they were.

    Examples
    --------
    >>> import numpy as np, pcdask
    >>> clean = pcdask.synthetic.faulted_survey((64, 64, 48)).amplitude
    >>> striped = clean * (1 + 0.3 * np.cos(2 * np.pi * clean.inline / 4))
    >>> bool((pcdask.destripe(striped) - clean).std() < (striped - clean).std() / 3)
    True
    """
    return apply(DESTRIPE, data, {"stripes": stripes}).destripe


def band_pass(data: xr.DataArray, *, low: float = 10.0, high: float = 60.0) -> xr.DataArray:
    """Keep a band of frequencies, with no change of phase.

    Parameters
    ----------
    data
        Amplitude with whole traces: one, a section or a cube. Crop in time afterwards, not before.
    low, high
        The band that is passed whole, in Hz, or in cycles for each unit of depth. Nothing is left
        below half of `low`, or above 1.25 times `high`.

    Returns
    -------
    xarray.DataArray
        In the data's units.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = xr.DataArray(4.0 * np.arange(200), {"time": 4.0 * np.arange(200)})  # ms
    >>> trace = np.cos(2 * np.pi * 0.025 * time) + np.cos(2 * np.pi * 0.1 * time)  # 25 and 100 Hz
    >>> round(float(pcdask.band_pass(trace, low=10, high=60)[100]), 2)
    1.0
    """
    return apply(BAND_PASS, data, options_in(BAND_PASS, locals())).band_pass


def spectral_magnitude(data: xr.DataArray, *, frequency: float = 30.0) -> xr.DataArray:
    """The amplitude at one frequency around each sample, from Morlet's wavelet.

    Parameters
    ----------
    data
        Amplitude of a trace, a section or a cube.
    frequency
        In Hz, or in cycles for each unit of depth. The wavelet's Gaussian has a sigma of about one
        period, so its band has a sigma of a sixth of this.

    Returns
    -------
    xarray.DataArray
        From 0 up, in the data's units. A tone of amplitude 1 gives 1.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> time = 4.0 * np.arange(200)  # ms
    >>> trace = xr.DataArray(3 * np.cos(2 * np.pi * 0.025 * time), {"time": time})  # 25 Hz
    >>> round(float(pcdask.spectral_magnitude(trace, frequency=25)[100]), 3)
    3.0
    """
    return apply(SPECTRAL_MAGNITUDE, data, {"frequency": frequency}).spectral_magnitude

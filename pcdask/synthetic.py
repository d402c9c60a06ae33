"""Synthetic data with known answers, for the demo, the notebooks and tests."""

import dask
import numpy as np
import xarray as xr

from pcdask._regions import Region, shape_of
from pcdask._survey.boxes import CroppableVariable, read_by

__all__ = ["faulted_survey", "large_survey", "magnetic_grid"]

_INTERVAL = 4.0  # ms
_START = 1000.0  # ms
_BIN = 25.0  # m
_TURN = np.radians(20)
_DIMS = ("inline", "crossline", "time")
_LAZY_BLOCK = (512, 512, 32)
_NOISE_PERIODS = (61, 67, 71)  # primes, so that no block has the noise of another
# label, throw in samples, then both ends as fractions of (inlines, crosslines)
_FAULTS = (
    (3, 4.0, (-0.2, 0.13), (1.2, 0.33)),
    (3, -3.5, (-0.2, 0.86), (1.2, 0.70)),
    (2, 1.2, (0.12, 0.23), (0.88, 0.34)),
    (1, 0.4, (0.30, 0.30), (0.42, 0.56)),
    (1, -0.35, (0.34, 0.52), (0.26, 0.79)),
    (1, 0.3, (0.56, 0.33), (0.50, 0.62)),
    (1, -0.4, (0.44, 0.54), (0.58, 0.76)),
    (1, 0.35, (0.74, 0.35), (0.62, 0.58)),
    (1, -0.3, (0.64, 0.52), (0.76, 0.73)),
)


def _trace(samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random reflectivity under a zero-phase 30 Hz Ricker wavelet, finely sampled."""
    time = np.arange(-60, samples + 60, 1 / 8)
    reflectivity = rng.standard_normal(time.size)
    argument = (np.pi * 30 * _INTERVAL / 1000 * np.arange(-12, 12.01, 1 / 8)) ** 2
    trace = np.convolve(reflectivity, (1 - 2 * argument) * np.exp(-argument), "same")
    # Gain control, so that no seed leaves a fault in a gap with no layers to offset.
    window = np.hanning(8 * 24)
    return time, trace / np.sqrt(np.convolve(trace**2, window / window.sum(), "same"))


def _axes(shape: tuple[int, int, int]) -> dict[str, xr.Variable]:
    return {
        "inline": xr.Variable("inline", 100 + np.arange(shape[0])),
        "crossline": xr.Variable("crossline", 300 + np.arange(shape[1])),
        "time": xr.Variable("time", _START + _INTERVAL * np.arange(shape[2]), {"units": "ms"}),
    }


def faulted_survey(
    shape: tuple[int, int, int] = (140, 200, 64), *, noise: float = 0.1, seed: int = 0
) -> xr.Dataset:
    """Gently folded layers, cut as in the model test of Wang et al. (2023).

    Two main faults (throws of 3.5 and 4 samples) cross the survey. A secondary fault (1.2) runs
    beside one, and a zone of tiny faults (0.3 to 0.4) joins them. Bins are 25 m, on a turned grid.

    Parameters
    ----------
    shape
        Inlines, crosslines and samples.
    noise
        The deviation of the added noise, relative to the signal's.
    seed
        Of the layers and the noise.

    Returns
    -------
    xarray.Dataset
        ``amplitude``; ``faults``, which is 3, 2 and 1 on main, secondary and tiny faults; and
        ``horizon``, the time of a layer near the middle.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> survey.amplitude.dims
    ('inline', 'crossline', 'time')
    """
    rng = np.random.default_rng(seed)
    rows, cols, samples = shape
    time, trace = _trace(samples, rng)
    y, x = np.ogrid[:rows, :cols]
    fold = 2.5 * np.sin(x / 45 + 0.5) * np.cos(y / 60) + 0.015 * (x - cols / 2)
    amplitude = np.empty(shape, np.float32)
    labels = np.zeros(shape, np.int8)
    for z in range(samples):
        shift = fold.copy()
        for label, throw, *ends in _FAULTS:
            start, end = np.array(ends) * (rows, cols)
            length = np.hypot(*(end - start))
            down, right = (end - start) / length
            along = ((y - start[0]) * down + (x - start[1]) * right) / length
            across = (
                (x - start[1]) * down
                - (y - start[0]) * right
                + np.sign(throw) * 0.1 * (z - samples / 2)
            )
            taper = np.clip(8 * np.minimum(along, 1 - along), 0, 1)
            decay = np.exp(-np.abs(across) / (length / 3))
            shift += throw / 2 * np.tanh(across / 0.4) * taper * decay
            on_fault = (np.abs(across) <= 0.5) & (taper > 0.5)
            labels[..., z] = np.maximum(labels[..., z], label * on_fault)
        amplitude[..., z] = 1000 * (
            np.interp(z + shift, time, trace) + noise * rng.standard_normal((rows, cols))
        )
        if z == samples // 2:
            horizon = _START + _INTERVAL * (z - shift)
    east = 500_000 + _BIN * (x * np.cos(_TURN) - y * np.sin(_TURN))
    north = 6_000_000 + _BIN * (x * np.sin(_TURN) + y * np.cos(_TURN))
    return xr.Dataset(
        {
            "amplitude": (_DIMS, amplitude),
            "faults": (_DIMS, labels),
            "horizon": (_DIMS[:2], horizon, {"units": "ms"}),
        },
        {
            **_axes(shape),
            "cdp_x": (_DIMS[:2], east.round(1), {"units": "m"}),
            "cdp_y": (_DIMS[:2], north.round(1), {"units": "m"}),
        },
    )


class _LargeSurvey:
    """Each sample follows from its own place, so any box can be made alone."""

    def __init__(self, samples: int, noise: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self._time, self._trace = _trace(samples, rng)
        self._noise = noise * rng.standard_normal(_NOISE_PERIODS, np.float32)

    def __getitem__(self, region: Region) -> np.ndarray:
        rows, cols, samples = (np.arange(part.start, part.stop) for part in region)
        x = cols[:, None]
        result = np.empty(shape_of(region), np.float32)
        for y, inline in zip(rows, result, strict=True):
            fold = 12 * np.sin(x / 170) * np.cos(y / 230)
            # A sine that is steep as it passes zero steps up at one fault, and down at the next.
            main = np.sin((x + 0.3 * y + 0.25 * samples + 25 * np.sin(y / 90)) / 48)
            minor = np.sin((y - 0.5 * x - 0.15 * samples + 15 * np.sin(x / 70)) / 67)
            shift = fold + 2 * np.tanh(120 * main) + 0.7 * np.tanh(170 * minor)
            noise = self._noise[y % _NOISE_PERIODS[0]].take(cols, 0, mode="wrap")
            inline[:] = np.interp(samples + shift, self._time, self._trace)
            inline += noise.take(samples, 1, mode="wrap")
        result *= 1000
        return result


def large_survey(
    shape: tuple[int, int, int] = (8000, 8000, 4000), *, noise: float = 0.1, seed: int = 0
) -> xr.Dataset:
    """A survey of any size, which takes no room, since each part is made when it is read.

    Its folded layers are cut by two sets of curved faults, with throws of 4 and 1.4 samples.

    Parameters
    ----------
    shape
        Inlines, crosslines and samples. The default is 1 TB.
    noise
        The deviation of the added noise, relative to the signal's.
    seed
        Of the layers and the noise.

    Returns
    -------
    xarray.Dataset
        ``amplitude``, as a Dask array.

    Examples
    --------
    >>> import pcdask
    >>> pcdask.synthetic.large_survey().amplitude.nbytes
    1024000000000
    """
    reader = dask.delayed(_LargeSurvey, pure=True)(shape[2], noise, seed)
    amplitude = read_by(reader, shape, _LAZY_BLOCK, np.float32).array()
    return xr.Dataset({"amplitude": CroppableVariable(_DIMS, amplitude)}, _axes(shape))


def magnetic_grid(
    shape: tuple[int, int] = (200, 260), *, noise: float = 0.05, seed: int = 0
) -> xr.Dataset:
    """A magnetic field, reduced to the pole, with a contact and a dyke.

    The contact, of 400 nT, strikes 20 degrees through the point a quarter of the way east. The
    dyke, of 20 nT, strikes 160 degrees through the point three quarters of the way. Both points are
    half way north, and both sources are 50 m deep.

    Parameters
    ----------
    shape
        Rows and columns of 50 m cells.
    noise, seed
        The deviation of the added noise in nT, and its seed.

    Returns
    -------
    xarray.Dataset
        ``amplitude`` in nT, on ``y, x``.

    Examples
    --------
    >>> import pcdask
    >>> pcdask.synthetic.magnetic_grid().amplitude.shape
    (200, 260)
    """
    cell = 50.0
    depth = 50.0
    y = cell * np.arange(shape[0])[::-1, None]
    x = cell * np.arange(shape[1])

    def distance(fraction: float, strike: float) -> np.ndarray:
        cos = np.cos(np.radians(strike))
        sin = np.sin(np.radians(strike))
        return (x - fraction * x.max()) * cos - (y - y.max() / 2) * sin

    field = 400 / np.pi * np.arctan(distance(0.25, 20) / depth)
    field += 20 * depth**2 / (distance(0.75, 160) ** 2 + depth**2)
    field += noise * np.random.default_rng(seed).standard_normal(shape)
    return xr.Dataset(
        {"amplitude": (("y", "x"), field.astype(np.float32), {"units": "nT"})},
        {"y": ("y", 7_000_000 + y[:, 0], {"units": "m"}), "x": ("x", 400_000 + x, {"units": "m"})},
    )

"""The usual filters of magnetic and gravity grids. Their responses are Harmonica's."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
import xarray as xr

from pcdask._engine.definition import Attribute, Footprint, Options, Output, Results, Slice
from pcdask._engine.lazy import apply, options_in
from pcdask._errors import PcdaskError, import_extra
from pcdask._kernels.conditioning.fields import FieldSpectrum
from pcdask._kernels.congruency import nodata
from pcdask._kernels.smoothing import slope
from pcdask._parameters import POSITIVE, Parameter, choice, number
from pcdask._survey.geometry import Geometry

# Below this, a reduction amplifies what strikes north by more than 1 / sin(15 degrees)^2, or 15.
_LOWEST_INCLINATION = 15.0
_USUAL_HEIGHT = 2  # cells


def _filters() -> ModuleType:
    return import_extra("harmonica.filters", "grids", "Filtering a potential field")


def _footprint(options: Options, geometry: Geometry) -> Footprint:
    if not geometry.is_map:
        raise PcdaskError("This filter is for a magnetic or gravity grid. Give it a map.")
    # These filters reach across the whole grid, so it cannot be tiled.
    return Footprint(150, whole=(0, 1), slice_bytes=90)


def _attribute(
    name: str,
    output: Output,
    formula: Callable[[FieldSpectrum, Slice], np.ndarray],
    *parameters: Parameter,
    check_options: Callable[[Options], None] = lambda options: None,
) -> Attribute:
    def check(options: Options, geometry: Callable[[], Geometry]) -> None:
        check_options(options)
        _filters()

    def compute(piece: Slice) -> Results:
        if FieldSpectrum not in piece.shared:
            mute = nodata.muted(piece.values)
            field = piece.values if mute is None else np.where(mute, np.nan, piece.values)
            piece.shared[FieldSpectrum] = FieldSpectrum(field, piece.bins.spacing), mute
        spectrum, mute = piece.shared[FieldSpectrum]
        found = formula(spectrum, piece)
        return {name: found if mute is None else np.where(mute, np.float32(0), found)}

    return Attribute(name, {name: output}, parameters, _footprint, per_slice=compute, check=check)


def _check_field(options: Options) -> None:
    if None in (options["inclination"], options["declination"]):
        raise PcdaskError(
            "reduced_to_pole needs the inclination and the declination of the Earth's field at the "
            "survey's place and date. Give both, in degrees."
        )
    if abs(options["inclination"]) < _LOWEST_INCLINATION:
        raise PcdaskError(
            f"At an inclination of {options['inclination']:g} degrees, a reduction to the pole "
            f"turns noise into stripes. It needs {_LOWEST_INCLINATION:g} or more, up or down. Use "
            "analytic_signal, which needs no reduction."
        )


def _reduced(spectrum: FieldSpectrum, piece: Slice) -> np.ndarray:
    first, second = piece.bins.azimuths
    is_clockwise = (second - first) % 360 < 180
    turn = piece.options["declination"] - first
    kernel = partial(
        _filters().reduction_to_pole_kernel,
        inclination=piece.options["inclination"],
        declination=turn if is_clockwise else -turn,  # from the first axis towards the second
    )
    return spectrum.filtered(kernel) + spectrum.regional


def _continued(spectrum: FieldSpectrum, piece: Slice) -> np.ndarray:
    height = piece.options["height"]
    height = _USUAL_HEIGHT * max(piece.bins.spacing) if height == "auto" else height
    kernel = partial(_filters().upward_continuation_kernel, height_displacement=height)
    return spectrum.filtered(kernel) + spectrum.regional


def _downward(spectrum: FieldSpectrum, piece: Slice) -> np.ndarray:
    return -spectrum.filtered(_filters().derivative_upward_kernel)


def _horizontal(spectrum: FieldSpectrum, piece: Slice) -> np.ndarray:
    """By differences, which do not ring beside an outline."""
    field = np.where(spectrum.is_live, piece.values, np.float32(np.nan))
    return np.hypot(*(slope(field, n) / np.float32(piece.bins.spacing[n]) for n in (0, 1)))


REDUCED_TO_POLE = _attribute(
    "reduced_to_pole",
    Output("total field, reduced to the pole", "{input}"),
    _reduced,
    Parameter("inclination", None, number(-90, 90), "of the Earth's field; down is positive"),
    Parameter("declination", None, number(-360, 360), "degrees clockwise from the map's north"),
    check_options=_check_field,
)
VERTICAL_DERIVATIVE = _attribute(
    "vertical_derivative", Output("first vertical derivative", "{input}/{length}"), _downward
)
UPWARD_CONTINUATION = _attribute(
    "upward_continuation",
    Output("field, continued upward", "{input}"),
    _continued,
    Parameter("height", "auto", choice("auto") | POSITIVE, "in map units; auto is two cells"),
)
TILT = _attribute(
    "tilt",
    Output("tilt angle", "radians"),
    lambda *given: np.arctan2(_downward(*given), _horizontal(*given)),
)
ANALYTIC_SIGNAL = _attribute(
    "analytic_signal",
    Output("amplitude of the analytic signal", "{input}/{length}"),
    lambda *given: np.hypot(_downward(*given), _horizontal(*given)),
)


def reduced_to_pole(
    data: xr.DataArray, *, inclination: float | None = None, declination: float | None = None
) -> xr.DataArray:
    """The anomaly that the same sources would give at the pole, where it lies over them.

    Parameters
    ----------
    data
        A grid of the total field. It may have gaps, and be turned on the map.
    inclination, declination
        Of the Earth's field, in degrees: down from the horizontal, and clockwise from the map's
        north. Both are needed. The rocks are taken to be magnetised along that field, and an
        inclination within 15 degrees of the horizontal is refused.

    Returns
    -------
    xarray.DataArray
        In the data's units. The grid's level and regional slope stay as they were.

    References
    ----------
    Blakely (1995), Potential Theory in Gravity and Magnetic Applications, chapter 12.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> pcdask.reduced_to_pole(field, inclination=-55, declination=20).units
    'nT'
    """
    return apply(REDUCED_TO_POLE, data, options_in(REDUCED_TO_POLE, locals())).reduced_to_pole


def vertical_derivative(data: xr.DataArray) -> xr.DataArray:
    """The rate at which a field grows downwards. It is positive over a positive source.

    Parameters
    ----------
    data
        A magnetic or gravity grid.

    Returns
    -------
    xarray.DataArray
        In the data's units for each unit of the map's coordinates.

    Examples
    --------
    >>> import pcdask
    >>> pcdask.vertical_derivative(pcdask.synthetic.magnetic_grid().amplitude).units
    'nT/m'
    """
    return apply(VERTICAL_DERIVATIVE, data, {}).vertical_derivative


def upward_continuation(data: xr.DataArray, *, height: float | str = "auto") -> xr.DataArray:
    """The field as it would be measured higher up, where shallow sources and noise have faded.

    Parameters
    ----------
    data
        A magnetic or gravity grid.
    height
        In the units of the map's coordinates, or in metres if those are degrees. ``"auto"`` is two
        cells.

    Returns
    -------
    xarray.DataArray
        In the data's units.

    Examples
    --------
    >>> import pcdask
    >>> field = pcdask.synthetic.magnetic_grid().amplitude
    >>> bool(pcdask.upward_continuation(field, height=500).std() < field.std())
    True
    """
    return apply(UPWARD_CONTINUATION, data, {"height": height}).upward_continuation


def tilt(data: xr.DataArray) -> xr.DataArray:
    """The angle of the vertical derivative over the total horizontal one.

    Parameters
    ----------
    data
        A gravity grid, or a magnetic one that is reduced to the pole.

    Returns
    -------
    xarray.DataArray
        From -pi/2 to pi/2 radians. It is positive over a source, and 0 near its edges.

    References
    ----------
    Miller and Singh (1994), Potential field tilt, Journal of Applied Geophysics 32.

    Examples
    --------
    >>> import pcdask
    >>> round(float(pcdask.tilt(pcdask.synthetic.magnetic_grid().amplitude).max()), 1)
    1.6
    """
    return apply(TILT, data, {}).tilt


def analytic_signal(data: xr.DataArray) -> xr.DataArray:
    """The length of a field's gradient in three dimensions. It peaks over edges at any latitude.

    Parameters
    ----------
    data
        A magnetic or gravity grid.

    Returns
    -------
    xarray.DataArray
        From 0 up, in the data's units for each unit of the map's coordinates.

    References
    ----------
    Roest, Verhoef and Pilkington (1992), Magnetic interpretation using the 3-D analytic signal,
    Geophysics 57.

    Examples
    --------
    >>> import pcdask
    >>> pcdask.analytic_signal(pcdask.synthetic.magnetic_grid().amplitude).units
    'nT/m'
    """
    return apply(ANALYTIC_SIGNAL, data, {}).analytic_signal

"""Which dimension is which axis: as tagged, by name, by CF's attributes, or by place."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, unknown
from pcdask._survey.units import UNKNOWN, canonical, in_usual_units

VERTICAL_NAMES = ("time", "depth", "twt", "samples", "sample", "z")
ABOVE_DATUM = 500  # ms, m or ft: few surveys reach higher
_FINEST_MS = 0.02  # a smaller step with no units is in seconds
T = TypeVar("T")

_TAG = "pcdask_axis"
_NAMES = {
    "vertical": r"(times?|depths?|twtt?|elevation)(_.+)?|samples?|z|t|tvd(ss)?|two_?way_?time",
    "inline": r"in_?lines?|i_?lines?|il|inl|inline_?(3d|no|num|number)",
    "crossline": r"cross_?lines?|x_?lines?|xl|crl|(cross|x)line_?(3d|no|num|number)",
    "y": r"y|northing|north|lat|latitude",
    "x": r"x|easting|east|lon|longitude",
    "trace": r"traces?|cdps?|cmps?|distance|tracl|shot_?points?",
    "extra": r"(vintage|angle|offset|band|azimuth|component|reali[sz]ation|variable|survey|year|"
    r"stack|attribute|frequenc(y|ie)|scale|channel|member|model|batch)s?",
}
_CF_AXES = {"Z": "vertical", "T": "vertical", "Y": "y", "X": "x"}
_ORDER = ("inline", "y", "trace", "", "crossline", "x")
_NAME_THEM = "pcdask.name_axes says which is which"


def vertical_of(dims: Sequence[Hashable]) -> str | None:
    return next((name for name in VERTICAL_NAMES if name in dims), None)


def vertical_units(axis: xr.DataArray) -> str:
    """As stated. Else a time is in ms, unless its step is too small for that."""
    if stated := canonical(axis.attrs.get("units")):
        return stated
    name = str(axis.name).lower()
    step = abs(step_of(axis.values))
    # SEGY-SAK's samples are times, and those of others count.
    is_time = name == "samples" and (step != 1 or axis.dtype.kind == "f")
    if is_time or name in ("t", "times") or name.startswith(("time", "twt", "two")):
        return "s" if step < _FINEST_MS else "ms"
    return UNKNOWN if name.startswith(("depth", "tvd", "elevation")) else "samples"


def step_of(axis: np.ndarray) -> float:
    """From the first value to the second, or 1 if there is only one."""
    return float(axis[1] - axis[0]) if len(axis) > 1 else 1.0


def descends(axis: np.ndarray) -> bool:
    return axis.dtype.kind in "iuf" and axis.size > 1 and bool(axis[1] < axis[0])


def is_evenly_spaced(axis: np.ndarray) -> bool:
    """The filters would close up a gap in an axis unnoticed."""
    if axis.size < 2 or axis.dtype.kind not in "iuf":
        return True
    steps = np.diff(axis.astype(float))
    return bool(steps[0] and np.abs(steps - steps[0]).max() <= 0.05 * abs(steps[0]))


def evened(axis: np.ndarray) -> np.ndarray | None:
    """An even axis, without the rounding of float32 or of a few decimals. None if it has gaps."""
    if is_evenly_spaced(axis):
        return axis
    if axis.dtype.kind != "f" or not np.isfinite(axis).all():
        return None
    places = np.arange(len(axis))
    step, first = np.polyfit(places, axis - float(axis[0]), 1)
    even = float(axis[0]) + first + step * places
    rounding = float(np.spacing(np.abs(axis).max()))
    tolerance = max(0.15 * abs(step), 0.6 * rounding if rounding < abs(step) else 0)
    return even if len(axis) > 4 and np.abs(even - axis).max() < tolerance else None


def absent_axis(dims: Sequence[Hashable]) -> int | None:
    """The axis that 2D data lack: the second for a section, the third for a map."""
    if len(dims) == 3:
        return None
    return 1 if vertical_of(dims) else 2


def with_axis(values: Sequence[T], axis: int | None, filler: T) -> tuple[T, ...]:
    return tuple(values) if axis is None else (*values[:axis], filler, *values[axis:])


def without_axis(values: Sequence[T], axis: int | None) -> tuple[T, ...]:
    return tuple(value for index, value in enumerate(values) if index != axis)


@dataclass(frozen=True)
class Roles:
    """An array's dimensions, sorted into lateral, vertical and other ones."""

    lateral: tuple[str, ...]  # the inline or y axis first
    vertical: str | None
    extra: tuple[str, ...]  # such as angles or vintages, each of which is a survey of its own
    names: tuple[str, ...]  # what pcdask calls the lateral ones

    @property
    def own(self) -> tuple[str, ...]:
        return (*self.lateral, *([self.vertical] if self.vertical else []))


def _role(data: xr.DataArray, dim: Hashable) -> str:
    axis = data.coords[dim] if dim in data.coords else xr.DataArray(0)
    if tagged := axis.attrs.get(_TAG):
        return str(tagged)
    if axis.dtype.kind in "MOUS":  # dates and names
        return "extra"
    for role, pattern in _NAMES.items():
        if re.fullmatch(pattern, str(dim).lower()):
            return role
    is_duration = axis.dtype.kind == "m" or in_usual_units(axis.attrs.get("units"))[0] == "ms"
    if is_duration or "positive" in axis.attrs:
        return "vertical"
    return _CF_AXES.get(str(axis.attrs.get("axis")), "")


def roles_of(data: xr.DataArray, section: bool = False) -> Roles:
    """With `section`, 2D data whose dimensions do not say are a section rather than a map."""
    stated = {str(dim): _role(data, dim) for dim in data.dims}
    verticals = _having(stated, "vertical")
    if len(verticals) > 1:
        raise PcdaskError(f"Both {' and '.join(verticals)} may be the vertical axis; {_NAME_THEM}.")
    roles = stated | _by_position(data, stated, section)
    lateral = [dim for role in _ORDER for dim in _having(roles, role)]
    if len(lateral) > 2:
        raise PcdaskError(
            f"Cannot tell which two of {', '.join(lateral)} run along the ground; {_NAME_THEM}."
        )
    vertical = next(iter(_having(roles, "vertical")), None)
    if vertical in data.coords:
        _refuse_mislabelled(data[vertical])
    names = _lateral_names(tuple(roles[dim] for dim in lateral))
    found = Roles(tuple(lateral), vertical, tuple(_having(roles, "extra")), names)
    _refuse_guesses(found, _having(stated, ""))
    return found


def _refuse_mislabelled(axis: xr.DataArray) -> None:
    """xarray keeps an axis' units through arithmetic, so seconds may still be labelled ms."""
    if _TAG in axis.attrs or axis.size < 2 or axis.dtype.kind not in "iuf":
        return
    units = canonical(axis.attrs.get("units"))
    step = abs(step_of(axis.values))
    if (units == "ms" and 1e-4 < step < 0.009) or (units == "s" and step >= 0.25):
        raise PcdaskError(
            f"{axis.name} has a step of {step:g} and the units {units}, so seconds and ms seem to "
            "be mixed up. Give its true units with pcdask.name_axes."
        )


def _having(roles: Mapping[str, str], *wanted: str) -> list[str]:
    return [dim for dim, role in roles.items() if role in wanted]


def _by_position(data: xr.DataArray, stated: Mapping[str, str], section: bool) -> dict[str, str]:
    """Roles for the dimensions that state none. Those that get none here are lateral."""
    unsure = _having(stated, "")
    lateral = _having(stated, "inline", "crossline", "y", "x", "trace")
    has_vertical = "vertical" in stated.values()
    is_line = has_vertical and "trace" in stated.values()
    roles = dict.fromkeys(unsure, "extra") if len(lateral) >= 2 or is_line else {}
    needs_vertical = section or data.ndim == 1 or len(lateral) + len(unsure) > 2
    if unsure and needs_vertical and not has_vertical and not _is_slice(data):
        is_band = len(lateral) == 2 and data.sizes[unsure[-1]] == 1  # as a raster has
        roles[unsure[-1]] = "extra" if is_band else "vertical"
    return roles


def _is_slice(data: xr.DataArray) -> bool:
    """Whether it was cut from a cube, whose vertical axis is then left as a single value."""
    scalars = (name for name, coordinate in data.coords.items() if not coordinate.ndim)
    return any(_role(data[name].expand_dims(name), name) == "vertical" for name in scalars)


def _lateral_names(roles: tuple[str, ...]) -> tuple[str, ...]:
    if len(roles) == 2:
        return roles if roles == ("y", "x") else ("inline", "crossline")
    return tuple(role if role in ("inline", "crossline") else "trace" for role in roles)


def _refuse_guesses(roles: Roles, unsure: Sequence[str]) -> None:
    """Names such as dim_0, which xarray and HDF5 make up, say that the order is all there is."""
    rivals = [dim for dim in unsure if dim in roles.own]
    is_named = not all(re.fullmatch(r"(phony_)?dim_?\d+", dim) for dim in rivals)
    if roles.vertical in rivals and len(rivals) > 1 and is_named:
        raise PcdaskError(
            f"Cannot tell which of {', '.join(rivals)} is the vertical axis. Rename it to time or "
            f"depth, or say which is which with pcdask.name_axes."
        )


def name_axes(
    data: xr.DataArray,
    *,
    inline: str | None = None,
    crossline: str | None = None,
    vertical: str | None = None,
    units: str | None = None,
) -> xr.DataArray:
    """Say which dimension is which, where their names do not. Any other is mapped over.

    Parameters
    ----------
    data
        An array whose dimensions keep their names and order.
    inline, crossline, vertical
        The dimensions. A section has one of the first two, and a map lacks the third.
    units
        Of the vertical axis, such as ``"ms"``, ``"s"``, ``"m"`` or ``"ft"``.

    Returns
    -------
    xarray.DataArray
        The same values, with each dimension's role in its coordinate's attributes.

    Examples
    --------
    >>> import numpy as np, pcdask, xarray as xr
    >>> cube = xr.DataArray(np.ones((8, 4, 5)), dims=("k", "i", "j"))
    >>> pcdask.envelope(pcdask.name_axes(cube, inline="i", crossline="j", vertical="k")).dims
    ('k', 'i', 'j')
    """
    given = {
        dim: role
        for role, dim in (("inline", inline), ("crossline", crossline), ("vertical", vertical))
        if dim
    }
    for dim in given:
        if dim not in data.dims:
            raise unknown("dimension", dim, map(str, data.dims))
    coords = {}
    for each in data.dims:
        attrs = dict(data[each].attrs) | {_TAG: given.get(str(each), "extra")}
        if each == vertical and (units or each not in data.coords):
            attrs["units"] = units or "samples"
        coords[each] = (each, np.asarray(data[each]), attrs)
    return data.assign_coords(coords)

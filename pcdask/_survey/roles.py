"""Which dimension is which axis: as tagged, by name, by CF's attributes, or by place."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, PcdaskWarning, unknown
from pcdask._survey.units import canonical, in_usual_units

VERTICAL_NAMES = ("time", "depth", "twt", "samples", "sample", "z")
_FINEST_MS = 0.02  # a smaller step with no units is in seconds
T = TypeVar("T")

_TAG = "pcdask_axis"
_NAMES = {
    "vertical": r"(times?|depths?|twtt?)(_.+)?|samples?|z|t|tvd(ss)?|two_?way_?time",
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
    if name in ("t", "times") or name.startswith(("time", "twt", "two")):
        return "s" if abs(step_of(axis.values)) < _FINEST_MS else "ms"
    return "m" if name.startswith(("depth", "tvd")) else "samples"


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
    roles = {str(dim): _role(data, dim) for dim in data.dims}
    verticals = [dim for dim, role in roles.items() if role == "vertical"]
    if len(verticals) > 1:
        raise PcdaskError(f"Both {' and '.join(verticals)} may be the vertical axis; {_NAME_THEM}.")
    unsure = [dim for dim, role in roles.items() if not role]
    known = [dim for dim, role in roles.items() if role in _ORDER and role]
    is_slice = any(
        _role(data.coords[n].expand_dims(n), n) == "vertical"
        for n, c in data.coords.items()
        if not c.ndim
    )
    room = 2 - len(known) - any(roles[dim] == "trace" for dim in known) * bool(verticals)
    if (
        not verticals
        and unsure
        and not is_slice
        and (len(known + unsure) > 2 or section or data.ndim == 1)
    ):
        if len(known) == 2 and data.sizes[unsure[-1]] == 1:
            roles[unsure[-1]] = "extra"
        else:
            roles[unsure[-1]] = "vertical"
            verticals = unsure[-1:]
    left = [dim for dim in unsure if not roles[dim]]
    if room <= 0:
        roles |= dict.fromkeys(left, "extra")
    lateral = sorted(
        (d for d, role in roles.items() if role in _ORDER), key=lambda d: _ORDER.index(roles[d])
    )
    if len(lateral) > 2:
        raise PcdaskError(
            f"Cannot tell which two of {', '.join(lateral)} run along the ground; {_NAME_THEM}."
        )
    guessed = [d for d in unsure if roles[d] != "extra" and not re.fullmatch(r"dim_?\d+", d)]
    if guessed and verticals and (len(lateral) == 2 or verticals[0] in guessed):
        taken = " and ".join(
            f"{d!r} as {'the vertical axis' if d in verticals else 'lateral'}" for d in guessed
        )
        warnings.warn(
            f"pcdask takes {taken}, by position; {_NAME_THEM}.", PcdaskWarning, stacklevel=5
        )
    kinds = tuple(roles[dim] for dim in lateral)
    names: tuple[str, ...]
    if len(kinds) == 2:
        names = ("y", "x") if kinds == ("y", "x") else ("inline", "crossline")
    else:
        names = tuple(kind if kind in ("inline", "crossline") else "trace" for kind in kinds)
    extra = tuple(dim for dim, role in roles.items() if role == "extra")
    return Roles(tuple(lateral), next(iter(verticals), None), extra, names)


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

"""A user's own function as an attribute, which then goes the same way as pcdask's own."""

import contextlib
import functools
import inspect
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import xarray as xr

from pcdask._attributes import registry
from pcdask._engine.definition import Attribute, Block, Footprint, Options, Output, Results, Slice
from pcdask._engine.functions import CodeDigest, PortableFunction
from pcdask._engine.lazy import apply
from pcdask._errors import PcdaskError, cause_of
from pcdask._parameters import FLAG, NUMBER, TEXT, Kind, Parameter, integer, several
from pcdask._regions import Region, grown, relative, shape_of
from pcdask._survey.arrays import unmasked
from pcdask._survey.geometry import Geometry

Function = Callable[..., Any]
_SIDE = 32  # of the part that is tried, where a halo makes a larger one dear
# Of the values' size, the difference that counts; and of the samples, the share that must show it.
_WITH_NO_HALO = (1e-4, 1e-4)
_WITH_A_HALO = (1e-2, 2e-3)  # a halo may leave out the far tail of a filter

Halo = tuple[int | None, ...]
# Nothing is known of its cost. These suit a few passes of NumPy or SciPy in double precision.
_NANOSECONDS = 100
_WORK_BYTES = 64
_WHOLE_NUMBER = integer(-(10**15), 10**15)
_REACH = integer(0, 1000)
_REVISION = Kind("a whole number or text", lambda value: str((_WHOLE_NUMBER | TEXT).convert(value)))
_WHOLE_AXES = ((), (2,), (0, 1))  # blocks, whole traces and whole time slices


def has_seams(
    function: Function,
    values: np.ndarray,
    result: np.ndarray,
    halo: Sequence[int | None],
    survey: Sequence[int],
) -> bool:
    """`result` is the function's of `values`, which are a block of a `survey` of this shape."""
    for axis, reach in enumerate(halo):
        if reach == 0 and values.shape[axis] < min(3, survey[axis]):  # too thin to have a middle
            values = np.concatenate([np.flip(values), values, np.flip(values)], axis)
            result = function(values)
    side = _SIDE if any(halo) else max(values.shape)
    middle = tuple(_middle(n, reach, side) for n, reach in zip(values.shape, halo, strict=True))
    trimmed = tuple(_middle(n, reach, n, 0.9) for n, reach in zip(values.shape, halo, strict=True))
    for core in (middle, trimmed):
        try:
            return _differs_on(core, function, values, result, [reach or 0 for reach in halo])
        except PcdaskError:  # it needs a larger array
            continue
    return False


def _middle(size: int, reach: int | None, longest: int, share: float = 0.5) -> slice:
    """Along one axis. Where there is room, its halo too stops short of the block's ends."""
    if reach is None:
        return slice(0, size)
    length = max(min(int(size * share), longest, size - 2 * reach - 2), 1)
    start = (size - length) // 2
    return slice(start, start + length)


def _differs_on(
    core: Region, function: Function, values: np.ndarray, result: np.ndarray, halo: Sequence[int]
) -> bool:
    read = grown(core, halo, values.shape)
    if shape_of(read) == values.shape:
        return False
    again = function(values[read])
    limits = _WITH_A_HALO if any(halo) else _WITH_NO_HALO
    if _agree(result[core], again[relative(core, read)], *limits):
        return False
    return _agree(again, function(values[read]), *limits)  # or else it draws random numbers


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, share: float) -> bool:
    size = np.abs(first[np.isfinite(first)]).mean(dtype=float) if np.isfinite(first).any() else 0
    is_close = np.isclose(first, second, tolerance, tolerance * size, equal_nan=True)
    return bool(1 - is_close.mean() <= share)


@dataclass(frozen=True)
class _Kernel:
    """Calls a user's function as the engine calls its own, and checks what comes back."""

    name: str
    function: PortableFunction
    halo: Halo

    def footprint(self, options: Options, geometry: Geometry) -> Footprint:
        whole = tuple(axis for axis, reach in enumerate(self.halo) if reach is None)
        halo = tuple(reach or 0 for reach in self.halo)
        if len(whole) == 2:
            return Footprint(_NANOSECONDS, halo, whole, slice_bytes=_WORK_BYTES)
        return Footprint(_NANOSECONDS, halo, whole, block_bytes=_WORK_BYTES)

    def per_block(self, block: Block) -> Results:
        call = functools.partial(self._call, options=block.options)
        result = call(block.values)
        if has_seams(call, block.values, result, self.halo, block.geometry.shape):
            raise PcdaskError(
                f"A value of the attribute {self.name} depends on samples beyond its halo of "
                f"{self.halo}, so its blocks would show as seams. Give its reach, as in "
                "@pcdask.attribute(halo=(2, 2, 4)), or (0, 0, None) for whole traces. Work out any "
                "statistic of the whole cube beforehand, and replace NaN if a filter spreads it."
            )
        return {self.name: result[block.core]}

    def per_slice(self, piece: Slice) -> Results:
        return {self.name: self._call(piece.values[..., None], piece.options)[..., 0]}

    def _call(self, values: np.ndarray, options: Options) -> np.ndarray:
        function = self.function.load()
        try:  # on a copy, since other attributes share the block
            returned = np.asanyarray(function(values.copy(), **options))
        except (MemoryError, PcdaskError):
            raise
        except Exception as error:
            raise PcdaskError(
                f"The attribute {self.name} raised {type(error).__name__}: {cause_of(error)}. It "
                f"was given an array of shape {values.shape}. Correct the function."
            ) from error
        if returned.shape != values.shape or returned.dtype.kind not in "fiub":
            raise PcdaskError(
                f"The attribute {self.name} was given an array of shape {values.shape}, and "
                f"returned {returned.dtype} of shape {returned.shape}. Return real numbers of the "
                "same shape."
            )
        with np.errstate(over="ignore"):
            result = unmasked(returned)
        return np.where(np.isfinite(values) & np.isfinite(result), result, np.float32(np.nan))


class UserAttribute:
    """What `attribute` makes of a function. Call it with a DataArray, or give it to `run`."""

    def __init__(self, function: Function, definition: Attribute) -> None:
        functools.update_wrapper(self, function)
        self._definition = definition

    def __repr__(self) -> str:
        return f"<pcdask attribute {self._definition.name}>"

    def __call__(self, data: xr.DataArray, **options: Any) -> xr.DataArray:
        definition = registry.afresh(self._definition)
        with running([definition]):
            return apply(definition, data, options)[definition.name]

    def _register(self) -> str:
        """Make its name mean this function, whatever was defined under it since."""
        registry.register(self._definition)
        return self._definition.name


@contextlib.contextmanager
def running(attributes: Iterable[Attribute]) -> Iterator[None]:
    """What the users' functions themselves change meanwhile is no revision of them."""
    digests = [each.weights for each in attributes if isinstance(each.weights, CodeDigest)]
    for digest in digests:
        digest()
    try:
        yield
    finally:
        for digest in digests:
            digest.excuse_own_changes()


def names_of(attributes: Sequence[str | UserAttribute] | str | UserAttribute) -> list[str]:
    given = [attributes] if isinstance(attributes, str) or callable(attributes) else attributes
    names = [each._register() if isinstance(each, UserAttribute) else each for each in given]
    for name in names:
        if not isinstance(name, str):
            raise PcdaskError(
                f"{getattr(name, '__name__', name)!r} is neither the name of an attribute, nor a "
                "function that is marked with @pcdask.attribute. Give one of those."
            )
    return names


def _halo(given: Any) -> Halo:
    sides = tuple(given) if isinstance(given, Sequence | np.ndarray) else (given,) * 3
    whole = tuple(axis for axis, reach in enumerate(sides) if reach is None)
    if len(sides) != 3 or whole not in _WHOLE_AXES or (len(whole) == 2 and sides[2]):
        raise PcdaskError(
            f"halo must be three numbers, for inlines, crosslines and samples, not {given!r}. Give "
            "(0, 0, None) for whole traces, or (None, None, 0) for whole time slices."
        )
    return tuple(None if reach is None else _REACH.read("Each halo", reach) for reach in sides)


def _kind_of(default: Any) -> Kind | None:
    """An option takes values like its default, so that flags and workflows can set it."""
    if isinstance(default, tuple | list):
        kinds = {_kind_of(item) for item in default}
        if kinds == {NUMBER, _WHOLE_NUMBER}:
            kinds = {NUMBER}
        item = kinds.pop() if len(kinds) == 1 else None
        return item and several(item, f"a list, each {item.expected}")
    if default is None:
        return NUMBER | TEXT
    kinds_by_type: Mapping[type, Kind] = {bool: FLAG, int: _WHOLE_NUMBER, float: NUMBER, str: TEXT}
    return kinds_by_type.get(type(default))


def _parameters(name: str, function: Function) -> tuple[Parameter, ...]:
    arguments = list(inspect.signature(function).parameters.values())
    if not arguments:
        raise PcdaskError(f"{name} takes no argument. Its first must be the array of values.")
    found = []
    for each in arguments[1:]:
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            continue
        if each.name == "source" or not (kind := _kind_of(each.default)):
            raise PcdaskError(
                f"The argument {each.name} of {name} cannot be an option. Give it a default that "
                "is a number, text, true or false, or a list of one of those, and any name but "
                "source."
            )
        default = tuple(each.default) if isinstance(each.default, list) else each.default
        found.append(Parameter(each.name, default, kind, kind.expected))
    return tuple(found)


@overload
def attribute(function: Function, /) -> UserAttribute: ...
@overload
def attribute(
    *,
    halo: int | Sequence[int | None] = 0,
    revision: int | str | None = None,
    name: str | None = None,
    source: str = "amplitude",
    units: str = "1",
) -> Callable[[Function], UserAttribute]: ...
def attribute(
    function: Function | None = None,
    /,
    *,
    halo: int | Sequence[int | None] = 0,
    revision: int | str | None = None,
    name: str | None = None,
    source: str = "amplitude",
    units: str = "1",
) -> UserAttribute | Callable[[Function], UserAttribute]:
    """Make your own function an attribute: lazy, in `run`, on a cluster and with resuming.

    Parameters
    ----------
    function
        It takes a float32 block of (inline, crossline, sample) with NaN for no-data, and returns
        an array of the same shape. A section has one crossline, and a map one sample. Its other
        arguments need defaults, and become the attribute's options.
    halo
        How many inlines, crosslines and samples to each side a value depends on. Give
        ``(0, 0, None)`` for whole traces, or ``(None, None, 0)`` for whole time slices. A
        function that reaches further is refused.
    revision
        By default a store tells that the function has changed by a digest of its code, and of the
        code and data of your own that it reads. If you give one, change it whenever the values do.
    name
        Of the attribute and its variable; by default the function's own.
    source
        The variable that `run` computes it from.
    units
        Of the result. ``"{input}"`` stands for those of the source.

    Returns
    -------
    callable
        It takes a DataArray and the options, and returns a DataArray. Dask in gives Dask out.

    Examples
    --------
    >>> import pcdask
    >>> from scipy import ndimage
    >>> @pcdask.attribute(halo=(0, 0, 4))
    ... def peak(values):
    ...     return ndimage.maximum_filter1d(abs(values), 9, axis=2)
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> found = pcdask.run(survey.amplitude, "peak.zarr", [peak], quiet=True)
    >>> bool((found.peak == peak(survey.amplitude)).all())
    True
    """
    reach = _halo(halo)

    def define(function: Function) -> UserAttribute:
        own_name = name or getattr(function, "__name__", "")
        kernel = _Kernel(own_name, PortableFunction(function, own_name), reach)
        stated = "code" if revision is None else _REVISION.read("revision", revision)
        is_sliced = reach[0] is None
        definition = Attribute(
            own_name,
            {own_name: Output(own_name.replace("_", " "), TEXT.read("units", units))},
            _parameters(own_name, function),
            kernel.footprint,
            per_block=None if is_sliced else kernel.per_block,
            per_slice=kernel.per_slice if is_sliced else None,
            source=TEXT.read("source", source),
            vertical=reach[2] != 0 and reach[:2] == (0, 0),
            takes_one_trace=reach == (0, 0, None),
            revision=f"{stated}, halo {reach}",
            weights=CodeDigest(function, own_name) if revision is None else None,
            token=uuid.uuid4().hex,
        )
        marked = UserAttribute(function, definition)
        marked._register()
        return marked

    if function is not None and not callable(function):
        raise PcdaskError("Name the arguments of @pcdask.attribute, as in halo=(0, 0, 4).")
    return define if function is None else define(function)

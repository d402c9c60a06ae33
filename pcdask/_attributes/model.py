"""What a registry entry declares, and what its function is handed."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pcdask._axes import Region, absent_axis, with_axis
from pcdask._errors import PcdaskError
from pcdask._geometry import Bins
from pcdask._kernels.noise import SliceNoise
from pcdask._kernels.reorder import slices_first
from pcdask._kernels.spectrum import Spectrum
from pcdask._parameters import Parameter, choice

Options = Mapping[str, Any]
Results = dict[str, np.ndarray]
SLICES = Parameter(
    "slices", "auto", choice("auto", "time", "depth", "inline", "crossline"),
    "the slices to work on; auto is time slices of a cube, or the section of a 2D line",
)  # fmt: skip


@dataclass(frozen=True)
class Setting:
    """What is known of the data besides its samples. `shape` is (inline, crossline, sample)."""

    shape: tuple[int, ...]
    bins: Bins = field(default_factory=Bins)
    interval: float = 1.0
    vertical_units: str = "samples"
    is_map: bool = False

    @classmethod
    def of(
        cls,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        vertical: xr.DataArray | None,
        bins: Bins,
    ) -> "Setting":
        absent = absent_axis(dims)
        cube = with_axis(shape, absent, 1)
        if absent == 2 or vertical is None or vertical.size < 2 or vertical.dtype.kind not in "iuf":
            return cls(cube, bins, is_map=absent == 2)
        units = vertical.attrs.get(
            "units", {"time": "ms", "twt": "ms", "depth": "m"}.get(dims[-1], "samples")
        )
        return cls(cube, bins, float(vertical.values[1] - vertical.values[0]), str(units))

    def slice_axis(self, slices: str) -> int:
        """The axis along which the slices are stacked."""
        if slices == "auto":
            return next((axis for axis in (2, 1, 0) if self.shape[axis] == 1), 2)
        axis = {"inline": 0, "crossline": 1}.get(slices, 2)
        if self.shape[axis] > 1 and 1 in self.shape:
            raise PcdaskError(
                f"These data are 2D, so their {slices} slices are single lines. Leave `slices` out."
            )
        return axis


@dataclass(frozen=True)
class Footprint:
    """What a block of an attribute needs.

    `whole` axes are not cut unless they are `tileable`, and then `halo` applies to them too.
    `block_bytes` is work memory per sample of the block, and `slice_bytes` per sample of one slice.
    """

    nanoseconds: float  # per sample on one core; steers the plan and its time estimate
    halo: tuple[int, ...] = (0, 0, 0)
    whole: tuple[int, ...] = ()
    tileable: bool = False
    block_bytes: float = 0
    slice_bytes: float = 0
    pad: float = 0  # samples that a transform adds to each side of a slice, in all

    @property
    def slice_axis(self) -> int | None:
        return 3 - sum(self.whole) if len(self.whole) == 2 else None


@dataclass(frozen=True)
class Block:
    """A cube with its halo. The function returns each of `outputs` for `core` alone."""

    values: np.ndarray
    core: Region
    options: Options
    outputs: Collection[str]
    setting: Setting

    @property
    def slices_first(self) -> np.ndarray:
        return slices_first(self.values)

    def finish(self, result: np.ndarray, cropped_vertically: bool = False) -> np.ndarray:
        """The core of a slices-first result, with NaN wherever the input has no value."""
        core = np.moveaxis(result, 0, 2)[self.core[:2] if cropped_vertically else self.core]
        np.copyto(core, np.nan, where=~np.isfinite(self.values[self.core]))
        return core


@dataclass(frozen=True)
class Slice:
    """One slice or tile. Attributes on the same slice share transforms through `spectra`."""

    values: np.ndarray
    options: Options
    outputs: Collection[str]
    setting: Setting
    bins: Bins  # of this slice
    noise: SliceNoise
    spectra: dict[Any, Spectrum]


@dataclass(frozen=True)
class Calibration:
    """Options that come from the whole cube: the blocks' `summarise` results are added up."""

    needed: Callable[[Options], bool]
    summarise: Callable[[np.ndarray, Options], np.ndarray]
    conclude: Callable[[np.ndarray], dict[str, Any]]


@dataclass(frozen=True)
class Output:
    long_name: str
    units: str = "1"  # "{input}" and "{length}" stand for the input's and the map's units
    slice_bytes: float = 0  # what asking for it adds to the footprint's


@dataclass(frozen=True)
class Attribute:
    """A registry entry. It has `per_slice` if its footprint is whole slices, else `per_block`."""

    name: str
    outputs: Mapping[str, Output]
    parameters: tuple[Parameter, ...]
    footprint: Callable[[Options, Setting], Footprint]
    per_block: Callable[[Block], Results] | None = None
    per_slice: Callable[[Slice], Results] | None = None
    source: str = "amplitude"
    vertical: bool = False  # whether it needs a time or depth axis
    calibration: Calibration | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers look the entry up by name, so that no function travels with a task.
        return _registered, (self.name,)


def _registered(name: str) -> Attribute:
    from pcdask._attributes.registry import ATTRIBUTES

    return ATTRIBUTES[name]

"""What a registry entry declares, what its function is handed, and the entry with its options."""

import importlib
import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pcdask._device.choosing import CPU, is_gpu
from pcdask._errors import PcdaskError
from pcdask._parameters import Parameter
from pcdask._regions import Region
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import Bins, is_angular
from pcdask._version import __version__

if TYPE_CHECKING:
    from pcdask._kernels.congruency.noise import SliceNoise

Options = Mapping[str, Any]
Results = dict[str, np.ndarray]

# Of a part of a large slice.
_TILE_HALO = 128
_TILE_ALIGNMENT = 64
_TORCH_SLOWNESS = 10  # on the processor, beside the tuned kernels


@dataclass(frozen=True)
class Footprint:
    """What a block of an attribute needs.

    `whole` axes are not cut unless they are `tileable`, and then `halo` applies to them too.
    Work memory is `block_bytes` for each sample of the block with its halo, `inline_bytes` for each
    of one inline of that, `core_bytes` for each of its core, and `slice_bytes` for each of a slice.
    An attribute's times and bytes are measured ones.
    """

    nanoseconds: float  # per sample on one core; steers the plan and its time estimate
    halo: tuple[int, ...] = (0, 0, 0)
    whole: tuple[int, ...] = ()
    tileable: bool = False
    block_bytes: float = 0
    inline_bytes: float = 0
    core_bytes: float = 0
    slice_bytes: float = 0
    pad: float = 0  # samples that a transform adds to each side of a slice, in all
    alignment: tuple[int, ...] = (
        1,
        1,
        1,
    )  # powers of two that blocks start on, and divide the halo
    # On a device: for each sample of a padded slice, or else of the block with its halo.
    device_bytes: float = 0

    def work_bytes(self, padded: Sequence[int], core: Sequence[int]) -> float:
        """All but that of the slices."""
        by_inline = self.block_bytes * padded[0] + self.inline_bytes
        return by_inline * padded[1] * padded[2] + self.core_bytes * math.prod(core)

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
    geometry: Geometry
    device: str = CPU

    @property
    def slices_first(self) -> np.ndarray:
        from pcdask._kernels.simd.reorder import slices_first  # planning needs no Numba

        return slices_first(self.values)

    def finish(self, result: np.ndarray, cropped_vertically: bool = False) -> np.ndarray:
        """The core of a slices-first result, with NaN wherever the input has no value."""
        core = np.moveaxis(result, 0, 2)[self.core[:2] if cropped_vertically else self.core]
        np.copyto(core, np.nan, where=~np.isfinite(self.values[self.core]))
        return core


@dataclass(frozen=True)
class Slice:
    """One slice or tile. Attributes on the same slice share transforms through `shared`."""

    values: np.ndarray
    options: Options
    outputs: Collection[str]
    geometry: Geometry
    bins: Bins  # of this slice
    noise: "SliceNoise"
    shared: dict[Any, Any]
    device: str = CPU


@dataclass(frozen=True)
class Calibration:
    """Options that come from the data: `summarise` is added up over the cube, or over `probes`."""

    needed: Callable[[Options, Geometry], bool]
    summarise: Callable[[np.ndarray, Options], np.ndarray]
    conclude: Callable[[np.ndarray, Options, Geometry], dict[str, Any]]
    probes: Callable[[Sequence[int]], list[Region]] | None = None  # from the cube's shape


@dataclass(frozen=True)
class PooledNoise:
    """A slice's noise level, which a first pass finds from all its tiles if it is tiled."""

    method: Callable[[Options], str]  # empty if the options fix the level
    first_pass: Callable[[Options], Options]  # cheaper options that find the same level
    applies: Callable[[Options, Geometry], bool] = lambda *_: True


@dataclass(frozen=True)
class Pooling:
    """A last step for an attribute of slices, which has the results of a block and its halo."""

    needed: Callable[[Options], bool]
    pool: Callable[[Results, Block], Results]


@dataclass(frozen=True)
class Output:
    """One of the variables that an attribute gives."""

    long_name: str
    units: str = "1"  # "{input}" and "{length}" stand for the input's and the map's units
    slice_bytes: float = 0  # what asking for it adds to the footprint's
    check: "Callable[[Options, Geometry], None] | None" = (
        None  # refuses what it cannot be given for
    )


@dataclass(frozen=True)
class Attribute:
    """A registry entry. It has `per_slice` if its footprint is whole slices, else `per_block`."""

    name: str
    outputs: Mapping[str, Output]
    parameters: tuple[Parameter, ...]
    footprint: Callable[[Options, Geometry], Footprint]
    per_block: Callable[[Block], Results] | None = None
    per_slice: Callable[[Slice], Results] | None = None
    source: str = "amplitude"
    vertical: bool = False  # whether it needs a time or depth axis
    takes_one_trace: bool = False
    # If it has a form for devices: `Footprint.device_bytes`, or 0 where that form does not apply.
    device_bytes: Callable[[Options, Geometry], float] | None = None
    conditions: bool = False  # if so, a chain through it stores only the variables asked for
    calibration: Calibration | None = None
    noise: PooledNoise | None = None
    pooling: Pooling | None = None
    # Refuses or warns of options that do not suit the survey, whose geometry may take a read.
    check: Callable[[Options, Callable[[], Geometry]], None] | None = None
    revision: int | str = 1  # raised whenever the same input and options give other values
    weights: Callable[[], str] | None = None  # a digest of a network's weights
    # For a user's own, a name that no other definition has. Dask would take two functions of one
    # name and revision for the same.
    token: str = ""

    @property
    def is_built_in(self) -> bool:
        return not self.token

    @property
    def full_revision(self) -> str:
        """As a store records it. Other weights are another revision."""
        return f"{self.revision}+{self.weights()}" if self.weights else str(self.revision)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.is_built_in:
            return Attribute, tuple(getattr(self, each.name) for each in fields(self))
        # Workers look the entry up beside its footprint, so that no function travels with a task.
        return _defined_in, (self.footprint.__module__, self.name)


def _defined_in(module: str, name: str) -> Attribute:
    members = vars(importlib.import_module(module)).values()
    return next(each for each in members if isinstance(each, Attribute) and each.name == name)


@dataclass(frozen=True)
class Step:
    """An attribute with its options. `consumers` take its first output without it being stored."""

    label: str
    attribute: Attribute
    options: Options
    outputs: Mapping[str, str]  # variable name: the attribute's output
    consumers: tuple["Step", ...] = field(default=())
    device: str = CPU  # it changes only the rounding errors, so it is no part of an identity
    keep_bits: int | None = None

    @property
    def recorded(self) -> dict[str, Any]:
        """All that decides its values, beside its source."""
        return {**self.options, **({"keep_bits": self.keep_bits} if self.keep_bits else {})}

    def device_for(self, geometry: Geometry) -> str:
        needs = self.attribute.device_bytes
        return (
            self.device if self.device != CPU and needs and needs(self.options, geometry) else CPU
        )

    def footprint(self, geometry: Geometry) -> Footprint:
        if self.attribute.vertical and geometry.is_map:
            raise PcdaskError(
                f"{self.attribute.name} needs a time or depth axis, and this is a map. "
                "Compute it on the cube, then extract the map."
            )
        footprint = self.attribute.footprint(self.options, geometry)
        if self.device_for(geometry) == CPU or not self.attribute.device_bytes:
            return footprint
        needed = self.attribute.device_bytes(self.options, geometry)
        if is_gpu(self.device):
            return replace(footprint, device_bytes=needed)
        kind = "block_bytes" if footprint.slice_axis is None else "slice_bytes"
        more: Any = {kind: getattr(footprint, kind) + needed}
        return replace(footprint, nanoseconds=_TORCH_SLOWNESS * footprint.nanoseconds, **more)

    def surroundings(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The halo and the alignment with which a part of a survey gives what all of it would."""
        footprint = self.footprint(geometry)
        halo = np.array(footprint.halo)
        alignment = np.array(footprint.alignment)
        for axis in footprint.whole:
            halo[axis] = max(halo[axis], _TILE_HALO) if footprint.tileable else geometry.shape[axis]
            alignment[axis] = max(alignment[axis], _TILE_ALIGNMENT)
        return halo, alignment

    def calibrated(self, geometry: Geometry, *summaries: np.ndarray) -> "Step":
        """With the options that come from the data."""
        assert self.attribute.calibration
        total = np.sum(summaries, axis=0)
        found = self.attribute.calibration.conclude(total, self.options, geometry)
        return replace(self, options={**self.options, **found})

    def check(self, geometry: Geometry, placed: Callable[[], Geometry] | None = None) -> None:
        """`placed` gives the geometry with its X and Y, if those are still to be computed."""
        if self.attribute.vertical and not geometry.is_map and geometry.shape[2] == 1:
            raise PcdaskError(
                f"{self.attribute.name} needs the samples above and below, and this is one slice. "
                "Compute it on the cube, then select the slice."
            )
        if self.attribute.check:
            self.attribute.check(self.options, placed or (lambda: geometry))
        for output in self.outputs.values():
            if check := self.attribute.outputs[output].check:
                check(self.options, placed() if placed else geometry)

    def attrs(
        self, output: str, source: str, source_units: str, geometry: Geometry
    ) -> dict[str, Any]:
        described = self.attribute.outputs[output]
        length_units = geometry.length_units
        return {
            "long_name": described.long_name,
            "units": described.units.format(
                input=source_units or "1",
                length="m" if is_angular(length_units) else length_units or "bin",
                frequency=geometry.frequency_units,
            ),
            "parameters": json.dumps(self.recorded),
            "source": source,
            "pcdask_attribute": output,
            "pcdask_revision": self.attribute.full_revision,
            "pcdask_version": __version__,
            **({} if (device := self.device_for(geometry)) == CPU else {"pcdask_device": device}),
        }


def walk(steps: Iterable[Step]) -> list[Step]:
    return [each for step in steps for each in (step, *walk(step.consumers))]


def total_halo(steps: Sequence[Step], geometry: Geometry) -> tuple[int, ...]:
    halos = [np.add(s.footprint(geometry).halo, total_halo(s.consumers, geometry)) for s in steps]
    return tuple(np.max([np.zeros(3, int), *halos], axis=0).tolist())

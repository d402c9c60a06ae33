"""The stages that a run still has to do, and whether they fit."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pcdask._activity import Pass, duration
from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import Cut
from pcdask._engine.definition import Step, walk
from pcdask._errors import OVERWRITE, PcdaskError, counted, flag
from pcdask._files.location import Location
from pcdask._regions import Region, blocks, relative, shape_of, shifted
from pcdask._store.derived import Derivation, Derived
from pcdask._store.drafts import Draft
from pcdask._store.store import Store
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import without_axis
from pcdask._survey.survey import PER_TRACE, Field
from pcdask._survey.zone import POSITIONS, Cover, Zone

_START_SECONDS = 4.0  # to import the libraries and start workers
_TILED_COST = 1.5  # tiled slices take a first pass for their noise
_FIXED_FILES = 4  # of each variable: its folder, its metadata, its folder of shards and its table


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if count >= scale:
            return f"{count / scale:.2f} {unit}"
    return f"{count / 1e6:.0f} MB"


class Origin(Enum):
    """Where a stage reads."""

    INPUT = auto()
    STORE = auto()
    TEMPORARY = auto()  # what an earlier stage computed of a margin, or of a chain of conditioning


@dataclass(frozen=True)
class StageSource:
    """The variables that a stage reads, each with the fingerprint that the plan expects."""

    origin: Origin
    variables: dict[str, str]
    window: Region  # the part of the input that they cover


@dataclass(kw_only=True)
class Stage:
    """One pass over blocks, which tile `window`. Regions are in the input's indices."""

    fields: dict[str, Field]  # what it writes
    cut: Cut
    drafts: dict[str, Draft]  # those that an earlier run began
    window: Region
    absent: int | None  # the axis that a map or a section lacks
    source: StageSource
    base: tuple[str, str] | None = None  # see `Record.base`
    temporary: Location | None = None  # where its variables stay, if they are never published
    cover: Cover | None = None  # with a zone, only these parts of blocks get values

    @property
    def label(self) -> str:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.window)

    @property
    def block(self) -> tuple[int, ...]:
        return without_axis(self.cut.block, self.absent)

    def box_in(self, block: Region) -> Region | None:
        """What is computed of a block, or None if the zone does not need it."""
        if self.cover is None:
            return block
        box = self.cover.box_in(shifted(block, self.window))
        return box and relative(box, self.window)

    def has_shard(self, name: str, block: Region) -> bool:
        return name in POSITIONS or self.box_in(block) is not None

    @cached_property
    def _boxes(self) -> list[Region]:
        return list(filter(None, map(self.box_in, blocks(self.shape, self.block))))

    def shards(self, name: str) -> int:
        return len(self._boxes) if self.cover and name not in POSITIONS else self.cut.tasks

    @property
    def tasks(self) -> int:
        return max(map(self.shards, self.fields), default=self.cut.tasks)

    @cached_property
    def share(self) -> float:
        """Of the window's samples, those that it computes."""
        if self.cover is None:
            return 1.0
        return sum(math.prod(shape_of(box)) for box in self._boxes) / math.prod(self.shape)

    @property
    def task_seconds(self) -> float:
        return self.cut.seconds * min(self.share * self.cut.tasks / max(self.tasks, 1), 1)

    @cached_property
    def done(self) -> int:
        """About how many blocks an earlier run finished."""
        counts = (len(self.drafts[n].done()) if n in self.drafts else 0 for n in self.fields)
        return min(counts, default=0)

    @cached_property
    def sweep(self) -> Pass:
        variables = [] if self.temporary else [n for n in self.fields if n not in PER_TRACE]
        total = self.tasks if self.fields else 0
        return Pass(self.label, total, self.done, variables, self.task_seconds)

    def must_follow(self, earlier: "Stage") -> bool:
        """Whether it reads what `earlier` writes. The store cannot be opened during an ingest."""
        return isinstance(earlier, CopyStage) or bool(self.source.variables.keys() & earlier.fields)

    @property
    def files(self) -> int:
        """Files and folders. A shard's path has a folder for each of its places but the last."""
        places = [math.ceil(n / side) for n, side in zip(self.shape, self.block, strict=True)]
        return sum(
            _FIXED_FILES
            + sum(min(math.prod(places[: a + 1]), self.shards(name)) for a in range(len(f.shape)))
            for name, f in self.fields.items()
        )


@dataclass(kw_only=True)
class CopyStage(Stage):
    """Copies variables from the input, in tiles of whole traces."""

    originals: dict[str, str]  # the input's name for each field

    @property
    def label(self) -> str:
        return "margin" if self.temporary else "ingest"


@dataclass(kw_only=True)
class AttributeStage(Stage):
    """Computes attributes that share a source."""

    steps: tuple[Step, ...]
    domain: Region  # the window with its margin
    geometry: Geometry  # of the domain

    @cached_property
    def whole_axes(self) -> set[int]:
        return {axis for step in walk(self.steps) for axis in step.footprint(self.geometry).whole}

    def box_in(self, block: Region) -> Region | None:
        """Slices and traces are computed whole. So are tiles, whose noise is known by the block."""
        box = super().box_in(block)
        if box is None or self.cut.tiled:
            return box and block
        axes = without_axis((0, 1, 2), self.absent)
        parts = zip(axes, block, box, strict=True)
        return tuple(full if axis in self.whole_axes else own for axis, full, own in parts)

    @property
    def label(self) -> str:
        return "+".join(dict.fromkeys(step.attribute.name for step in walk(self.steps)))


@dataclass(kw_only=True)
class DerivedStage(Stage):
    """Derives an object. It writes a field only if that is to show this object."""

    derivation: Derivation
    stored: Derived

    @property
    def label(self) -> str:
        return self.derivation.name


@dataclass
class Plan:
    """The stages of a run, in an order that puts sources first."""

    window: Region
    capacity: Capacity
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    zone: Zone | None = None

    @property
    def disk_bytes(self) -> int:
        """What is still to be written, before compression."""
        return sum(
            int(
                math.prod(f.shape)
                * np.dtype(f.dtype).itemsize
                * (1 if name in POSITIONS else stage.share)
                * (1 - stage.done / max(stage.tasks, 1))
            )
            for stage in self.stages
            for name, f in stage.fields.items()
        )

    @property
    def files(self) -> int:
        return sum(stage.files for stage in self.stages)

    def check(self, store: Store, other_bytes: int = 0) -> None:
        for stage in self.stages:
            otherwise = f", or pass {OVERWRITE} to start it again in smaller blocks"
            otherwise = otherwise if stage.drafts else ""
            if stage.cut.device_bytes > self.capacity.device_bytes:
                raise PcdaskError(
                    f"Too little memory on the GPU: {stage.label} needs "
                    f"{size(stage.cut.device_bytes)}, and {size(self.capacity.device_bytes)} is "
                    f"free. Use a larger one, or leave {flag('device')} out{otherwise}."
                )
            if stage.cut.bytes > self.capacity.task_bytes:
                needed = math.ceil(self.capacity.memory_for(stage.cut.bytes) / 1e7) * 1e7
                raise PcdaskError(
                    f"Too little memory: {stage.label} needs {size(needed)} for each worker, and "
                    f"they have {size(self.capacity.memory)}. Raise {flag('memory_limit')} or the "
                    f"cluster's memory{otherwise}."
                )
        free = store.location.free_bytes()
        needed = self.disk_bytes + other_bytes
        if free is not None and needed > free:
            raise PcdaskError(
                f"Too little disk: this run needs up to {size(needed)} at {store.location}, and "
                f"{size(free)} is free. Make room, select a part of the survey, or write "
                "elsewhere."
            )

    def describe(self) -> str:
        capacity = self.capacity
        lines = [
            f"Samples: {' x '.join(map(str, shape_of(self.window)))}",
            f"Workers: {capacity.workers}, each with {counted(capacity.threads, 'thread')} and "
            f"{size(capacity.memory)}",
        ]
        if self.zone:
            lines.append(f"The zone holds {self.zone.share:.1%} of the survey's samples")
        seconds = _START_SECONDS
        for stage in self.stages:
            cut = stage.cut
            left = stage.tasks - stage.done
            each = stage.task_seconds * (_TILED_COST if cut.tiled else 1)
            seconds += math.ceil(left / capacity.slots) * each
            on_gpu = f", and {size(cut.device_bytes)} on the GPU" if cut.device_bytes else ""
            writes = (
                "a temporary cube" if stage.temporary else ", ".join(stage.fields) or "no variable"
            )
            lines.append(
                f"{stage.label}: {left} tasks of "
                f"{' x '.join(map(str, cut.block))}{' (tiled)' if cut.tiled else ''}, "
                f"{size(cut.bytes)} of memory per task{on_gpu}; writes {writes}"
                + (f"; the zone saves {1 - stage.share:.0%} of it" if stage.cover else "")
            )
        if not self.stages:
            return "\n".join([*lines, "Nothing to do: every variable is finished."])
        return "\n".join(
            [
                *lines,
                f"Disk needed: up to {size(self.disk_bytes)}, in {self.files:,} files and folders",
                f"Time, a rough estimate: {duration(seconds)}",
            ]
        )

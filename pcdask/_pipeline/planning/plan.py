"""The stages that a run still has to do, and whether they fit."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pcdask._activity import Pass, duration
from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import Cut
from pcdask._engine.steps import Step, walk
from pcdask._errors import PcdaskError
from pcdask._faults.options import FaultSearch
from pcdask._files.location import Location
from pcdask._regions import Region, shape_of
from pcdask._store.drafts import Draft
from pcdask._store.store import Store
from pcdask._survey.axes import without_axis
from pcdask._survey.geometry import Geometry
from pcdask._survey.survey import FAULT_ID, PER_TRACE, Field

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
    TEMPORARY = auto()  # what an earlier stage computed of a selection's margin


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

    @property
    def label(self) -> str:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.window)

    @property
    def block(self) -> tuple[int, ...]:
        return without_axis(self.cut.block, self.absent)

    @cached_property
    def done(self) -> int:
        """About how many blocks an earlier run finished."""
        counts = (len(self.drafts[n].done()) if n in self.drafts else 0 for n in self.fields)
        return min(counts, default=0)

    @cached_property
    def sweep(self) -> Pass:
        variables = [] if self.temporary else [n for n in self.fields if n not in PER_TRACE]
        total = self.cut.tasks if self.fields else 0
        return Pass(self.label, total, self.done, variables, self.cut.seconds)

    def must_follow(self, earlier: "Stage") -> bool:
        """Whether it reads what `earlier` writes. The store cannot be opened during an ingest."""
        return isinstance(earlier, CopyStage) or bool(self.source.variables.keys() & earlier.fields)

    @property
    def files(self) -> int:
        """Files and folders. A shard's path has a folder for each of its places but the last."""
        places = [math.ceil(n / side) for n, side in zip(self.shape, self.block, strict=True)]
        return sum(
            _FIXED_FILES + sum(math.prod(places[: axis + 1]) for axis in range(len(f.shape)))
            for f in self.fields.values()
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

    @property
    def label(self) -> str:
        return "+".join(dict.fromkeys(step.attribute.name for step in walk(self.steps)))


@dataclass(kw_only=True)
class FaultStage(Stage):
    """Finds fault surfaces. It writes a field only if `fault_id` is to number its faults."""

    search: FaultSearch
    made_from: str = ""  # its fingerprint, if the faults are kept

    @property
    def label(self) -> str:
        return FAULT_ID


@dataclass
class Plan:
    """The stages of a run, in an order that puts sources first."""

    window: Region
    capacity: Capacity
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def disk_bytes(self) -> int:
        """What is still to be written, before compression."""
        return sum(
            int(
                math.prod(f.shape) * np.dtype(f.dtype).itemsize * (1 - stage.done / stage.cut.tasks)
            )
            for stage in self.stages
            for f in stage.fields.values()
        )

    @property
    def files(self) -> int:
        return sum(stage.files for stage in self.stages)

    def check(self, store: Store, other_bytes: int = 0) -> None:
        for stage in self.stages:
            if stage.cut.bytes > self.capacity.task_bytes:
                needed = math.ceil(self.capacity.memory_for(stage.cut.bytes) / 1e7) * 1e7
                otherwise = (
                    ", or pass --overwrite to start it again in smaller blocks"
                    if stage.drafts
                    else ""
                )
                raise PcdaskError(
                    f"Too little memory: {stage.label} needs {size(needed)} for each worker, and "
                    f"they have {size(self.capacity.memory)}. Raise --memory-limit or the "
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
            f"Workers: {capacity.workers}, each with {capacity.threads} thread(s) and "
            f"{size(capacity.memory)}",
        ]
        seconds = _START_SECONDS
        for stage in self.stages:
            cut = stage.cut
            left = stage.cut.tasks - stage.done
            seconds += (
                math.ceil(left / capacity.slots) * cut.seconds * (_TILED_COST if cut.tiled else 1)
            )
            writes = "a margin" if stage.temporary else ", ".join(stage.fields) or "no variable"
            lines.append(
                f"{stage.label}: {left} tasks of "
                f"{' x '.join(map(str, cut.block))}{' (tiled)' if cut.tiled else ''}, "
                f"{size(cut.bytes)} of memory per task; writes {writes}"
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

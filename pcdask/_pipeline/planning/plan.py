"""The stages that a run still has to do, and whether they fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pcdask._activity import Pass, duration
from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import Cut
from pcdask._engine.evaluate import Step, walk
from pcdask._errors import PcdaskError
from pcdask._store.drafts import Draft
from pcdask._store.store import Store
from pcdask._survey.geometry import Geometry
from pcdask._survey.regions import Region, shape_of
from pcdask._survey.survey import PER_TRACE, Field

_START_SECONDS = 4.0  # to import the libraries and start workers


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if count >= scale:
            return f"{count / scale:.2f} {unit}"
    return f"{count / 1e6:.0f} MB"


@dataclass
class Stage:
    """One pass over the survey. With no `steps`, it copies `fields` from the input."""

    fields: dict[str, Field]
    cut: Cut
    drafts: dict[str, Draft]
    steps: tuple[Step, ...] = ()
    base: tuple[str, str] | None = None  # the variable that `steps` read, and its fingerprint
    from_input: bool = True
    whole_traces: bool = False  # read beyond a time selection, so that it changes no value

    @property
    def label(self) -> str:
        return "+".join(dict.fromkeys(step.attribute.name for step in walk(self.steps))) or (
            "crop" if self.base else "ingest"
        )

    @property
    def source(self) -> str:
        return self.base[0] if self.base else ""

    @cached_property
    def done(self) -> int:
        """About how many blocks an earlier run finished."""
        return min(len(self.drafts[n].done()) if n in self.drafts else 0 for n in self.fields)

    @cached_property
    def sweep(self) -> Pass:
        variables = [name for name in self.fields if name not in PER_TRACE]
        return Pass(self.label, self.cut.tasks, self.done, variables, self.cut.seconds)

    def must_follow(self, earlier: "Stage") -> bool:
        """Whether it reads what `earlier` writes. The store cannot be opened during an ingest."""
        return self.source in earlier.fields or not earlier.steps

    def files(self, shape: Sequence[int]) -> int:
        """Files and folders. A shard's path has a folder for each of its places but the last."""
        places = [math.ceil(size / step) for size, step in zip(shape, self.cut.block, strict=True)]
        return sum(
            4 + sum(math.prod(places[: axis + 1]) for axis in range(len(f.shape)))
            for f in self.fields.values()
        )


@dataclass
class Plan:
    window: Region
    geometry: Geometry
    capacity: Capacity
    stages: list[Stage] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    results: list[str] = field(default_factory=list)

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
        return sum(stage.files(self.geometry.shape) for stage in self.stages)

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
            seconds += math.ceil(left / capacity.slots) * cut.seconds * (1.5 if cut.tiled else 1)
            lines.append(
                f"{stage.label}: {left} tasks of "
                f"{' x '.join(map(str, cut.block))}{' (tiled)' if cut.tiled else ''}, "
                f"{size(cut.bytes)} of memory per task; writes {', '.join(stage.fields)}"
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

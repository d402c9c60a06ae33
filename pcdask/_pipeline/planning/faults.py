"""Plan the stages that find fault surfaces."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pcdask._engine.blocking import Cut, chunks_for
from pcdask._errors import OVERWRITE, PcdaskError, flag
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import Job
from pcdask._pipeline.output import Target
from pcdask._pipeline.planning.plan import FaultStage, Origin, StageSource
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._pipeline.planning.sizing import StageBuilder
from pcdask._regions import shape_of
from pcdask._store import derived
from pcdask._store.checks.integrity import variable_findings
from pcdask._structure.faults import options
from pcdask._structure.faults.finding.patches import TILE
from pcdask._structure.faults.options import FaultSearch
from pcdask._structure.faults.stored import StoredFaults, last_search
from pcdask._survey.roles import absent_axis, with_axis, without_axis
from pcdask._survey.survey import FAULT_ID, Field

_SAMPLE_BYTES = 24  # of a task, for each sample of its tile
_SAMPLE_NANOSECONDS = 130  # for all the passes of a search


def fault_stage(search: FaultSearch, source: StageSource, dims: Sequence[str]) -> FaultStage:
    """One that writes nothing. `source` has the fault cube, and then any amplitude."""
    absent = absent_axis(dims)
    shape = with_axis(shape_of(source.window), absent, 1)
    block = tuple(map(min, TILE, shape))
    tasks = math.prod(math.ceil(n / side) for n, side in zip(shape, block, strict=True))
    samples = math.prod(block)
    cut = Cut(block, tasks, _SAMPLE_BYTES * samples, samples * _SAMPLE_NANOSECONDS / 1e9, False)
    return FaultStage(
        fields={},
        cut=cut,
        drafts={},
        window=source.window,
        absent=absent,
        source=source,
        search=search,
    )


def _completed(
    stated: Sequence[Mapping[str, Any]], remembered: FaultSearch | None
) -> list[FaultSearch]:
    """The store gives only what no search states, so that a job means the same when repeated."""
    every = {name: value for given in stated for name, value in given.items()}
    if "variable" in every and len(stated) > 1:
        every |= {"threshold": None, "polarity": None}
    usual = FaultSearch.of({})._asdict()
    shared = {name: usual[name] for name in every}
    if "velocity" in every:  # it belongs to the survey
        shared["velocity"] = every["velocity"]
    return [FaultSearch.of(shared | dict(given), remembered) for given in stated]


class FaultPlanner:
    """Each search that the store lacks is a stage. The store's `fault_id` is that of the last."""

    def __init__(self, job: Job, target: Target, reuse: Reuse, coming: Mapping[str, str]) -> None:
        """`coming` has the fingerprint of each variable that earlier stages will publish."""
        self._job = job
        self._snapshot = target.snapshot
        self._reuse = reuse
        self._coming = coming
        self.remembered = last_search(target.snapshot)
        self.asked = _completed(job.searches, self.remembered)
        self._reads = {search: self._read_by(search) for search in self.asked}
        # The fingerprint of each search, which names its folder.
        self.made_from = {
            search: fingerprint(FAULT_ID, options.REVISION, search.linking, reads)
            for search, reads in self._reads.items()
        }
        self.missing = self._missing_id() if job.searches else {}
        lacking = {
            made: search
            for search, made in self.made_from.items()
            if made in self.missing.values()
            or any(StoredFaults.of(target.store, FAULT_ID, made).verify())
        }
        self.searches = sorted(lacking.values(), key=self.asked.index)

    def _fingerprint(self, name: str) -> str:
        """Empty if the store will not have such a variable."""
        if name in self._coming:
            return self._coming[name]
        snapshot = self._snapshot
        if snapshot and name in snapshot.drafts and name not in snapshot.variables:
            raise PcdaskError(
                f"{name} in {snapshot.store.location} is unfinished, and the faults need it. "
                "Repeat the command that was writing it."
            )
        if not (snapshot and name in snapshot.variables):
            return ""
        self._reuse.of_store.add(name)
        return self._reuse.fingerprint(name) or ""

    def _read_by(self, search: FaultSearch) -> dict[str, str]:
        """The amplitude gives the throw."""
        found = {name: self._fingerprint(name) for name in (search.variable, "amplitude")}
        return {name: made for name, made in found.items() if made or name == search.variable}

    def _missing_id(self) -> dict[str, str]:
        search = self.asked[-1]
        made = self.made_from[search]
        if (snapshot := self._snapshot) is None:
            return {FAULT_ID: made}
        record = snapshot.records.get(FAULT_ID)
        store = snapshot.store.location
        is_ours = record and record.attrs.get("pcdask_attribute") == FAULT_ID
        if (record or FAULT_ID in snapshot.arrays) and (search.variable == FAULT_ID or not is_ours):
            raise PcdaskError(f"{FAULT_ID} in {store} would be replaced. Rename it first.")
        if record and record.fingerprint == made:
            return {FAULT_ID: made} if variable_findings(snapshot, FAULT_ID) else {}
        latest = derived.latest(snapshot, FAULT_ID)
        if latest and latest.folder.name != made and latest.has_edits and not self._job.overwrite:
            raise PcdaskError(
                f"The faults in {store} have been edited, and this would find them "
                f"again{self._difference(search)}, or pass {OVERWRITE} to set the edited faults "
                "aside."
            )
        return {FAULT_ID: made}

    def _difference(self, search: FaultSearch) -> str:
        """How it differs from the store's own search, and how to keep those faults."""
        earlier = self.remembered
        assert earlier
        if (earlier.variable, earlier.linking) == (search.variable, search.linking):
            stored = derived.latest(self._snapshot, FAULT_ID)
            assert stored
            return f" in a changed cube. Open them as they are with read_faults at {stored.folder}"
        flags = _as_flags({"variable": earlier.variable, **earlier.linking})
        return f" with other options. They were found with {flags}. Give no others"

    @property
    def note(self) -> str:
        """The options that the last search has from the store alone."""
        stated = {name for given in self._job.searches for name in given}
        usual = FaultSearch.of({})._asdict()
        last = self.asked[-1]._asdict() if self.asked else {}
        kept = {k: v for k, v in last.items() if k not in stated and v != usual[k]}
        return f"The store remembers {_as_flags(kept)}." if kept else ""

    def stages(self, builder: StageBuilder) -> list[FaultStage]:
        stages = []
        for search in self.searches:
            source = StageSource(Origin.STORE, self._reads[search], builder.window)
            stage = fault_stage(search, source, builder.survey.dims)
            stage = replace(stage, made_from=self.made_from[search])
            is_numbered = stage.made_from in self.missing.values()
            stages.append(self._writing(stage, builder) if is_numbered else stage)
        return stages

    def _writing(self, stage: FaultStage, builder: StageBuilder) -> FaultStage:
        name = stage.search.variable
        attrs = options.ID_ATTRS | {
            "source": name,
            "parameters": json.dumps(stage.search.linking),
            "pcdask_revision": str(options.REVISION),
        }
        attrs |= builder.stamp(FAULT_ID, stage.made_from)
        shape = with_axis(stage.shape, stage.absent, 1)
        chunks = without_axis(chunks_for(stage.cut.block, shape), stage.absent)
        fields = {FAULT_ID: Field(builder.survey.dims, stage.shape, "i4", attrs, chunks)}
        drafts = builder.drafts(fields, stage.cut.block)
        return replace(
            stage, fields=fields, drafts=drafts, base=(name, stage.source.variables[name])
        )


def _as_flags(chosen: Mapping[str, Any]) -> str:
    given = {key: value for key, value in chosen.items() if value not in (None, "auto")}
    return " ".join(flag(key, value) for key, value in given.items())

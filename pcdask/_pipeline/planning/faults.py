"""Plan the stages that find fault surfaces."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pcdask._cluster.base import Capacity
from pcdask._engine.blocking import Cut, chunks_for
from pcdask._errors import PcdaskError
from pcdask._faults import finding
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import FaultSearch
from pcdask._pipeline.output import Target
from pcdask._pipeline.planning.plan import FaultStage, Origin, StageSource
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._pipeline.planning.sizing import StageBuilder
from pcdask._store.integrity import variable_findings
from pcdask._survey.regions import shape_of
from pcdask._survey.survey import FAULT_ID, Field

_SAMPLE_BYTES = 39  # of a task, for each sample of its block
_SAMPLE_NANOSECONDS = 60  # to find a block's crests


def fault_stage(search: FaultSearch, source: StageSource, capacity: Capacity) -> FaultStage:
    """One that writes nothing. `source` has the fault cube, and then any amplitude."""
    shape = shape_of(source.window)
    fits = capacity.task_bytes >= _SAMPLE_BYTES * math.prod(finding.BLOCK)
    block = tuple(map(min, finding.BLOCK if fits else finding.SMALL_BLOCK, shape))
    tasks = math.prod(math.ceil(n / side) for n, side in zip(shape, block, strict=True))
    samples = math.prod(block)
    cut = Cut(block, tasks, _SAMPLE_BYTES * samples, samples * _SAMPLE_NANOSECONDS / 1e9, False)
    return FaultStage(
        fields={},
        cut=cut,
        drafts={},
        window=source.window,
        absent=None,
        source=source,
        search=search,
    )


class FaultPlanner:
    """Each search is a stage. The store keeps the `fault_id` of the last."""

    def __init__(
        self,
        searches: Sequence[FaultSearch],
        target: Target,
        reuse: Reuse,
        coming: Mapping[str, str],
    ) -> None:
        """`coming` has the fingerprint of each variable that earlier stages will publish."""
        self.searches = searches
        self._snapshot = target.snapshot
        self._reuse = reuse
        self._coming = coming
        self._reads = [self._read_by(search) for search in searches]
        self.missing = self._missing() if searches else {}

    def _fingerprint(self, name: str) -> str:
        """Empty if the store will not have such a variable."""
        if name in self._coming:
            return self._coming[name]
        if not (self._snapshot and name in self._snapshot.variables):
            return ""
        self._reuse.of_store.add(name)
        return self._reuse.fingerprint(name) or ""

    def _read_by(self, search: FaultSearch) -> dict[str, str]:
        """The amplitude gives the throw."""
        found = {name: self._fingerprint(name) for name in (search.variable, "amplitude")}
        return {name: made for name, made in found.items() if made or name == search.variable}

    def _missing(self) -> dict[str, str]:
        search = self.searches[-1]
        snapshot = self._snapshot
        record = snapshot.records.get(FAULT_ID) if snapshot else None
        is_ours = record is not None and record.attrs.get("pcdask_attribute") == FAULT_ID
        if (
            snapshot
            and FAULT_ID in snapshot.arrays
            and (search.variable == FAULT_ID or not is_ours)
        ):
            raise PcdaskError(
                f"{FAULT_ID} in {snapshot.store.location} would be replaced. Rename it first."
            )
        # A repair may round the source otherwise, and the numbers must be those of the sticks.
        repairs = snapshot.manifest.repairs if snapshot else 0
        source = self._reads[-1][search.variable]
        made = fingerprint(FAULT_ID, finding.REVISION, search.id_options, source, repairs)
        is_same = snapshot and record and record.fingerprint == made
        if snapshot and is_same and not variable_findings(snapshot, FAULT_ID):
            return {}
        return {FAULT_ID: made}

    def stages(self, builder: StageBuilder, capacity: Capacity) -> list[FaultStage]:
        stages = [
            fault_stage(search, StageSource(Origin.STORE, reads, builder.window), capacity)
            for search, reads in zip(self.searches, self._reads, strict=True)
        ]
        return [*stages[:-1], self._writing(stages[-1], builder)] if self.missing else stages

    def _writing(self, stage: FaultStage, builder: StageBuilder) -> FaultStage:
        name = stage.search.variable
        attrs = finding.ID_ATTRS | {
            "source": name,
            "parameters": json.dumps(stage.search.id_options),
            "pcdask_revision": str(finding.REVISION),
        }
        attrs |= builder.stamp(FAULT_ID, self.missing[FAULT_ID])
        chunks = chunks_for(stage.block, stage.shape)
        fields = {FAULT_ID: Field(builder.survey.dims, stage.shape, "i4", attrs, chunks)}
        drafts = builder.drafts(fields, stage.block)
        return replace(
            stage, fields=fields, drafts=drafts, base=(name, stage.source.variables[name])
        )

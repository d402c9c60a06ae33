"""Fault surfaces of a survey, found on a cluster. A store gains `fault_id`."""

import contextlib
import errno
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pcdask._activity import Pass
from pcdask._cluster.base import Cluster
from pcdask._engine.blocking import chunks_for
from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._formats.opening import open_whole
from pcdask._pipeline.job import Job
from pcdask._pipeline.output import OutputStore
from pcdask._pipeline.runner import Runner
from pcdask._pipeline.tasks import Destination
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.checkpoints import Checkpoints
from pcdask._store.claims import Claim, Scope
from pcdask._store.drafts import Draft
from pcdask._store.fence import CLAIM
from pcdask._store.integrity import variable_findings
from pcdask._store.layout import METADATA, array_files
from pcdask._store.manifest import Record
from pcdask._store.reading import StoreSurvey
from pcdask._store.shards import Written
from pcdask._store.store import COORDINATES
from pcdask._surfaces import finding
from pcdask._surfaces.api import ID_ATTRS
from pcdask._surfaces.fault import Fault
from pcdask._surfaces.finding import FAULT_ID
from pcdask._surfaces.index_to_world import IndexToWorld
from pcdask._surfaces.patches import CrestBlock, Patches
from pcdask._survey.regions import Region, blocks
from pcdask._survey.survey import Fetch, Field
from pcdask._version import __version__

_BLOCK_BYTES = 330e6  # what a task on `finding.BLOCK` needs


def _only(fetch: Fetch) -> np.ndarray:
    (values,) = fetch().values()
    return values


def _patches(block: CrestBlock, values: Fetch, amplitude: Fetch | None) -> Patches:
    return block.patches(_only(values), _only(amplitude) if amplitude else None)


def _number(block: CrestBlock, values: Fetch, ids: np.ndarray, to: Destination) -> Written:
    return to.write({FAULT_ID: block.fault_ids(_only(values), ids)})[FAULT_ID]


class SurfacesRun:
    def __init__(
        self,
        location: Location,
        variable: str,
        options: Mapping[str, Any],
        cluster: Cluster,
        reporter: Reporter,
    ) -> None:
        self._location = location
        self._variable = variable
        self._options = options
        self._runner = Runner(cluster, reporter)
        self._say = reporter.say
        self._open()

    def _open(self) -> None:
        self._survey = survey = open_whole(self._location, needed=(self._variable,))
        finding.refuse_unless_cube(survey.shape)
        has_seismic = "amplitude" in survey.variables and self._variable != "amplitude"
        self._reads = [self._variable, *["amplitude"] * has_seismic]
        survey.refuse_damage(self._reads)
        axes = tuple(survey.frame[dim].values for dim in survey.dims)
        self.world = IndexToWorld(axes, survey.geometry, self._options["velocity"])

    @property
    def _made_from(self) -> str:
        chosen = [self._options[name] for name in ("threshold", "min_size")]
        return fingerprint(FAULT_ID, __version__, chosen, self._survey.edition(self._variable))

    def __call__(self, journal: Journal) -> list[Fault]:
        journal.begin({FAULT_ID: self._made_from} if self._is_store else {}, [FAULT_ID])
        with contextlib.ExitStack() as snapshot:
            claim = self._claim(snapshot)
            output = {f"{self._location}": [claim.fence.folder / CLAIM]} if claim else {}
            self._runner.require(
                {f"the input, {self._location},": self._survey.probe_files(self._reads)} | output
            )
            self._runner.start()
            self._runner.cluster.keep_workers(bool(claim))
            journal.has_changed_store = True
            return self._find(claim)

    @property
    def _is_store(self) -> bool:
        return isinstance(self._survey, StoreSurvey) and bool(self._survey.snapshot.manifest.format)

    def _claim(self, snapshot: contextlib.ExitStack) -> Claim | None:
        if not (self._is_store and isinstance(survey := self._survey, StoreSurvey)):
            return None
        record = survey.snapshot.records.get(FAULT_ID)
        is_ours = record is not None and record.attrs.get("pcdask_attribute") == FAULT_ID
        if self._variable == FAULT_ID or (FAULT_ID in survey.snapshot.arrays and not is_ours):
            raise PcdaskError(f"{FAULT_ID} in {self._location} would be replaced. Rename it first.")
        scope = Scope(frozenset([FAULT_ID]), frozenset(self._reads))
        claim = Claim(survey.snapshot.store, scope, self._say)
        try:
            snapshot.enter_context(claim)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
                raise
            self._say(f"{self._location} is read-only, so it does not gain {FAULT_ID}.")
            return None
        self._open()  # as it is under the claim
        return claim

    def _read_boxes(self, boxes: list[Region]) -> list[np.ndarray]:
        tasks = (partial(_only, self._survey.fetch([self._variable], box)) for box in boxes)
        return [values for _, values in self._runner.gather(Pass("calibrate", len(boxes)), tasks)]

    def _find(self, claim: Claim | None) -> list[Fault]:
        survey = self._survey
        name = self._variable
        kind = survey.fields[name].attrs.get("pcdask_attribute", name)
        levels = finding.levels_of(kind, survey.shape, self._options["threshold"], self._read_boxes)
        fits = self._runner.cluster.capacity().task_bytes >= _BLOCK_BYTES
        side = tuple(map(min, finding.BLOCK if fits else finding.SMALL_BLOCK, survey.shape))
        every = [CrestBlock(region, survey.shape, levels) for region in blocks(survey.shape, side)]
        notes = None
        if claim and isinstance(survey, StoreSurvey):
            notes = Checkpoints(
                survey.snapshot.store, [survey.edition(n) for n in self._reads], levels, side
            )
        found = finding.assemble(self._all_patches(every, notes), levels, self.world, self._options)
        self._runner.cluster.keep_workers(False)
        if claim and notes and isinstance(survey, StoreSurvey):
            self._write_ids(claim, survey, every, found.ids, side)
            notes.discard()
        return found.faults

    def _all_patches(self, every: list[CrestBlock], notes: Checkpoints | None) -> list[Patches]:
        saved = (notes.get(index) if notes else None for index in range(len(every)))
        parts = {index: Patches(**arrays) for index, arrays in enumerate(saved) if arrays}
        left = [i for i in range(len(every)) if i not in parts]
        fetch = self._survey.fetch
        tasks = (
            partial(
                _patches,
                block,
                fetch(self._reads[:1], block.read),
                fetch(self._reads[1:], block.read_for_throw) if self._reads[1:] else None,
            )
            for block in (every[index] for index in left)
        )
        for place, part in self._runner.gather(Pass("crests", len(every), len(parts)), tasks):
            parts[left[place]] = part
            if notes:
                notes.put(left[place], dict(vars(part)))
        return [parts[index] for index in range(len(every))]

    def _record(self, survey: StoreSurvey, side: tuple[int, ...]) -> Record:
        name = self._variable
        records = survey.snapshot.records
        attrs = ID_ATTRS | {
            "source": name,
            "parameters": json.dumps({k: self._options[k] for k in ("threshold", "min_size")}),
            "pcdask_version": __version__,
            "pcdask_fingerprint": self._made_from,
        }
        if placing := [n for n in COORDINATES if n in survey.fields or n in survey.frame.coords]:
            attrs["coordinates"] = " ".join(placing)
        chunks = chunks_for(side, survey.shape)
        shard = [-(-n // chunk) * chunk for n, chunk in zip(side, chunks, strict=True)]
        files = array_files(Field(survey.dims, survey.shape, "i4", attrs, chunks), shard)
        base = records[name].fingerprint if name in records else survey.fingerprint(name)
        return Record(self._made_from, json.loads(files[METADATA]), (name, base))

    def _write_ids(
        self,
        claim: Claim,
        survey: StoreSurvey,
        every: list[CrestBlock],
        ids: list[np.ndarray],
        side: tuple[int, ...],
    ) -> None:
        snapshot = survey.snapshot
        fence = claim.fence
        record = self._record(survey, side)
        old = snapshot.records.get(FAULT_ID)
        draft = snapshot.drafts.get(FAULT_ID)
        if (
            old
            and old.fingerprint == record.fingerprint
            and not draft
            and not variable_findings(snapshot, FAULT_ID)
        ):
            return
        OutputStore(Job.of(self._location, self._location)).prepare(
            claim, snapshot.store, survey, survey.frame
        )
        if not (draft and draft.fingerprint == record.fingerprint and draft.block == side):
            draft = Draft.start(fence, snapshot.store, FAULT_ID, record, survey.shape, side)
            draft.write_metadata(fence)
        done = draft.done()
        sound = (
            (draft.key(b.region), draft.inspect(b.region))
            for b in every
            if draft.key(b.region) in done
        )
        written = {key: shard for key, shard in sound if shard}
        left = [
            index for index, block in enumerate(every) if draft.key(block.region) not in written
        ]
        durable = self._runner.cluster.spans_hosts
        tasks = (
            partial(
                _number,
                every[i],
                survey.fetch(self._reads[:1], every[i].read),
                ids[i],
                Destination(fence, {FAULT_ID: draft}, every[i].region, durable),
            )
            for i in left
        )
        sweep = Pass(FAULT_ID, len(every), len(written), [FAULT_ID])
        for place, shard in self._runner.gather(sweep, tasks):
            written[draft.key(every[left[place]].region)] = shard
        draft.publish(claim, snapshot.store, written)

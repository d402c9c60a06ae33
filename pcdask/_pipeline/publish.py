"""Publish: every change that a run makes to its store, from the axes to each finished variable."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from pcdask._cluster.base import Task
from pcdask._errors import PcdaskError
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.identify import Identifier
from pcdask._pipeline.planning.plan import Stage
from pcdask._pipeline.runner import Runner
from pcdask._runs.record import Run
from pcdask._store import replacement
from pcdask._store.claims import Claim, Scope, holders
from pcdask._store.derived import Derived, all_latest, remove_unedited
from pcdask._store.drafts import Draft, discard
from pcdask._store.layout import METADATA, array_files
from pcdask._store.manifest import Record
from pcdask._store.scratch import discard_checkpoints
from pcdask._store.shards import Written
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import MARGIN, Store

WrittenShards = dict[str, Written]  # by key


def finish_replacing(store: Store, say: Callable[[str], None]) -> bool:
    """Finish a swap that a killed run began. Returns whether there was one."""

    def is_swapping() -> bool:
        manifest = store.manifest()
        return bool(manifest and manifest.swapping)

    if not is_swapping():
        return False
    with Claim(store, Scope(whole=True), say) as fence:
        if is_swapping():
            replacement.swap(fence, store)
    return True


class Publisher:
    """Changes one store under one claim."""

    def __init__(self, claim: Claim, store: Store, dims: Sequence[str], runner: Runner) -> None:
        self.store = store
        self.fence = claim.fence
        self._claim = claim
        self._dims = dims
        self._runner = runner

    def prepare_store(self, identifier: Identifier) -> None:
        """Make the store, or migrate it, with its axes and its root."""
        store = self.store
        survey = identifier.survey
        with self._claim.root_lock() as fence:
            if (manifest := identifier.manifest_for(StoreSnapshot.of(store))) is None:
                if store is identifier.final:
                    raise PcdaskError(
                        f"Another run is filling {store.location} from another input. Choose "
                        "another output."
                    )
                replacement.remove(fence, store)
                manifest = identifier.manifest_for(None)
            assert manifest
            store.write_frame(fence, manifest, identifier.frame)
            store.write_root(fence, manifest)
            if isinstance(survey, SegySurvey) and survey.scanned and not store.trace_index.exists():
                fence.write(store.trace_index, [survey.saved_index()])

    def open_drafts(
        self, stage: Stage, added_attrs: Mapping[str, Mapping[str, str]]
    ) -> dict[str, Draft]:
        """For each of a stage's variables: the draft that an earlier run began, or a new one."""
        return {
            name: stage.drafts.get(name) or self._start(stage, name, added_attrs.get(name, {}))
            for name in stage.fields
        }

    def _start(self, stage: Stage, name: str, added_attrs: Mapping[str, str]) -> Draft:
        field = stage.fields[name]
        assert field.chunks
        block = dict(zip(self._dims, stage.block, strict=True))
        axes = zip(field.dims, field.shape, field.chunks, strict=True)
        shard = [-(-block.get(dim, size) // chunk) * chunk for dim, size, chunk in axes]
        files = array_files(replace(field, attrs={**field.attrs, **added_attrs}), shard)
        record = Record(field.attrs["pcdask_fingerprint"], json.loads(files[METADATA]), stage.base)
        parent = stage.temporary or self.store.drafts
        skipped = stage.cut.tasks - stage.shards(name)
        draft = Draft.start(self.fence, parent, name, record, stage.shape, stage.block, skipped)
        draft.write_metadata(self.fence)
        return draft

    def publish(self, draft: Draft, written: WrittenShards) -> None:
        draft.publish(self._claim, self.store, written, self._copy_on_workers)

    def _copy_on_workers(self, copies: Sequence[Task]) -> None:
        self._runner.collect("publish", copies)

    def discard_drafts(self, stage: Stage) -> None:
        for name in stage.fields:
            discard(self.fence, (stage.temporary or self.store.drafts) / name)

    def remove(self, leftovers: Collection[str]) -> None:
        """Each is a folder of margins, or the name of a variable whose drafts are of no use."""
        for name in leftovers:
            if name.startswith(MARGIN):
                self.fence.remove(self.store.private / name)
            else:
                discard(self.fence, self.store.drafts / name)

    def remove_other_objects(self, kept: Collection[Derived]) -> None:
        """Those of the same kinds that earlier runs derived, and that no variable shows."""
        if len(holders(self.store)) > 1:  # another run may be filling a folder
            return
        shown = all_latest(StoreSnapshot.of(self.store))
        names = [each.made_from for each in (*kept, *shown)]
        for kind in {each.PLURAL for each in kept}:
            remove_unedited(self.fence, self.store.private / kind, names)

    def remove_stray_checkpoints(self) -> None:
        """Those of work that was given up, once no other run can want them."""
        store = self.store
        if not store.drafts.names() and len(holders(store)) <= 1:
            own = self._runner.reporter.activity.run_id
            if all(run.record.id == own for run in Run.all_in(store)):
                discard_checkpoints(store)

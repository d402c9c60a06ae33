"""Carry a job from its input to a store in which everything asked for is finished."""

import contextlib
import os
import warnings

from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._formats.opening import open_survey
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.job import Job
from pcdask._pipeline.plan import Plan
from pcdask._pipeline.planner import Planner
from pcdask._pipeline.stages import StageRun, gather
from pcdask._report import Reporter
from pcdask._store.drafts import discard, drafts
from pcdask._store.lock import Lock
from pcdask._store.store import METADATA, Store
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.survey import Survey, fingerprint

_INDEX = "trace_index.npz"


def _same_place(first: Location, second: Location) -> bool:
    return first == second or (
        first.local and os.path.realpath(first.address) == os.path.realpath(second.address)
    )


class Driver:
    def __init__(self, job: Job, cluster: Cluster, reporter: Reporter) -> None:
        self._job, self._cluster, self._reporter = job, cluster, reporter
        self._final = self._store = Store(job.output)
        self._replacement = Store(Location(f"{job.output.address}.replacement"))
        self._final.refuse_foreign()
        self._same = _same_place(job.input, job.output)
        if self._same and (job.selection or job.extraction):
            raise PcdaskError(
                "A selection or extraction has another shape than its store. Write it to a new one."
            )
        if job.input.address.startswith(job.output.address + "/"):
            raise PcdaskError(f"{job.input} lies inside the output. Move it out.")
        self.survey: Survey = open_survey(job.input, job.read)
        if job.extraction:
            self.survey = job.extraction.of(
                self.survey, {name for r in job.requests.values() for name in r.outputs}
            )
        for message in self.survey.warnings if not self._same else ():
            warnings.warn(message, PcdaskWarning, stacklevel=4)
        self._identity = (
            fingerprint(self.survey.identity, job.selection)
            if job.selection
            else self.survey.identity
        )
        self._choose_store()
        saved = self._store.private / _INDEX
        if self._needs_scan() and self._is_ours(self._store) and saved.exists():
            assert isinstance(self.survey, SegySurvey)
            self.survey.restore_index(saved.read())

    def _needs_scan(self) -> bool:
        return isinstance(self.survey, SegySurvey) and not self.survey.scanned

    def _is_ours(self, store: Store) -> bool:
        return (store.attrs() or {}).get("pcdask_input") == self._identity

    def _choose_store(self) -> None:
        """A store of another input is replaced whole, and only once its successor is finished."""
        if self._final.attrs() is None and self._is_ours(self._replacement):
            self._store = self._replacement  # killed between the two moves
        elif self._final.attrs() is not None and not self._is_ours(self._final):
            if not self._job.overwrite and (
                self._final.variables() or any(d.done() for d in drafts(self._final).values())
            ):
                raise PcdaskError(
                    f"{self._job.output} was made from another input, selection or reading "
                    "options, or the input has changed since. Pass --overwrite to replace the "
                    "whole store, or choose another output."
                )
            self._replacement.refuse_foreign()
            self._store = self._replacement

    def _planner(self) -> Planner:
        # What a stale replacement holds must not count as done.
        store = (
            self._store if self._is_ours(self._store) else Store(self._store.location / "unwritten")
        )
        return Planner(self._job, self.survey, store, self._same)

    def known_variables(self) -> list[str]:
        """What the store will hold afterwards."""
        held = self._store.variables() if self._is_ours(self._store) else {}
        return list(dict.fromkeys([*held, *self._planner().results]))

    def axes(self) -> Survey:
        """A survey with the store's axes and nothing else."""
        frame = self.survey.frame.isel(
            dict(zip(self.survey.dims, self.survey.window(self._job.selection), strict=True))
        )
        return DatasetSurvey(self.survey.location, frame, self.survey.dims, self._identity)

    def plan(self, other_bytes: int = 0) -> Plan:
        """The checked plan. For large SEG-Y that is not yet scanned, its sizes are estimates."""
        plan = self._planner().plan(self._cluster.capacity())
        plan.check(self._store, other_bytes)
        return plan

    def run(self, other_bytes: int = 0) -> list[str]:
        """Returns the names of the finished variables."""
        planner = self._planner()
        if planner.is_idle():
            self._reporter.say("Nothing to compute: every variable is finished.")
        else:
            self._compute(other_bytes)
        self._tidy()
        if self._store is self._replacement:
            self._swap()
        return planner.results

    def _compute(self, other_bytes: int) -> None:
        plan = self.plan(other_bytes)
        if isinstance(survey := self.survey, SegySurvey) and not survey.scanned:
            tasks = survey.scan_tasks()
            survey.complete(
                batch
                for _, batch in gather(self._cluster, self._reporter, "scan", tasks, len(tasks))
            )
            plan = self.plan()
        for message in (
            *(survey.notes if any(not stage.steps for stage in plan.stages) else ()),
            *plan.notes,
        ):
            self._reporter.say(message)
        self._prepare_store(plan)
        with contextlib.ExitStack() as held:
            names = sorted(name for stage in plan.stages for name in stage.fields)
            locks = [held.enter_context(Lock(self._store, name)) for name in names]
            plan = self.plan()  # another run may have finished something meanwhile
            for stage in plan.stages:
                StageRun(plan, stage, survey, self._store, self._cluster, self._reporter)(locks)

    def _prepare_store(self, plan: Plan) -> None:
        store, survey = self._store, self.survey
        if store is self._replacement and store.attrs() is not None and not self._is_ours(store):
            _refuse_if_busy(store)
            _remove(store)
        kept = {
            key: value for key, value in survey.frame.attrs.items() if not key.startswith("pcdask_")
        }
        store.create(kept | {"pcdask_input": self._identity, "pcdask_dims": survey.dims})
        with Lock(store, "_root", wait=True):
            if not self._is_ours(store):
                raise PcdaskError(
                    f"Another run is filling {store.location} from another input. Choose another "
                    "output."
                )
            store.write_frame(survey.frame.isel(dict(zip(survey.dims, plan.window, strict=True))))
            if isinstance(survey, SegySurvey) and not (store.private / _INDEX).exists():
                (store.private / _INDEX).write(survey.saved_index())

    def _tidy(self) -> None:
        """Finish what a run that was killed while publishing left undone."""
        store = self._store
        for name in (store.private / "drafts").names():
            draft = drafts(store).get(name)
            stale = draft is None or draft.fingerprint == store.fingerprint(name)
            if stale and store.metadata(name) and not Lock(store, name).holder():
                discard(store, name)
        for name in (store.private / "locks").names():
            if Lock(store, name).is_abandoned():
                with Lock(store, name, wait=True):
                    pass
        if not store.is_indexed():
            with Lock(store, "_root", wait=True):
                store.index_arrays()

    def _swap(self) -> None:
        final, new = self._final, self._replacement
        _refuse_if_busy(final)
        if final.location.local and final.location.exists():
            # Inside the new store, the old one is out of the way but not yet gone.
            final.location.move_node(new.private / "replaced")
        else:
            _remove(final)
        new.location.move_node(final.location)
        (final.private / "replaced").remove()


def _refuse_if_busy(store: Store) -> None:
    for name in (store.private / "locks").names():
        with Lock(store, name):
            pass


def _remove(store: Store) -> None:
    """Remove a store so that, if this is cut short, what is left is still known as one."""
    for name in store.location.names():
        if name != METADATA:
            (store.location / name / METADATA).remove()
            (store.location / name).remove()
    store.location.remove()

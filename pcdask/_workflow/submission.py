"""A workflow queued as a batch job. Its files are frozen, so later edits do not reach it."""

import shlex
import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from pcdask._cluster.config import cluster_from
from pcdask._cluster.jobqueue import BatchQueue
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._files.system import in_this_folder
from pcdask._files.yamlfile import read_yaml
from pcdask._pipeline.batch import InputsFailed
from pcdask._pipeline.driver import Driver
from pcdask._report import Reporter
from pcdask._runs.liveness import LIVE, fates
from pcdask._runs.record import Run, RunRecord
from pcdask._store.store import Store
from pcdask._workflow.workflow import Workflow


class Submission:
    """All that can be checked is checked when this is made."""

    def __init__(
        self, workflow: str, cluster: str, report: str | None, overwrite: bool, reporter: Reporter
    ) -> None:
        self._flow = Workflow.read(workflow, overwrite)
        self._cluster = read_yaml(file := Location.of(cluster))
        self._flow.files.reads_settings([file])
        queue = cluster_from(self._cluster, file, reporter)
        if not isinstance(queue, BatchQueue):
            raise PcdaskError(
                f"{cluster} names no batch queue. Use it with pcdask workflow, or give it a "
                "jobqueue section."
            )
        self._queue = queue
        self.logs = queue.logs
        self._missing: dict[str, str] = {}  # with many inputs, each store has its own record
        if part := self._flow.only_part:
            driver = Driver(part.job, queue, reporter)
            plans = part.plan(driver)
            self.plan = next(plans)
            try:
                next(plans, None)  # it checks that the plan fits
            except PcdaskError:
                reporter.say(self.plan)
                raise
            self._missing = driver.missing
        else:
            self.plan = _plans_of_good_inputs(self._flow.plans(queue, reporter))
        self._frozen = [self.logs.folder / name for name in ("workflow.yaml", "cluster.yaml")]
        self._arguments = [str(self._frozen[0]), "--cluster", str(self._frozen[1])]
        if report:
            self._arguments += ["--report", self._flow.files.output(report).location.address]
        self._arguments += ["--overwrite"] * overwrite
        self.output = self._flow.output

    @property
    def scripts(self) -> dict[str, str]:
        command = ["workflow", *self._arguments, "--submitted", self.logs.run_id]
        return {
            "The driver's job": self._queue.driver_script(command),
            "Each worker job": self._queue.worker_script(),
        }

    def _refuse_a_twin(self, store: Store, record: RunRecord) -> None:
        runs = Run.all_in(store)
        for run, fate in zip(runs, fates(runs), strict=True):
            theirs = {*run.record.variables, *run.record.products}
            if fate.state in LIVE and (both := theirs & {*record.variables, *record.products}):
                raise PcdaskError(
                    f"A run that writes {', '.join(sorted(both))} is already {fate.state}. Wait "
                    f"for it, or stop it: pcdask cancel {shlex.quote(str(self.output))}"
                )

    def send(self) -> list[str]:
        """Returns the numbers of the driver's job and its spares."""
        store = Store(self.output)
        record = RunRecord(
            self.logs.run_id,
            in_this_folder(["pcdask", "submit", *self._arguments]),
            self._missing,
            self._flow.product_files,
            facts={"queue": self._queue.kind, "log_directory": str(self.logs.directory)},
        )
        self._refuse_a_twin(store, record)
        run = Run(store, record)
        new = [f for f in (store.private, self.output) if not f.exists()]
        try:
            self.logs.make()
            for path, document in zip(
                self._frozen, (self._flow.frozen, self._cluster), strict=True
            ):
                _freeze(path, document)
            run.save()
            job_ids = self._queue.submit(self.scripts["The driver's job"])
        except BaseException:
            run.forget(*new)
            shutil.rmtree(self.logs.folder, ignore_errors=True)
            raise
        if run.file.exists():  # else it has finished already
            run.note_drivers(job_ids)
        return job_ids


def _plans_of_good_inputs(plans: Iterable[str]) -> str:
    """A bad input does not keep the others from being submitted."""
    found: list[str] = []
    try:
        found.extend(plans)
    except InputsFailed as error:
        if error.is_every_one:
            raise
        warnings.warn(str(error), PcdaskWarning, stacklevel=2)
    return "\n".join(found)


def _freeze(path: Path, document: dict[str, Any]) -> None:
    path.write_text(yaml.safe_dump(document, sort_keys=False, allow_unicode=True), "utf-8")


def submitted_run(output: Location, run_id: str) -> Run:
    """The record that a driver's job carries on with, unless the run is over for good."""
    run = Run.find(Store(output), run_id)
    if run is None:
        problem = f"{output} has no record of this run: it was removed, or this node cannot see it"
    elif run.is_cancelled:
        problem = "The run was cancelled"
    elif run.record.is_final:
        problem = f"The run has failed for good ({run.record.error})"
    else:
        return run
    raise PcdaskError(f"{problem}. This job does nothing; submit the workflow again to resume.")

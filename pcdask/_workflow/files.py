"""Workflow files: read one, or queue it as a batch job."""

import os
import shlex
import shutil
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import yaml

from pcdask._cluster.config import cluster_from
from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location, PathLike, is_url
from pcdask._files.outputs import CommandFiles
from pcdask._files.system import in_this_folder
from pcdask._files.yamlfile import mapping, read_yaml
from pcdask._parameters import TEXT
from pcdask._report import Reporter
from pcdask._runs.record import LIVE, Run, RunRecord, fates
from pcdask._store.store import Store
from pcdask._structure.horizons.horizon import Place
from pcdask._workflow.products import PRODUCTS
from pcdask._workflow.work import Settings
from pcdask._workflow.workflow import SomeInputsFailed, Workflow

_ZONE_KEYS = ("top", "base", "top_shift", "base_shift", "polygon")
_EXTRACTIONS = ("horizon", "between", "line")
_COMPUTING = ("device", "keep_bits")
_KEYS = (
    *("input", "output", "folder", "read", "select", *_ZONE_KEYS, "horizon_options"),
    *(*_EXTRACTIONS, "attributes", *_COMPUTING, *PRODUCTS),
)


def read_workflow(path: PathLike, overwrite: bool = False) -> Workflow:
    return _read(Location.of(path), overwrite)[0]


def _read(file: Location, overwrite: bool) -> tuple[Workflow, dict[str, Any]]:
    """The workflow, and the file's content in a form that means the same in any folder."""
    given = mapping(file.name, read_yaml(file), _KEYS)
    document = {key: value for key, value in given.items() if value is not None}
    files = CommandFiles(overwrite=overwrite)
    files.reads_settings([file])
    try:
        folder = os.path.dirname(file.address)
        if "folder" in document:
            text = TEXT.read("folder", document["folder"])
            folder = text if os.path.isabs(text) else _in_folder(folder, text).address
        flow = _workflow(document, files, partial(_in_folder, folder))
    except PcdaskError as error:
        raise PcdaskError(f"{file}: {error}") from None
    return flow, document | {"folder": folder}


def _in_folder(folder: str, text: str) -> Location:
    if is_url(text):
        return Location.of(text)
    # A file saved on Windows may be run on a Linux cluster.
    return Location.of(os.path.join(folder, os.path.expanduser(text.replace("\\", "/"))))


def _workflow(document: dict[str, Any], files: CommandFiles, place: Place) -> Workflow:
    def section(key: str) -> dict[str, Any]:
        return mapping(key, document.get(key, {}))

    if "input" not in document:
        raise PcdaskError("The key input is missing. Add it, with a path.")
    inputs = [place(TEXT.read("input", each)) for each in _listed(document["input"])]
    output = place(TEXT.read("output", document["output"])) if "output" in document else None
    settings = Settings(
        *_attributes(document.get("attributes", [])),
        selection=section("select"),
        read=section("read"),
        zone=section("horizon_options") | {k: document[k] for k in _ZONE_KEYS if k in document},
        extractions={key: section(key) for key in _EXTRACTIONS if key in document},
        computing={key: document.get(key) for key in _COMPUTING},
    )
    products = [
        (key, mapping(f"Each of {key}", entry))
        for key in PRODUCTS
        for entry in _listed(document.get(key, []))
    ]
    input = inputs if isinstance(document["input"], list) else inputs[0]
    return Workflow(input, output, settings, products, files, place)


def _listed(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _attributes(given: Any) -> tuple[list[str], dict[str, Any]]:
    """A list of names, a mapping from names to options, or a list of both."""
    names = []
    parameters = {}
    for entry in _listed(given):
        for name, value in (
            {entry: None} if isinstance(entry, str) else mapping("attributes", entry)
        ).items():
            options = mapping(f"attributes.{name}", {} if value is None else value)
            names.append(f"{name}={options.pop('attribute')}" if "attribute" in options else name)
            if options:
                parameters[name] = options
    return names, parameters


class Submission:
    """All that can be checked is checked when this is made. Later edits do not reach the job."""

    def __init__(
        self, workflow: str, cluster: str, report: str | None, overwrite: bool, reporter: Reporter
    ) -> None:
        from pcdask._cluster.jobqueue import BatchQueue  # it loads Dask's scheduler

        flow, frozen = _read(Location.of(workflow), overwrite)
        settings = read_yaml(file := Location.of(cluster))
        flow.files.reads_settings([file])
        queue = cluster_from(settings, file, reporter)
        if not isinstance(queue, BatchQueue):
            raise PcdaskError(
                f"{cluster} names no batch queue. Use it with pcdask workflow, or give it a "
                "jobqueue section."
            )
        self._queue = queue
        self.logs = queue.logs
        self.output = flow.output
        if any(part.is_in_place and not part.has_own_store for part in flow.parts.values()):
            raise PcdaskError("A submitted run keeps its record in a store. Give it an output.")
        if flow.lone:
            plans, missing = flow.lone.preview(queue, reporter)
            products = flow.lone.product_files
        else:
            plans = flow.plans(queue, reporter)
            missing = {}  # each store has its own record
            products = flow.stores
            # A pattern may match other files by the time the job starts.
            frozen["input"] = [part.input.address for part in flow.parts.values()]
        self.plan = _plans_of_good_inputs(plans, reporter)
        workflow_copy = self.logs.folder / "workflow.yaml"
        cluster_copy = self.logs.folder / "cluster.yaml"
        self._copies = {workflow_copy: frozen, cluster_copy: settings}
        arguments = [str(workflow_copy), "--cluster", str(cluster_copy)]
        if report:
            arguments += ["--report", flow.files.output(report).location.address]
        if overwrite:
            arguments.append("--overwrite")
        self._command = ["workflow", *arguments, "--submitted", self.logs.run_id]
        resume = in_this_folder(["pcdask", "submit", *arguments])
        facts = {"queue": queue.kind, "log_directory": str(self.logs.directory)}
        self._record = RunRecord(self.logs.run_id, resume, missing, products, facts=facts)

    @property
    def scripts(self) -> dict[str, str]:
        found = self._queue.scripts_with(self._queue.driver_script(self._command))
        titles = {"driver": "The driver's job", "worker": "Each worker job"}
        return {title: found[role] for role, title in titles.items() if role in found}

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
        self._refuse_a_twin(store, self._record)
        run = Run(store, self._record)
        new = [f for f in (store.private, self.output) if not f.exists()]
        try:
            self.logs.make()
            for path, document in self._copies.items():
                text = yaml.safe_dump(document, sort_keys=False, allow_unicode=True)
                path.write_text(text, "utf-8")
            run.save()
            job_ids = self._queue.submit(self.scripts["The driver's job"])
        except BaseException:
            run.forget(*new)
            shutil.rmtree(self.logs.folder, ignore_errors=True)
            raise
        if run.file.exists():  # else it has finished already
            run.note_drivers(job_ids)
        return job_ids


def _plans_of_good_inputs(plans: Iterable[str], reporter: Reporter) -> str:
    """A bad input does not keep the others from being submitted."""
    found: list[str] = []
    try:
        found.extend(plans)
    except SomeInputsFailed as error:
        warnings.warn(str(error), PcdaskWarning, stacklevel=2)
    except PcdaskError:
        for plan in found:  # it does not fit, and shows what to change
            reporter.say(plan)
        raise
    return "\n".join(found)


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

"""A workflow: what flags, keywords and YAML all become. It checks, runs and makes the products."""

import contextlib
import os
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, in_callers_words, unknown
from pcdask._files.failures import with_retries
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles
from pcdask._formats.opening import files_of, open_whole
from pcdask._formats.staging import staged
from pcdask._parameters import TEXT
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.derived import Wanted
from pcdask._store.store import Store
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._workflow.batch import EACH_INPUT, Batch, Single
from pcdask._workflow.products import Finding, Place, Product, product_class

if TYPE_CHECKING:  # these are imported for a job, so that an export starts without them
    from pcdask._pipeline.driver import Driver, Outcome
    from pcdask._pipeline.job import Job
    from pcdask._pipeline.planning.plan import Plan
    from pcdask._structure.horizons.extraction import Extraction

Array = xr.Dataset | xr.DataArray
Entry = tuple[str, Mapping[str, Any]]  # a key of a workflow file, and the options under it
_DRAWING = threading.Lock()  # products draw with Matplotlib, which is not safe in threads


@dataclass(frozen=True)
class Settings:
    """What each input's store is to hold. The values are unchecked, as the user gave them."""

    attributes: Sequence[str] = ()
    parameters: Mapping[str, Any] | None = None
    selection: Mapping[str, Any] | None = None
    read: Mapping[str, Any] | None = None
    zone: Mapping[str, Any] | None = None
    extraction: Entry | None = None  # of a horizon, a line, or what lies between two horizons

    @property
    def needs_store(self) -> bool:
        """A product can be made from a horizon or a line with no store between them."""
        return any((self.attributes, self.parameters, self.selection, self.read, self.zone))

    def checked_extraction(self, place: Place) -> "Extraction | None":
        if self.extraction is None:
            return None
        from pcdask._structure.horizons.extraction import Extraction

        key, given = self.extraction
        options = dict(given)
        if key == "between":
            return Extraction.between(options, place)
        if key == "line" and not options.get("file"):
            options.pop("file", None)
            return Extraction.on_line(options.pop("points", None), options)
        file = place(TEXT.read(f"{key}.file", options.pop("file", None)))
        return (Extraction.on_line if key == "line" else Extraction.on_horizon)(file, options)

    def job(self, input: Location, output: Location, overwrite: bool, place: Place) -> "Job":
        from pcdask._pipeline.job import Job

        fields: dict[str, Any] = vars(self) | {"extraction": self.checked_extraction(place)}
        return Job.of(input, output, overwrite=overwrite, place=place, **fields)


class Preview(NamedTuple):
    """What would be done for one input."""

    texts: Iterator[str]  # the plan in words; a lack of memory or disk is raised after it
    missing: dict[str, str]  # the variables that are still to be made, with their fingerprints


class Result(NamedTuple):
    """What was done for one input."""

    lines: list[str]  # one for the store that was written, and one for each file
    findings: list[Finding]


@dataclass(frozen=True)
class InputWork:
    """One input's job, and the products that are then made from its store."""

    store: Location
    products: Sequence[Product]
    job: "Job | None" = None
    is_in_place: bool = False  # the "store" is any input as it stands; a job only derives from it
    extraction: "Extraction | None" = None  # what the products see of such an input
    array: Array | None = None  # the job's input, if that is no file

    @property
    def product_files(self) -> list[str]:
        return [str(file) for product in self.products for file in product.files.values()]

    @property
    def has_own_store(self) -> bool:
        """Whether it is one that pcdask wrote, and so has a place for the record of a run."""
        return not self.store.is_file() and Store(self.store).private.exists()

    def _opened(self, coming: Collection[str] = ()) -> Survey | None:
        """The survey, if any product reads it. It need not have the `coming` variables yet."""
        readers = [product for product in self.products if not product.derived_kind]
        if not readers:
            return None
        names = [name for product in readers for name in product.variables if name not in coming]
        survey = open_whole(self.store, needed=tuple(names))
        survey.refuse_outdated(names)
        if self.extraction:
            survey = self.extraction.of(survey)
        for product in readers:
            product.check(survey)
        return survey

    def _check_in_place(self, reporter: Reporter) -> None:
        with_retries(partial(self._opened, [FAULT_ID] if self.job else []), reporter.say)

    def _check_ahead(self, driver: "Driver") -> int:
        """Check the products against what the store will be. Returns the disk that they need."""
        known = driver.known_variables()
        axes = driver.axes()
        for product in self.products:
            for name in product.variables:
                if name not in known:
                    kind = f"variable for {product.label} (add it to attributes?):"
                    raise unknown(kind, name, known)
            product.check(axes)
        return sum(product.disk_bytes(axes.shape) for product in self.products)

    def preview(self, cluster: Cluster, reporter: Reporter) -> Preview:
        first = [f"Input: {self.job.input if self.job else self.store}"]
        last = [f"Then: {file}" for file in self.product_files]
        if self.job is None or (self.is_in_place and not self.has_own_store):
            self._check_in_place(reporter)
            return Preview(iter(["\n".join(first + last)]), {})
        from pcdask._pipeline.driver import Driver
        from pcdask._pipeline.planning.plan import size

        driver = Driver(self.job, cluster, reporter)
        if disk_bytes := self._check_ahead(driver):
            last.append(f"Disk needed for exports: up to {size(disk_bytes)}")

        def describe(plan: "Plan") -> str:
            lines = [*first, f"Output: {self.store}", *plan.notes, plan.describe(), *last]
            return "\n".join(map(in_callers_words, lines))

        return Preview(driver.preview(describe, disk_bytes), driver.missing)

    def _run_job(
        self, job: "Job", cluster: Cluster, reporter: Reporter, journal: Journal
    ) -> "Outcome":
        from pcdask._pipeline.driver import Driver, derive

        if self.is_in_place:
            self._check_in_place(reporter)
            return derive(job, cluster, reporter, journal)
        with contextlib.ExitStack() as stack:
            copy = None
            if self.array is not None:
                sources = {request.source for request in job.requests.values()}
                copy = stack.enter_context(staged(self.array, job.output, sources))
                job = replace(job, input=copy.location)
            driver = Driver(job, cluster, reporter, copy)
            outcome = driver.run(journal, self._check_ahead(driver))
        journal.has_changed_store = True  # its record stays, and tells `status` if a product fails
        return outcome

    def run(self, cluster: Cluster, reporter: Reporter, journal: Journal) -> Result:
        journal.expect(self.product_files)
        result = Result([], [])
        if self.job:
            with cluster:  # workers are given back before the products, which need none
                outcome = self._run_job(self.job, cluster, reporter, journal)
            if not self.is_in_place:
                result.lines.append(f"{self.store}: {', '.join(outcome.variables)}")
        survey = with_retries(self._opened, reporter.say)
        if not self.job and self.store.local and self.has_own_store:
            journal.begin({}, ())  # a record that cannot be written is no reason to stop

        def make(product: Product) -> Finding | None:
            if self.job and product.derived_kind:
                place = self.job.derived.index(_wanted_by(product, self.products))
                return product.make(outcome.derived[place](), reporter)
            return product.make(survey, reporter)

        for product in self.products:
            reporter.activity.check()
            files = [str(file) for file in product.files.values()]
            if files and not self.is_in_place:
                reporter.say(f"Writing {files[0]}")
            with _DRAWING:
                if finding := with_retries(partial(make, product), reporter.say):
                    result.findings.append(finding)
            journal.made(files)
            result.lines.extend(files)
        return result


class Workflow:
    """Making one checks all that can be checked without opening the data.

    With no `output`, the products are made from the input as it stands, and nothing is written in
    it but the faults that a store keeps. `{input}` in any value stands for each input's name.
    """

    def __init__(
        self,
        input: Location | list[Location] | Array,
        output: Location | None,
        settings: Settings,
        products: Sequence[Entry],
        files: CommandFiles,
        place: Place = Location.of,
    ) -> None:
        self.files = files
        self._settings = settings
        self._place = place
        self._jobs: dict[str, Job] = {}
        self._array = input if isinstance(input, Array) else None
        self._has_output = output is not None
        self.batch: Batch
        if output is None:
            if settings.needs_store or not products or not isinstance(input, Location):
                raise PcdaskError("The key output is missing. Add it, with a path.")
            self.batch = Single.at(input, input)
        elif isinstance(input, Array):
            self.batch = Single.at(Location(f"{output.address}.input"), output)
        else:
            self.batch = Batch.of(input, output)
        self.output = self.batch.folder  # where the record of the run lies
        self.parts = {name: self._part(name, products) for name in self.batch.inputs}

    def _job(self, name: str) -> "Job":
        """Inputs share one check of the settings if they can, and so one copy of any model."""
        input = self.batch.inputs[name]
        store = self.batch.stores[name]
        key = name if EACH_INPUT in repr(self._settings) else ""
        if key not in self._jobs:
            own = Settings(**_for_input(vars(self._settings), key))
            self._jobs[key] = own.job(input, store, self.files.overwrite, self._place)
        return replace(self._jobs[key], input=input, output=store, behind=files_behind(self._array))

    def _part(self, name: str, entries: Sequence[Entry]) -> InputWork:
        store = self.batch.stores[name]
        settings = self._settings
        is_in_place = not self._has_output
        if entries and not (is_in_place or settings.needs_store or settings.extraction):
            is_in_place = store.is_same(self.batch.inputs[name])
        if is_in_place:
            job = None
            extraction = settings.checked_extraction(self._place)
            self.files.also_reads([*files_of(store), *(extraction.files if extraction else ())])
        else:
            job = self._job(name)
            extraction = None
            self.files.also_reads([*job.reads, *job.behind, store])
        products = [
            product_class(key)(key, _for_input(options, name), self.files, self._place)
            for key, options in entries
        ]
        if wanted := [_wanted_by(each, products) for each in products if each.derived_kind]:
            # Each is asked for once, where it comes last, since the store shows the last.
            distinct = [each for n, each in enumerate(wanted) if each not in wanted[n + 1 :]]
            job = job or Settings().job(store, store, self.files.overwrite, self._place)
            job = replace(job, derived=distinct)
        return InputWork(store, products, job, is_in_place, extraction, self._array)

    @property
    def wants_processes(self) -> bool:
        """Whether it computes attributes of whole surveys. Threads will do for all else."""
        jobs = (job for job in self._jobs.values() if not job.extraction)
        return any(job.requests for job in jobs)

    def plans(self, cluster: Cluster, reporter: Reporter) -> Iterator[str]:
        return self.batch.plans(lambda name: self.parts[name].preview(cluster, reporter).texts)

    def run(
        self, cluster: Cluster, reporter: Reporter, journal: Journal | None = None
    ) -> dict[str, Result]:
        """Each input's result, by its name. A lone input's name is empty."""

        def carry_out(name: str, own: Reporter, own_journal: Journal) -> Result:
            return self.parts[name].run(cluster, own, own_journal)

        journal = journal or Journal(self.output, reporter)
        return self.batch.run(cluster, reporter, journal, carry_out)


def _for_input(value: Any, name: str) -> Any:
    """The value, with an input's name in the place of each {input}."""
    if isinstance(value, Mapping):
        return {key: _for_input(item, name) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_for_input(item, name) for item in value)
    if name and isinstance(value, str | os.PathLike):
        return os.fspath(value).replace(EACH_INPUT, name)
    return value


def _wanted_by(product: Product, products: Sequence[Product]) -> Wanted:
    """A product with no search of its own takes the last of the others', or else the store's."""
    assert product.derived_kind
    kin = [each for each in products if each.derived_kind is product.derived_kind]
    searches = [each.search for each in (*kin, product) if each.search is not None]
    return Wanted(product.derived_kind, searches[-1] if searches else {})

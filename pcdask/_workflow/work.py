"""The work for one input of a workflow: check it, run its job, and make its products."""

import contextlib
import math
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
from pcdask._formats.opening import open_whole
from pcdask._formats.staging import staged
from pcdask._parameters import TEXT
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.store import Store
from pcdask._structure.horizons.horizon import Place, horizon_of
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._workflow.products import Finding, Product

if TYPE_CHECKING:  # these are imported for a job, so that an export starts without them
    from pcdask._pipeline.driver import Driver, Outcome
    from pcdask._pipeline.job import Job
    from pcdask._pipeline.planning.plan import Plan
    from pcdask._structure.horizons.extraction import Extraction

Array = xr.Dataset | xr.DataArray
Entry = tuple[str, Mapping[str, Any]]  # a product's key in a workflow file, and its options
_DRAWING = threading.Lock()  # products draw with Matplotlib, which is not safe in threads
_LARGE_SEARCH = 30_000_000  # samples, whose faults take longer to find than processes to start


@dataclass(frozen=True)
class Settings:
    """What each input's store is to hold. The values are unchecked, as the user gave them."""

    attributes: Sequence[str] = ()
    parameters: Mapping[str, Any] | None = None
    selection: Mapping[str, Any] | None = None
    read: Mapping[str, Any] | None = None
    zone: Mapping[str, Any] | None = None
    extractions: Mapping[str, Mapping[str, Any]] | None = None  # "horizon", "between" or "line"
    computing: Mapping[str, Any] | None = None  # the device, and the bits to keep

    @property
    def needs_store(self) -> bool:
        """A product can be made from a horizon or a line with no store between them."""
        return any((self.attributes, self.parameters, self.selection, self.read, self.zone))

    def checked_extraction(self, place: Place) -> "Extraction | None":
        if not self.extractions:
            return None
        from pcdask._structure.horizons.extraction import Extraction

        if len(self.extractions) > 1:
            raise PcdaskError("Give only one of a horizon, a line, or a top with a base.")
        ((key, given),) = self.extractions.items()
        options = dict(given)
        if key == "between":
            return Extraction.between(options, place)
        if key == "line" and not options.get("file"):
            options.pop("file", None)
            return Extraction.on_line(options.pop("points", None), options)
        file = TEXT.read(f"{key}.file", options.pop("file", None))
        if key == "line":
            return Extraction.on_line(place(file), options)
        return Extraction.on_horizon(horizon_of(file, place), options)

    def job(self, input: Location, output: Location, overwrite: bool, place: Place) -> "Job":
        from pcdask._pipeline.job import Job

        asked = (self.attributes, self.parameters, self.selection, self.read)
        extraction = self.checked_extraction(place)
        return Job.of(
            input, output, *asked, overwrite, extraction, place, self.zone, self.computing
        )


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

    input: Location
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

    @property
    def is_worth_processes(self) -> bool:
        """Whether its job may gain more from worker processes than they take to start."""
        job = self.job
        if job is None or job.extraction:
            return False
        if job.requests:
            return True
        # Meshing faults holds the GIL, so more threads would hardly help.
        if self.is_in_place and any(not each.kind.IS_MAP for each in job.derived):
            with contextlib.suppress(PcdaskError, OSError):  # the run tries again, or says why not
                return (
                    self.has_own_store and math.prod(open_whole(self.store).shape) > _LARGE_SEARCH
                )
        return False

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
            product.check(_as_map(survey) if product.extraction else survey)
        return survey

    def _check_in_place(self, reporter: Reporter) -> None:
        derived = self.job.derived if self.job and self.has_own_store else ()
        coming = [each.options.get("name", FAULT_ID) for each in derived]
        with_retries(partial(self._opened, coming), reporter.say)

    def _check_ahead(self, driver: "Driver") -> int:
        """Check the products against what the store will be. Returns the disk that they need."""
        known = driver.known_variables()
        cubes = set(known) - set(driver.known_horizons())
        axes = driver.axes()
        for product in self.products:
            for name in product.variables:
                if name not in known:
                    kind = f"variable for {product.label} (add it to attributes?):"
                    raise unknown(kind, name, known)
            _refuse_unknown_horizons(product, known)
            # A horizon among the cubes is a map too.
            is_map = product.extraction or not cubes.issuperset(product.variables)
            product.check(_as_map(axes) if is_map else axes)
        return sum(product.disk_bytes(axes.shape) for product in self.products)

    def preview(self, cluster: Cluster, reporter: Reporter) -> Preview:
        first = [f"Input: {self.input}"]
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
        if self.products:  # the record then stays if one fails, and tells `status` so
            journal.has_changed_store = True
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
                places = map(self.job.derived.index, product.wanted(self.products))
                return product.make([outcome.derived[place]() for place in places], reporter)
            assert survey
            on_horizon = product.extraction and product.extraction.of(survey)
            return product.make(on_horizon or survey, reporter)

        for product in self.products:
            reporter.activity.check()
            files = [str(file) for file in product.files.values()]
            if files and not self.is_in_place:
                reporter.say(f"Writing {files[0]}")
            with _DRAWING:
                if finding := with_retries(partial(make, product), reporter.say):
                    result.findings.append(finding)
            journal.made(files)
            result.lines.extend(map(str, product.written_files()))
        return result


def _as_map(axes: Survey) -> Survey:
    """The axes of what a horizon will cut from a survey."""
    *lateral, vertical = axes.dims
    return DatasetSurvey(axes.location, axes.frame.drop_dims(vertical), lateral, None)


def _refuse_unknown_horizons(product: Product, known: Collection[str]) -> None:
    for name in product.kept_horizons:
        if name not in known:
            raise PcdaskError(
                f"{name} is not a file that exists, and the store keeps no horizon of that name. "
                "Check it, or track it first."
            )

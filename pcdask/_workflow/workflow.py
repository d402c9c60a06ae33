"""Read, check and carry out a workflow file."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, in_callers_words, unknown
from pcdask._files.failures import with_retries
from pcdask._files.location import Location, PathLike, is_url
from pcdask._files.outputs import CommandFiles
from pcdask._files.yamlfile import mapping, read_yaml
from pcdask._formats.opening import open_survey
from pcdask._parameters import TEXT
from pcdask._pipeline.batch import EACH_INPUT, Batch, Single
from pcdask._pipeline.driver import Driver, Outcome
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import Plan, size
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.derived import Wanted
from pcdask._structure.faults.stored import StoredFaults
from pcdask._structure.horizons.extraction import Extraction
from pcdask._workflow.fault_products import FaultProduct, Surfaces
from pcdask._workflow.product import Product
from pcdask._workflow.products import PRODUCTS

_ZONE_KEYS = ("top", "base", "top_shift", "base_shift", "polygon")
_EXTRACTIONS = ("horizon", "between", "line")
_KEYS = (
    *("input", "output", "folder", "read", "select", *_ZONE_KEYS, "horizon_options"),
    *(*_EXTRACTIONS, "attributes", *PRODUCTS),
)
_DRAWING = threading.Lock()  # products draw with Matplotlib, which is not safe in threads


@dataclass(frozen=True)
class InputWork:
    """One input's job, and the products that are made from its store."""

    job: Job
    products: list[Product]

    @classmethod
    def of(
        cls,
        document: dict[str, Any],
        input: Location,
        output: Location,
        files: CommandFiles,
        place: Callable[[str], Location],
    ) -> "InputWork":
        names, parameters = _attributes(document.get("attributes", []))
        zone = mapping("horizon_options", document.get("horizon_options", {}))
        job = Job.of(
            input,
            output,
            attributes=names,
            parameters=parameters,
            selection=mapping("select", document.get("select", {})),
            read=mapping("read", document.get("read", {})),
            overwrite=files.overwrite,
            extraction=_extraction(document, place),
            place=place,
            zone=zone | {key: document.get(key) for key in _ZONE_KEYS},
        )
        files.also_reads([*job.reads, job.output])
        products = [
            kind.of(key, mapping(f"Each of {key}", entry), files, place)
            for key, kind in PRODUCTS.items()
            for entry in _listed(document.get(key, []))
        ]
        return cls(with_searches(job, products), products)

    @property
    def product_files(self) -> list[str]:
        return [str(file) for product in self.products for file in product.files.values()]

    def check(self, driver: Driver) -> None:
        """Everything that can be refused before the work starts."""
        known = driver.known_variables()
        axes = driver.axes()
        for product in self.products:
            for name in product.variables:
                if name not in known:
                    file = product.first_file.location.name
                    raise unknown(f"variable for {file} (add it to attributes?):", name, known)
            product.check(axes)

    def _export_bytes(self, driver: Driver) -> int:
        shape = driver.axes().shape
        files = (product.first_file.location for product in self.products)
        new = sum(
            file.local and file.suffix in (".sgy", ".segy", ".zgy") and not file.exists()
            for file in files
        )
        return new * math.prod(shape[:-1]) * (240 + 4 * shape[-1])

    def plan(self, driver: Driver) -> Iterator[str]:
        self.check(driver)
        exports = self._export_bytes(driver)
        return driver.preview(partial(self._describe, exports), exports)

    def _describe(self, exports: int, plan: Plan) -> str:
        lines = [
            f"Input: {self.job.input}",
            f"Output: {self.job.output}",
            *map(in_callers_words, plan.notes),
            plan.describe(),
        ]
        lines += [f"Then: {file}" for file in self.product_files]
        return "\n".join(
            lines + ([f"Disk needed for exports: up to {size(exports)}"] if exports else [])
        )

    def run(self, cluster: Cluster, reporter: Reporter, journal: Journal) -> list[str]:
        """Returns a line for each result."""
        journal.expect(self.product_files)
        with cluster:  # workers are given back before the products, which need none
            driver = Driver(self.job, cluster, reporter)
            self.check(driver)
            outcome = driver.run(journal, self._export_bytes(driver))
        journal.has_changed_store = True
        for product in self.products:
            reporter.activity.check()
            reporter.say(f"Writing {product.first_file}")
            with _DRAWING:
                with_retries(partial(self._make, product, outcome, reporter), reporter.say)
            journal.made([str(file) for file in product.files.values()])
        return [f"{self.job.output}: {', '.join(outcome.variables)}", *self.product_files]

    def _make(self, product: Product, outcome: Outcome, reporter: Reporter) -> None:
        survey = open_survey(self.job.output)
        if not isinstance(product, FaultProduct):
            product.make(survey, reporter)
            return
        stated = [each.options for each in self.job.derived]
        place = stated.index(product.search) if isinstance(product, Surfaces) else -1
        product.write(outcome.derived[place](), reporter)


@dataclass(frozen=True)
class Workflow:
    """The work of each input, by its name in the batch."""

    batch: Batch
    parts: dict[str, InputWork]
    files: CommandFiles
    frozen: dict[str, Any]  # the file's content, in a form that means the same in any folder

    @classmethod
    def read(cls, path: PathLike, overwrite: bool = False) -> "Workflow":
        """Paths in the file are relative to its own folder, or to the one that it names."""
        file = Location.of(path)
        document = {
            key: value
            for key, value in mapping(file.name, read_yaml(file), _KEYS).items()
            if value is not None
        }

        folder = os.path.dirname(file.address)

        def place(text: str) -> Location:
            if is_url(text):
                return Location.of(text)
            # A file saved on Windows may be run on a Linux cluster.
            return Location.of(os.path.join(folder, os.path.expanduser(text.replace("\\", "/"))))

        try:
            if "folder" in document:
                text = TEXT.read("folder", document["folder"])
                folder = text if os.path.isabs(text) else place(text).address
            for key in ("input", "output"):
                if key not in document:
                    raise PcdaskError(f"The key {key} is missing. Add it, with a path.")
            inputs = [place(TEXT.read("input", each)) for each in _listed(document["input"])]
            output = place(TEXT.read("output", document["output"]))
            files = CommandFiles(overwrite=overwrite)
            files.reads_settings([file])
            frozen = document | {"folder": folder}
            batch = Batch.of(inputs, output, isinstance(document["input"], list))
            parts = {
                name: InputWork.of(_for_input(frozen, name), each, batch.stores[name], files, place)
                for name, each in batch.inputs.items()
            }
        except PcdaskError as error:
            raise PcdaskError(f"{file}: {error}") from None
        if not isinstance(batch, Single):
            # A pattern may match other files by the time a submitted job starts.
            frozen["input"] = [each.address for each in batch.inputs.values()]
        return cls(batch, parts, files, frozen)

    @property
    def output(self) -> Location:
        return self.batch.folder

    @property
    def only_part(self) -> InputWork | None:
        """None if the workflow is one of several inputs."""
        return self.parts[""] if isinstance(self.batch, Single) else None

    @property
    def product_files(self) -> list[str]:
        if part := self.only_part:
            return part.product_files
        return [str(store) for store in self.batch.stores.values()]

    def plans(self, cluster: Cluster, reporter: Reporter) -> Iterator[str]:
        def plan(name: str) -> Iterator[str]:
            part = self.parts[name]
            return part.plan(Driver(part.job, cluster, reporter))

        return self.batch.plans(plan)

    def run(
        self, cluster: Cluster, reporter: Reporter, journal: Journal | None = None
    ) -> list[str]:
        """Returns a line for each result."""

        def carry_out(name: str, own: Reporter, own_journal: Journal) -> list[str]:
            return self.parts[name].run(cluster, own, own_journal)

        journal = journal or Journal(self.output, reporter)
        found = self.batch.run(cluster, reporter, journal, carry_out)
        return [line for lines in found.values() for line in lines]


def _for_input(value: Any, name: str) -> Any:
    """A document with an input's name in the place of each {input}."""
    if isinstance(value, dict):
        return {key: _for_input(item, name) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_input(item, name) for item in value]
    return value.replace(EACH_INPUT, name) if name and isinstance(value, str) else value


def with_searches(job: Job, products: list[Product]) -> Job:
    """The job, with the searches for faults that the products need. Polygons take the last."""
    searches = [product.search for product in products if isinstance(product, Surfaces)]
    if not searches and any(isinstance(product, FaultProduct) for product in products):
        searches = [{}]
    return replace(job, derived=[Wanted(StoredFaults, each) for each in searches])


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


def _extraction(document: dict[str, Any], place: Any) -> Extraction | None:
    if len(given := [key for key in _EXTRACTIONS if key in document]) > 1:
        raise PcdaskError(f"Give either {given[0]} or {given[1]}, not both.")
    if "between" in document:
        return Extraction.between(mapping("between", document["between"]), place)
    if "horizon" in document:
        options = mapping("horizon", document["horizon"])
        return Extraction.on_horizon(
            place(TEXT.read("horizon.file", options.pop("file", None))), options
        )
    if "line" in document:
        options = mapping("line", document["line"])
        file = options.pop("file", None)
        points = place(TEXT.read("line.file", file)) if file else options.pop("points", None)
        return Extraction.on_line(points, options)
    return None

"""A workflow: what flags, keywords and YAML all become. Its inputs share one cluster."""

import contextlib
import glob
import os
import re
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pcdask._activity import Pass
from pcdask._cluster.base import Cluster
from pcdask._device.choosing import CPU
from pcdask._errors import PcdaskError, concerning
from pcdask._files.failures import explain
from pcdask._files.location import Location, case_twins, is_url
from pcdask._files.outputs import CommandFiles, refuse_to_fill
from pcdask._formats.opening import files_of
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._structure.horizons.horizon import HorizonName, Place
from pcdask._survey.origins import files_behind
from pcdask._workflow.products import Product, product_class
from pcdask._workflow.work import Array, Entry, InputWork, Result, Settings

if TYPE_CHECKING:
    from pcdask._pipeline.job import Job

EACH_INPUT = "{input}"  # in a path, an input's name without its ending
_MOST_AT_ONCE = 16  # inputs in hand; a short line has too few tasks to fill a cluster alone
_POLL_SECONDS = 0.1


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
        if output is None:
            if settings.needs_store or not products or not isinstance(input, Location):
                raise PcdaskError("The key output is missing. Add it, with a path for the store.")
            output = input
        self.output = output  # where the record of the run lies
        if isinstance(input, Array):
            paths = {"": (Location(f"{output.address}.input"), output)}  # where its copy will be
        elif isinstance(input, list):
            self.output, paths = _stores(input, output)
        elif self._has_output and (_is_pattern(input) or EACH_INPUT in output.address):
            self.output, paths = _stores([input], output)
        else:
            paths = {"": (input, output)}
        self.parts = {name: self._part(name, *each, products) for name, each in paths.items()}
        # A lone input has no name. Its progress, its errors and its record are the command's.
        self.lone = self.parts.get("")

    def _job(self, name: str, input: Location, store: Location) -> "Job":
        """Inputs share one check of the settings if they can, and so one copy of any model."""
        key = name if EACH_INPUT in repr(self._settings) else ""
        if key not in self._jobs:
            own = Settings(**_for_input(vars(self._settings), key))
            self._jobs[key] = own.job(input, store, self.files.overwrite, self._place)
        return replace(self._jobs[key], input=input, output=store, behind=files_behind(self._array))

    def _part(
        self, name: str, input: Location, store: Location, entries: Sequence[Entry]
    ) -> InputWork:
        settings = self._settings
        is_in_place = not self._has_output
        if entries and not (is_in_place or settings.needs_store or settings.extractions):
            is_in_place = store.is_same(input)
        if is_in_place:
            job = None
            extraction = settings.checked_extraction(self._place)
            self.files.also_reads([*files_of(store), *(extraction.files if extraction else ())])
        else:
            job = self._job(name, input, store)
            extraction = None
            self.files.also_reads([*job.reads, *job.behind, store])
        products = [self._product(key, _for_input(options, name)) for key, options in entries]
        if wanted := [each for product in products for each in product.wanted(products)]:
            # Horizons stop at the faults, so those come first.
            wanted.sort(key=lambda each: each.kind.IS_MAP)
            # Each is asked for once, where it comes last, since the store shows the last.
            distinct = [each for n, each in enumerate(wanted) if each not in wanted[n + 1 :]]
            job = job or Settings().job(store, store, self.files.overwrite, self._place)
            job = replace(job, derived=distinct)
        return InputWork(input, store, products, job, is_in_place, extraction, self._array)

    def _product(self, key: str, given: Mapping[str, Any]) -> Product:
        kind = product_class(key)
        options = dict(given)
        horizon = options.pop("horizon", None) if kind.takes_horizon else None
        product = kind(key, options, self.files, self._place)
        if horizon is not None:
            own = horizon if isinstance(horizon, Mapping) else {"file": horizon}
            extraction = Settings(extractions={"horizon": own}).checked_extraction(self._place)
            assert extraction
            product.extraction = extraction
            names = [each for each in extraction.files if isinstance(each, HorizonName)]
            product.kept_horizons += [each.name for each in names]
            self.files.also_reads(set(extraction.files) - set(names))
        return product

    @property
    def stores(self) -> list[str]:
        return [str(part.store) for part in self.parts.values()]

    @property
    def threads_will_do(self) -> bool:
        return not any(part.is_worth_processes for part in self.parts.values())

    @property
    def device(self) -> str:
        return next((job.device for job in self._jobs.values()), CPU)

    def plans(self, cluster: Cluster, reporter: Reporter) -> Iterator[str]:
        """Each input's plan, and then an error if some have none or do not fit."""
        cluster.expect(self.device)
        if self.lone:
            yield from self.lone.preview(cluster, reporter).texts
            return
        failures = {}
        for name, part in self.parts.items():
            texts = []
            try:
                with concerning(part.input.name):
                    for text in part.preview(cluster, reporter).texts:
                        texts.append(f"{part.input.name}\n{text}\n")
            except (PcdaskError, OSError) as error:
                failures[name] = error
            yield from texts
        self._refuse(failures)

    def run(
        self, cluster: Cluster, reporter: Reporter, journal: Journal | None = None
    ) -> dict[str, Result]:
        """Each input's result, by its name. One that fails stops no other, and is named last."""
        cluster.expect(self.device)
        with journal or Journal(self.output, reporter) as journal:
            if self.lone:
                return {"": self.lone.run(cluster, reporter, journal)}
            return self._run_together(cluster, reporter, journal)

    def _run_together(
        self, cluster: Cluster, reporter: Reporter, journal: Journal
    ) -> dict[str, Result]:
        results: dict[str, Result] = {}
        failures: dict[str, BaseException] = {}
        reporters = {name: Reporter(quiet=True) for name in self.parts}

        def one(name: str) -> Result:
            part = self.parts[name]
            own = Journal(part.store, reporters[name], journal.command)
            with concerning(part.input.name), own:
                return part.run(cluster, reporters[name], own)

        with cluster, _threads(reporters.values()) as pool:
            journal.expect(self.stores)
            journal.begin({}, ())
            journal.has_changed_store = True  # its record stays, and tells `status` what failed
            running = {pool.submit(one, name): name for name in self.parts}
            ended: deque[Future[Result]] = deque()  # Ctrl-C in a wait can leave futures locked
            for future in running:
                future.add_done_callback(ended.append)
            with reporter.progress(Pass("inputs", len(running))) as finish_one:
                while running:
                    reporter.activity.check()
                    time.sleep(_POLL_SECONDS)
                    while ended:
                        future = ended.popleft()
                        name = running.pop(future)
                        if error := future.exception():
                            failures[name] = error
                        else:
                            results[name] = future.result()
                            journal.made([str(self.parts[name].store)])
                        finish_one()
            self._refuse(failures)
        return {name: results[name] for name in self.parts}

    def _refuse(self, failures: Mapping[str, BaseException]) -> None:
        if not failures:
            return
        if os.environ.get("PCDASK_DEBUG"):
            raise next(iter(failures.values()))
        by_cause = defaultdict(list)
        for name in filter(failures.__contains__, self.parts):
            by_cause[explain(failures[name])].append(self.parts[name].input.name)
        failed = InputsFailed if len(failures) == len(self.parts) else SomeInputsFailed
        raise failed(
            f"{len(failures)} of {len(self.parts)} inputs failed. Repeating the command tries "
            "only those again.\n"
            + "\n".join(f"  {', '.join(names)}: {cause}" for cause, names in by_cause.items())
        )


@contextlib.contextmanager
def _threads(reporters: Iterable[Reporter]) -> Iterator[ThreadPoolExecutor]:
    """On the way out, whatever is still at work is stopped."""
    with ThreadPoolExecutor(_MOST_AT_ONCE, "input") as pool:
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for each in reporters:
                each.activity.cancelled.set()


class InputsFailed(PcdaskError):
    """It names every one, so its message is never shortened."""

    def __str__(self) -> str:
        return str(self.args[0])


class SomeInputsFailed(InputsFailed):
    """The others are good."""


def _is_pattern(location: Location) -> bool:
    """Windows' shells and workflow files leave patterns to pcdask. A file's own name is none."""
    return location.local and bool(re.search(r"[*?]", location.address)) and not location.exists()


def _expanded(given: Sequence[Location]) -> list[Location]:
    found: list[Location] = []
    for location in given:
        pattern = location.address.replace("[", "[[]")
        matches = sorted(glob.glob(pattern)) if _is_pattern(location) else [location.address]
        if not matches:
            raise PcdaskError(f"No file matches {location}. Check the path.")
        found += map(Location, matches)
    return list(dict.fromkeys(found))


def _stores(
    given: Sequence[Location], output: Location
) -> tuple[Location, dict[str, tuple[Location, Location]]]:
    """The folder of the stores, and by its name each input with its store."""
    address = output.address
    if not given:
        raise PcdaskError("The list of inputs is empty. Name at least one.")
    if EACH_INPUT not in address:
        if output.suffix == ".zarr" or output.is_file() or (output / "zarr.json").exists():
            raise PcdaskError(
                f"Several inputs need a store each, and the output is {output}. End with a "
                f"folder for them, or with a path such as out/{EACH_INPUT}.zarr."
            )
        address += f"/{EACH_INPUT}.zarr"
    inputs = _by_name(_expanded(given))
    stores = {name: Location(address.replace(EACH_INPUT, name)) for name in inputs}
    examples = _one_of_each_folder(inputs.values())
    for store in filter(Location.exists, () if is_url(address) else stores.values()):
        refuse_to_fill(store, [each for each in examples if not each.is_same(store)])
    folder = address.partition(EACH_INPUT)[0].rpartition("/")[0]
    return Location(folder), {name: (inputs[name], stores[name]) for name in inputs}


def _by_name(inputs: Sequence[Location]) -> dict[str, Location]:
    """Names that differ only in case would be one store on Windows."""
    names = [os.path.splitext(file.name)[0] for file in inputs]
    if twins := case_twins(names):
        first, second = (inputs[index] for index in twins)
        raise PcdaskError(f"{first} and {second} would share a store. Rename one of them.")
    return dict(zip(names, inputs, strict=True))


def _one_of_each_folder(inputs: Iterable[Location]) -> list[Location]:
    """The plain files of a folder lie inside the same stores, so one can stand for them all."""
    examples = {}
    for file in inputs:
        is_plain = file.local and file.is_file() and not os.path.islink(file.address)
        examples[os.path.dirname(file.address) if is_plain else file] = file
    return list(examples.values())


def _for_input(value: Any, name: str) -> Any:
    """The value, with an input's name in the place of each {input}."""
    if isinstance(value, dict):
        return {key: _for_input(item, name) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_for_input(item, name) for item in value)
    if name and isinstance(value, str | os.PathLike):
        return os.fspath(value).replace(EACH_INPUT, name)
    return value

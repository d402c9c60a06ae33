"""A command's inputs on one cluster, each with a store of its own."""

import contextlib
import glob
import os
import re
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from pcdask._activity import Pass
from pcdask._cluster.base import Cluster
from pcdask._errors import PcdaskError, concerning
from pcdask._files.failures import explain
from pcdask._files.location import Location, case_twins, is_url
from pcdask._files.outputs import refuse_to_fill
from pcdask._report import Reporter
from pcdask._runs.journal import Journal

T = TypeVar("T")
Work = Callable[[str, Reporter, Journal], T]  # does the input of that name
EACH_INPUT = "{input}"  # in a path, an input's name without its ending
_MOST_AT_ONCE = 16  # inputs in hand; a short line has too few tasks to fill a cluster alone
_POLL_SECONDS = 0.1


def is_pattern(location: Location) -> bool:
    """Windows' shells and workflow files leave patterns to pcdask. A file's own name is none."""
    return location.local and bool(re.search(r"[*?]", location.address)) and not location.exists()


def expanded(given: Sequence[Location]) -> list[Location]:
    found: list[Location] = []
    for location in given:
        pattern = location.address.replace("[", "[[]")
        matches = sorted(glob.glob(pattern)) if is_pattern(location) else [location.address]
        if not matches:
            raise PcdaskError(f"No file matches {location}. Check the path.")
        found += map(Location, matches)
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class Batch:
    """The inputs and their stores, by name. The record of their run lies in `folder`."""

    inputs: dict[str, Location]
    stores: dict[str, Location]
    folder: Location

    @staticmethod
    def of(input: Location | list[Location], output: Location) -> "Batch":
        """For several inputs, `output` is a folder, or a path with {input} in it."""
        address = output.address
        if isinstance(input, Location) and not is_pattern(input) and EACH_INPUT not in address:
            return Single.at(input, output)
        given = input if isinstance(input, list) else [input]
        if not given:
            raise PcdaskError("The list of inputs is empty. Name at least one.")
        if EACH_INPUT not in address:
            if output.suffix == ".zarr" or output.is_file() or (output / "zarr.json").exists():
                raise PcdaskError(
                    f"Several inputs need a store each, and the output is {output}. End with a "
                    f"folder for them, or with a path such as out/{EACH_INPUT}.zarr."
                )
            address += f"/{EACH_INPUT}.zarr"
        inputs = _by_name(expanded(given))
        stores = {name: Location(address.replace(EACH_INPUT, name)) for name in inputs}
        examples = _one_of_each_folder(inputs.values())
        for store in filter(Location.exists, () if is_url(address) else stores.values()):
            refuse_to_fill(store, [each for each in examples if not each.is_same(store)])
        folder = address.partition(EACH_INPUT)[0].rpartition("/")[0]
        return Batch(inputs, stores, Location(folder))

    def plans(self, plan: Callable[[str], Iterator[str]]) -> Iterator[str]:
        """Each input's plan, and then an error if some have none or do not fit."""
        failures = {}
        for name, file in self.inputs.items():
            texts = []
            try:
                with concerning(file.name):
                    for text in plan(name):
                        texts.append(f"{file.name}\n{text}\n")
            except (PcdaskError, OSError) as error:
                failures[name] = error
            yield from texts
        self._refuse(failures)

    def run(
        self, cluster: Cluster, reporter: Reporter, journal: Journal, work: Work[T]
    ) -> dict[str, T]:
        """`journal` is that of `folder`. An input that fails stops no other, and is named last."""
        results: dict[str, T] = {}
        failures: dict[str, BaseException] = {}

        reporters = {name: Reporter(quiet=True) for name in self.inputs}

        def one(name: str) -> T:
            own = Journal(self.stores[name], reporters[name], journal.command)
            with concerning(self.inputs[name].name), own:
                return work(name, reporters[name], own)

        with journal, cluster, _threads(reporters.values()) as pool:
            journal.expect([str(store) for store in self.stores.values()])
            journal.begin({}, ())
            journal.has_changed_store = True  # its record stays, and tells `status` what failed
            running: dict[Future[T], str] = {pool.submit(one, name): name for name in self.inputs}
            ended: deque[Future[T]] = deque()  # Ctrl-C in a wait for futures can leave them locked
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
                            journal.made([str(self.stores[name])])
                        finish_one()
            self._refuse(failures)
        return {name: results[name] for name in self.inputs}

    def _refuse(self, failures: Mapping[str, BaseException]) -> None:
        if not failures:
            return
        if os.environ.get("PCDASK_DEBUG"):
            raise next(iter(failures.values()))
        by_cause = defaultdict(list)
        for name in filter(failures.__contains__, self.inputs):
            by_cause[explain(failures[name])].append(self.inputs[name].name)
        error = InputsFailed(
            f"{len(failures)} of {len(self.inputs)} inputs failed. Repeating the command tries "
            "only those again.\n"
            + "\n".join(f"  {', '.join(names)}: {cause}" for cause, names in by_cause.items())
        )
        error.is_every_one = len(failures) == len(self.inputs)
        raise error


class Single(Batch):
    """One input, which has no name. Its progress, its errors and its record are the command's."""

    @classmethod
    def at(cls, input: Location, store: Location) -> "Single":
        return cls({"": input}, {"": store}, store)

    def plans(self, plan: Callable[[str], Iterator[str]]) -> Iterator[str]:
        return plan("")

    def run(
        self, cluster: Cluster, reporter: Reporter, journal: Journal, work: Work[T]
    ) -> dict[str, T]:
        with journal:
            return {"": work("", reporter, journal)}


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

    is_every_one = False

    def __str__(self) -> str:
        return str(self.args[0])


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

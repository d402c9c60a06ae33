"""What the viewer reads, apart from any widget."""

import os
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._formats.opening import Input, survey_of
from pcdask._regions import Region
from pcdask._store.derived import all_latest, shown_by
from pcdask._store.drafts import Draft
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.tracking.tracked import Tracked
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.grid import Grid
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.velocity import Velocity
from pcdask._view.planes import with_progress

_AHEAD = 8  # planes; neighbours share chunks, so several cost little more than one
_KEPT_PLANES = 96  # each has no more cells than its pane has pixels


def _key(name: str, region: Region) -> tuple[Any, ...]:
    return name, *((part.start, part.stop, part.step or 1) for part in region)


def fetch_stepped(survey: Survey, name: str, region: Region) -> np.ndarray:
    """Files take no steps, so the region's whole box is read."""
    box = tuple(slice(part.start, part.stop) for part in region)
    return survey.fetch([name], box)()[name][tuple(slice(0, None, part.step) for part in region)]


class Session:
    """The open survey behind a viewer."""

    survey: Survey

    def __init__(
        self, data: Input, reads: Sequence[Location] = (), velocity: Velocity | None = None
    ) -> None:
        """`reads` are the files that are shown with it, which an export must not replace."""
        self.reads = reads
        self.faults: FaultSurfaces | None = None  # those that a store keeps
        self.horizons: dict[str, Tracked] = {}  # likewise
        self.velocity = velocity
        self.location = Location.of(data) if isinstance(data, str | os.PathLike) else None
        self._drafts: dict[str, Draft] = {}
        self._state: Any = None
        self._ahead: OrderedDict[Any, tuple[Future[np.ndarray], int, int]] = OrderedDict()
        self._reader = ThreadPoolExecutor(1)
        self.progress: dict[str, int] = {}
        self.edition = 0  # rises when what was read is out of date
        snapshot = StoreSnapshot.of(Store(self.location)) if self.location else None
        self.is_store = snapshot is not None
        self._store = snapshot.store if snapshot else None
        if snapshot is None:
            self.survey = survey_of(data)
        elif not {*snapshot.manifest.dims, *snapshot.manifest.frame} <= set(snapshot.arrays):
            raise PcdaskError(f"{data} has no axes yet. Try again once its run has started.")
        self.refresh()
        self.survey.warn_if_outdated(self.survey.variables)

    def refresh(self) -> bool:
        """Look for what a run has written since; say whether there is anything."""
        snapshot = StoreSnapshot.of(self._store) if self._store else None
        if snapshot is None or snapshot.manifest.swapping:
            return False
        finished = {
            name: snapshot.records.get(name) for name in (*snapshot.variables, *snapshot.records)
        }
        self._drafts = {
            n: d
            for n, d in snapshot.drafts.items()
            if n not in finished
            and n not in PER_TRACE
            and len(d.record.metadata["shape"]) == len(snapshot.manifest.dims)
        }
        done = {name: len(draft.done()) for name, draft in self._drafts.items()}
        self.progress = {
            name: 100 * count // self._drafts[name].total for name, count in done.items()
        }
        previous = self._state
        self._state = ((finished, [each.state for each in all_latest(snapshot)]), done)
        if previous is None or previous[0] != self._state[0]:
            self.survey = StoreSurvey(snapshot)
            self.faults = kept_faults(self.survey, self.velocity)
            kept = {name: shown_by(snapshot, name) for name in self.survey.horizons}
            self.horizons = {
                n: each.open(snapshot.store).tracked for n, each in kept.items() if each
            }
        if previous == self._state:
            return False
        self._ahead.clear()
        self.edition += 1
        return True

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.survey)

    @property
    def variables(self) -> list[str]:
        return sorted(
            {*self.survey.variables, *self._drafts}, key=lambda name: (name != "amplitude", name)
        )

    def attrs(self, name: str) -> Mapping[str, Any]:
        draft = self._drafts.get(name)
        return draft.record.attrs if draft else self.survey.fields[name].attrs

    def _fetch(self, name: str, region: Region) -> np.ndarray:
        if draft := self._drafts.get(name):
            return np.asarray(draft.array()[region])
        if isinstance(self.survey, DatasetSurvey):
            with with_progress(self.survey, name, region):
                return self.survey.fetch([name], region)()[name]
        return fetch_stepped(self.survey, name, region)

    def read(self, name: str, region: Region) -> np.ndarray:
        """The region may have steps. Blocks that an unfinished variable lacks are NaN."""
        if found := self._ahead.get(_key(name, region)):
            stack, axis, place = found
            return stack.result().take([place], axis)
        return self._fetch(name, region)

    def read_ahead(self, name: str, region: Region, axis: int, step: int) -> None:
        """Start on the planes that further steps will show."""

        def at(part: slice) -> Region:
            return (*region[:axis], part, *region[axis + 1 :])

        coming = range(region[axis].start + step, self.survey.shape[axis] if step > 0 else -1, step)
        keys = {index: _key(name, at(slice(index, index + 1))) for index in coming[: 2 * _AHEAD]}
        missing = [index for index, key in keys.items() if key not in self._ahead]
        if not (self.survey.in_place and missing and missing[0] in coming[: _AHEAD // 2]):
            return
        indices = sorted(coming[coming.index(missing[0]) :][:_AHEAD])
        wanted = at(slice(indices[0], indices[-1] + 1, abs(step)))
        stack = self._reader.submit(self._fetch, name, wanted)
        for place, index in enumerate(indices):
            self._ahead[keys[index]] = stack, axis, place
        while len(self._ahead) > _KEPT_PLANES:
            self._ahead.popitem(last=False)

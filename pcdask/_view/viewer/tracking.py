"""The viewer's part for horizons: seeds are clicked, tracked, mended and saved."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from bokeh import models as bk
from bokeh.layouts import column, row

from pcdask._attributes import registry
from pcdask._cluster.base import Threads
from pcdask._errors import PcdaskError, PcdaskWarning, counted, in_callers_words
from pcdask._report import Reporter
from pcdask._runs.journal import Journal
from pcdask._store.derived import Wanted, shown_by
from pcdask._store.reading import StoreSurvey
from pcdask._structure.tracking import seeds as seeding
from pcdask._structure.tracking.stored import StoredHorizon, wanted_options
from pcdask._structure.tracking.tracked import PARAMETERS, Tracked
from pcdask._view.viewer.address import Address
from pcdask._view.viewer.marks import TRIAL_COLOUR, Horizon
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, Message, checkbox, on, sized, text, ticked

_NEW = "(a new one)"
_MOST_IN_ADDRESS = 200  # seeds
_HELP = "Click an event on a section to put a seed there. Click a seed to remove it."
_SAME_SEED = 2  # traces or samples, within which a click is on a seed


@contextlib.contextmanager
def _doubts() -> Iterator[list[str]]:
    """The warnings of a tracking, which belong on the page."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=PcdaskWarning) as told:
        yield doubts
    doubts += [in_callers_words(str(w.message)) for w in told or () if w.category is PcdaskWarning]


class TrackControls:
    """While its tab is open, a click on a section is a seed."""

    def __init__(
        self, session: Session, act: Act, address: Address, variable: Callable[[], str]
    ) -> None:
        """`variable` gives the one that the sections show."""
        self._session = session
        self._variable = variable
        self.seeds = np.empty((0, 3))  # rows of indices
        self._kept: dict[str, Any] = {}  # the options of the horizon that is being mended
        self.tracked: Tracked | None = None
        self._mended = bk.Select(name="mend", title="Horizon", options=[_NEW], value=_NEW)
        self._event = bk.Select(name="event", title="Event", value="auto")
        self._event.options = list(PARAMETERS[0].kind.choices)
        self._fill = checkbox("fill", "Fill the holes")
        self._name = bk.TextInput(name="horizon_name", placeholder="Its name")
        self._count = text("seed_count")
        said = Message("tracked", act)
        half = SIDE // 2 - 5
        self.layout = column(
            sized(bk.Div(name="seed_help", text=_HELP)),
            sized(on(self._mended, "value", act, self._mend)),
            row(sized(self._event, half), sized(self._fill, half)),
            self._count,
            row(
                said.button("Track", self._track, half, waiting="Tracking..."),
                said.button("Clear the seeds", self._clear, half),
            ),
            row(
                sized(self._name, half),
                said.button("Save the horizon", self._save, half, "Saving..."),
            ),
            said.label,
        )
        self._fill.align = "end"
        address.keep("mend", lambda: self._mended.value, self._restore_mended)
        address.bind(self._event)
        address.bind(self._fill, "active")
        address.keep("seeds", self._seeds_in_address, self._restore_seeds)

    def list_horizons(self) -> None:
        self._mended.options = [_NEW, *self._session.horizons]

    def _restore_mended(self, name: str) -> None:
        if name in self._session.horizons:
            self._mended.value = name
            self._mend()

    def _seeds_in_address(self) -> list[list[float]]:
        return self.seeds.round(2).tolist() if len(self.seeds) <= _MOST_IN_ADDRESS else []

    def _restore_seeds(self, rows: Any) -> None:
        seeds = np.array(rows, float).reshape(-1, 3)
        self.seeds = seeds[((seeds >= 0) & (seeds < self._session.grid.geometry.shape)).all(axis=1)]

    @property
    def mended(self) -> str:
        return "" if self._mended.value == _NEW else str(self._mended.value)

    @property
    def trial(self) -> list[Horizon]:
        """The one in hand, if it has been tracked."""
        return [Horizon("trial", self.tracked.heights, TRIAL_COLOUR)] if self.tracked else []

    def _mend(self) -> None:
        """Take up a horizon of the store, with its seeds and its options."""
        self._clear()
        self._kept = {}
        self._name.value = self._name.value_input = self.mended
        survey = self._session.survey
        if isinstance(survey, StoreSurvey) and (stored := shown_by(survey.snapshot, self.mended)):
            self._kept = stored.remembered() or {}
            self.tracked = self._session.horizons[self.mended]
            self.seeds = self.tracked.seeds
            self._event.value = self._kept.get("event", "auto")
            self._fill.active = ticked(self._kept.get("fill", False))

    def _clear(self) -> str:
        self.seeds = np.empty((0, 3))
        self.tracked = None
        return ""

    def click(self, place: np.ndarray) -> None:
        """A trace has one seed at most."""
        apart = np.abs(self.seeds - place)
        is_hit = (apart <= _SAME_SEED).all(axis=1)
        others = self.seeds[~is_hit & apart[:, :2].any(axis=1)]
        self.seeds = others if is_hit.any() else np.vstack([others, place])

    def refresh(self) -> None:
        is_behind = self.tracked and not np.array_equal(
            self.tracked.seeds.round(2), self.seeds.round(2)
        )
        more = " They have changed since it was tracked." if is_behind else ""
        self._count.text = f"{counted(len(self.seeds), 'seed')}.{more}"

    def _options(self, name: str) -> dict[str, Any]:
        if not len(self.seeds):
            raise PcdaskError("Click a seed on a section first.")
        own = {"event": self._event.value, "fill": bool(self._fill.active)}
        usual = {
            key: self._kept.get(key)
            for key in ("variable", "min_confidence", "after", "ignore_faults")
        }
        given = {"variable": self._variable()} | {k: v for k, v in usual.items() if v is not None}
        return wanted_options(name, self._session.grid.lines(self.seeds), given | own)

    def _track(self) -> str:
        from pcdask._structure.faults.surfaces import ArrayWorkers
        from pcdask._structure.tracking.tracker import track  # it loads kernels

        session = self._session
        options = self._options("trial")
        workers = ArrayWorkers(session.survey.to_dataset()[options["variable"]])
        seeds = seeding.place(options["seeds"], workers.grid, options)
        faults = [] if options["ignore_faults"] else list(session.faults or ())
        others = {name: session.horizons[name].z for name in options["after"]}
        with _doubts() as doubts:
            self.tracked = track(workers, seeds, faults, others, options)._replace(seeds=self.seeds)
        share = np.isfinite(self.tracked.z).mean()
        return " ".join([f"Tracked on {share:.0%} of the traces.", *doubts])

    def _save(self) -> str:
        from pcdask._pipeline.driver import derive
        from pcdask._pipeline.job import Job

        session = self._session
        name = self._name.value_input.strip()
        if not (session.is_store and session.location):
            raise PcdaskError("Only a store keeps a horizon. Make one with `pcdask ingest`.")
        if not registry.is_free(name):
            raise PcdaskError("Name it with letters, digits and underscores, such as top_seal.")
        if name != self.mended and name in session.survey.fields:
            raise PcdaskError(f"The store has {name} already. Choose another name.")
        job = Job.of(session.location, session.location, overwrite=name == self.mended)
        job = replace(job, derived=[Wanted(StoredHorizon, self._options(name))])
        quiet = Reporter(quiet=True)
        with _doubts() as doubts, Threads() as cluster, Journal(session.location, quiet) as journal:
            is_stored = derive(job, cluster, quiet, journal).is_stored
        session.refresh()
        if not is_stored:
            raise PcdaskError(
                f"{session.location} is read-only, and cannot keep it. Copy the store."
            )
        self.list_horizons()
        self._restore_mended(name)
        return " ".join([f"Saved {name} in the store.", *doubts])

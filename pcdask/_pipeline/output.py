"""Where a job writes: its store if that is of the same input, or else the store's replacement."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pcdask._errors import OVERWRITE, PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._files.outputs import refuse_to_fill
from pcdask._formats.opening import READER_EDITION
from pcdask._pipeline.job import Job
from pcdask._store.manifest import Manifest
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.survey import Survey


def _edition(snapshot: StoreSnapshot) -> tuple[Location, str, int]:
    return snapshot.store.location, snapshot.manifest.stamp, snapshot.manifest.reader


@dataclass(frozen=True)
class Target:
    """The store that a run writes, as it is now: the output, or the replacement for it."""

    store: Store
    snapshot: StoreSnapshot | None = None  # None if it holds nothing of this input yet
    is_input: bool = False
    aliases: Mapping[str, str] = field(default_factory=dict)  # format 1's names for the input


class OutputStore:
    """Decides whether a job's store is of the job's input."""

    def __init__(self, job: Job) -> None:
        """Refuses what must not be written, before the input is opened."""
        self._job = job
        self.final = Store(job.output)
        self.final.refuse_foreign()
        self.is_input = job.input.real() == job.output.real()
        if self.is_input and (job.selection or job.extraction):
            raise PcdaskError(
                "A selection or extraction has another shape than its store. Write it to a new one."
            )
        if not self.is_input:
            for folder in (job.output, self.final.replacement.location):
                refuse_to_fill(folder, job.reads)
        self._changed: dict[tuple[Location, str, int], str] = {}

    def _selected(self, identity: str) -> str:
        return fingerprint(identity, self._job.selection) if self._job.selection else identity

    def identity(self, survey: Survey) -> str:
        return self._selected(survey.identity)

    def aliases(self, survey: Survey, manifest: Manifest) -> dict[str, str]:
        """Format 1 named its input by size and time. Its content takes over at the first write."""
        if manifest.aliases != {} or self.is_input or not survey.format1_identity:
            return manifest.aliases or {}
        # The amplitude still names the input if xarray has emptied the root's attributes.
        amplitude = None if self._job.selection else manifest.records.get("amplitude")
        if manifest.input != self._selected(survey.format1_identity) and not (
            amplitude and amplitude.fingerprint == survey.format1_fingerprint("amplitude")
        ):
            return {}
        return {self.identity(survey): manifest.input} | {
            survey.fingerprint(name): survey.format1_fingerprint(name) for name in survey.fields
        }

    def is_of(self, survey: Survey, snapshot: StoreSnapshot | None) -> bool:
        if snapshot is None or _edition(snapshot) in self._changed:
            return False
        manifest = snapshot.manifest
        identity = self.identity(survey)
        if manifest.format == 0:  # xarray copied its attributes, maybe onto other axes
            return self.is_input
        if self.is_input and not manifest.input:
            return True
        return manifest.input == identity or identity in self.aliases(survey, manifest)

    def mark_input_changed(self, snapshot: StoreSnapshot, cause: str = "") -> None:
        """Its input had this one's identity, but is another, or is now read so that `cause`."""
        self._changed[_edition(snapshot)] = cause

    def target(self, survey: Survey) -> Target:
        store, snapshot = self._choose(survey)
        aliases = self.aliases(survey, snapshot.manifest) if snapshot else {}
        return Target(store, snapshot, self.is_input, aliases)

    def _choose(self, survey: Survey) -> tuple[Store, StoreSnapshot | None]:
        """A store of another input is replaced whole, and only once its replacement is finished."""
        snapshot = StoreSnapshot.of(self.final)
        replacement = self.final.replacement
        if self.is_of(survey, snapshot):
            return self.final, snapshot
        if self.is_input:
            raise PcdaskError(f"{self.final.location} was replaced as this run began. Run again.")
        if snapshot is not None:
            if not self._job.overwrite and (
                snapshot.variables or any(d.done() for d in snapshot.drafts.values())
            ):
                raise PcdaskError(
                    f"{self._job.output} {self._why_not(snapshot)}. Pass {OVERWRITE} to replace "
                    "the whole store, or choose another output."
                )
            replacement.refuse_foreign()
        if self.is_of(survey, begun := StoreSnapshot.of(replacement)):
            return replacement, begun
        return self.final if snapshot is None else replacement, None

    def _why_not(self, snapshot: StoreSnapshot) -> str:
        if cause := self._changed.get(_edition(snapshot)):
            return f"is out of date, since {self._job.input} is now read differently: {cause}"
        is_old_map = self._job.extraction and snapshot.manifest.reader != READER_EDITION
        return (
            "was made from another input, selection or reading options, or the input has changed "
            f"since{', or the horizon is now read differently' if is_old_map else ''}"
        )

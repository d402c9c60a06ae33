"""Where a job writes: its store if that is of the same input, or else the store's replacement."""

import itertools
import os

import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._formats.opening import READER_EDITION
from pcdask._formats.segy.reader import SegySurvey
from pcdask._pipeline.job import Job
from pcdask._store import replacement
from pcdask._store.claims import Claim
from pcdask._store.manifest import Manifest
from pcdask._store.snapshot import StoreSnapshot
from pcdask._store.store import Store
from pcdask._survey.survey import Survey


def _linked_from(folder: Location) -> list[Location]:
    """A store's arrays may be links to another's."""
    members = (folder / name for name in folder.names()) if folder.local else ()
    return [member for member in members if os.path.islink(member.address)]


def _edition(snapshot: StoreSnapshot) -> tuple[Location, str, int]:
    return snapshot.store.location, snapshot.manifest.stamp, snapshot.manifest.reader


class OutputStore:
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
        inputs = [] if self.is_input else [job.input, *_linked_from(job.input)]
        if job.extraction and isinstance(job.extraction.path, Location):
            inputs.append(job.extraction.path)
        for path, folder in itertools.product(
            inputs, (job.output, self.final.replacement.location)
        ):
            if path.lies_in(folder):
                raise PcdaskError(f"{path} lies inside the output, {folder}. Move it out.")
        self._disproved: dict[tuple[Location, str, int], str] = {}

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
        if snapshot is None or _edition(snapshot) in self._disproved:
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
        self._disproved[_edition(snapshot)] = cause

    def choose(self, survey: Survey) -> tuple[Store, StoreSnapshot | None]:
        """The store to write, and what it holds of this input.

        A store of another input is replaced whole, and only once its replacement is finished.
        """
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
                    f"{self._job.output} {self._why_not(snapshot)}. Pass --overwrite to replace "
                    "the whole store, or choose another output."
                )
            replacement.refuse_foreign()
        if self.is_of(survey, begun := StoreSnapshot.of(replacement)):
            return replacement, begun
        return self.final if snapshot is None else replacement, None

    def _why_not(self, snapshot: StoreSnapshot) -> str:
        if cause := self._disproved.get(_edition(snapshot)):
            return f"is out of date, since {self._job.input} is now read differently: {cause}"
        is_old_map = self._job.extraction and snapshot.manifest.reader != READER_EDITION
        return (
            "was made from another input, selection or reading options, or the input has changed "
            f"since{', or the horizon is now read differently' if is_old_map else ''}"
        )

    def prepare(self, claim: Claim, store: Store, survey: Survey, frame: xr.Dataset) -> None:
        """Make the store, or bring it up to this format, with its axes and its root."""
        with claim.root() as fence:
            snapshot = StoreSnapshot.of(store)
            if snapshot and not self.is_of(survey, snapshot):
                if store is self.final:
                    raise PcdaskError(
                        f"Another run is filling {store.location} from another input. Choose "
                        "another output."
                    )
                replacement.remove(fence, store)
                snapshot = None
            kept = {k: v for k, v in survey.frame.attrs.items() if not k.startswith("pcdask_")}
            manifest = (
                snapshot.manifest
                if snapshot
                else Manifest(survey.dims, self.identity(survey), kept)
            )
            if manifest.format == 0 or not manifest.input:
                manifest.input = self.identity(survey)
            if manifest.aliases is not None:
                manifest.aliases = self.aliases(survey, manifest)
            if not self.is_input:
                manifest.reader = READER_EDITION
            if not self.is_input and survey.is_sampled:
                manifest.stamp = survey.stamp
            store.write_frame(fence, manifest, frame)
            store.write_root(fence, manifest)
            if isinstance(survey, SegySurvey) and survey.scanned and not store.trace_index.exists():
                fence.write(store.trace_index, [survey.saved_index()])

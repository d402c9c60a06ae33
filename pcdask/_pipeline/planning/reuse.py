"""What the output holds already, and whether it comes from this very input."""

import contextlib
import json
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NoReturn

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import OVERWRITE, PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._files.location import Location
from pcdask._formats.opening import refuse_unfinished
from pcdask._pipeline.job import Job
from pcdask._pipeline.output import Target
from pcdask._pipeline.planning import recipes
from pcdask._pipeline.planning.recipes import Recipe
from pcdask._regions import whole
from pcdask._store.drafts import Draft
from pcdask._store.integrity import frame_findings, refuse, refuse_if_incomplete, variable_findings
from pcdask._store.manifest import LINEAGE, Lineage
from pcdask._store.reading import StoreSurvey
from pcdask._store.store import MARGIN
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.zone import POSITIONS, ZONE, Zone

_READ_BACK_BYTES = 2 << 30
_OTHER_REVISION = "was made by an older revision of its attribute, or of one that it comes from"


def refuse_zoned(name: str, attrs: Mapping[str, Any], place: object) -> None:
    """A source that covers less than its survey would pass its edges on, as if they were data."""
    if (lineage := Lineage.in_attrs(attrs)) and lineage.zone:
        raise PcdaskError(
            f"{name} in {place} has values only in its zone, and this run needs more of it. "
            "Compute it with no zone, or leave it out of the input."
        )


class Reuse:
    """Compares recipes with a store's records, and remembers what its decisions rest on."""

    def __init__(self, job: Job, survey: Survey, target: Target, zone: Zone | None) -> None:
        snapshot = target.snapshot
        self._job = job
        self.zone = zone
        # In the input's own store, it is each result that has a zone, and not the input.
        self.results_zone = zone.digest if zone and target.is_input else ""
        self._survey = survey
        self._target = target
        self._snapshot = snapshot
        self._aliases = target.aliases
        self._same = target.is_input
        self._window = survey.window(job.selection)
        self._finished = snapshot.variables if snapshot else {}
        self.records = snapshot.records if snapshot else {}
        self._drafts = dict(snapshot.drafts) if snapshot else {}
        self.input_records = survey.snapshot.records if isinstance(survey, StoreSurvey) else {}
        offered = [] if self._same else survey.variables
        self._given = [name for name in offered if not self._is_made_again(name)]
        self.known = [*self._given, *self._finished]
        self.outdated: set[str] = set()  # sources that --overwrite replaces
        self._to_write: set[str] = set()
        self.warnings: dict[str, str] = {}  # by variable
        # The variables that were relied on, in the input and in the store.
        self.of_input: set[str] = set()
        self.of_store: set[str] = set()

    def _is_made_again(self, name: str) -> bool:
        """What an input store has only on a zone, or from another revision, is computed again."""
        record = self.input_records.get(name)
        if not (record and recipes.is_computed(record)):
            return False
        base = record.base[0] if record.base else record.attrs["source"]
        if base == name or base not in self._survey.variables:
            return False
        is_unfit = record.lineage.zone or recipes.has_other_revision(name, self.input_records)
        return bool(is_unfit and recipes.request_of(name, self.input_records))

    def input_fingerprint(self, name: str) -> str:
        self.of_input.add(name)
        own = self._survey.fingerprint(name)
        own = self._aliases.get(own, own)
        if self.zone and name not in POSITIONS:
            own = fingerprint(own, self.zone.digest)
        return own if self._window == whole(self._survey.shape) else fingerprint(own, self._window)

    @cached_property
    def store_survey(self) -> StoreSurvey:
        assert self._snapshot
        return StoreSurvey(self._snapshot)

    def fingerprint(self, name: str) -> str | None:
        """Of a finished array of the store. A user's own is known by its content."""
        if name in self.records:
            return self.records[name].fingerprint
        if not self._snapshot or name not in self._snapshot.arrays:
            return None
        return (self._survey if self._same else self.store_survey).fingerprint(name)

    def recorded_attrs(self, name: str) -> dict[str, Any]:
        return self.records[name].attrs if name in self.records else {}

    def _stored(self, name: str) -> Recipe:
        self.of_store.add(name)
        record = self.records.get(name)
        lineage = record.lineage if record else Lineage(self.fingerprint(name) or "")
        return Recipe(name, lineage, self._finished[name].get("units", ""))

    def source(self, name: str) -> Recipe | None:
        """A variable to compute from, if the input or the store has it."""
        if name in self._given:
            attrs = self._survey.fields[name].attrs
            if not self._job.extraction:  # a horizon may well lie inside the zone
                refuse_zoned(name, attrs, self._survey.location)
            units = attrs.get("units", "")
            return Recipe(name, Lineage(self.input_fingerprint(name)), units, is_input=True)
        if name not in self._finished:
            if name not in BY_OUTPUT:
                refuse_unfinished(self._survey, name)
            return None
        if self._is_outdated(name):
            if not (self._job.overwrite and name in BY_OUTPUT):
                raise PcdaskError(
                    f"{name} in {self._job.output} was made from another input, or from a source "
                    f"that has changed since. Add {name} to the attributes and pass {OVERWRITE}, "
                    "or choose another output."
                )
            self.outdated.add(name)
            return None
        return self._stored(name)

    def _is_outdated(self, name: str) -> bool:
        """Whether any link in a stored variable's chain of sources is no longer what it was."""
        self.of_store.add(name)
        if (record := self.records.get(name)) is None:
            return False
        attrs = record.attrs
        if record.base is None:
            if self._same:
                return False
            if not (record.is_format_1 and attrs.get("pcdask_attribute") in BY_OUTPUT):  # a copy
                return record.fingerprint != self.input_fingerprint(name)
            return self._is_outdated_in_format_1(name, attrs)
        base, made_from = record.base
        if base in self._given:
            return self.input_fingerprint(base) != made_from
        if base in self._finished:
            return self.fingerprint(base) != made_from or self._is_outdated(base)
        return not self._same and not (
            base in self._drafts and self._drafts[base].fingerprint == made_from
        )

    def _is_outdated_in_format_1(self, name: str, attrs: Mapping[str, Any]) -> bool:
        """It has no record of its base, so its fingerprint is worked out again where it can be."""
        source = attrs["source"]
        if source not in self._given:
            return source in self._finished and source != name and self._is_outdated(source)
        return recipes.chosen_options(self.records[name], self.input_fingerprint(source)) is None

    def kept(self, recipe: Recipe) -> Recipe | None:
        """The stored variable, if it stands in for a recipe with another margin."""
        name = recipe.name
        record = self.records.get(name)
        if not record or not record.lineage.asks_the_same(recipe.lineage):
            return None
        if record.fingerprint == recipe.fingerprint or self._is_begun(name, recipe.fingerprint):
            return None
        if record.lineage.revisions != recipe.lineage.revisions:
            return None
        if self._same:  # it has a margin, which the store cannot give
            return self._stored(name)
        if self._job.overwrite:
            return None
        lacks_margin = sum(record.lineage.margins) < sum(recipe.lineage.margins)
        if lacks_margin and LINEAGE in record.attrs:
            raise PcdaskError(
                f"{name} in {self._job.output} was made without the margin around its selection. "
                f"Pass {OVERWRITE} to compute it again, or choose another name or output."
            )
        self.warnings[name] = (
            f"{name} in {self._job.output} may have been made with another margin around its "
            f"selection. It is kept; pass {OVERWRITE} to compute it again."
        )
        return self._stored(name)

    def _is_begun(self, name: str, made_from: str) -> bool:
        return name in self._drafts and self._drafts[name].fingerprint == made_from

    def is_finished(self, name: str, lineage: Lineage, options: Any = None) -> bool:
        """Whether the store has this very variable. Another of that name needs --overwrite."""
        found = self.fingerprint(name)
        if found == lineage.fingerprint and not (self._job.overwrite and self._is_stale(name)):
            self.of_store.add(name)
            return True
        self._to_write.add(name)
        if self._job.overwrite or self._is_begun(name, lineage.fingerprint):
            return False
        if found is not None:
            self._refuse_other(name, "made", options)
        if (draft := self._drafts.get(name)) and draft.done():
            begun = draft.record.lineage
            if not begun.asks_the_same(lineage):
                self._refuse_other(name, "begun", options)
            if sum(begun.margins) > sum(lineage.margins):
                raise PcdaskError(
                    f"{name} in {self._job.output} was begun with a margin around its selection, "
                    "which only its input has. Repeat the command that began it, or pass "
                    f"{OVERWRITE}."
                )
        return False  # blocks of another revision are thrown away

    def _is_stale(self, name: str) -> bool:
        """Whether the store holds another source than the one that it was made from."""
        return any(self.store_survey.why_outdated(each) for each in self._computed([name]))

    def refuse_unfit(self, stored: Recipe) -> None:
        """Of a source that this run cannot compute again."""
        name = stored.name
        if stored.lineage.zone != self.results_zone:
            refuse_zoned(name, self.recorded_attrs(name), self._job.output)
        if recipes.has_other_revision(name, self.records):
            raise PcdaskError(
                f"{name} in {self._job.output} {_OTHER_REVISION}. First compute it again, with "
                f"{OVERWRITE}, or choose another output."
            )

    def keeps_another(self, recipe: Recipe) -> bool:
        """Whether the store has another variable of this name, which the run leaves alone."""
        is_other = self.fingerprint(recipe.name) not in (None, recipe.fingerprint)
        return is_other and recipe.name not in self._to_write

    def _refuse_other(self, name: str, verb: str, options: Any) -> NoReturn:
        fix = f"Pass {OVERWRITE} to replace it, or choose another name or output."
        if verb == "made" and recipes.has_other_revision(name, self.records):
            raise PcdaskError(f"{name} in {self._job.output} {_OTHER_REVISION}. {fix}")
        record = self.records.get(name) if verb == "made" else self._drafts[name].record
        if record and record.attrs.get(ZONE) != (self.zone.digest if self.zone else None):
            what = "The survey" if name in PER_TRACE else name
            raise PcdaskError(f"{what} in {self._job.output} was {verb} for another zone. {fix}")
        old = json.loads(self._finished.get(name, {}).get("parameters", "{}"))
        new = json.loads(json.dumps(options or {}))
        changes = ", ".join(
            f"{key} was {old[key]}" for key in new if key in old and old[key] != new[key]
        )
        raise PcdaskError(
            f"{name} in {self._job.output} was {verb} with other parameters or input"
            f"{f' ({changes})' if changes else ''}. {fix}"
        )

    def find_temporary_drafts(self, folder: Location) -> None:
        found = (Draft.find(folder, name) for name in folder.names()) if self._snapshot else ()
        self._drafts |= {draft.name: draft for draft in found if draft}

    def resumable(self, name: str, made_from: str) -> Draft | None:
        if not self._is_begun(name, made_from):
            return None
        draft = self._drafts[name]
        if not draft.can_resume or self._may_have_margin(draft):
            return None
        # A run may have been killed between two variables of its first block.
        siblings = (each for each in self._drafts.values() if each.block == draft.block)
        return draft if any(each.done() for each in siblings) else None

    def _may_have_margin(self, draft: Draft) -> bool:
        """Earlier releases did not record one, and blocks without it would leave a seam."""
        if not (self._same and self._snapshot) or LINEAGE in draft.record.attrs:
            return False
        was_cropping = any(name.startswith(MARGIN) for name in self._target.store.private.names())
        return bool(draft.record.base) and (was_cropping or self._snapshot.manifest.repairs > 0)

    def _computed(self, names: Collection[str]) -> list[str]:
        """Those that are computed variables of the store. One that is being mended has none."""
        computed = sorted(n for n in names if n in self.records and self.records[n].base)
        with contextlib.suppress(PcdaskError):
            if computed and self.store_survey:
                return computed
        return []

    def warn_if_outdated(self, names: Collection[str]) -> None:
        if computed := self._computed(names):
            self.store_survey.warn_if_outdated(computed)

    def refuse_outdated(self, names: Collection[str]) -> None:
        if computed := self._computed(names):
            self.store_survey.refuse_outdated(computed)

    def refuse_damage(self, results: Collection[str]) -> None:
        """Small `results` are read whole. Of the rest, only files that look changed are."""
        self._survey.refuse_damage(self.of_input & set(self._survey.fields))
        if snapshot := self._snapshot:
            names = sorted(self.of_store & set(self.records))
            size = sum(4 * math.prod(self.records[name].layout.shape) for name in names)
            small = snapshot.store.location.local and size <= _READ_BACK_BYTES
            refuse(
                (f for f in frame_findings(snapshot) if f.name not in snapshot.removed),
                snapshot.store,
            )
            for name in self.of_store - set(names):
                refuse_if_incomplete(snapshot, name)
            for name in names:
                refuse(variable_findings(snapshot, name, small and name in results), snapshot.store)

"""What the output holds already, and whether it comes from this very input."""

import contextlib
import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import OVERWRITE, PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._formats.opening import refuse_unfinished
from pcdask._pipeline.identify import Target
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.recipes import Recipe, has_other_revision, request_of
from pcdask._regions import whole
from pcdask._store import integrity
from pcdask._store.drafts import Draft
from pcdask._store.manifest import LINEAGE, Lineage, Record
from pcdask._store.reading import StoreSurvey
from pcdask._store.store import MARGIN
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._survey.zone import POSITIONS, ZONE, Zone

_READ_BACK_BYTES = 2 << 30
_OTHER_REVISION = "was made by an older revision of its attribute, or of one that it comes from"
_REPLACE = f"Pass {OVERWRITE} to replace it, or choose another name or output."


def refuse_zoned(name: str, attrs: Mapping[str, Any], place: object) -> None:
    """A source that covers less than its survey would pass its edges on, as if they were data."""
    if (lineage := Lineage.in_attrs(attrs)) and lineage.zone:
        raise PcdaskError(
            f"{name} in {place} has values only in its zone, and this run needs more of it. "
            "Compute it with no zone, or leave it out of the input."
        )


class Reads(NamedTuple):
    """The variables that a plan relies on."""

    of_input: frozenset[str]
    of_store: frozenset[str]


class Reuse:
    """Answers questions about a job and one snapshot of its store. No question changes it."""

    def __init__(self, job: Job, survey: Survey, target: Target, zone: Zone | None) -> None:
        snapshot = target.snapshot
        self._job = job
        self._survey = survey
        self._snapshot = snapshot
        self._in_input = target.is_input  # the store is its own input
        self._window = survey.window(job.selection)
        self.zone = zone
        # In the input's own store, it is each result that has a zone, and not the input.
        self.results_zone = zone.digest if zone and target.is_input else ""
        self.records = snapshot.records if snapshot else {}
        self.input_records = survey.snapshot.records if isinstance(survey, StoreSurvey) else {}
        self.finished = snapshot.variables if snapshot else {}
        offered = [] if target.is_input else survey.variables
        self._given = [name for name in offered if not self._is_made_again(name)]
        self.known = [*self._given, *self.finished]
        wanted = sorted(name for request in job.requests.values() for name in request.outputs)
        self.margin_folder = MARGIN + fingerprint(wanted)
        self._drafts: dict[str, Draft] = {}
        if snapshot:
            self._drafts = snapshot.drafts | Draft.all_in(target.store.private / self.margin_folder)

    def _is_made_again(self, name: str) -> bool:
        """What an input store has only on a zone, or from another revision, is computed again."""
        record = self.input_records.get(name)
        base = record.base[0] if record and record.base else name
        if not record or base == name or base not in self._survey.variables:
            return False
        is_unfit = record.lineage.zone or has_other_revision(name, self.input_records)
        return bool(is_unfit and request_of(name, self.input_records))

    @cached_property
    def _store_survey(self) -> StoreSurvey:
        assert self._snapshot
        return StoreSurvey(self._snapshot)

    def _alias(self, name: str) -> str:
        return self._snapshot.manifest.alias(name) if self._snapshot else name

    def input_fingerprint(self, name: str) -> str:
        """Of a field of the input, as the store would hold it."""
        own = self._alias(self._survey.fingerprint(name))
        if self.zone and name not in POSITIONS:
            own = fingerprint(own, self.zone.digest)
        if self._window != whole(self._survey.shape):
            own = self._alias(fingerprint(own, self._window))
        return own

    def fingerprint(self, name: str) -> str | None:
        """Of a finished array of the store. A user's own is known by its content."""
        if name in self.records:
            return self.records[name].fingerprint
        if not self._snapshot or name not in self._snapshot.arrays:
            return None
        return (self._survey if self._in_input else self._store_survey).fingerprint(name)

    def _stored(self, name: str) -> Recipe:
        record = self.records.get(name)
        lineage = record.lineage if record else Lineage(self.fingerprint(name) or "")
        return Recipe(name, lineage, self.finished[name].get("units", ""))

    def source(self, name: str) -> Recipe | None:
        """A variable to compute from, if the input has it, or the store has it up to date."""
        if name in self._given:
            attrs = self._survey.fields[name].attrs
            if not self._job.extraction:  # a horizon may well lie inside the zone
                refuse_zoned(name, attrs, self._survey.location)
            units = attrs.get("units", "")
            return Recipe(name, Lineage(self.input_fingerprint(name)), units, is_input=True)
        if name not in self.finished:
            if name not in BY_OUTPUT:
                refuse_unfinished(self._survey, name)
            return None
        if not self._is_outdated(name):
            return self._stored(name)
        if self._job.overwrite and name in BY_OUTPUT:
            return None
        raise PcdaskError(
            f"{name} in {self._job.output} was made from another input, or from a source that has "
            f"changed since. Add {name} to the attributes and pass {OVERWRITE}, or choose another "
            "output."
        )

    def _is_outdated(self, name: str) -> bool:
        """Whether any link in a stored variable's chain of sources is no longer what it was."""
        if (record := self.records.get(name)) is None:
            return False
        if record.base is None:  # it is a copy
            return not self._in_input and record.fingerprint != self.input_fingerprint(name)
        base, made_from = record.base
        if base in self._given:
            return self.input_fingerprint(base) != made_from
        if not made_from:
            return False
        if base in self.finished:
            return self.fingerprint(base) != made_from or self._is_outdated(base)
        return not (self._in_input or self._is_begun(base, made_from))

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
        if self._in_input:  # it has a margin, which the store cannot give
            return self._stored(name)
        if self._job.overwrite:
            return None
        lacks_margin = sum(record.lineage.margins) < sum(recipe.lineage.margins)
        if lacks_margin and LINEAGE in record.attrs:
            raise PcdaskError(
                f"{name} in {self._job.output} was made without the margin around its selection. "
                f"Pass {OVERWRITE} to compute it again, or choose another name or output."
            )
        doubt = (
            f"{name} in {self._job.output} may have been made with another margin around its "
            f"selection. It is kept; pass {OVERWRITE} to compute it again."
        )
        return replace(self._stored(name), warning=doubt)

    def _is_begun(self, name: str, made_from: str) -> bool:
        return name in self._drafts and self._drafts[name].fingerprint == made_from

    def is_finished(self, name: str, made_from: str) -> bool:
        """Whether the store has this very variable. --overwrite redoes one that is out of date."""
        if self.fingerprint(name) != made_from:
            return False
        suspects = self._computed([name]) if self._job.overwrite else []
        return not any(self._store_survey.why_outdated(each) for each in suspects)

    def holds_another(self, recipe: Recipe) -> bool:
        """Whether the store has another variable of this name."""
        return self.fingerprint(recipe.name) not in (None, recipe.fingerprint)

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
        if not (self._in_input and self._snapshot) or LINEAGE in draft.record.attrs:
            return False
        was_cropping = any(name.startswith(MARGIN) for name in self._snapshot.store.private.names())
        return bool(draft.record.base) and (was_cropping or self._snapshot.manifest.repairs > 0)

    def reads(
        self,
        recipes: Sequence[Recipe],
        copies: Collection[str],
        others: Collection[str],
        missing: Collection[str],
    ) -> Reads:
        """What a plan relies on. It also reads the store's `others`, and makes the `missing`."""
        of_input = {*copies, *(each.name for each in recipes if each.is_input)}
        computed = (each for each in recipes if each.step)
        reused = [each.name for each in computed if self.fingerprint(each.name) == each.fingerprint]
        # A stored source is only as good as all that it was made from.
        waiting = [each.name for each in recipes if not (each.step or each.is_input)]
        followed = set()
        while waiting:
            followed.add(name := waiting.pop())
            record = self.records.get(name)
            sources = {record.base[0], record.made_from} if record and record.base else set()
            of_input |= sources.intersection(self._given)
            waiting += sources.intersection(self.finished).difference(self._given, followed)
        of_store = {*copies, *reused, *followed, *others}.difference(missing)
        return Reads(frozenset(of_input), frozenset(of_store))

    def refuse_to_replace(self, name: str, lineage: Lineage, options: Any = None) -> None:
        """Before a variable is made: another of that name, or its draft, needs --overwrite."""
        if self._job.overwrite or self._is_begun(name, lineage.fingerprint):
            return
        if has_other_revision(name, self.records):
            raise PcdaskError(f"{name} in {self._job.output} {_OTHER_REVISION}. {_REPLACE}")
        if self.fingerprint(name) is not None:
            self._refuse_other(name, "made", self.records.get(name), options)
        draft = self._drafts.get(name)
        if not (draft and draft.done()):
            return
        begun = draft.record.lineage
        if not begun.asks_the_same(lineage):  # blocks of another revision are just thrown away
            self._refuse_other(name, "begun", draft.record, options)
        if sum(begun.margins) > sum(lineage.margins):
            raise PcdaskError(
                f"{name} in {self._job.output} was begun with a margin around its selection, which "
                f"only its input has. Repeat the command that began it, or pass {OVERWRITE}."
            )

    def _refuse_other(self, name: str, verb: str, record: Record | None, options: Any) -> NoReturn:
        output = self._job.output
        if record and record.attrs.get(ZONE) != (self.zone.digest if self.zone else None):
            what = "The survey" if name in PER_TRACE else name
            raise PcdaskError(f"{what} in {output} was {verb} for another zone. {_REPLACE}")
        old = json.loads(self.finished.get(name, {}).get("parameters", "{}"))
        new = json.loads(json.dumps(options or {}))
        old, new = ({"keep_bits": "not set"} | each for each in (old, new))
        changes = [f"{key} was {old[key]}" for key in new if key in old and old[key] != new[key]]
        listed = f" ({', '.join(changes)})" if changes else ""
        raise PcdaskError(
            f"{name} in {output} was {verb} with other parameters or input{listed}. {_REPLACE}"
        )

    def refuse_unfit(self, stored: Recipe) -> None:
        """Of a source that this run cannot compute again."""
        name = stored.name
        if name in self.records and stored.lineage.zone != self.results_zone:
            refuse_zoned(name, self.records[name].attrs, self._job.output)
        if has_other_revision(name, self.records):
            raise PcdaskError(
                f"{name} in {self._job.output} {_OTHER_REVISION}. First compute it again, with "
                f"{OVERWRITE}, or choose another output."
            )

    def _computed(self, names: Collection[str]) -> list[str]:
        """Those that are computed variables of the store. One that is being mended has none."""
        computed = sorted(n for n in names if n in self.records and self.records[n].base)
        with contextlib.suppress(PcdaskError):
            if computed and self._store_survey:
                return computed
        return []

    def warn_if_outdated(self) -> None:
        if computed := self._computed(self.known):
            self._store_survey.warn_if_outdated(computed)

    def refuse_outdated(self, reads: Reads) -> None:
        self._survey.refuse_outdated(sorted(reads.of_input))
        if computed := self._computed(reads.of_store):
            self._store_survey.refuse_outdated(computed)

    def refuse_damage(self, reads: Reads, results: Collection[str]) -> None:
        """Small `results` are read whole. Of the rest, only files that look changed are."""
        self._survey.refuse_damage(reads.of_input)
        if (snapshot := self._snapshot) is None:
            return
        integrity.refuse_bad_axes(snapshot)
        recorded = (self.records[name] for name in reads.of_store if name in self.records)
        size = sum(4 * math.prod(record.layout.shape) for record in recorded)
        is_small = snapshot.store.location.local and size <= _READ_BACK_BYTES
        integrity.refuse_damage(snapshot, reads.of_store, results if is_small else ())

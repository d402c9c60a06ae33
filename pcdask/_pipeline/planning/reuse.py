"""What the output holds already, and whether it comes from this very input."""

import json
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._errors import PcdaskError
from pcdask._files.identity import fingerprint
from pcdask._formats.opening import refuse_unfinished
from pcdask._parameters import resolve
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.recipes import Recipe, chained
from pcdask._store.drafts import Draft
from pcdask._store.integrity import frame_findings, refuse, variable_findings
from pcdask._store.reading import StoreSurvey
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.regions import whole
from pcdask._survey.survey import Survey

_READ_BACK_BYTES = 2 << 30


class Reuse:
    """`aliases` give the names by which a store begun in format 1 knows the input."""

    def __init__(
        self,
        job: Job,
        survey: Survey,
        snapshot: StoreSnapshot | None,
        in_same_store: bool,
        aliases: Mapping[str, str],
    ) -> None:
        self._job = job
        self._survey = survey
        self._snapshot = snapshot
        self._aliases = aliases
        self._same = in_same_store
        self._window = survey.window(job.selection)
        self._finished = snapshot.variables if snapshot else {}
        self._records, self._drafts = (snapshot.records, snapshot.drafts) if snapshot else ({}, {})
        self._given = [] if in_same_store else survey.variables
        self.known = [*self._given, *self._finished]
        self.outdated: set[str] = set()  # sources that --overwrite replaces
        # What the decisions rest on, in the input and in the store.
        self.of_input: set[str] = set()
        self.of_store: set[str] = set()

    def input_fingerprint(self, name: str) -> str:
        self.of_input.add(name)
        own = self._survey.fingerprint(name)
        own = self._aliases.get(own, own)
        return own if self._window == whole(self._survey.shape) else fingerprint(own, self._window)

    @cached_property
    def _store_survey(self) -> Survey:
        assert self._snapshot
        return self._survey if self._same else StoreSurvey(self._snapshot)

    def fingerprint(self, name: str) -> str | None:
        """Of a finished array of the store. A user's own is known by its content."""
        if name in self._records:
            return self._records[name].fingerprint
        if not self._snapshot or name not in self._snapshot.arrays:
            return None
        return self._store_survey.fingerprint(name)

    def source(self, name: str) -> Recipe | None:
        """A variable to compute from, if the input or the store has it."""
        if name in self._given:
            units = self._survey.fields[name].attrs.get("units", "")
            return Recipe(name, self.input_fingerprint(name), units)
        if name not in self._finished:
            if name not in BY_OUTPUT:
                refuse_unfinished(self._survey, name)
            return None
        if self._is_outdated(name):
            if not (self._job.overwrite and name in BY_OUTPUT):
                raise PcdaskError(
                    f"{name} in {self._job.output} was made from another input, or from a source "
                    f"that has changed since. Add {name} to the attributes and pass --overwrite, "
                    "or choose another output."
                )
            self.outdated.add(name)
            return None
        return Recipe(name, self.fingerprint(name) or "", self._finished[name].get("units", ""))

    def _is_outdated(self, name: str) -> bool:
        """Whether any link in a stored variable's chain of sources is no longer what it was."""
        self.of_store.add(name)
        if (record := self._records.get(name)) is None:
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
        output = attrs["pcdask_attribute"]
        source = attrs["source"]
        if source not in self._given:
            return source in self._finished and source != name and self._is_outdated(source)
        options = resolve(output, BY_OUTPUT[output].parameters, json.loads(attrs["parameters"]))
        return chained(output, options, self.input_fingerprint(source)) != self.fingerprint(name)

    def is_finished(self, name: str, made_from: str, options: Any = None) -> bool:
        """Whether the store has this very variable. Another of that name needs --overwrite."""
        found = self.fingerprint(name)
        draft = self._drafts.get(name)
        if found == made_from:
            self.of_store.add(name)
            return True
        resuming = draft is not None and draft.fingerprint == made_from
        begun = draft is not None and not resuming and bool(draft.done())
        if (found is not None or begun) and not (self._job.overwrite or resuming):
            old = json.loads(self._finished.get(name, {}).get("parameters", "{}"))
            new = json.loads(json.dumps(options or {}))
            changes = ", ".join(
                f"{key} was {old[key]}" for key in new if key in old and old[key] != new[key]
            )
            raise PcdaskError(
                f"{name} in {self._job.output} was {'made' if found is not None else 'begun'} "
                f"with other parameters or input{f' ({changes})' if changes else ''}. Pass "
                "--overwrite to replace it, or choose another name or output."
            )
        return False

    def resumable(self, name: str, made_from: str) -> Draft | None:
        draft = self._drafts.get(name)
        if not draft or draft.fingerprint != made_from:
            return None
        # A run may have been killed between two variables of its first block.
        siblings = (each for each in self._drafts.values() if each.block == draft.block)
        if not draft.can_resume or not any(each.done() for each in siblings):
            return None
        return draft

    def refuse_damage(self, results: Collection[str]) -> None:
        """Small `results` are read whole. Of the rest, only files that look changed are."""
        self._survey.refuse_damage(self.of_input & set(self._survey.fields))
        if snapshot := self._snapshot:
            names = sorted(self.of_store & set(self._records))
            size = sum(4 * math.prod(self._records[name].layout.shape) for name in names)
            small = snapshot.store.location.local and size <= _READ_BACK_BYTES
            refuse(
                (f for f in frame_findings(snapshot) if f.name not in snapshot.removed),
                snapshot.store,
            )
            for name in names:
                refuse(variable_findings(snapshot, name, small and name in results), snapshot.store)

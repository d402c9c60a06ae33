"""Plan the stages that derive objects from a cube."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pcdask._engine.blocking import Cut, chunks_for
from pcdask._errors import OVERWRITE, PcdaskError, flag, unknown
from pcdask._files.identity import fingerprint
from pcdask._pipeline.identify import Target
from pcdask._pipeline.job import Job
from pcdask._pipeline.planning.plan import DerivedStage, Origin, StageSource
from pcdask._pipeline.planning.reuse import Reuse
from pcdask._pipeline.planning.sizing import StageBuilder
from pcdask._regions import shape_of
from pcdask._store.derived import REVISION_ATTR, Derivation, Derived, Wanted, latest, latest_record
from pcdask._store.integrity import variable_findings
from pcdask._store.snapshot import StoreSnapshot
from pcdask._survey.geometry import Geometry
from pcdask._survey.roles import absent_axis, with_axis, without_axis
from pcdask._survey.survey import Field


def derivations(
    wanted: Sequence[Wanted], snapshot: StoreSnapshot | None, geometry: Geometry
) -> list[Derivation]:
    """One for each that is wanted. Those of a kind are planned together."""
    planned = {}
    for kind in dict.fromkeys(each.kind for each in wanted):
        stated = [each.options for each in wanted if each.kind is kind]
        planned[kind] = iter(kind.plan(stated, snapshot, geometry))
    return [next(planned[each.kind]) for each in wanted]


@dataclass(frozen=True)
class Planned:
    """A derivation, with the fingerprints of what it reads, and the folder that is to keep it."""

    derivation: Derivation
    reads: dict[str, str]
    stored: Derived
    is_earlier: bool = False  # an earlier revision found it


class DerivedPlanner:
    """Each object that the store lacks is a stage. A variable shows the last that names it."""

    def __init__(
        self,
        job: Job,
        target: Target,
        reuse: Reuse,
        builder: StageBuilder,
        coming: Mapping[str, str],
    ) -> None:
        """`coming` has the fingerprint of each variable that earlier stages will publish."""
        self._job = job
        self._store = target.store
        self._snapshot = target.snapshot
        self._reuse = reuse
        self._builder = builder
        self._coming = dict(coming)
        self.asked: list[Planned] = []
        if job.derived:
            geometry = builder.geometry(builder.window)
            for derivation in derivations(job.derived, target.snapshot, geometry):
                self.asked.append(self._planned(derivation))
                self._coming[derivation.name] = self.asked[-1].stored.made_from
        # The variables that are read as the store has them now.
        self.reads = {
            name for each in self.asked for name in each.reads if name not in self._coming
        }
        self.shown = {each.derivation.name: each for each in self.asked}
        self.missing = {
            name: each.stored.made_from
            for name, each in self.shown.items()
            if self._lacks_variable(each)
        }
        lacking = {
            each.stored: each
            for each in self.asked
            if each.stored.made_from in self.missing.values() or any(each.stored.verify())
        }
        self.lacking = sorted(lacking.values(), key=self.asked.index)

    def _planned(self, derivation: Derivation) -> Planned:
        kind = derivation.kind
        found = {name: self._fingerprint(name, kind) for name in derivation.reads}
        reads = {name: made for name, made in found.items() if made}
        if derivation.source not in reads:
            known = [*(self._snapshot.variables if self._snapshot else ()), *self._coming]
            what = f"variable for {kind.PLURAL} (add it to attributes?):"
            raise unknown(what, derivation.source, known)
        name = derivation.name
        *earlier, made_from = (
            fingerprint(name, revision, derivation.deciding, reads)
            for revision in range(1, kind.REVISION + 1)
        )
        # Users know an object by its names, so a new revision does not replace one unasked.
        kept = latest(self._snapshot, name)
        is_sound = kept and kept.made_from in earlier and not any(kept.verify())
        # Edits that were set aside could never return, and --overwrite may be meant for a file.
        if kept and is_sound and (kept.has_edits or not self._job.overwrite):
            return Planned(derivation, reads, kept, is_earlier=True)
        return Planned(derivation, reads, kind.of(self._store, name, made_from))

    def _fingerprint(self, name: str, kind: type[Derived]) -> str | None:
        """None if the store will not have such a variable."""
        snapshot = self._snapshot
        if name in self._coming or snapshot is None:
            return self._coming.get(name)
        if name in snapshot.variables or name in snapshot.records:
            return self._reuse.fingerprint(name)
        if name in snapshot.drafts:
            raise PcdaskError(
                f"{name} in {snapshot.store.location} is unfinished, and the {kind.PLURAL} need "
                "it. Repeat the command that was writing it."
            )
        return None

    def _lacks_variable(self, planned: Planned) -> bool:
        """Refuses to replace a variable of another kind, or to set edits aside unasked."""
        if (snapshot := self._snapshot) is None:
            return True
        derivation = planned.derivation
        name = derivation.name
        record = snapshot.records.get(name)
        mark = derivation.kind.ATTRS["pcdask_attribute"]
        is_ours = record and record.attrs.get("pcdask_attribute") == mark
        if (record or name in snapshot.arrays) and (derivation.source == name or not is_ours):
            raise PcdaskError(
                f"{name} in {snapshot.store.location} would be replaced. Rename it first."
            )
        if record and record.fingerprint == planned.stored.made_from:
            return bool(variable_findings(snapshot, name))
        earlier = latest(snapshot, name)
        if earlier and earlier != planned.stored and earlier.has_edits and not self._job.overwrite:
            raise PcdaskError(
                f"The {earlier.PLURAL} in {snapshot.store.location} have been edited, and this "
                f"would find them again {self._difference(derivation, earlier)}, or pass "
                f"{OVERWRITE} to set the edited {earlier.PLURAL} aside."
            )
        return True

    def _difference(self, derivation: Derivation, earlier: Derived) -> str:
        """How it differs from the store's own object, and how to keep that."""
        record = latest_record(self._snapshot, derivation.name)
        assert record
        source = record.attrs["source"]
        deciding = json.loads(record.attrs["parameters"])
        if derivation.kind.IS_MAP:
            return f"as {derivation.name}, without the seeds that were clicked. Choose another name"
        if (source, deciding) == (derivation.source, derivation.deciding):
            reader = earlier.READER
            if any(earlier.verify()):
                return f"in another way, since {earlier.folder} is damaged. Restore it from a copy"
            return f"in a changed cube. Open them as they are with {reader} at {earlier.folder}"
        flags = _as_flags({"variable": source, **deciding})
        return f"with other options. They were found with {flags}. Give no others"

    @property
    def notes(self) -> list[str]:
        recalled = (each.derivation.recalled for each in self.shown.values())
        notes = [f"The store remembers {_as_flags(options)}." for options in recalled if options]
        return notes + [
            f"An earlier pcdask found these {each.stored.PLURAL}. {OVERWRITE} finds them again, "
            "unless they have edits."
            for each in self.shown.values()
            if each.is_earlier
        ]

    def stages(self) -> list[DerivedStage]:
        return [self._stage(each) for each in self.lacking]

    def _stage(self, planned: Planned) -> DerivedStage:
        builder = self._builder
        derivation = planned.derivation
        kind = derivation.kind
        absent = absent_axis(builder.survey.dims)
        shape = with_axis(shape_of(builder.window), absent, 1)
        block = tuple(map(min, kind.TILE, shape))
        tasks = math.prod(math.ceil(n / side) for n, side in zip(shape, block, strict=True))
        samples = math.prod(block)
        seconds = samples * kind.SAMPLE_NANOSECONDS / 1e9
        fields = {}
        if planned.stored.made_from in self.missing.values():
            chunks = without_axis(chunks_for(block, shape), absent)
            fields[derivation.name] = self._field(planned, chunks)
        return DerivedStage(
            fields=fields,
            cut=Cut(block, tasks, samples * kind.SAMPLE_BYTES, seconds, False),
            drafts={},  # they are quick to draw, and the object may have been edited since
            window=builder.window,
            absent=absent,
            source=StageSource(Origin.STORE, planned.reads, builder.window),
            base=(derivation.source, planned.reads[derivation.source]),
            derivation=derivation,
            stored=planned.stored,
        )

    def _field(self, planned: Planned, chunks: tuple[int, ...]) -> Field:
        builder = self._builder
        derivation = planned.derivation
        kind = derivation.kind
        attrs = {
            **kind.ATTRS,
            **derivation.attrs,
            "source": derivation.source,
            "parameters": json.dumps(derivation.deciding),
            REVISION_ATTR: str(kind.REVISION),
            **builder.stamp(derivation.name, planned.stored.made_from),
        }
        own = slice(-1 if kind.IS_MAP else None)
        shape = shape_of(builder.window)[own]
        return Field(builder.survey.dims[own], shape, kind.DTYPE, attrs, chunks[own])


def _as_flags(chosen: Mapping[str, Any]) -> str:
    given = {key: value for key, value in chosen.items() if value not in (None, "auto")}
    texts = (value["text"] if isinstance(value, Mapping) else value for value in given.values())
    return " ".join(map(flag, given, texts))

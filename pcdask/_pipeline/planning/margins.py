"""A selection's attributes, computed with the margin that the input has around it.

They are computed on the wider window, in a store of their own, and then cropped.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdask._attributes.registry import BY_OUTPUT
from pcdask._engine.evaluate import Step
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import Job, Request
from pcdask._pipeline.planning.plan import Plan, Stage
from pcdask._pipeline.planning.recipes import Recipe
from pcdask._store.manifest import Record
from pcdask._store.store import Store
from pcdask._survey.axes import without_axis
from pcdask._survey.regions import Region, aligned, grown, relative
from pcdask._survey.survey import Survey


class _NoMargin(Exception):
    """A source is the user's own variable, which ends where the selection does."""


class _Chains:
    """Follows variables back to the input, and collects the requests that make them again."""

    def __init__(self, survey: Survey, records: Mapping[str, Record]) -> None:
        self._survey = survey
        self._records = records
        self.requests: dict[str, Request] = {}
        self.alignment = np.ones(3, int)

    def halo(self, name: str, recipe: Recipe | None) -> np.ndarray:
        if recipe and recipe.step and recipe.source:
            step = recipe.step
            source = recipe.source.name
            below = recipe.source
        elif name in self._survey.variables:
            return np.zeros(3, int)
        else:
            attrs = self._records[name].attrs if name in self._records else {}
            if (output := attrs.get("pcdask_attribute")) not in BY_OUTPUT:
                raise _NoMargin
            given = Request(name, BY_OUTPUT[output], given=json.loads(attrs["parameters"]))
            step = Step(name, given.attribute, given.options, {name: output})
            source = attrs["source"]
            below = None
        new = Request(step.label, step.attribute, given={**step.options, "source": source})
        self.requests.setdefault(step.label, new).outputs.update(step.outputs)
        halo, alignment = step.surroundings(self._survey.geometry)
        if source in self._survey.variables and step.footprint(self._survey.geometry).whole == (2,):
            return np.zeros(3, int)  # a stage reads the input's traces whole anyway
        self.alignment = np.maximum(self.alignment, alignment)
        return halo + self.halo(source, below)


@dataclass(frozen=True)
class Margin:
    job: Job  # of the wider window
    core: Region  # the selection, within that

    @classmethod
    def around(
        cls,
        job: Job,
        survey: Survey,
        recipes: Sequence[Recipe],
        records: Mapping[str, Record],
        store: Store,
    ) -> "Margin | None":
        """None if there is none to be had, or none is needed."""
        window = survey.window(job.selection)
        chains = _Chains(survey, records)
        try:
            halo = np.max([np.zeros(3, int), *(chains.halo(r.name, r) for r in recipes)], axis=0)
        except _NoMargin:
            return None
        own_halo, units = (
            without_axis(v.tolist(), survey.geometry.absent) for v in (halo, chains.alignment)
        )
        wider = grown(window, own_halo, survey.shape)
        if wider == window:
            return None
        wider = aligned(wider, units)
        ends = (
            survey.frame[dim].values[[p.start, p.stop - 1]]
            for dim, p in zip(survey.dims, wider, strict=True)
        )
        selection: dict[str, Any] = {
            dim: (float(e.min()), float(e.max())) for dim, e in zip(survey.dims, ends, strict=True)
        }
        output = store.private / f"margin-{fingerprint(sorted(r.name for r in recipes))}"
        inner = replace(
            job,
            output=output,
            requests=chains.requests,
            selection=selection,
            copy_amplitude=False,
            overwrite=True,
            extraction=None,
        )
        return cls(inner, relative(window, wider))

    def cropping(self, plan: Plan, stage: Stage, wide: Survey) -> tuple[Plan, Stage]:
        """`stage` as a copy out of the `wide` result."""
        fields = dict(stage.fields)
        for name, field in fields.items():
            if used := wide.fields[name].attrs.get("parameters_used"):
                fields[name] = replace(field, attrs=field.attrs | {"parameters_used": used})
        return replace(plan, window=self.core), replace(
            stage, fields=fields, steps=(), from_input=True
        )

"""What the viewer shows and recomputes, apart from any widget."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from pcdask._attributes.registry import ATTRIBUTES
from pcdask._engine.evaluate import Step, evaluate, total_halo
from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._formats.opening import open_whole
from pcdask._parameters import resolve
from pcdask._store.drafts import Draft
from pcdask._store.holdings import Holdings
from pcdask._store.reading import StoreSurvey
from pcdask._store.store import Store
from pcdask._survey.axes import with_axis, without_axis
from pcdask._survey.regions import grown, relative
from pcdask._survey.survey import PER_TRACE, Survey
from pcdask._view.planes import Plane

TUNABLE = ("fusion", "pc", "monogenic_pc")


class Session:
    survey: Survey

    def __init__(self, location: Location) -> None:
        self._location, self._store = location, Store(location)
        self._drafts: dict[str, Draft] = {}
        self._state: Any = None
        held = Holdings.of(self._store)
        self._is_store = held is not None
        if held is None:
            self.survey = open_whole(location)
        elif not {*held.manifest.dims, *held.manifest.frame} <= set(held.arrays):
            raise PcdaskError(f"{location} has no axes yet. Try again once its run has started.")
        self.progress: dict[str, int] = {}
        self.refresh()

    def refresh(self) -> bool:
        """Look for what a run has written since; say whether there is anything."""
        if (held := Holdings.of(self._store)) is None or held.manifest.swapping:
            return False
        finished = {name: held.records.get(name) for name in held.variables}
        self._drafts = {
            n: d for n, d in held.drafts.items() if n not in finished and n not in PER_TRACE
        }
        done = {name: len(draft.done()) for name, draft in self._drafts.items()}
        self.progress = {
            name: 100 * count // self._drafts[name].total for name, count in done.items()
        }
        previous, self._state = self._state, (finished, done)
        if previous is None or previous[0] != finished:
            self.survey = StoreSurvey(held)
        return bool(previous != self._state)

    @property
    def variables(self) -> list[str]:
        return sorted(
            {*self.survey.variables, *self._drafts}, key=lambda name: (name != "amplitude", name)
        )

    def attrs(self, name: str) -> Mapping[str, Any]:
        return (
            self._drafts[name].record.attrs
            if name in self._drafts
            else self.survey.fields[name].attrs
        )

    def read(self, name: str, plane: Plane) -> np.ndarray:
        """Blocks that an unfinished variable lacks are NaN."""
        if name in self._drafts:
            return plane.flat(np.asarray(self._drafts[name].array()[plane.region]))
        return plane.read(name).values

    def stored_options(self, name: str) -> dict[str, Any]:
        """The options of the stored variable, if there is one, and otherwise the defaults."""
        attrs = self.attrs(name) if name in self.variables else {}
        return resolve(
            name,
            ATTRIBUTES[name].parameters,
            json.loads(attrs.get("parameters_used") or attrs.get("parameters") or "{}"),
        )

    def _source(self, name: str) -> str:
        return str(
            (self.attrs(name) if name in self.variables else {}).get(
                "source", ATTRIBUTES[name].source
            )
        )

    def _options(self, name: str, tuned: Mapping[str, Any], plane: Plane) -> dict[str, Any]:
        slices = (
            plane.dim if plane.dim and plane.is_section and min(self.survey.shape) > 1 else "auto"
        )
        return resolve(
            name,
            ATTRIBUTES[name].parameters,
            {**self.stored_options(name), **tuned, "slices": slices},
        )

    def recompute(
        self, name: str, tuned: Mapping[str, Any], plane: Plane
    ) -> tuple[np.ndarray, np.ndarray]:
        """The attribute on the visible plane, and its source there."""
        survey, source = self.survey, self._source(name)
        steps = [Step(name, ATTRIBUTES[name], self._options(name, tuned, plane), {"result": name})]
        if source == "coherence" and source not in survey.variables:
            steps = [
                Step(
                    source,
                    ATTRIBUTES[source],
                    self.stored_options(source),
                    {"source": source},
                    tuple(steps),
                )
            ]
            source = "amplitude"
        survey.variable(source)
        geometry, absent = survey.geometry, survey.geometry.absent
        region = grown(
            plane.region, without_axis(total_halo(steps, geometry), absent), survey.shape
        )
        values = geometry.as_cube(survey.fetch([source], region)()[source])
        core = with_axis(relative(plane.region, region), absent, slice(0, 1))
        found = {"source": values[core]} | evaluate(steps, values, core, geometry)
        return plane.flat(geometry.from_cube(found["result"])), plane.flat(
            geometry.from_cube(found["source"])
        )

    def save_workflow(
        self, file_name: str, name: str, tuned: Mapping[str, Any], plane: Plane
    ) -> str:
        """Write a workflow that computes what is shown for the whole survey. Returns its path."""
        if not re.fullmatch(r"\w[\w .-]*\.ya?ml", file_name):
            raise PcdaskError("Name the file like tuned.yaml, with no folder.")
        options = self._options(name, tuned, plane)
        changed = {
            p.name: options[p.name]
            for p in ATTRIBUTES[name].parameters
            if options[p.name] != p.default
        }
        source = (
            {} if self._source(name) == ATTRIBUTES[name].source else {"source": self._source(name)}
        )
        # A name of its own, so that no finished cube has to be overwritten.
        labels = (f"{name}_tuned{count or ''}" for count in range(len(self.variables) + 1))
        label = next(label for label in labels if label not in self.variables)
        output = (
            str(self._location)
            if self._is_store
            else f"{os.path.splitext(str(self._location))[0]}-attributes.zarr"
        )
        document = {
            "input": str(self._location),
            "output": output,
            "attributes": {label: {"attribute": name, **source, **changed}},
        }
        target = Location.of(file_name)
        if not target.create(
            yaml.safe_dump(
                json.loads(json.dumps(document)), sort_keys=False, allow_unicode=True
            ).encode()
        ):
            raise PcdaskError(f"{target} exists. Choose another name.")
        return str(target)

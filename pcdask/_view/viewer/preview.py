"""An attribute with trial options: its controls, its values on a window, and its workflow file."""

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import yaml
from bokeh import models as bk
from bokeh.layouts import column
from bokeh.plotting import figure

from pcdask._attributes.registry import ATTRIBUTES, BY_OUTPUT
from pcdask._engine.definition import Attribute, Step, walk
from pcdask._engine.evaluate import evaluate
from pcdask._errors import PcdaskError
from pcdask._files.location import Location
from pcdask._parameters import FLAG, FileValue, Parameter, resolve
from pcdask._regions import Region, aligned, grown, relative, shape_of
from pcdask._survey.roles import with_axis, without_axis
from pcdask._view.planes import Plane
from pcdask._view.viewer.session import Session
from pcdask._view.viewer.widgets import SIDE, Act, Message, checkbox, on, sized

_MOST_SECONDS = 30  # a longer preview would look like a hang
_MOST_BYTES = 2e9  # what a laptop can spare
_OFF = "(off)"
_SLIDER_STEPS = 200  # a longer span is typed


@dataclass(frozen=True)
class Preview:
    """An attribute, its source and the options that are being tried."""

    session: Session
    attribute: Attribute
    options: Mapping[str, Any]
    source: str

    @classmethod
    def as_stored(cls, session: Session, name: str) -> Self:
        """With the options of the stored variable, if there is one, and otherwise the defaults."""
        attribute = ATTRIBUTES[name]
        first = next(iter(attribute.outputs))
        attrs = session.attrs(first) if first in session.variables else {}
        attrs = attrs if attrs.get("pcdask_attribute") == first else {}
        stored = json.loads(attrs.get("parameters_used") or attrs.get("parameters") or "{}")
        source = attrs.get("source", attribute.source)
        if source not in session.variables:
            # An array's only variable counts as the amplitude, as it does in a run.
            is_other = attribute.source == "amplitude" and session.variables
            source = session.variables[0] if is_other else attribute.source
        # A store has only a file's digest. It is shown, so that the user is asked for the file.
        digests = {p.name: stored.pop(p.name, None) for p in attribute.parameters if p.kind.is_file}
        stored.pop("keep_bits", None)
        options = resolve(name, attribute.parameters, stored) | digests
        return cls(session, attribute, options, source)

    def tuned(self, given: Mapping[str, Any], plane: Plane) -> Self:
        """An attribute of slices works on those that are parallel to the plane."""
        is_upright = plane.dim and plane.is_section and min(plane.survey.shape) > 1
        slices = {"slices": plane.dim if is_upright else "auto"} if "slices" in self.options else {}
        options = resolve(self.attribute.name, self.attribute.parameters, {**given, **slices})
        return replace(self, options=options)

    def _read(self, name: str, region: Region) -> np.ndarray:
        survey = self.session.survey
        survey.variable(name)
        own = without_axis(region, survey.geometry.absent)
        return survey.geometry.as_cube(survey.fetch([name], own)()[name])

    def _steps(self, output: str) -> tuple[Step, str]:
        """The first step, and the variable that it reads."""
        session = self.session
        geometry = self.session.survey.geometry
        step = Step("preview", self.attribute, self.options, {"result": output})
        step.check(geometry)
        calibration = self.attribute.calibration
        if calibration and calibration.needed(self.options, geometry):
            if not calibration.probes:
                raise PcdaskError("auto needs the whole survey. Give numbers for a preview.")
            parts = (self._read(self.source, part) for part in calibration.probes(geometry.shape))
            step = step.calibrated(
                geometry, *(calibration.summarise(p, self.options) for p in parts)
            )
        if self.source in session.survey.variables or self.source not in ATTRIBUTES:
            return step, self.source
        first = self.as_stored(session, self.source)
        outputs = {"source": self.source}
        return Step(self.source, first.attribute, first.options, outputs, (step,)), first.source

    def compute(self, output: str, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """An output on a region, and the attribute's source there."""
        geometry = self.session.survey.geometry
        step, variable = self._steps(output)
        halos, units = zip(*(each.surroundings(geometry) for each in walk([step])), strict=True)
        wanted = with_axis(region, geometry.absent, slice(0, 1))
        wider = grown(wanted, np.sum(halos, axis=0).tolist(), geometry.shape)
        wider = aligned(wider, np.max(units, axis=0).tolist())
        shapes = (shape_of(wider), shape_of(wanted))
        samples = math.prod(shapes[0])
        footprints = [s.footprint(geometry) for s in walk([step])]
        work = max(f.work_bytes(*shapes) + f.slice_bytes * samples for f in footprints)
        seconds = samples * sum(f.nanoseconds for f in footprints) / 1e9
        if seconds > _MOST_SECONDS or 8 * samples + work > _MOST_BYTES:
            raise PcdaskError(f"This window is too large to preview {output} on. Zoom in.")
        # What works on whole slices or traces must be handed them whole.
        whole = {axis for footprint in footprints for axis in footprint.whole}
        done = tuple(wider[axis] if axis in whole else wanted[axis] for axis in range(3))
        values = self._read(variable, wider)
        core = relative(done, wider)
        found = {"source": values[core]} | evaluate([step], values, core, geometry)
        result, source = (found[name][relative(wanted, done)] for name in ("result", "source"))
        return geometry.from_cube(result), geometry.from_cube(source)

    def save(self, output: str, file_name: str) -> str:
        """Write a workflow that computes it for the whole survey. Returns its path."""
        session = self.session
        attribute = self.attribute
        if session.location is None:
            raise PcdaskError(
                "A workflow reads a file. Write the array with to_zarr, and view that."
            )
        if not re.fullmatch(r"\w[\w .-]*\.ya?ml", file_name):
            raise PcdaskError("Name the file like tuned.yaml, with no folder.")
        entry = {"attribute": output}
        if self.source != attribute.source:
            entry["source"] = self.source
        entry |= {
            p.name: v for p in attribute.parameters if (v := self.options[p.name]) != p.default
        }
        entry |= {key: value.path for key, value in entry.items() if isinstance(value, FileValue)}
        # Named after its file, so that it meets neither a finished cube nor another workflow's.
        stem = re.sub(r"[^A-Za-z0-9]+", "_", os.path.splitext(file_name)[0])
        labels = (f"{output}_{stem}{count or ''}" for count in range(len(session.variables) + 1))
        label = next(label for label in labels if label not in session.variables)
        source = str(session.location)
        store = source if session.is_store else f"{os.path.splitext(source)[0]}-attributes.zarr"
        document = {"input": source, "output": store, "attributes": {label: entry}}
        text = yaml.safe_dump(json.loads(json.dumps(document)), sort_keys=False, allow_unicode=True)
        if not (target := Location.of(file_name)).create(text.encode()):
            raise PcdaskError(f"{target} exists. Choose another name.")
        return str(target)


def _as_text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_as_text, value))
    return "" if value is None else str(value)


def _control(parameter: Parameter, value: Any) -> tuple[Any, str, str]:
    """The widget, the property that holds its value, and the one that says it has changed."""
    kind = parameter.kind
    name = parameter.name
    if kind is FLAG:
        return checkbox(name, name, value), "active", "active"
    if (
        kind.span
        and value is not None
        and kind.span[1] - kind.span[0] <= _SLIDER_STEPS * kind.span[2]
    ):
        start, end, step = kind.span
        slider = bk.Slider(name=name, title=name, start=start, end=end, step=step, value=value)
        return slider, "value", "value_throttled"
    shared: dict[str, Any] = {"name": name, "title": name, "description": parameter.help}
    if kind.choices:
        return bk.Select(options=list(kind.choices), value=value, **shared), "value", "value"
    return bk.TextInput(value=_as_text(value), **shared), "value", "value"


class PreviewControls:
    """The widgets that choose an attribute and set its options."""

    def __init__(self, session: Session, act: Act, plane: Callable[[], Plane], legend: Any) -> None:
        """`plane` gives the one that is previewed, and `legend` is its colour bar."""
        self._session = session
        self._act = act
        self._plane = plane
        self._stored: Preview | None = None
        self._controls: dict[str, tuple[Any, str]] = {}
        self._output = bk.Select(
            name="preview",
            title="Preview on the chosen plane",
            options=[_OFF, *BY_OUTPUT],
            value=_OFF,
        )
        self._options = column(bk.Spacer())
        self._counts = bk.ColumnDataSource({"x": [], "top": []})
        self._thresholds = bk.ColumnDataSource({"x": []})
        self._histogram: Any = figure(
            width=SIDE, height=90, x_range=(0, 1), toolbar_location=None, tools="", visible=False
        )
        self._histogram.vbar("x", 0.01, "top", source=self._counts, color="grey")
        self._histogram.vspan("x", source=self._thresholds, color="red")
        self._histogram.yaxis.visible = False
        self._file = sized(bk.TextInput(name="file", title="Workflow file", value="tuned.yaml"))
        self._saved = Message("saved", act)
        save = self._saved.button("Save as workflow", self._save, SIDE // 2)
        self._saving = column(self._file, save, self._saved.label, visible=False)
        self._legend = column(legend, visible=False, css_classes=["preview_legend"])
        chooser = sized(on(self._output, "value", act, self._choose))
        self.layout = column(chooser, self._legend, self._histogram, self._options, self._saving)

    @property
    def output(self) -> str | None:
        return None if self._output.value == _OFF else str(self._output.value)

    def _unsay(self) -> None:
        """What was saved is no longer what is shown."""
        self._saved.label.text = ""

    def _choose(self) -> None:
        self._unsay()
        attribute = BY_OUTPUT[self.output] if self.output else None
        if self._stored and self._stored.attribute is attribute:
            return
        self._stored = Preview.as_stored(self._session, attribute.name) if attribute else None
        self._controls = {}
        for parameter in attribute.parameters if attribute else ():
            if self._stored and parameter.name != "slices":
                widget, holder, signal = _control(parameter, self._stored.options[parameter.name])
                self._controls[parameter.name] = (
                    sized(on(widget, signal, self._act, self._unsay)),
                    holder,
                )
        self._options.children = [widget for widget, _ in self._controls.values()] or [bk.Spacer()]
        self._saving.visible = self._legend.visible = attribute is not None
        self._histogram.visible = "thresholds" in self._controls

    def preview(self) -> Preview:
        assert self._stored
        given = {name: getattr(*control) for name, control in self._controls.items()}
        given = {n: bool(v) if isinstance(v, list) else v for n, v in given.items()}
        given = {n: round(v, 6) if isinstance(v, float) else v for n, v in given.items() if v != ""}
        return self._stored.tuned(given, self._plane())

    def show_source(self, values: np.ndarray, preview: Preview) -> None:
        """Its histogram, if thresholds are set on it."""
        if self._histogram.visible:
            counts = np.histogram(values[np.isfinite(values)], 100, (0, 1))[0]
            self._counts.data = {"x": np.arange(0.005, 1, 0.01), "top": np.sqrt(counts)}
            self._thresholds.data = {"x": list(preview.options["thresholds"])}

    def _save(self) -> str:
        path = self.preview().save(self._output.value, self._file.value)
        return f"Saved {path}. Run it with pcdask workflow or pcdask submit."

"""One page about a store, for a colleague who has no pcdask."""

import base64
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pcdask._errors import counted
from pcdask._formats.summary import describe, info_lines
from pcdask._parameters import resolve
from pcdask._picks.comparison import Comparison
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._survey.units import UNKNOWN
from pcdask._version import __version__
from pcdask._view import charts, pictures, well_sections
from pcdask._view.charts import draw_comparison
from pcdask._view.scene import POLICY, framed, scene_of
from pcdask._view.style import usual_overlay

_UNSHOWN = ("seeds", "fault_edits")  # a horizon's digests
_LISTED = 25  # faults
_COLUMNS = ("name", "inline", "crossline", "top", "base", "length", "strike")
_ON_LINE = ("name", "inline", "crossline", "top", "base", "height")
_THROWS = ("throw", "max_throw", "sense", "confidence")


class _Table(NamedTuple):
    """Cells as text."""

    heads: Sequence[str]
    rows: list[list[str]]


def _as_address(figure: Figure) -> str:
    """A picture that is its own address."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="jpeg", dpi=110, pil_kwargs={"quality": 88})
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"
    return str(value)


def _table(table: pd.DataFrame, most: int | None = _LISTED) -> _Table:
    heads = [str(name).replace("_", " ") for name in table.columns]
    return _Table(heads, [list(map(_cell, row)) for row in table[:most].itertuples(index=False)])


def _options(text: Any) -> str:
    """As a store records them. A user's own variable may have anything there."""
    try:
        return ", ".join(
            f"{k} = {v}" for k, v in json.loads(text).items() if v is not None and k not in _UNSHOWN
        )
    except (TypeError, ValueError, AttributeError):
        return str(text)


def _variables(survey: Survey) -> _Table:
    rows = []
    for name in (*survey.variables, *survey.horizons):
        attrs = survey.fields[name].attrs
        options = _options(attrs.get("parameters_used") or attrs.get("parameters") or "{}")
        keys = ("long_name", "source", "pcdask_version")
        rows.append([name, *(str(attrs.get(key, "")) for key in keys), options])
    return _Table(["Variable", "What it is", "Made from", "Release", "Options"], rows)


def _reading(survey: Survey, described: Mapping[str, Any]) -> Iterator[str]:
    name = "amplitude" if "amplitude" in survey.fields else survey.variables[0]
    attrs = survey.fields[name].attrs
    if "source" in attrs and "pcdask_attribute" not in attrs:
        overrides = _options(attrs.get("parameters", "{}")) or "no overrides of what was inferred"
        yield f"Read from {attrs['source']}, with {overrides}."
    # The folders on the way to it are the sender's own business.
    yield from info_lines({**described, "path": survey.location.name, "textual_header": ""})


def _slices(
    survey: Survey, faults: FaultSurfaces | None, options: Mapping[str, Any]
) -> dict[str, str]:
    """By default they pass through the middle of the largest fault."""
    current = [name for name in survey.variables if not survey.why_outdated(name)]
    overlay = usual_overlay(current)
    names = [name for name in ("amplitude", overlay) if name in survey.variables]
    look = {"variables": names or current[:1], "overlay": len(names) == 2}
    is_cube = len(survey.dims) == 3 and min(survey.shape) > 1
    middles = (faults[0].inline, faults[0].crossline, faults[0].z) if faults else (None,) * 3
    places: list[dict[str, float]] = [{}]
    if is_cube:
        places = []
        for dim, middle in zip(survey.dims, middles, strict=True):
            usual = survey.frame[dim].values[survey.frame.sizes[dim] // 2]
            places.append({dim: next(at for at in (options[dim], middle, usual) if at is not None)})
    found = {}
    for place in places:
        chosen = resolve("plot", pictures.PARAMETERS, look | place | {"labels": faults is not None})
        figure = pictures.draw(survey, chosen, faults=faults, fault_panels=1, inches=7)
        found[figure.get_suptitle() or "section"] = _as_address(figure)
    return found


def _fault_notes(faults: FaultSurfaces | None, conditions: str) -> list[str]:
    if faults is None:
        return ["The store keeps no faults. `pcdask surfaces` finds them."]
    world = faults.grid
    count = f"The store keeps {counted(len(faults.framework.faults), 'fault')}"
    if conditions:
        count += f". This report shows only the {len(faults)} chosen by {conditions}"
    if len(faults) > _LISTED:
        count += f". The table has the {_LISTED} largest"
    lengths, depths = (
        f"{u} units" if u == UNKNOWN else u for u in (world.length_units, world.z_units)
    )
    units = f"Lengths are in {lengths}, and depths and throws in {depths}."
    return [f"{count}. {units} A blank throw is not known.", *world.notes]


def report_page(
    survey: Survey,
    faults: FaultSurfaces | None,
    comparison: Comparison | None,
    horizons: Sequence[Any],
    options: Mapping[str, Any],
    conditions: str,
) -> str:
    """`conditions` says how the faults were chosen."""
    described = describe(survey)
    values: dict[str, Any] = {
        "faults": None,
        "charts": {},
        "scene": "",
        "comparison": None,
        "wells": None,
    }
    if faults:
        faults = faults[sorted(faults, key=lambda fault: -fault.size)]
        steepness = faults.grid.steepness
        is_line = faults.grid.line_axis is not None
        table = faults[:_LISTED].table[[*(_ON_LINE if is_line else _COLUMNS), steepness, *_THROWS]]
        accepted = faults[:_LISTED].table.accepted
        table = table.assign(accepted=np.where(accepted, "yes", "")) if accepted.any() else table
        is_trace = faults.grid.geometry.absent == 1
        values["faults"] = _table(
            table.rename(columns={"inline": "trace"} if is_trace else {}).drop(
                columns=["crossline"] * is_trace
            )
        )
        drawn = {"Throw": charts.throw_profiles(faults)}
        drawn |= {} if is_line else {"Strike": charts.rose_diagram(faults)}
        values["charts"] = {title: _as_address(figure) for title, figure in drawn.items()}
    if len(survey.dims) == 3 and min(survey.shape) > 2:
        values["scene"] = framed(scene_of(survey, faults, horizons, options), "720px")
    if options["wells"] and faults is not None:
        tables = {well.name: faults.crossings(well) for well in options["wells"]}
        drawn_wells = well_sections.draw(
            survey, faults, options["wells"][: well_sections.MOST_WELLS]
        )
        values["wells"] = {
            "crossings": _table(pd.concat(tables, names=["well"]).reset_index(0), None),
            "pictures": {"Sections along the wells": _as_address(drawn_wells)},
        }
    if comparison:
        values["comparison"] = {
            "summary": comparison.summary(),
            "faults": _table(comparison.faults, None),
            "unpicked": _table(comparison.unpicked),
            "pictures": {"The picked lines": _as_address(draw_comparison(comparison))},
        }
    reasons = ((name, survey.why_outdated(name)) for name in survey.variables)
    source = (files(__package__) / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        policy=POLICY,
        name=survey.location.name,
        version=__version__,
        warnings=[f"{name} is out of date: {reason}." for name, reason in reasons if reason],
        reading="\n".join(_reading(survey, described)),
        header=described.get("textual_header", "") if options["textual_header"] else "",
        variables=_variables(survey),
        slices=_slices(survey, faults if FAULT_ID in survey.variables else None, options),
        fault_notes=_fault_notes(faults, conditions),
        **values,
    )

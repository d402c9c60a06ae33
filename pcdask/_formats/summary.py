"""What `pcdask info` reports."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcdask._errors import in_callers_words
from pcdask._formats.segy import textual
from pcdask._formats.segy.reader import SegySurvey
from pcdask._survey.placement import apply_affine, is_angular
from pcdask._survey.survey import READING, Survey

_SCAN_BYTES = 1 << 30  # larger files, and all remote ones, are described from a sample


def describe(survey: Survey) -> dict[str, Any]:
    if (
        isinstance(survey, SegySurvey)
        and survey.location.local
        and survey.location.state().size <= _SCAN_BYTES
    ):
        survey.scan()
    axes = {}
    for dim in survey.dims:
        values = survey.frame[dim].values.tolist()
        step = round(values[1] - values[0], 9) if len(values) > 1 else None
        axes[dim] = {
            "first": values[0],
            "last": values[-1],
            "step": step,
            "count": len(values),
            "units": survey.frame[dim].attrs.get("units"),
        }
    found: dict[str, Any] = {
        "path": str(survey.location),
        "shape": survey.shape,
        "axes": axes,
        "variables": survey.variables,
        **({"horizons": survey.horizons} if survey.horizons else {}),
    }
    found |= _ground(survey)
    if "textual_header" in survey.frame:
        found["textual_header"] = textual.decode(survey.frame.textual_header.values.tobytes())[0]
    if "amplitude" in survey.variables and not isinstance(survey, SegySurvey):
        middle = tuple(
            slice(max(0, n // 2 - half), min(n, n // 2 + half))
            for n, half in zip(
                survey.shape, (32, 32, 4096) if len(survey.dims) == 3 else (1024, 1024), strict=True
            )
        )
        values = survey.fetch(["amplitude"], middle)()["amplitude"]
        found["amplitude_range"] = (
            [float(np.nanmin(values)), float(np.nanmax(values))]
            if np.isfinite(values).any()
            else None
        )
        found["amplitude_sampled"] = values.shape != survey.shape
    # A store keeps what was inferred about the file that it was made from.
    notes = [*str(survey.frame.attrs.get(READING, "")).splitlines(), *survey.notes]
    return (
        found
        | survey.describe()
        | {"evidence": [in_callers_words(note) for note in notes]}
        | {"warnings": [in_callers_words(doubt) for doubt in survey.warnings]}
    )


def _ground(survey: Survey) -> dict[str, Any]:
    matrix = survey.geometry.placement
    if matrix is None:
        return {"corners": None, "bin_size": None, "azimuth": None}
    rows, cols = (survey.frame[dim].values.tolist() for dim in survey.dims[:2])
    corners = []
    for row, col in (
        (0, 0),
        (0, len(cols) - 1),
        (len(rows) - 1, len(cols) - 1),
        (len(rows) - 1, 0),
    ):
        x, y = (
            apply_affine(matrix, np.array(row), np.array(col))
            .round(7 if survey.xy_units == "degrees" else 2)
            .tolist()
        )
        corners.append({survey.dims[0]: rows[row], survey.dims[1]: cols[col], "x": x, "y": y})
    bins = survey.geometry.bins
    known = min(survey.shape[:2]) > 1
    return {
        "corners": corners,
        "bin_size": dict(zip(survey.dims, bins.spacing, strict=False)) if known else None,
        "azimuth": dict(zip(survey.dims, bins.azimuths, strict=False)) if known else None,
        "xy_units": survey.xy_units or None,
        "bin_units": "m" if is_angular(survey.xy_units) else survey.xy_units or None,
    }


def info_lines(found: dict[str, Any]) -> Iterator[str]:
    if found.get("textual_header"):
        yield found["textual_header"] + "\n"
    estimated = (
        " (estimated from a sample of the headers)" if found.get("geometry_estimated") else ""
    )
    yield f"{found['path']}: {' x '.join(map(str, found['shape']))}{estimated}"
    for dim, axis in found["axes"].items():
        step = f", step {axis['step']:g}" if axis["step"] else ""
        span = f"{axis['first']:.10g} to {axis['last']:.10g} {axis['units'] or ''}".rstrip()
        yield f"  {dim:<10} {span}{step}"
    yield f"  variables  {', '.join(found['variables'])}"
    if "horizons" in found:
        yield f"  horizons   {', '.join(found['horizons'])}"
    if found.get("amplitude_range"):
        yield "  amplitude  {:g} to {:g}".format(*found["amplitude_range"]) + (
            " (in a sample)" if found["amplitude_sampled"] else ""
        )
    for dim, spacing in (found["bin_size"] or {}).items():
        yield (
            f"  bin        {spacing:g} {found['bin_units'] or 'units'} to the next {dim}, towards "
            f"{found['azimuth'][dim]:g} degrees"
        )
    for corner in found["corners"] or ():
        yield "  corner     " + ", ".join(f"{key} {value:.12g}" for key, value in corner.items())
    yield from found["evidence"]
    yield from (f"Warning: {warning}" for warning in found["warnings"])

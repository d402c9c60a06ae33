"""Write a cube as ZGY, brick by brick."""

from typing import Any

import numpy as np

from pcdask._activity import Pass
from pcdask._errors import PcdaskError
from pcdask._files.outputs import OutputFile
from pcdask._formats.scale import Scale, fill_of, finite
from pcdask._formats.zgy.reader import openzgy
from pcdask._regions import blocks
from pcdask._report import Reporter
from pcdask._survey.placement import apply_affine, is_angular
from pcdask._survey.survey import Survey
from pcdask._survey.units import METRES, in_usual_units

_TILE = (128, 128, 512)  # whole bricks, and 32 MB
_NARROWEST = 2**-12  # of its largest value: a range in which float32 tells 256 bins apart


def write_zgy(survey: Survey, name: str, target: OutputFile, bits: int, reporter: Reporter) -> None:
    if len(survey.dims) != 3:
        raise PcdaskError(f"ZGY holds cubes, and {name} is 2D. Export it as .sgy, .tif or .txt.")
    api = openzgy("Writing ZGY")
    tiles = list(blocks(survey.shape, _TILE))
    fill = fill_of(survey, name)
    scale = Scale.of(survey, name, bits, fill, tiles, reporter) if bits < 32 else None
    about = _axes(survey, api) | {"datatype": api.SampleDataType.float}
    if scale:
        # The values of the lowest and the highest whole number, which is how ZGY states a scale.
        limit = 2 ** (bits - 1)
        about["datatype"] = api.SampleDataType[f"int{bits}"]
        about["datarange"] = (-limit * scale.step, (limit - 1) * scale.step)
        reporter.say(f"Each value is {scale.step:g} times the stored number.")
    try:
        with target.replacing() as partial, api.ZgyWriter(str(partial), **about) as file:
            with reporter.progress(Pass("export", len(tiles))) as finish_one:
                for region in tiles:
                    values = finite(survey.fetch([name], region)()[name], fill)
                    corner = tuple(part.start for part in region)
                    file.write(corner, scale.stored(values) if scale else values)
                    finish_one()
            reporter.say("Making the coarser copies that ZGY has for display.")
            if not scale:
                _suit_histogram(file._accessor)
    except Exception as error:
        if "Short write" in str(error):
            raise target.cut_short(error) from None
        raise


def _suit_histogram(accessor: Any) -> None:
    """OpenZGY fails on a range that float32 cannot cut into bins, and has no option for it."""
    low, high = np.clip([accessor._sample_min, accessor._sample_max], -1e38, 1e38).tolist()
    least = max(_NARROWEST * max(-low, high), 1e-30)
    if high > low:
        accessor._sample_min = min(low, high - least)
        accessor._sample_max = high


def _axes(survey: Survey, api: Any) -> dict[str, Any]:
    axes = [survey.frame[dim].values.astype(float) for dim in survey.dims]
    if survey.dims[:2] == ("y", "x"):
        axes[:2] = (1.0 + np.arange(size) for size in survey.shape[:2])
    steps = [(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1.0 for axis in axes]
    geometry = survey.geometry
    units, factor = in_usual_units(survey.frame[survey.dims[2]].attrs.get("units"))
    about: dict[str, Any] = {
        "size": survey.shape,
        "annotstart": (axes[0][0], axes[1][0]),
        "annotinc": tuple(steps[:2]),
        "zstart": factor * axes[2][0],
        "zinc": factor * steps[2],
    }
    # A unit's factor is its size in seconds or metres.
    if units == "ms" or units in METRES:
        kind = api.UnitDimension.time if units == "ms" else api.UnitDimension.length
        about |= {"zunitdim": kind, "zunitname": units, "zunitfactor": METRES.get(units, 0.001)}
    if geometry.placement is None:
        return about
    last_row, last_col = np.subtract(survey.shape[:2], 1)
    rows = np.array([0, last_row, 0, last_row])
    cols = np.array([0, 0, last_col, last_col])
    units, factor = in_usual_units(geometry.length_units)
    about["corners"] = (factor * apply_affine(geometry.placement, rows, cols)).tolist()
    kind = api.UnitDimension.arcangle if is_angular(units) else api.UnitDimension.length
    radians = np.radians(1 / 3600 if units == "arcseconds" else 1)
    size = radians if is_angular(units) else METRES.get(units, 1.0)
    return about | {"hunitdim": kind, "hunitname": units, "hunitfactor": size}

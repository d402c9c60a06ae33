"""Write a variable for other software. The file's ending chooses the format."""

import uuid

import numpy as np
import xarray as xr

from pcdask._arrays import checked
from pcdask._axes import absent_axis, blocks
from pcdask._errors import PcdaskError, unknown
from pcdask._io.grids import write_geotiff
from pcdask._io.location import Location, PathLike
from pcdask._io.opening import open_whole
from pcdask._io.segy.writer import signature, write_segy
from pcdask._io.survey import DatasetSurvey, Survey

_FORMATS = {
    ".sgy": "segy",
    ".segy": "segy",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".txt": "text",
    ".xyz": "text",
    ".dat": "text",
}
_MARK = "WRITTEN BY pcdask"


def format_of(target: Location, ibm: bool = False) -> str:
    if target.suffix not in _FORMATS:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in {', '.join(_FORMATS)}."
        )
    if ibm and _FORMATS[target.suffix] != "segy":
        raise PcdaskError("IBM floats are for SEG-Y only. Leave ibm out.")
    return _FORMATS[target.suffix]


def _starts_with(target: Location, text: str) -> bool:
    head = target.read(0, min(4096, target.stamp()[0])) if target.is_file() else b""
    return any(text.encode(encoding) in head for encoding in ("cp037", "ascii"))


def refuse_to_replace(target: Location, overwrite: bool, *inputs: Location) -> None:
    """An earlier export can be made again; anything else may be the only copy."""
    if target in inputs:
        raise PcdaskError(f"{target} is the input. Export to another name.")
    if not overwrite and target.exists() and not _starts_with(target, _MARK):
        raise PcdaskError(
            f"{target} exists and is not a pcdask export. Choose another name, or pass --overwrite."
        )


def is_current(survey: Survey, name: str, target: Location, ibm: bool) -> bool:
    return _starts_with(target, signature(survey, name, ibm))


def export_survey(survey: Survey, name: str, target: Location, ibm: bool, overwrite: bool) -> None:
    kind = format_of(target, ibm)
    survey.variable(name)
    refuse_to_replace(target, overwrite, survey.location)
    if kind == "segy":
        write_segy(survey, name, target, ibm)
    elif absent_axis(survey.dims) != 2:
        raise PcdaskError(f"{name} is not a map. Export it as .sgy, or extract a horizon first.")
    elif kind == "geotiff":
        write_geotiff(survey, name, target, _MARK)
    else:
        _write_text(survey, name, target)


def _write_text(survey: Survey, name: str, target: Location) -> None:
    """One line for each cell that has a value."""
    positions = [n for n in ("cdp_x", "cdp_y") if n in survey.fields]
    axes = ("x", "y") if survey.dims == ("y", "x") else survey.dims
    axes = () if positions and axes == ("x", "y") else axes
    with target.replacing() as partial, open(partial, "w", encoding="utf-8") as file:
        file.write(
            f"# {_MARK}\n# "
            f"{' '.join([*axes, *(n[-1] for n in positions), '_'.join(name.split())])}\n"
        )
        for region in blocks(survey.shape, (max(1, 2**20 // survey.shape[1]), survey.shape[1])):
            band = survey.fetch([*positions, name], region)()
            live = np.isfinite(band[name])
            cells = dict(zip(survey.dims, np.nonzero(live), strict=True))
            lines = [
                survey.frame[dim].values[region[survey.dims.index(dim)]][cells[dim]] for dim in axes
            ]
            columns = [*lines, *(band[n][live] for n in (*positions, name))]
            np.savetxt(file, np.column_stack(columns), ["%.12g"] * (len(columns) - 1) + ["%.9g"])


def survey_of(data: "PathLike | xr.Dataset", needed: tuple[str, ...] = ()) -> Survey:
    """A path or a Dataset as a survey that has the `needed` variables."""
    if not isinstance(data, xr.Dataset):
        return open_whole(data, needed=needed)
    for name in needed:
        if name not in data:
            raise unknown("variable", name, map(str, data.data_vars))
    first = (
        data[needed[0]]
        if needed
        else max(data.data_vars.values(), key=lambda v: (v.dtype.kind == "f", v.ndim))
    )
    ordered, dims = checked(first)
    # Every variable of a Dataset is already masked as its owner wants it.
    dataset = data.transpose(*ordered.dims, ..., missing_dims="ignore").assign_attrs(
        pcdask_format=0
    )
    extra = [
        name
        for name, v in dataset.data_vars.items()
        if v.ndim > 1 and v.dims != ordered.dims and not str(name).startswith(("trace_", "cdp_"))
    ]
    return DatasetSurvey(Location("the Dataset"), dataset.drop_vars(extra), dims, uuid.uuid4().hex)


def export(
    data: PathLike | xr.Dataset,
    variable: str,
    path: PathLike,
    *,
    ibm: bool = False,
    overwrite: bool = False,
) -> None:
    """Write one variable as SEG-Y (.sgy), or a map as GeoTIFF (.tif) or text (.txt).

    Parameters
    ----------
    data
        A store, or a Dataset. It is read tile by tile, so compute a lazy cube with `run` first.
    ibm
        Write IBM floats instead of IEEE.
    overwrite
        Replace a file that is not an earlier export. The file appears only when it is complete.
    """
    export_survey(survey_of(data, (variable,)), variable, Location.of(path), ibm, overwrite)

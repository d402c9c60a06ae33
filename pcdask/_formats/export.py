"""Write a variable for other software. The file's ending chooses the format."""

import contextlib
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError
from pcdask._files.failures import with_retries
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import MARK, CommandFiles, OutputFile
from pcdask._formats.grids.geotiff import write_geotiff
from pcdask._formats.opening import Input, survey_of
from pcdask._formats.segy import textual
from pcdask._formats.segy.writer import CubeOptions, signature, write_segy
from pcdask._formats.staging import staged
from pcdask._formats.zgy import write_zgy
from pcdask._parameters import Parameter, choice, integer
from pcdask._regions import blocks
from pcdask._report import Reporter
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import PER_TRACE, Survey

_FORMATS = {
    ".sgy": "segy",
    ".segy": "segy",
    ".zgy": "zgy",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".txt": "text",
    ".xyz": "text",
    ".dat": "text",
}
BITS = Parameter(
    "bits",
    32,
    integer(8, 32).where("8, 16 or 32", lambda bits: bits in (8, 16, 32)),
    "of each sample",
)
TRACES = Parameter(
    "traces",
    "source",
    choice("source", "all", "live"),
    "live: only live traces; all: fill the rectangle with dead ones; source: as the input was",
)


def format_of(target: Location, style: CubeOptions | None = None) -> str:
    if target.suffix not in _FORMATS:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in {', '.join(_FORMATS)}."
        )
    kind = _FORMATS[target.suffix]
    if style and style.ibm and (kind != "segy" or style.bits < 32):
        raise PcdaskError("IBM floats are for SEG-Y only, and have 32 bits. Leave ibm out.")
    if style and style.bits < 32 and kind not in ("segy", "zgy"):
        raise PcdaskError("Only SEG-Y and ZGY can have fewer than 32 bits. Leave bits out.")
    if style and style.traces == "live" and kind == "zgy":
        raise PcdaskError("ZGY has a trace in every cell. Leave traces out.")
    return kind


def is_current(survey: Survey, name: str, target: OutputFile, style: CubeOptions) -> bool:
    """Whether `target` is this very export already, whole and untouched. Only SEG-Y can tell."""
    file = target.location
    head = file.read(0, textual.SIZE) if file.is_file() and file.state().size else b""
    return signature(survey, name, style).encode("cp037") in head and target.is_as_written


def export_survey(
    survey: Survey, name: str, target: OutputFile, style: CubeOptions, reporter: Reporter
) -> None:
    kind = format_of(target.location, style)
    survey.variable(name)
    if kind == "segy":
        write_segy(survey, name, target, style, reporter)
    elif kind == "zgy":
        write_zgy(survey, name, target, style.bits, reporter)
    elif not survey.geometry.is_map:
        raise PcdaskError(f"{name} is not a map. Export it as .sgy, or extract a horizon first.")
    elif kind == "geotiff":
        write_geotiff(survey, name, target)
    else:
        _write_text(survey, name, target)


def export_with_retries(
    data: Input, name: str, target: OutputFile, style: CubeOptions, reporter: Reporter
) -> None:
    def once() -> None:
        survey = survey_of(data, (name,))
        survey.refuse_outdated([name])
        export_survey(survey, name, target, style, reporter)

    with_retries(once, reporter.say)


def is_computed(values: Any) -> bool:
    """Whether they are lazy, and more than read from a file."""
    layers = getattr(getattr(values, "dask", None), "layers", ())
    reading = ("read-", "original-", "open_dataset-", "xarray-")
    plain = (*reading, "getitem-", "transpose-", "astype-", "rechunk-")
    return any(not str(layer).startswith(plain) for layer in layers)


def _write_text(survey: Survey, name: str, target: OutputFile) -> None:
    """One line for each cell that has a value."""
    positions = [n for n in ("cdp_x", "cdp_y") if n in survey.fields]
    axes = ("x", "y") if survey.dims == ("y", "x") else survey.dims
    axes = () if positions and axes == ("x", "y") else axes
    with target.replacing() as partial, open(partial, "w", encoding="utf-8") as file:
        file.write(
            f"# {MARK}\n# "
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


def export(
    data: Input,
    variable: str | PathLike,
    path: PathLike | None = None,
    *,
    ibm: bool = False,
    overwrite: bool = False,
    traces: str = "source",
    bits: int = 32,
) -> None:
    """Write one variable as SEG-Y (.sgy) or ZGY (.zgy), or a map as GeoTIFF (.tif) or text (.txt).

    Parameters
    ----------
    data
        A store, a Dataset or a DataArray. A lazy one is computed first, into a temporary store.
    variable, path
        What to write, and where. Of a DataArray, give only the path.
    ibm
        Write IBM floats instead of IEEE.
    overwrite
        Replace a file that is not an untouched export. What `data` reads is never replaced. The
        file appears only when it is complete.
    traces
        ``"live"`` writes only live traces. ``"all"`` fills the rectangle with traces flagged dead.
        ``"source"`` does that if the input was a full rectangle.
    bits
        32 for floats. 8 or 16 give whole numbers, with one scale that the file's header states.

    Returns
    -------
    None
        The file is the result.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> pcdask.export(survey, "amplitude", "survey.sgy")
    >>> pcdask.export(survey.horizon, "horizon.txt")
    """
    style = CubeOptions(ibm, TRACES.kind.read("traces", traces), BITS.kind.read("bits", bits))
    if isinstance(data, xr.DataArray):
        name = str(data.name or "data") if path is None else str(variable)
        data, variable, path = data.to_dataset(name=name), name, path or variable
    if path is None:
        raise PcdaskError("Say which variable to write, and where: export(data, name, path).")
    name = str(variable)
    format_of(Location.of(path), style)
    target = CommandFiles(files_behind(data), overwrite).output(path)
    quiet = Reporter(quiet=True)
    if not (isinstance(data, xr.Dataset) and name in data and is_computed(data[name].data)):
        export_with_retries(data, name, target, style, quiet)
        return
    # Tiles of whole traces would each compute every slice again.
    only = data.drop_vars([n for n in data.data_vars if n != name and n not in PER_TRACE])
    survey_of(only, (name,)).refuse_outdated([name])
    with contextlib.ExitStack() as stack:
        beside = target.location
        if not beside.local:
            beside = Location(stack.enter_context(TemporaryDirectory())) / "export"
        export_survey(stack.enter_context(staged(only, beside, [name])), name, target, style, quiet)

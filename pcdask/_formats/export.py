"""Write a variable for other software. The file's ending chooses the format."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, cause_of, flag, import_extra
from pcdask._files.failures import with_retries
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import MARK, CommandFiles, OutputFile
from pcdask._files.text import read_text
from pcdask._formats.grids import writing
from pcdask._formats.opening import Input, open_survey, survey_of
from pcdask._formats.options import INTERVAL
from pcdask._formats.segy import textual
from pcdask._formats.segy.writer import CubeOptions, signature, write_segy
from pcdask._formats.staging import staged
from pcdask._formats.zgy import write_zgy
from pcdask._parameters import Parameter, choice, integer
from pcdask._regions import Region, blocks
from pcdask._report import Reporter
from pcdask._store.manifest import users_attrs
from pcdask._survey.dataset import DatasetSurvey
from pcdask._survey.origins import files_behind
from pcdask._survey.placement import apply_affine, placement_by_lines
from pcdask._survey.survey import HORIZON, PER_TRACE, Survey
from pcdask._survey.units import crs_of

_FORMATS = {
    ".sgy": "segy",
    ".segy": "segy",
    ".zgy": "zgy",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".txt": "text",
    ".xyz": "text",
    ".dat": "text",
    ".csv": "text",
    ".charisma": "text",
    ".iesx": "text",
    **dict.fromkeys(writing.KINDS, "grid"),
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
STEP = Parameter(
    "interval", None, INTERVAL, "the step to write for an axis that only counts, in ms"
)
SOURCE_TEXT = "source"
TEXT_HEADER_HELP = f"a file of text for the textual header, or {SOURCE_TEXT} for the input's own"
_MOST_TEXT = 1 << 20  # bytes

_TIFF_TILE = 512  # cells along a tile's side, as in a cloud-optimised GeoTIFF


def carried_text(text_header: PathLike | Location | None, frame: xr.Dataset) -> str:
    """The words that the textual header is to carry. `frame` has the input's headers."""
    if text_header is None:
        return ""
    if text_header != SOURCE_TEXT:
        file = Location.of(text_header)
        data = file.read() if file.is_file() and file.state().size == textual.SIZE else b"\n"
        # Other programs save a header as its cards in a row, in ASCII or in EBCDIC.
        is_cards = b"\n" not in data
        return textual.decode(data)[0] if is_cards else read_text(file, _MOST_TEXT)
    names = [name for name in ("textual_header", "extended_textual_header") if name in frame]
    blocks = [textual.decode(frame[name].values.tobytes())[0] for name in names]
    if not any(blocks):
        raise PcdaskError(
            f"These data have no textual header. Export from the store or the Dataset of a SEG-Y "
            f"file, or give {flag('text_header')} a file of text."
        )
    return "\n".join(blocks)


def format_of(
    target: Location, style: CubeOptions | None = None, text_header: object = None
) -> str:
    if target.suffix not in _FORMATS:
        raise PcdaskError(
            f"Cannot tell the format of {target}. End its name in {', '.join(_FORMATS)}."
        )
    kind = _FORMATS[target.suffix]
    if style and style.ibm and (kind != "segy" or style.bits < 32):
        raise PcdaskError("IBM floats are for SEG-Y only, and have 32 bits. Leave ibm out.")
    if style and style.bits < 32 and kind not in ("segy", "zgy"):
        raise PcdaskError("Only SEG-Y and ZGY can have fewer than 32 bits. Leave bits out.")
    if text_header and kind != "segy":
        raise PcdaskError(f"Only SEG-Y has a textual header. Leave {flag('text_header')} out.")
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
    if name in survey.horizons:
        export_map(survey.to_dataset()[name], target, reporter)
        return
    survey.variable(name)
    if kind == "segy":
        write_segy(survey, name, target, style, reporter)
    elif kind == "zgy":
        write_zgy(survey, name, target, style.bits, style.interval, reporter)
    elif not survey.geometry.is_map:
        raise PcdaskError(f"{name} is not a map. Export it as .sgy, or extract a horizon first.")
    elif kind == "geotiff":
        write_geotiff(survey, name, target)
    else:
        (writing.write_grid if kind == "grid" else writing.write_table)(survey, name, target)


def export_map(data: xr.DataArray, target: OutputFile, reporter: Reporter) -> None:
    """A map, or a value for each trace of a 2D line."""
    name = str(data.name)
    data = data.compute().drop_attrs(deep=False).assign_attrs(users_attrs(data.attrs))
    if data.ndim > 1:
        export_with_retries(data.to_dataset(), name, target, CubeOptions(), reporter)
    elif format_of(target.location) == "text":
        fields = data.to_dataset().assign({name: data.assign_attrs(pcdask_attribute=HORIZON)})
        section = fields.assign_coords(time=[0.0])
        writing.write_table(
            DatasetSurvey(target.location, section, ("trace", "time"), None), name, target
        )
    else:
        raise PcdaskError(
            f"{name} lies on a 2D line, and is no grid. End {target} in .txt or .csv."
        )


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


def export(
    data: Input,
    variable: str | PathLike,
    path: PathLike | None = None,
    *,
    ibm: bool = False,
    overwrite: bool = False,
    traces: str = "source",
    bits: int = 32,
    interval: float | None = None,
    text_header: PathLike | None = None,
) -> None:
    """Write one variable as SEG-Y (.sgy) or ZGY (.zgy), or a map as GeoTIFF, a table or a grid.

    A map or a store's horizon goes to .tif, .txt, .csv, .charisma, .iesx, .irap, .zmap or .cps3.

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
    interval
        The step to write, in ms, where the vertical axis only counts samples or slices.
    text_header
        A file of text, such as the survey's name and licence, for SEG-Y's textual header to carry.
        ``"source"`` carries the input's own header.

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
    if interval is not None:
        style = replace(style, interval=INTERVAL.read("interval", interval))
    if isinstance(data, xr.DataArray):
        name = str(data.name or "data") if path is None else str(variable)
        data, variable, path = data.to_dataset(name=name), name, path or variable
    if path is None:
        raise PcdaskError("Say which variable to write, and where: export(data, name, path).")
    name = str(variable)
    format_of(Location.of(path), style, text_header)
    reads = files_behind(data)
    source = reads[0].name if reads else "an array"
    frame = data if isinstance(data, xr.Dataset) else xr.Dataset()
    if text_header == SOURCE_TEXT and "textual_header" not in frame and len(reads) == 1:
        frame = open_survey(reads[0]).frame
    style = replace(style, text=carried_text(text_header, frame), source=source)
    if text_header not in (None, SOURCE_TEXT):
        reads += files_behind(text_header)
    target = CommandFiles(reads, overwrite).output(path)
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


def write_geotiff(survey: Survey, name: str, target: OutputFile) -> None:
    parameters = survey.variable(name).attrs.get("parameters", {})
    _write_bands(
        survey,
        target,
        lambda region: survey.fetch([name], region)()[name][None],
        {"count": 1, "dtype": "float32", "nodata": np.nan},
        {"attribute": name, "parameters": str(parameters)},
    )


def write_colours(survey: Survey, colours: np.ndarray, about: str, target: OutputFile) -> None:
    """A map's RGBA bytes as a GeoTIFF of three bands, in which only no-data is 0."""
    bands = np.moveaxis(colours[..., :3].clip(1) * (colours[..., 3:] > 0), 2, 0)
    kind = {"count": 3, "dtype": "uint8", "nodata": 0, "photometric": "rgb"}
    _write_bands(survey, target, lambda region: bands[:, *region], kind, {"attribute": about})


def _write_bands(
    survey: Survey,
    target: OutputFile,
    read: Callable[[Region], np.ndarray],
    kind: dict[str, Any],
    tags: dict[str, str],
) -> None:
    """Write a map cell for cell, under the transform that places it."""
    rasterio = import_extra("rasterio", "grids", "Writing GeoTIFF")
    matrix = survey.geometry.placement
    if matrix is None:
        matrix = placement_by_lines(*(survey.frame[dim].values for dim in survey.dims))
    size = np.abs(matrix[1:]).max()
    # Least squares leaves dust that would read as a rotation.
    matrix = np.round(matrix, 8 - int(np.floor(np.log10(size))))
    corner = apply_affine(matrix, np.array(-0.5), np.array(-0.5))
    transform = rasterio.Affine(
        matrix[2, 0], matrix[1, 0], corner[0], matrix[2, 1], matrix[1, 1], corner[1]
    )
    profile = {
        "driver": "GTiff",
        "height": survey.shape[0],
        "width": survey.shape[1],
        **kind,
        "crs": crs_of(survey.frame) or None,
        "transform": transform,
        "compress": "deflate",
        "bigtiff": "if_safer",
        "tiled": True,
        "blockxsize": _TIFF_TILE,
        "blockysize": _TIFF_TILE,
    }
    regions = list(blocks(survey.shape, (2 * _TIFF_TILE, 2 * _TIFF_TILE)))
    checksums = []
    with target.replacing() as partial:
        try:
            with rasterio.open(partial, "w", **profile) as file:
                file.update_tags(origin=MARK, **tags)
                for region in regions:
                    values = read(region)
                    file.write(values, window=_window(region))
                    checksums.append(_checksum(values))
            # GDAL only logs a write that fails as the file is closed.
            is_whole = _read_back(rasterio, partial, regions) == checksums
        except rasterio.errors.RasterioError as error:
            raise target.cut_short(cause_of(error.__cause__ or error)) from None
        if not is_whole:
            raise target.cut_short("it reads back with other values")


def _window(region: Region) -> tuple[tuple[int, int], ...]:
    return tuple((part.start, part.stop) for part in region)


def _checksum(values: np.ndarray) -> int:
    """Every NaN counts alike, since GDAL fills an empty tile with its own."""
    plain = np.where(np.isnan(values), np.nan, values).astype(np.float32)
    return int(google_crc32c.value(plain.tobytes()))


def _read_back(rasterio: Any, path: Path, regions: list[Region]) -> list[int]:
    with rasterio.open(path) as file:
        return [_checksum(file.read(window=_window(region))) for region in regions]

"""A map as the text that interpretation programs read: tables of picks, and grids."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from pcdask._errors import PcdaskError
from pcdask._files.outputs import MARK, OutputFile
from pcdask._regions import blocks, whole
from pcdask._survey.placement import apply_affine, indices_on
from pcdask._survey.survey import Survey

KINDS = {".irap": "Irap", ".zmap": "ZMAP", ".cps3": "CPS-3"}
_NULL = 1e30
_IRAP_NULL = 9999900.0
_PER_LINE = 5
# X, Y, segment, colour, z, the crossline as shot point, CDP and trace, no amplitude, the inline.
_IESX_ROW = "%16.8E%16.8E  0 14%9.2f%10.2f%10.2f%5d 3.4028235E+38 I%7d XX"
_IESX_ORDER = [2, 3, 4, 1, 1, 1, 0]
_IESX_CROSSLINES = 100_000


def write_table(survey: Survey, name: str, target: OutputFile) -> None:
    """One line for each cell that has a value: in columns, as a spreadsheet, Charisma or IESX."""
    suffix = target.location.suffix
    positions = [n for n in ("cdp_x", "cdp_y") if n in survey.fields]
    dims = survey.fields[name].dims
    axes = ("x", "y") if dims == ("y", "x") else dims
    axes = () if positions and axes == ("x", "y") else axes
    heading = "_".join(name.replace(",", " ").split())
    if (units := survey.fields[name].attrs.get("units", "1")) != "1":
        heading += f"[{'_'.join(str(units).replace(',', ' ').split())}]"
    headings = [*axes, *(n[-1] for n in positions), heading]
    formats = ["%.12g"] * (len(headings) - 1) + ["%.9g"]
    header, row = f"# {MARK}\n# {' '.join(headings)}\n", " ".join(formats)
    order, footer = list(range(len(headings))), ""
    if suffix == ".csv":
        # A spreadsheet would run a heading that starts like a formula.
        header, row = ",".join(h.lstrip("=+-@") for h in headings) + "\n", ",".join(formats)
    elif suffix in (".charisma", ".iesx") and len(headings) != 5:
        raise PcdaskError(f"{target} needs inlines, crosslines, X and Y. Write a .txt instead.")
    elif suffix == ".charisma":
        header, row = "", "INLINE : %7d XLINE : %7d %15.3f %15.3f %13.5f"
    elif suffix == ".iesx":
        header, row, order, footer = _iesx_header(survey, name), _IESX_ROW, _IESX_ORDER, "EOD\n"
    shape = survey.fields[name].shape
    with target.replacing() as partial, open(partial, "w", encoding="utf-8") as file:
        file.write(header)
        for region in blocks(shape, (max(1, 2**20 // shape[-1]), shape[-1])[-len(shape) :]):
            band = survey.fetch([*positions, name], (*region, slice(0, 1))[: len(survey.dims)])()
            live = np.isfinite(band[name])
            cells = dict(zip(dims, np.nonzero(live), strict=True))
            lines = [survey.frame[dim].values[region[dims.index(dim)]][cells[dim]] for dim in axes]
            columns = [*lines, *(band[n][live] for n in (*positions, name))]
            np.savetxt(file, np.column_stack([columns[n] for n in order]), row)
        file.write(footer)


def _iesx_header(survey: Survey, name: str) -> str:
    """Its columns have fixed widths, so what would not fit them is refused."""
    units = survey.fields[name].attrs.get("units")
    crosslines = survey.frame[survey.fields[name].dims[1]].values
    if units not in ("ms", "m", "ft") or survey.xy_units not in ("m", "ft"):
        raise PcdaskError(
            f"IESX holds a horizon in ms, m or ft, with X and Y in m or ft, and {name} is not "
            "one. Write a .txt instead."
        )
    if np.abs(crosslines).max() >= _IESX_CROSSLINES:
        raise PcdaskError("IESX has five digits for a crossline. Write a .charisma instead.")
    title = "_".join(name.split())[:16]
    profile = f"PROFILE {title:16} TYPE 1  4 {'':45}3d_ci7m.ifdf    {survey.xy_units:>2} {units}"
    return f"{profile}\nSNAPPING PARAMETERS 5     0 1\n"


def write_grid(survey: Survey, name: str, target: OutputFile) -> None:
    """Irap holds a turned grid cell for cell. For the others, it is resampled with north up."""
    kind = KINDS[target.location.suffix]
    placement = survey.geometry.placement
    if placement is None or min(survey.shape[:2]) < 2:
        raise PcdaskError(f"A {kind} grid needs a map with X and Y. Write {name} as .txt instead.")
    values = survey.fetch([name], whole(survey.shape))()[name].astype(float)
    units = survey.fields[name].attrs.get("units", "1")
    comments = [f"! {MARK}", *([f"! Z units: {units}"] if units.isalpha() else [])]
    if kind == "Irap":
        target.write_lines(_irap(values, placement))
    else:
        target.write_lines([*comments, *_upright(kind, *_north_up(values, placement))])


def _rows(values: np.ndarray, null: float) -> Iterator[str]:
    for line in np.nan_to_num(values, nan=null):
        for start in range(0, len(line), _PER_LINE):
            yield "".join(f"{value:16.8g}" for value in line[start : start + _PER_LINE])


def _irap(values: np.ndarray, placement: np.ndarray) -> Iterator[str]:
    """Its rows follow each other anticlockwise from its columns."""
    origin, up, right = placement @ (1, 1j)
    rows, cols = values.shape
    if (up / right).imag < 0:
        values, origin, up = values[::-1], origin + (rows - 1) * up, -up
    x, y = origin.real, origin.imag
    yield f"-996 {rows} {abs(right):.12g} {abs(up):.12g}"
    yield f"{x:.12g} {x + (cols - 1) * abs(right):.12g} {y:.12g} {y + (rows - 1) * abs(up):.12g}"
    yield f"{cols} {np.degrees(np.angle(right)) % 360:.10f} {x:.12g} {y:.12g}"
    yield "0 0 0 0 0 0 0"
    yield from _rows(values, _IRAP_NULL)


def _north_up(values: np.ndarray, placement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its columns from the west, each from the north; and the west, east, south and north."""
    corners = apply_affine(placement, *np.meshgrid(*((0, n - 1) for n in values.shape)))
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    sides = np.hypot(*placement[1:].T)
    is_upright = np.abs(placement[1:]).min(axis=1).max() < 1e-6 * sides.min()
    steps = np.abs(placement[1:]).max(axis=0) if is_upright else sides.min()
    cols, rows = np.rint((high - low) / steps).astype(int) + 1
    x, y = np.linspace(low[0], high[0], cols), np.linspace(high[1], low[1], rows)
    at = indices_on(placement, np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)).round(5)
    is_live = np.isfinite(values)
    total, weight = (
        ndimage.map_coordinates(part, np.moveaxis(at, 2, 0), order=1)
        for part in (np.where(is_live, values, 0), is_live.astype(float))
    )
    return np.where(weight > 0.999, total, np.nan), np.column_stack([low, high]).ravel()


def _upright(kind: str, values: np.ndarray, limits: np.ndarray) -> Iterator[str]:
    cols, rows = values.shape
    extent = [f"{each:.12g}" for each in limits]
    if kind == "ZMAP":
        yield f"@GRID FILE, GRID, {_PER_LINE}"
        yield f"16, {_NULL:.1E}, , 7, 1"
        yield ", ".join([str(rows), str(cols), *extent])
        yield "0.0, 0.0, 0.0"
        yield "@"
    else:
        ends = (np.fmin.reduce(values, None), np.fmax.reduce(values, None))
        yield f'FSASCI 0 1 "Computed" 0 {_NULL:.1E}'
        yield "FSATTR 0 0"
        yield f"FSLIMI {' '.join(extent)} {ends[0]:.8g} {ends[1]:.8g}"
        yield f"FSNROW {rows} {cols}"
        dx, dy = np.diff(limits)[::2] / (cols - 1, rows - 1)
        yield f"FSXINC {dx:.12g} {dy:.12g}"
        yield "-> Surface"
    yield from _rows(values, _NULL)

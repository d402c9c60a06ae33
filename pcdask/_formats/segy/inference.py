"""Find the line numbers and coordinates in a sample of trace headers."""

import itertools
from dataclasses import dataclass

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError
from pcdask._formats.options import ReadOptions
from pcdask._formats.segy import textual
from pcdask._formats.segy.layout import Findings, Layout
from pcdask._formats.segy.traces import Headers
from pcdask._survey.placement import apply_affine, fit_affine

Pair = tuple[int, int]
STANDARD_LINES = (189, 193)
_USUAL_LINES = ((9, 21), (5, 21), (17, 13), (221, 21))
# These also hold shot and channel numbers or coordinates, so the map has to confirm them.
_RARE_LINES = ((9, 13), (17, 21), (17, 25), (181, 185), (13, 17), (25, 21), (221, 225), (233, 237))
_XY_PLACES = ((181, 185), (73, 77), (81, 85), (189, 193), (193, 197), (201, 205))
_NAME_THE_BYTES = "--inline-byte and --crossline-byte"


@dataclass(frozen=True)
class Addressing:
    """Where a trace header says which trace it is. With no `lines`, the file is a 2D line."""

    lines: Pair | None
    line_kind: str = "i4"
    xy: Pair | None = None
    xy_scalar: float | None = None

    def line_numbers(self, headers: Headers) -> np.ndarray:
        assert self.lines
        return np.column_stack([headers.field(byte, self.line_kind) for byte in self.lines])

    def coordinates(self, headers: Headers) -> np.ndarray:
        assert self.xy
        return headers.xy(self.xy, self.xy_scalar)


def refuse_gathers(layout: Layout, evidence: str, otherwise: str) -> PcdaskError:
    return PcdaskError(
        f"{layout.location} holds pre-stack gathers: {evidence}. pcdask needs post-stack data, "
        f"so stack them first. If it is stacked already, pass {otherwise}."
    )


def infer_addressing(
    layout: Layout, headers: Headers, text: str, options: ReadOptions, findings: Findings
) -> Addressing:
    kind = f"i{options.line_size or 4}"
    if options.as_2d:
        lines, why = None, "--as-2d"
    elif options.inline_byte and options.crossline_byte:
        lines, why = (options.inline_byte, options.crossline_byte), "as given"
        if max(lines) + int(kind[1]) > 241:
            raise PcdaskError(
                f"A 4-byte number at byte {max(lines)} runs past the header. Pass --line-size 2."
            )
    else:
        lines, why = _find_lines(layout, headers, text, options)
    findings.notes.append(
        f"Inline at byte {lines[0]}, crossline at byte {lines[1]}: {why}."
        if lines
        else f"Read as a 2D line, in file order: {why}."
    )
    numbers = Addressing(lines, kind).line_numbers(headers) if lines else None
    return Addressing(
        lines, kind, _find_xy(headers, lines, numbers, options, findings), options.xy_scalar
    )


def _shape(numbers: np.ndarray) -> str:
    """What two header fields describe: a "point", a "line", a "grid" or a "scatter"."""
    distinct = [len(np.unique(column)) for column in numbers.T]
    if min(distinct) == 1:
        return "point" if max(distinct) == 1 else "line"
    return "grid" if max(distinct) < len(numbers) else "scatter"


def _repeats(numbers: np.ndarray) -> int:
    return len(numbers) - len(np.unique(numbers[:, 0] << 32 | numbers[:, 1] & 0xFFFFFFFF))


def _find_lines(
    layout: Layout, headers: Headers, text: str, options: ReadOptions
) -> tuple[Pair | None, str]:
    def numbers(pair: Pair) -> np.ndarray:
        return Addressing(pair).line_numbers(headers)

    def is_grid(pair: Pair) -> bool:
        return _shape(numbers(pair)) == "grid" and _repeats(numbers(pair)) <= len(headers) // 10

    def on_map(pair: Pair) -> bool | None:
        places = _xy_candidates(headers, pair, options)
        return (
            any(_misfit(numbers(pair), headers.xy(p, options.xy_scalar)) < 1 for p in places)
            if places
            else None
        )

    def evidence(pair: Pair) -> str:
        counts = " by ".join(str(len(np.unique(column))) for column in numbers(pair).T)
        return f"the {len(headers)} headers examined lie on {counts} lines" + (
            ", and the XY agree" if on_map(pair) else ""
        )

    stated, standard = textual.stated_line_bytes(text), numbers(STANDARD_LINES)
    if stated and is_grid(stated):
        return stated, f"the textual header says so; {evidence(stated)}"
    if _is_path(standard, layout.traces):
        return None, "the line numbers at bytes 189/193 trace a path through a 3D survey"
    # Files older than revision 1 often keep their coordinates in these bytes.
    may_be_xy = np.abs(standard).min() > 100_000
    if _shape(standard) == "grid" and not may_be_xy:
        return STANDARD_LINES, f"the standard place; {evidence(STANDARD_LINES)}"
    stacked = len(np.unique(headers.offsets)) == 1
    for pairs, unconfirmed in ((_USUAL_LINES, stacked), (_RARE_LINES, False)):
        found = [
            p for p in pairs if is_grid(p) and (unconfirmed if on_map(p) is None else on_map(p))
        ]
        for other in found[1:]:
            if not np.array_equal(numbers(found[0]), numbers(other)):
                raise PcdaskError(
                    f"{layout.location}: the line numbers are ambiguous. Bytes "
                    f"{_describe(found[0], headers)} and {_describe(other, headers)} both make a "
                    f"grid. Choose with {_NAME_THE_BYTES}."
                )
        if found:
            return found[0], f"189/193 hold no grid; {evidence(found[0])}"
    if _shape(standard) == "grid" or (
        _shape(standard) == "line" and _repeats(standard) <= len(headers) // 10
    ):
        return STANDARD_LINES, f"the standard place; {evidence(STANDARD_LINES)}"
    if layout.traces == 1 and standard.all():
        return STANDARD_LINES, "the standard place"
    _refuse_unless_2d(layout, headers, options)
    return None, "no header fields make a grid"


def _describe(pair: Pair, headers: Headers) -> str:
    ranges = (f"{headers.field(byte).min()} to {headers.field(byte).max()}" for byte in pair)
    return f"{pair[0]}/{pair[1]} ({' by '.join(ranges)})"


def _is_path(numbers: np.ndarray, traces: int) -> bool:
    """Whether the traces step across the grid without covering it, as an arbitrary line does."""
    spans = np.ptp(numbers, axis=0) + 1
    if len(numbers) < 12 or traces > 2 * spans.sum() or spans.min() == 1:
        return False
    cells = np.prod([len(np.unique(column)) for column in numbers.T])
    return bool(traces < cells / 4 and np.quantile(np.abs(np.diff(numbers, axis=0)), 0.95) <= 8)


def _refuse_unless_2d(layout: Layout, headers: Headers, options: ReadOptions) -> None:
    """A file with no grid is a 2D line only if nothing says gathers, or a grid elsewhere."""
    records, channels = headers.field(TraceField.FieldRecord), headers.field(TraceField.TraceNumber)
    ensembles, sources = headers.field(TraceField.CDP), headers.xy((73, 77))
    otherwise = f"--as-2d, or {_NAME_THE_BYTES}"
    one_source = sources.any() and not np.ptp(sources, axis=0).any()
    if np.ptp(headers.offsets) and (len(np.unique(ensembles)) <= len(headers) / 2 or one_source):
        raise refuse_gathers(layout, "traces at one position differ in offset", otherwise)
    if _shape(shots := np.column_stack([records, channels])) == "grid" and not _repeats(shots):
        raise refuse_gathers(
            layout,
            "it has field records (byte 9) of many channels (byte 13)",
            "--inline-byte 9 --crossline-byte 13",
        )
    varying = [
        byte
        for byte in range(1, 238, 4)
        if byte != TraceField.offset and 1 < len(np.unique(headers.field(byte))) <= len(headers) / 2
    ]
    for pair in itertools.combinations(varying, 2):
        numbers = Addressing(pair).line_numbers(headers)
        cells = np.prod([len(np.unique(column)) for column in numbers.T])
        if not _repeats(numbers) and cells < 16 * len(headers):
            raise PcdaskError(
                f"{layout.location} has no line numbers in the usual places, but bytes "
                f"{_describe(pair, headers)} make a grid. Say which is which with "
                f"{_NAME_THE_BYTES}, or pass --as-2d."
            )
    standard = Addressing(STANDARD_LINES).line_numbers(headers)
    places = _xy_candidates(headers, None, options)[:1]
    if _shape(standard) == "line" or any(_doubles_back(headers.xy(place)) for place in places):
        raise PcdaskError(
            f"{layout.location} passes over the same ground more than once, but no header fields "
            f"make a grid. Pass {_NAME_THE_BYTES} (and --line-size 2 for 2-byte numbers), or "
            "--as-2d."
        )


def _doubles_back(xy: np.ndarray) -> bool:
    """Whether the track jumps back, as it does at the end of each line of a 3D survey."""
    steps = np.diff(xy[xy.any(axis=1)][:4096], axis=0)
    if len(steps) < 4:
        return False
    lengths = np.hypot(*steps.T)
    backwards = (steps[1:] * steps[:-1]).sum(axis=1) < 0
    return bool((backwards & (lengths[1:] > 1.5 * np.median(lengths))).sum() >= 2)


def _xy_candidates(headers: Headers, lines: Pair | None, options: ReadOptions) -> list[Pair]:
    if options.x_byte and options.y_byte:
        return [(options.x_byte, options.y_byte)]
    return [
        place
        for rank, place in enumerate(_XY_PLACES)
        if not set(place) & set(lines or ())
        # Outside the two standard places, only numbers as large as map coordinates count.
        and (headers.xy(place).any() if rank < 2 else np.abs(headers.xy(place, 1)).min() > 100_000)
        and (len(headers) == 1 or np.ptp(headers.xy(place), axis=0).any())
    ]


def _misfit(numbers: np.ndarray, xy: np.ndarray) -> float:
    """How far traces typically lie from the best regular grid, in bins."""
    matrix = fit_affine(numbers[:, 0], numbers[:, 1], xy)
    if matrix is None:
        return np.inf
    steps = np.array([np.gcd.reduce(column - column.min()) for column in numbers.T])
    sides = (np.hypot(*matrix[1:].T) * steps)[steps > 0]
    if not sides.size:
        return 0.0
    area = abs(np.linalg.det(matrix[1:])) * steps.prod()
    if sides.min() == 0 or (
        sides.size == 2 and (area < 0.5 * sides.prod() or sides.min() < sides.max() / 50)
    ):
        return np.inf
    distances = np.hypot(*(apply_affine(matrix, *numbers.T) - xy).T)
    return float(np.median(distances) / sides.min())


def _find_xy(
    headers: Headers,
    lines: Pair | None,
    numbers: np.ndarray | None,
    options: ReadOptions,
    findings: Findings,
) -> Pair | None:
    places = _xy_candidates(headers, lines, options)
    if not places:
        findings.notes.append(
            "No XY found, so bins are taken as square; --x-byte and --y-byte name them."
        )
        return None
    fitting = [
        p
        for p in places
        if numbers is None or _misfit(numbers, headers.xy(p, options.xy_scalar)) < 1
    ]
    place = (fitting or places)[0]
    own = np.unique(headers.field(TraceField.SourceGroupScalar, "i2"))
    scalars = own if options.xy_scalar is None else [options.xy_scalar]
    scalar = f"scalar {scalars[0]:g}" if len(scalars) == 1 else "each trace's own scalar"
    findings.notes.append(f"X at byte {place[0]}, Y at byte {place[1]}, with {scalar}.")
    if not fitting:
        findings.warnings.append(
            f"The XY at bytes {place[0]}/{place[1]} do not lie on a regular grid, so bin size and "
            "azimuths are doubtful. --x-byte, --y-byte and --xy-scalar correct them."
        )
    return place

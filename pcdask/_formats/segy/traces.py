"""Raw trace bytes, from a disk or an object store, and the fields in their headers."""

import numpy as np
from segyio import TraceField

from pcdask._errors import PcdaskError
from pcdask._formats.segy.layout import TRACE_HEADER, Layout
from pcdask._formats.segy.samples import from_ibm

BATCH_BYTES = 8 << 20  # of traces that are read at a time
_REMOTE_GAP_BYTES = 1 << 18  # reading through a gap this long is cheaper than a new request
_TIME_SCALARS = (1, 10, 100, 1000, 10000)  # the standard allows no others


def read_traces(layout: Layout, numbers: np.ndarray) -> np.ndarray:
    """(trace, byte) for ascending trace numbers, with one read for each run of them."""
    size = layout.trace_bytes
    raw = np.empty((len(numbers), size), np.uint8)
    gap = 1 if layout.location.local else 1 + _REMOTE_GAP_BYTES // size
    steps = np.diff(numbers)
    bounds = [0, *(np.flatnonzero((steps > gap) | (steps == 0)) + 1).tolist(), len(numbers)]
    runs = [slice(a, b) for a, b in zip(bounds, bounds[1:], strict=False) if b > a]  # noqa: RUF007
    starts = [layout.first_byte + int(numbers[run.start]) * size for run in runs]
    if layout.location.local:
        with open(layout.location.address, "rb", buffering=0) as file:
            for run, start in zip(runs, starts, strict=True):
                file.seek(start)
                if file.readinto(raw[run].data) != raw[run].size:
                    raise PcdaskError(
                        f"{layout.location} shrank while it was read. Run again once it is whole."
                    )
        return raw
    files, path = layout.location.remote()
    stops = [layout.first_byte + (int(numbers[run.stop - 1]) + 1) * size for run in runs]
    pieces = files.cat_ranges([path] * len(runs), starts, stops, on_error="raise")
    for run, piece in zip(runs, pieces, strict=True):
        if isinstance(piece, Exception):
            raise piece
        raw[run] = np.frombuffer(piece, np.uint8).reshape(-1, size)[
            numbers[run] - numbers[run.start]
        ]
    return raw


def read_headers(layout: Layout, numbers: np.ndarray) -> "Headers":
    """The headers of ascending traces, in bounded memory."""
    raw = np.empty((len(numbers), layout.header_bytes), np.uint8)
    step = max(1, 4 * BATCH_BYTES // layout.trace_bytes)
    for start in range(0, len(numbers), step):
        batch = numbers[start : start + step]
        if layout.location.local and batch[-1] - batch[0] < 2 * step:
            # A short-lived map skips the samples without counting the file as the worker's memory.
            shape = (int(batch[-1] - batch[0]) + 1, layout.trace_bytes)
            offset = layout.first_byte + int(batch[0]) * layout.trace_bytes
            mapped = np.memmap(layout.location.address, np.uint8, "r", offset, shape)
            raw[start : start + step] = mapped[batch - batch[0], : layout.header_bytes]
        else:
            raw[start : start + step] = read_traces(layout, batch)[:, : layout.header_bytes]
    return Headers(raw, layout.order)


def scale_factor(scalars: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """A SEG-Y scalar as a multiplier and a divisor: negative divides, and 0 means 1."""
    values = np.asarray(scalars, float)
    return np.where(values > 0, values, 1.0), np.where(values < 0, -values, 1.0)


def scaled(values: np.ndarray, scalars: np.ndarray | float) -> np.ndarray:
    multiplier, divisor = scale_factor(scalars)
    return values * multiplier / divisor


def seconds_of_arc(packed: np.ndarray) -> np.ndarray:
    """From degrees, minutes and seconds, written as DDDMMSS.ss. NaN where they cannot be that."""
    rest, seconds = np.divmod(np.abs(packed), 100)
    degrees, minutes = np.divmod(rest, 100)
    total = np.sign(packed) * np.round(3600 * degrees + 60 * minutes + seconds, 6)
    return np.where((degrees <= 360) & (minutes < 60) & (seconds <= 60), total, np.nan)


class Headers:
    """Trace headers as (trace, byte). Bytes count from 1, as in the standard."""

    def __init__(self, raw: np.ndarray, order: str) -> None:
        self.raw = raw
        self.order = order

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: np.ndarray | slice) -> "Headers":
        return Headers(self.raw[rows], self.order)

    def view(self, byte: int, kind: str = "i4") -> np.ndarray:
        return self.raw[:, byte - 1 : byte - 1 + int(kind[1:])].view(self.order + kind)[:, 0]

    def field(self, byte: int, kind: str = "i4") -> np.ndarray:
        if kind == "ibm":
            return from_ibm(self.field(byte, "u4"))
        if kind[0] != "f":
            return self.view(byte, kind).astype(np.int64)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.view(byte, kind).astype(float), posinf=1e38, neginf=-1e38)

    @property
    def dead(self) -> np.ndarray:
        """Flagged dead or dummy."""
        return np.isin(self.field(TraceField.TraceIdentificationCode, "i2"), (2, 3))

    @property
    def offsets(self) -> np.ndarray:
        return self.field(TraceField.offset)

    @property
    def sample_counts(self) -> np.ndarray:
        return self.field(TraceField.TRACE_SAMPLE_COUNT, "u2")

    @property
    def time_scalars(self) -> np.ndarray:
        """Revision 0 left these bytes free, so only the standard's values count."""
        scalars = self.field(TraceField.ScalarTraceHeader, "i2")
        return np.where(np.isin(np.abs(scalars), _TIME_SCALARS), scalars, 1)

    @property
    def delays(self) -> np.ndarray:
        return scaled(self.field(TraceField.DelayRecordingTime, "i2"), self.time_scalars)

    def xy(
        self, place: tuple[int, int], scalar: float | None = None, kind: str = "i4"
    ) -> np.ndarray:
        """(trace, 2). Revision 2's first extension overrides the CDP position where it is set."""
        scalars = self.field(TraceField.SourceGroupScalar, "i2") if scalar is None else scalar
        xy = np.column_stack([scaled(self.field(byte, kind), scalars) for byte in place])
        if place == (TraceField.CDP_X, TraceField.CDP_Y) and self.raw.shape[1] > TRACE_HEADER:
            names = np.ascontiguousarray(self.raw[:, 472:480]).view("S8")[:, 0]
            precise = np.column_stack([self.field(TRACE_HEADER + b, "f8") for b in (161, 169)])
            usable = np.isin(names, [b"SEG00001", "SEG00001".encode("cp037"), b""])
            usable &= (np.abs(precise) < 1e12).all(axis=1) & (precise != 0).any(axis=1)
            xy[usable] = precise[usable]
        return xy

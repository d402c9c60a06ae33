"""Read one lateral tile of a SEG-Y file onto the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdask._formats.segy.coordinates import Addressing
from pcdask._formats.segy.index import MISSING
from pcdask._formats.segy.layout import Layout
from pcdask._formats.segy.scaling import Scaling
from pcdask._formats.segy.traces import BATCH_BYTES, Headers, read_headers, read_traces
from pcdask._formats.segy.vertical import Axis
from pcdask._survey.placement import apply_affine

_STRAY_BINS = 100  # a position so far from its node is a slip, and takes the node's


@dataclass(frozen=True)
class TileReader:
    """Holds only its own part of the index, so it is cheap to send to a worker."""

    layout: Layout
    addressing: Addressing
    scaling: Scaling
    axis: Axis
    placement: np.ndarray | None  # line numbers to XY
    lines: tuple[range, range]
    read_table: Callable[[], np.ndarray]  # the trace in each cell
    extra: np.ndarray  # (cell, trace) of the duplicates to average in
    samples: slice
    names: tuple[str, ...]
    trust_headers: bool

    @cached_property
    def table(self) -> np.ndarray:
        return self.read_table()

    def __call__(self) -> dict[str, np.ndarray]:
        table = self.table.ravel()
        cells = np.flatnonzero(table != MISSING)
        cells = cells[np.argsort(table[cells])]
        headers = Headers(
            np.zeros((table.size, self.layout.header_bytes), np.uint8), self.layout.order
        )
        found = {"trace_headers": headers.raw}
        if {"amplitude", "trace_mask"} & set(self.names):
            found["amplitude"], found["trace_mask"] = self._read_samples(
                cells, table[cells], headers
            )
        else:
            headers.raw[cells] = read_headers(self.layout, table[cells]).raw
        if self.addressing.xy:
            found["cdp_x"], found["cdp_y"] = self._coordinates(headers).T
        shape = self.table.shape if self.addressing.is_cube else self.table.shape[:1]
        return {name: found[name].reshape(*shape, *found[name].shape[1:]) for name in self.names}

    def _read_samples(
        self, cells: np.ndarray, traces: np.ndarray, headers: Headers
    ) -> tuple[np.ndarray, np.ndarray]:
        amplitude = np.empty((self.table.size, self.samples.stop - self.samples.start), np.float32)
        live = np.zeros(self.table.size, bool)
        for batch in self._batches(len(cells)):
            at = cells[batch]
            amplitude[at], live[at], headers.raw[at] = self._decode(traces[batch])
        amplitude[~live] = np.nan
        if len(self.extra):
            self._average_in(amplitude, live)
        return amplitude, live

    def _batches(self, count: int) -> list[slice]:
        step = max(
            1,
            (BATCH_BYTES // 8 if self.layout.location.local else 4 * BATCH_BYTES)
            // self.layout.trace_bytes,
        )
        return [slice(start, start + step) for start in range(0, count, step)]

    def _decode(self, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The traces' samples on the common axis, which of them are live, and their headers."""
        layout = self.layout
        raw = read_traces(layout, traces)
        headers = raw[:, : layout.header_bytes]
        samples, live = self.scaling.decode(layout, raw)
        samples = self.axis.placed(samples, Headers(headers, layout.order))
        return (
            samples[:, self.samples],
            live,
            headers if self.trust_headers else np.zeros_like(headers),
        )

    def _average_in(self, amplitude: np.ndarray, live: np.ndarray) -> None:
        cells, slots = np.unique(self.extra[:, 0], return_inverse=True)
        total = np.nan_to_num(amplitude[cells]).astype(np.float64)
        count = np.isfinite(amplitude[cells]).astype(np.int32)
        for batch in self._batches(len(slots)):
            samples, alive, _ = self._decode(self.extra[batch, 1])
            np.add.at(total, slots[batch][alive], np.nan_to_num(samples[alive]))
            np.add.at(count, slots[batch][alive], np.isfinite(samples[alive]))
            live[self.extra[batch, 0][alive]] = True
        amplitude[cells] = np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def _coordinates(self, headers: Headers) -> np.ndarray:
        assert self.addressing.xy
        xy = self.addressing.xy.xy(headers)
        if self.placement is None:
            xy[self.table.ravel() == MISSING] = np.nan
            return xy
        rows, cols = (np.asarray(axis) for axis in self.lines)
        fitted = apply_affine(self.placement, rows[:, None], cols).reshape(-1, 2)
        is_set = np.count_nonzero(xy, axis=1) > 0
        bins = np.hypot(*self.placement[1:].T) * [axis.step for axis in self.lines]
        if bins.min() > 1e-3 * bins.max():  # a single line may be crooked
            is_set &= np.hypot(*(xy - fitted).T) < _STRAY_BINS * bins.max()
        return np.where(is_set[:, None], xy, np.round(fitted, 6))

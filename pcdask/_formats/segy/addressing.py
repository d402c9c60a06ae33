"""How a trace's header says where the trace lies."""

from dataclasses import dataclass

import numpy as np

from pcdask._formats.segy.traces import Headers
from pcdask._survey.placement import indices_on

Pair = tuple[int, int]
KIND_NAMES = {"i2": "int16", "i4": "int32", "f4": "ieee", "ibm": "ibm"}


@dataclass(frozen=True)
class Fields:
    """Two header fields of one type: line numbers, or X and Y."""

    place: Pair
    kind: str = "i4"
    scalar: float | None = None  # for coordinates, in place of each trace's own

    def numbers(self, headers: Headers) -> np.ndarray:
        values = np.column_stack([headers.field(byte, self.kind) for byte in self.place])
        return np.rint(np.clip(values, -(2**31), 2**31 - 1)).astype(np.int64)

    def xy(self, headers: Headers) -> np.ndarray:
        return headers.xy(self.place, self.scalar, self.kind)

    def __str__(self) -> str:
        kind = "" if self.kind == "i4" else f" as {KIND_NAMES[self.kind]}"
        return f"{self.place[0]}/{self.place[1]}{kind}"


@dataclass(frozen=True, eq=False)
class Addressing:
    """A cube has `lines`, a `lattice` for its XY or a `restarting` byte. A 2D line has none."""

    lines: Fields | None = None
    xy: Fields | None = None
    lattice: np.ndarray | None = None
    restarting: int | None = None  # a crossline number, which starts again on each inline
    line_length: float = 1  # about how many traces then make an inline
    first_inline: int = 1

    @property
    def is_cube(self) -> bool:
        return bool(self.lines or self.restarting or self.lattice is not None)

    def line_numbers(self, headers: Headers, traces: np.ndarray) -> np.ndarray:
        """With `restarting`, the inlines are estimates, and the index counts them."""
        if self.lines:
            return self.lines.numbers(headers)
        if self.restarting:
            rows = (traces // self.line_length).astype(np.int64)
            return np.column_stack([rows, headers.field(self.restarting)])
        if self.lattice is not None:
            return np.rint(self.on_lattice(headers)).astype(np.int64)
        return np.column_stack([traces + 1, np.zeros(len(headers), int)])

    def on_lattice(self, headers: Headers) -> np.ndarray:
        assert self.xy and self.lattice is not None
        return indices_on(self.lattice, self.xy.xy(headers))

    def is_unnumbered(self, headers: Headers) -> np.ndarray:
        """The traces whose fields were never set, unless 0/0 is a real position."""
        if self.lines:
            return np.count_nonzero(self.lines.numbers(headers), axis=1) == 0
        if self.restarting:
            return headers.field(self.restarting) == 0
        if self.xy and self.lattice is not None:
            return np.count_nonzero(self.xy.xy(headers), axis=1) == 0
        return np.zeros(len(headers), bool)

    def labels(self, axes: tuple[range, range]) -> list[np.ndarray]:
        """The line numbers that users see. Those that the file does not give count from 1."""
        values = [np.arange(axis.start, axis.stop, axis.step) for axis in axes]
        if self.lattice is not None:
            return [each - each[0] + 1 for each in values]
        if self.restarting:
            values[0] += self.first_inline - values[0][0]
        return values

    def __str__(self) -> str:
        if self.lines:
            return f"bytes {self.lines}"
        return f"byte {self.restarting} and its restarts" if self.restarting else "the XY"

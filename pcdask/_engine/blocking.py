"""How to cut a cube into tasks: the quickest block shape that fits in memory."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pcdask._engine.definition import Step, total_halo, walk
from pcdask._survey.geometry import Geometry

logger = logging.getLogger("pcdask")

BRICK = (64, 64, 16)  # a stored chunk: 256 kB, and thin, since time slices are read most
_HALF_BRICK = BRICK[0] // 2
_READ_NANOSECONDS = 4.0  # to unpack one stored sample
_FRESH_NANOSECONDS = 0.2  # for each byte that a worker has not used before
_TASK_SECONDS = 0.02  # what scheduling one task costs
_LONG_TASK_SECONDS = 120  # what a killed worker loses, and what must fit before a walltime
_IO_BYTES = 48 << 20  # chunks being packed or unpacked
_MIN_TILE = 64  # samples along a tile's side; a smaller one is nearly all halo
_INGEST_NANOSECONDS = 12.0  # to read, decode and store one sample
_INGEST_BUFFERS = 96 << 20  # bytes of raw traces and of chunks being packed
_INGEST_SAMPLE_BYTES = 5  # its value and its mask
_INGEST_TRACE_BYTES = 600  # its header and its position, with their copies
_MANY_TILES = 1000  # above this, tiles are widened so that the store has fewer files
_MANY_SHARDS = 30_000  # for one pass; clusters limit the number of a user's files


@dataclass(frozen=True)
class Cut:
    """A block shape, with what its tasks cost."""

    block: tuple[int, ...]
    tasks: int
    bytes: int  # per task
    seconds: float  # per task
    tiled: bool
    device_bytes: int = 0


class BlockPlanner:
    """Estimates what some steps cost on a block, and chooses the block's shape."""

    def __init__(
        self,
        steps: Sequence[Step],
        geometry: Geometry,
        stored: Sequence[int] = BRICK,
        window: Sequence[int] | None = None,
    ) -> None:
        """Blocks tile a `window` of this shape. The rest of `geometry` is its margin."""
        self._with_margin = geometry.shape
        self._shape = tuple(window or geometry.shape)
        self._stored = stored
        self._halo = total_halo(steps, geometry)
        self._steps = [(step, step.footprint(geometry)) for step in walk(steps)]
        self._whole = {axis for _, footprint in self._steps for axis in footprint.whole}
        self._rigid = {axis for _, f in self._steps if not f.tileable for axis in f.whole}
        self._alignment = [max(f.alignment[axis] for _, f in self._steps) for axis in range(3)]
        # What a task may have to compute of the margin, beside its block.
        margins = [n - w for n, w in zip(self._with_margin, self._shape, strict=True)]
        self._beyond = [
            margin if axis in self._whole else min(margin, 2 * (self._alignment[axis] - 1))
            for axis, margin in enumerate(margins)
        ]

    def _padded(self, block: Sequence[int], halo: Sequence[int]) -> list[int]:
        axes = zip(block, self._beyond, halo, self._with_margin, strict=True)
        return [min(side + beyond + 2 * h, size) for side, beyond, h, size in axes]

    def cut(self, block: Sequence[int]) -> Cut:
        read = self._padded(block, self._halo)
        core = self._padded(block, (0, 0, 0))
        computed = math.prod(core)
        outputs = sum(len(step.outputs) + bool(step.consumers) for step, _ in self._steps)
        block_work = 0.0
        slice_work = [0.0]
        nanoseconds = device_bytes = 0.0
        for step, footprint in self._steps:
            extra = sum(step.attribute.outputs[name].slice_bytes for name in step.outputs.values())
            padded = self._padded(block, footprint.halo)
            block_work = max(block_work, footprint.work_bytes(padded, core))
            in_hand: float = math.prod(padded)
            if footprint.slice_axis is not None:
                sides = (
                    min(padded[a] + footprint.pad, 3 * padded[a]) + 16 for a in footprint.whole
                )
                in_hand = math.prod(sides)
                slice_work.append((footprint.slice_bytes + extra) * in_hand)
            device_bytes = max(device_bytes, footprint.device_bytes * in_hand)
            nanoseconds += footprint.nanoseconds * (math.prod(padded) + computed) / 2
        # Slice attributes share most of their work arrays and filters.
        work = block_work + max(slice_work) + (sum(slice_work) - max(slice_work)) / 2
        memory = 4 * math.prod(read) + 4 * outputs * computed + work + _IO_BYTES
        unpacked = (
            min(n, max(b, c) + 2 * c * math.ceil(h / c) * min(1, b / c) if h else max(b, c))
            for b, h, c, n in zip(block, self._halo, self._stored, self._with_margin, strict=True)
        )
        nanoseconds += _READ_NANOSECONDS * math.prod(unpacked)
        return Cut(
            tuple(block),
            math.prod(math.ceil(n / b) for n, b in zip(self._shape, block, strict=True)),
            int(memory),
            nanoseconds / 1e9 + _TASK_SECONDS,
            any(block[axis] < self._shape[axis] for axis in self._whole),
            int(device_bytes),
        )

    def _sizes(self, axis: int, tiling: bool) -> list[int]:
        size = self._shape[axis]
        if axis in self._rigid or (axis in self._whole and not tiling):
            return [size]
        thinnest = 1 if len(self._whole) == 2 else 8  # slices need nothing of one another
        smallest = _MIN_TILE if axis in self._whole else thinnest
        steps = [2**k for k in range(24)] + [
            3 * (64 if axis in self._whole else BRICK[axis]) * 2**k for k in range(12)
        ]
        if axis < 2 and axis not in self._whole:  # with two tasks, the larger is the whole wait
            steps.append(math.ceil(size / 2 / _HALF_BRICK) * _HALF_BRICK)
        unit = self._alignment[axis]
        return [*sorted(n for n in set(steps) if smallest <= n < size and n % unit == 0), size]

    def best(self, budget: float, slots: int, device_budget: float = math.inf) -> Cut:
        """The quickest cut within `budget` bytes a task; failing that, the one that needs least.

        Slices are tiled only when no whole one fits, since tiling changes values slightly.
        """

        variables = sum(len(step.outputs) for step, _ in self._steps)

        def duration(cut: Cut) -> float:
            even = cut.seconds * math.prod(self._shape) / math.prod(cut.block) / slots
            rounds = cut.seconds * math.ceil(cut.tasks / slots)
            thin = sum(
                math.log2(min(c, n) / b)
                for b, c, n in zip(cut.block, BRICK, self._shape, strict=True)
                if b < min(c, n)
            )
            long = max(1.0, cut.seconds / _LONG_TASK_SECONDS) ** 0.5
            crowded = max(1.0, cut.tasks * variables / _MANY_SHARDS)
            seconds = (even + rounds) / 2 + cut.seconds / 4 + cut.bytes * _FRESH_NANOSECONDS / 1e9
            return seconds * (1 + 0.01 * thin) * long * crowded

        for tiling in (False, True):
            cuts = [
                self.cut(block)
                for block in itertools.product(*(self._sizes(a, tiling) for a in range(3)))
            ]
            if fitting := [
                c for c in cuts if c.bytes <= budget and c.device_bytes <= device_budget
            ]:
                chosen = min(fitting, key=duration)
                logger.debug(
                    "Blocks of %s for %s bytes a task and %s slots", chosen.block, budget, slots
                )
                return chosen
        return min(
            cuts, key=lambda cut: (cut.device_bytes > device_budget and cut.device_bytes, cut.bytes)
        )


def ingest_cut(
    shape: Sequence[int], cubes: int, budget: float, begun: Sequence[int] | None = None
) -> Cut:
    """Tiles of whole traces: 128 wide if memory allows, and wider if they are many."""
    rows, cols, samples = shape

    def cut(height: int, width: int) -> Cut:
        block = (min(height, rows), min(width, cols), samples)
        traces = block[0] * block[1]
        tasks = math.ceil(rows / height) * math.ceil(cols / width)
        memory = (
            traces * (_INGEST_SAMPLE_BYTES * samples * cubes + _INGEST_TRACE_BYTES)
            + _INGEST_BUFFERS
        )
        return Cut(block, tasks, memory, traces * samples * _INGEST_NANOSECONDS / 1e9, False)

    if begun:
        return cut(*begun[:2])
    widths = [1024, 512, 256, 128] if 1 in shape else [128, 64, 32, 16]
    width = next((w for w in widths if cut(w, w).bytes <= budget), widths[-1])
    sides = (width, width)
    while (
        cut(*sides).tasks > _MANY_TILES
        and cut(*(wider := (sides[1], 2 * sides[0]))).bytes <= budget
    ):
        sides = wider
    return cut(*sides)


def chunks_for(block: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    """Stored chunks of about a brick's size that no two tasks share."""
    # The largest power of two that divides the block; along a whole axis, anything will do.
    limits = [n if b >= n else b & -b for b, n in zip(block, shape, strict=True)]
    chunks = [min(pair) for pair in zip(BRICK, limits, strict=True)]
    if min(chunks[:2]) >= _HALF_BRICK and chunks[2] == BRICK[2]:
        return tuple(chunks)  # to grow along another axis would slow the slices across that
    while 2 * math.prod(chunks) <= math.prod(BRICK) and (
        growable := [a for a in range(3) if chunks[a] < limits[a]]
    ):
        axis = min(growable, key=lambda a: chunks[a])
        chunks[axis] = min(2 * chunks[axis], limits[axis])
    return tuple(chunks)

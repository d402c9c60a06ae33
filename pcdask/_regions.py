"""Boxes of array indices."""

import itertools
from collections.abc import Iterator, Sequence

Region = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def blocks(shape: Sequence[int], block: Sequence[int]) -> Iterator[Region]:
    """The regions that tile `shape`, the last axis running fastest."""
    return itertools.product(
        *(
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, block, strict=True)
        )
    )


def in_chunks(
    region: Region, chunks: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], Region, Region]]:
    """Each chunk's place, the part of it that lies in `region`, and where that part goes."""
    axes = []
    for part, size in zip(region, chunks, strict=True):
        axis = []
        step = part.step or 1
        done = 0
        while (at := part.start + done * step) < part.stop:
            place = at // size
            count = len(range(at, min((place + 1) * size, part.stop), step))
            inside = slice(at % size, at % size + (count - 1) * step + 1, step)
            axis.append((place, inside, slice(done, done + count)))
            done += count
        axes.append(axis)
    for piece in itertools.product(*axes):
        place_of_chunk, source, target = zip(*piece, strict=True)
        yield place_of_chunk, source, target


def grown(region: Region, halo: Sequence[int], shape: Sequence[int]) -> Region:
    return tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(region, halo, shape, strict=True)
    )


def aligned(region: Region, units: Sequence[int]) -> Region:
    """Widened until it starts on multiples of `units`."""
    return tuple(slice(p.start // n * n, p.stop) for p, n in zip(region, units, strict=True))


def covering(region: Region, units: Sequence[int], shape: Sequence[int]) -> Region:
    """Widened at both ends to multiples of `units`, but not beyond `shape`."""
    return tuple(
        slice(part.start // unit * unit, min(-(-part.stop // unit) * unit, size))
        for part, unit, size in zip(region, units, shape, strict=True)
    )


def enclosing(regions: Sequence[Region]) -> Region:
    """The smallest region that holds them all."""
    return tuple(
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*regions, strict=True)
    )


def overlap(first: Region, second: Region) -> Region:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def relative(region: Region, outer: Region) -> Region:
    """`region` as indices into an array that covers `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True)
    )


def shifted(region: Region, window: Region) -> Region:
    """The inverse of `relative`."""
    return tuple(
        slice(a.start + b.start, a.stop + b.start) for a, b in zip(region, window, strict=True)
    )

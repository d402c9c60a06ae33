"""What workers do in a search for faults. Bulky results stay on a `Shelf`, away from the driver."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from pcdask._regions import Region, in_chunks, shape_of
from pcdask._store.scratch import Arrays, Pending, Shelf, loaded
from pcdask._structure.faults.catalogue import NO_JUNCTIONS, pack
from pcdask._structure.faults.finding import junctions, linking, shaping
from pcdask._structure.faults.finding.linking import Groups, link
from pcdask._structure.faults.finding.patches import Patches, Tiling, find_crests
from pcdask._structure.faults.mesh import touch
from pcdask._structure.faults.options import Levels

BRICK = 64  # the cubes are read in bricks of this side, which are whole stored chunks
_BRICKS_KEPT = 64  # of each cube, which is 67 MB
# A tile makes only the surest links, so that its edges have little say in the faults.
_CAUTION = 2.0
_LARGEST_PIECE = 2000  # crest points
_SMALLEST_BRIDGED = 100  # smaller pieces say little of a fault's plane
# On small arrays, threads lose more in passing the GIL to and fro than they gain.
_SMALL_ARRAYS = threading.Lock()
Bricks = Mapping[tuple[int, ...], Pending]


class Repeated(NamedTuple):
    """A part of a 2D line, as a thin cube. Dask looks inside tuples for its arrays."""

    line: Pending
    shape: tuple[int, ...]

    def __call__(self) -> np.ndarray:
        return np.broadcast_to(loaded(self.line), self.shape)


def pieces_of_tile(
    values: Pending, tiling: Tiling, number: int, levels: Levels, shelf: Shelf
) -> Arrays:
    """Find a tile's patches, and link them into pieces. Returns the pieces and their bonds."""
    tile = tiling.regions[number]
    crests = find_crests(loaded(values), tile, tiling.shape, tiling.origin, levels)
    patches = crests.patches
    groups = Groups.of(patches, crests.value, levels)
    near = linking.bonds_of(patches)
    piece = link(groups, near, _CAUTION, _LARGEST_PIECE).astype(np.int32)
    pieces = groups.pooled(piece)
    low = np.full((len(pieces), 3), np.iinfo(np.int32).max, np.int32)
    high = np.zeros((len(pieces), 3), np.int32)
    np.minimum.at(low, piece[crests.node_patch], crests.node.astype(np.int32))
    np.maximum.at(high, piece[crests.node_patch], crests.node.astype(np.int32) + 1)
    ends = np.array([[part.start, part.stop - 1] for part in tile]).T
    on_edge = (np.abs(patches.centre[:, None] - ends) < linking.REACH).any(axis=(1, 2))
    nodes = {"value": crests.value, "node": crests.node, "node_patch": crests.node_patch}
    return {
        **vars(pieces),
        **near.between(piece)._asdict(),
        "low": low,
        "high": high,
        **_wide_patches(patches, piece, pieces.size, tiling),
        **shelf.put(f"edge-{number}", vars(patches[on_edge]) | {"piece": piece[on_edge]}),
        **shelf.put(f"nodes-{number}", vars(patches) | nodes | {"piece": piece}),
    }


def _wide_patches(patches: Patches, piece: np.ndarray, sizes: np.ndarray, tiling: Tiling) -> Arrays:
    is_used = sizes[piece] >= _SMALLEST_BRIDGED
    wide, piece = pooled_widely(patches[is_used], piece[is_used], tiling)
    return {f"wide_{name}": values for name, values in (vars(wide) | {"piece": piece}).items()}


def pooled_widely(
    patches: Patches, group: np.ndarray, tiling: Tiling
) -> tuple[Patches, np.ndarray]:
    """One patch for each group in each wide cell, and its group."""
    cell = np.floor((patches.centre + 0.5 + tiling.origin) / linking.WIDE_CELL).astype(np.int64)
    keys, pool = np.unique(np.column_stack([group, cell]), axis=0, return_inverse=True)
    return patches.pooled(pool.ravel()), keys[:, 0].astype(np.int32)


def bonds_across(edges: Sequence[Pending], starts: Sequence[int], region: Region) -> Arrays:
    """Between the pieces of the first tile, which covers `region`, and those of the others.

    `starts` has the number that each tile's first piece has in the whole survey.
    """
    parts = [loaded(edge) for edge in edges]
    patches = Patches.joined([Patches.in_arrays(part) for part in parts])
    piece = np.concatenate([part["piece"] + n for part, n in zip(parts, starts, strict=True)])
    is_other = np.arange(len(piece)) >= len(parts[0]["piece"])
    low, high = np.array([[part.start, part.stop] for part in region]).T
    is_near = (
        (patches.centre > low - linking.REACH) & (patches.centre < high + linking.REACH)
    ).all(axis=1)
    bonds = linking.bonds_of(patches[is_near], is_other[is_near])
    return bonds.between(piece[is_near])._asdict()


class TileMembers(NamedTuple):
    """Which of a tile's pieces belong to the groups of one task."""

    nodes: Pending
    pieces: np.ndarray
    groups: np.ndarray


def sheets_of_groups(
    tiles: Sequence[TileMembers],
    cube: Bricks,
    amplitude: Bricks | None,
    shaper: shaping.Shaper,
    name: str,
    shelf: Shelf,
) -> Arrays:
    """Shelves the faults of some groups, each on its grid. Returns their boxes and their areas."""
    members = defaultdict(list)
    for tile in tiles:
        arrays = loaded(tile.nodes)
        group_of_piece = np.full(arrays["piece"].max() + 1, -1)
        group_of_piece[tile.pieces] = tile.groups
        group = group_of_piece[arrays["piece"]]
        for each, own in shaping.Members.of_tile(arrays).by_group(group):
            members[each].append(own)
    readers = (_reader(cube), _reader(amplitude) if amplitude else None)
    sheets = [
        sheet
        for _, parts in sorted(members.items())
        for sheet in shaper.faults(shaping.Members.joined(parts), *readers)
    ]
    return {
        "box": np.reshape([junctions.box_of(sheet.grid) for sheet in sheets], (-1, 2, 3)),
        "area": np.array([sheet.grid.has.sum() for sheet in sheets], int),
        **shelf.put(name, junctions.packed(sheets)),
    }


class Neighbours(NamedTuple):
    """The faults near those of one task, and its own. All are numbered from the first task's on."""

    shelved: Sequence[Pending]
    numbers: np.ndarray
    places: np.ndarray  # of each: which of the `shelved` has it, and where
    boxes: np.ndarray
    ranks: np.ndarray  # from the largest down


def finished_faults(
    own: range, near: Neighbours, finisher: junctions.Finisher, name: str, shelf: Shelf
) -> Arrays:
    """End some faults on their parents, and shelve their meshes. Returns a row for each."""
    shelved = [loaded(each) for each in near.shelved]

    @cache
    def sheet(n: int) -> shaping.Sheet:
        part, place = near.places[n]
        return junctions.unpacked(shelved[part], place, finisher.shape)

    faults = []
    for n in np.searchsorted(near.numbers, own).tolist():
        is_near = touch(near.boxes, near.boxes[n])
        is_near[n] = False
        others = [
            junctions.Other(near.numbers[k], sheet(k).grid, near.ranks[k] < near.ranks[n])
            for k in np.flatnonzero(is_near).tolist()
        ]
        with _SMALL_ARRAYS:
            fault = finisher.fault(near.numbers[n], sheet(n), others)
        if fault:
            faults.append(fault)
    return {
        "number": np.array([fault.number for fault in faults], int),
        "size": np.array([fault.size for fault in faults], int),
        "measures": np.array([fault.measures for fault in faults], float),
        "box": np.reshape([fault.mesh.box for fault in faults], (-1, 2, 3)),
        "junctions": np.concatenate([NO_JUNCTIONS, *(fault.junctions for fault in faults)]),
        **shelf.put(name, pack([fault.mesh for fault in faults])),
    }


def _reader(bricks: Bricks) -> Callable[[Region], np.ndarray]:
    """Reads any region, with NaN where no fault needs it."""
    brick = lru_cache(_BRICKS_KEPT)(lambda place: loaded(bricks[place]))

    def read(region: Region) -> np.ndarray:
        values = np.empty(shape_of(region), np.float32)
        for place, source, target in in_chunks(region, (BRICK,) * 3):
            values[target] = brick(place)[source] if place in bricks else np.nan
        return values

    return read

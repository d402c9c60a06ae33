"""Join patches into faults.

Neighbouring patches attract each other if one continues the other, and repel if they cross or lie
side by side. Groups merge while the attraction between them outweighs the repulsion, the surest
first. So a fault runs on through a crossing or a small gap, and a branch stays a fault of its own.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pcdask._faults.patches import Patches
from pcdask._kernels.surfaces.crests import CELL

_REACH = 2.1 * CELL  # between centres: the next cell but one, which bridges a gap of a cell
_TURN = np.radians(22)  # between normals, at which the attraction has fallen to 1 / e
_CROSSING = np.cos(np.radians(40))
_STEP_ASIDE = 1.3  # cells off the common plane, likewise
_SIDE_BY_SIDE = 2.8  # cells off the common plane, beyond which two patches are two faults
_WEAKEST = 0.25  # attraction that is needed, in links between whole patches
_STRAIGHTNESS = 0.65  # of a fault's doubled strikes; an arc of about 90 degrees has this
_BATCH = 20_000  # patches whose neighbours are listed at a time, to bound the memory


def _bonds(patches: Patches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of patches and their attraction, which is negative for repulsion."""
    centres = patches.centre
    tree = KDTree(patches.centre)
    found = []
    weight = np.sqrt(np.minimum(patches.size / CELL**2, 1)).astype(np.float32)
    for start in range(0, len(patches), _BATCH):
        near = KDTree(centres[start : start + _BATCH]).sparse_distance_matrix(
            tree, _REACH, output_type="ndarray"
        )
        near = near[near["i"] + start < near["j"]]
        a = near["i"] + start
        b = near["j"]
        distance = near["v"]
        first = patches.normal[a]
        second = patches.normal[b]
        facing = (first * second).sum(axis=1)
        common = first + np.copysign(1, facing)[:, None] * second
        # On an evenly curved fault, the chord between two points is square to their mean normal.
        aside = np.abs(((centres[b] - centres[a]) * common).sum(axis=1)) / np.linalg.norm(
            common, axis=1
        )
        turn = np.arccos(np.minimum(np.abs(facing), 1))
        pull = np.exp(
            -((turn / _TURN) ** 2) - (aside / _STEP_ASIDE) ** 2 - (distance / _REACH) ** 2
        )
        overlaps = (aside > _SIDE_BY_SIDE) & (distance**2 - aside**2 < (0.75 * CELL) ** 2)
        crosses = (np.abs(facing) < _CROSSING) & (distance < 1.25 * CELL)
        bond = (pull - 0.5 * (overlaps | crosses)) * weight[a] * weight[b]
        kept = np.abs(bond) > 0.01
        found.append(
            (a[kept].astype(np.int32), b[kept].astype(np.int32), bond[kept].astype(np.float32))
        )
    a, b, bond = map(np.concatenate, zip(*found, strict=True))
    return a, b, bond


def _best_partners(bonds: sparse.coo_array, sizes: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """For each group, the one that it would most like to join; itself if there is none."""
    a = bonds.row
    b = bonds.col
    bond = bonds.data
    smaller = np.minimum(sizes[a], sizes[b]) / CELL**2
    is_straight = np.abs(strikes[a] + strikes[b]) >= _STRAIGHTNESS * (sizes[a] + sizes[b])
    # Large groups must touch along an edge, not at a corner.
    enough = _WEAKEST * np.where(smaller < 1, smaller**0.5 / 2, smaller**0.5)
    usable = is_straight & (bond > enough)
    a = a[usable]
    b = b[usable]
    merit = (bond / (1 + smaller) ** 0.5)[usable]
    rank = np.argsort(merit, kind="stable")
    partners = np.arange(len(sizes))
    # Later entries overwrite earlier ones, so each keeps its best.
    partners[np.column_stack([a[rank], b[rank]]).ravel()] = np.column_stack(
        [b[rank], a[rank]]
    ).ravel()
    return partners


def link(patches: Patches) -> np.ndarray:
    """A group's number for each patch."""
    count = len(patches)
    group = np.arange(len(patches))
    if not count:
        return group
    a, b, bond = _bonds(patches)
    sizes = patches.size.astype(float)
    strikes = sizes * np.exp(
        2j * np.arctan2(patches.normal[:, 1], patches.normal[:, 0], dtype=float)
    )
    while True:
        bonds = sparse.coo_array((bond, (a, b)), shape=(count, count)).tocsr().tocoo()
        partners = _best_partners(bonds, sizes, strikes)
        own = np.arange(count)
        is_mutual = partners[partners] == own
        target = np.where(is_mutual, np.minimum(own, partners), own)
        # A much smaller group need not wait for its turn with a large one.
        follows = ~is_mutual & (8 * sizes <= sizes[partners])
        follows &= ~follows[partners]
        target[follows] = target[partners[follows]]
        if (target == own).all():
            return group
        kept, target = np.unique(target, return_inverse=True)
        group = target[group]
        count = len(kept)
        sizes = np.bincount(target, sizes)
        strikes = np.bincount(target, strikes.real) + 1j * np.bincount(target, strikes.imag)
        ends = target.astype(np.int32)[np.array([bonds.row, bonds.col])]
        between = ends[0] != ends[1]
        a = ends.min(axis=0)[between]
        b = ends.max(axis=0)[between]
        bond = bonds.data[between]

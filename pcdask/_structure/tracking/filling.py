"""Fill a horizon's holes, each from its own fault block."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import linalg

from pcdask._structure.tracking.slab import Slab

_BEYOND = 12  # traces, by which a horizon is carried past an edge that encloses nothing
_MOST_STEPS = 500


def filled(z: np.ndarray, slab: Slab) -> np.ndarray:
    """Laplace's equation in the holes, with no link across a fault. No-data stays blank."""
    is_hole = np.isnan(z)
    distance, nearest = ndimage.distance_transform_edt(is_hole, return_indices=True)
    rough = z[tuple(nearest)]
    is_open = is_hole & (distance <= _BEYOND)
    is_open |= is_hole & ndimage.binary_fill_holes(distance <= _BEYOND)
    if min(z.shape) == 1:  # on a line, any gap between two picks is a hole
        known = np.flatnonzero(~is_hole)
        is_open.flat[known[0] : known[-1]] = is_hole.flat[known[0] : known[-1]]
    points = np.column_stack([np.argwhere(is_open), np.rint(rough[is_open]).astype(int)])
    is_open[is_open] = np.isfinite(slab.amplitude(points)) & ~slab.is_fault(points)
    # A part that touches no pick is a block of its own, of which nothing is known.
    is_open &= ndimage.binary_propagation(~is_hole, mask=is_open | ~is_hole)
    count = int(is_open.sum())
    numbers = np.full(z.shape, -1)
    numbers[is_open] = np.arange(count)
    links = np.zeros(count)
    given = np.zeros(count)
    pairs = []
    for here, there in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        for own, other in ((here, there), (np.s_[:, here], np.s_[:, there])):
            is_linked = is_open[own] & (is_open | ~is_hole)[other]
            first, second = numbers[own][is_linked], numbers[other][is_linked]
            links[first] += 1
            given[first] += np.nan_to_num(z[other][is_linked])
            pairs.append(np.array([first, second])[:, second >= 0])
    rows, cols = np.hstack(pairs)
    matrix = sparse.diags_array(links) - sparse.csr_array(
        (np.ones(len(rows)), (rows, cols)), (count, count)
    )
    found = z.copy()
    if count:
        found[is_open] = linalg.cg(matrix, given, rough[is_open], rtol=1e-7, maxiter=_MOST_STEPS)[0]
    return found

"""From picks to a z for each trace: between the picks, and never across a gap."""

import numpy as np

from pcdask._survey.grid import Grid
from pcdask._survey.placement import fit_affine, indices_on

_ON_NODE = 0.02  # cells; coordinates in files are rounded
_RUN = 5  # picks in a row that make a picked line
_THIN_SHARE = 0.2  # of the picks that stand on lines alone, in a horizon that was not tracked
_MOST_SKIPPED = 4  # usual steps between two lines of an even set; more is a gap
_NEIGHBOURS = 64  # of a pick, among which the next row of its grid is sought
_FIT_REACHES = (3, 20, 200, np.inf)  # nodes
_FITTED_PICKS = 10_000
_MOST_NODES = 30  # of a grid, for each pick; a sparser one takes less memory as triangles


def between_nodes(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At fractional indices (..., 2). One that just misses a node beside a gap takes that node."""
    found = _bilinear(values, at)
    near = np.where(np.abs(at - np.rint(at)) < _ON_NODE, np.rint(at), at)
    return np.where(np.isnan(found), _bilinear(values, near), found)


def _bilinear(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The result is NaN if any node that has a weight is NaN."""
    inside = np.asarray(((at >= 0) & (at <= np.subtract(values.shape, 1))).all(axis=-1))
    at = np.where(inside[..., None], at, 0)
    low = np.floor(at).astype(int)
    high = np.ceil(at).astype(int)
    u, v = np.moveaxis(at - low, -1, 0)
    top, bottom = (
        values[rows, low[..., 1]] * (1 - v) + values[rows, high[..., 1]] * v
        for rows in (low[..., 0], high[..., 0])
    )
    return np.where(inside, top * (1 - u) + bottom * u, np.nan)


def between_lines(surface: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Fills in a horizon that was picked at `cells`, on some lines or at every so many traces."""
    lines = [np.unique(column) for column in cells.T]
    steps = np.array([np.gcd.reduce(np.diff(each)) if len(each) > 2 else 1 for each in lines])
    first = np.array([each[0] for each in lines]) % steps
    is_listed = np.zeros(surface.shape, bool)
    is_listed[tuple(cells[((cells >= 0) & (cells < surface.shape)).all(axis=1)].T)] = True
    nodes = np.s_[first[0] :: steps[0], first[1] :: steps[1]]
    coarse = _between_picked_lines(surface[nodes], is_listed[nodes], steps)
    if (steps == 1).all():
        return coarse
    at = (np.moveaxis(np.indices(surface.shape), 0, -1) - first) / steps
    return _bilinear(coarse, at)


def _between_picked_lines(z: np.ndarray, is_listed: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A horizon that was tracked over an area is left alone, since its holes are meant."""
    from scipy.ndimage import binary_opening

    if is_listed.all():
        return z
    is_thin = is_listed & ~binary_opening(is_listed, np.ones((2, 2), bool))
    is_on_lines = is_thin.sum() >= _THIN_SHARE * is_listed.sum()
    total = np.zeros(z.shape)
    weights = np.zeros(z.shape)
    for axis in (0, 1):
        if is_on_lines or steps[axis] > steps[1 - axis]:
            views = (np.swapaxes(each, 0, axis) for each in (z, is_listed, total, weights))
            _add_between_rows(*views, widest=len(z) + z.shape[1] if is_on_lines else _MOST_SKIPPED)
    filled = np.divide(total, weights, out=np.full(z.shape, np.nan), where=weights > 0)
    return np.where(is_listed, z, filled)


def _add_between_rows(
    z: np.ndarray, is_listed: np.ndarray, total: np.ndarray, weights: np.ndarray, *, widest: int
) -> None:
    """Interpolates between the rows that were picked, weighted by how near those are.

    A gap in a picked row has no z, and so neither has what lies beside it.
    """
    from scipy.ndimage import binary_opening

    in_run = binary_opening(is_listed, np.ones((1, min(_RUN, z.shape[1])), bool))
    has_begun = np.maximum.accumulate(in_run, axis=1)
    is_spanned = has_begun & np.maximum.accumulate(in_run[:, ::-1], axis=1)[:, ::-1]
    row = np.arange(len(z))[:, None]
    above: np.ndarray = np.maximum.accumulate(np.where(is_spanned, row, -1))
    below: np.ndarray = np.minimum.accumulate(np.where(is_spanned, row, len(z))[::-1])[::-1]
    total[is_spanned & ~is_listed] = np.nan
    between = ~is_spanned & (above >= 0) & (below < len(z)) & (below - above <= widest)
    rows, cols = np.nonzero(between)
    above = above[between]
    below = below[between]
    up = 1 / (rows - above)
    down = 1 / (below - rows)
    total[between] += up * z[above, cols] + down * z[below, cols]
    weights[between] += up + down


def between_points(indices: np.ndarray, z: np.ndarray, grid: Grid) -> np.ndarray | None:
    """From picks that lie between the traces. None if they lie along one line."""
    points = indices @ grid.map_steps
    on_own_grid = _on_own_grid(points, z, grid)
    return _in_triangles(points, z, grid) if on_own_grid is None else on_own_grid


def _first_placement(points: np.ndarray) -> np.ndarray | None:
    """A pick near the middle, and the shortest steps from it in two directions."""
    middle = points[np.hypot(*(points - np.median(points, axis=0)).T).argmin()]
    lengths = np.hypot(*(points - middle).T)
    steps = points[np.argsort(lengths)[1:_NEIGHBOURS]] - middle
    if not len(steps):
        return None
    directions = steps / np.hypot(*steps.T)[:, None]
    is_across = np.abs(directions @ directions[0]) < 0.9
    return np.array([middle, steps[0], steps[is_across.argmax()]]) if is_across.any() else None


def _on_own_grid(points: np.ndarray, z: np.ndarray, grid: Grid) -> np.ndarray | None:
    """None unless the picks are the nodes of a regular grid, which then needs no triangles."""
    placement = _first_placement(points)
    # Positions are rounded, so the steps are refined on ever more of the picks.
    for reach in _FIT_REACHES:
        if placement is None or not np.linalg.det(placement[1:]):
            return None
        nodes = np.rint(indices_on(placement, points))
        near = np.flatnonzero(np.abs(nodes).max(axis=1) <= reach)
        near = near[:: max(1, len(near) // _FITTED_PICKS)]
        placement = fit_affine(nodes[near, 0], nodes[near, 1], points[near])
    if placement is None or not np.linalg.det(placement[1:]):
        return None
    corner = nodes.min(axis=0)
    shape = np.ptp(nodes, axis=0).astype(int) + 1
    is_off = np.abs(indices_on(placement, points) - nodes).max() > _ON_NODE
    if is_off or shape.prod(dtype=float) > _MOST_NODES * len(z):
        return None
    values = np.full(shape, np.nan)
    values[tuple((nodes - corner).astype(int).T)] = z
    cells = values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]
    if np.isfinite(cells).sum() < np.isfinite(z).sum() / 2:  # picked lines, and no surface
        return None
    surface = np.empty(grid.shape)
    for row, target in enumerate(surface):
        traces = np.column_stack([np.full(len(target), row), np.arange(len(target))])
        target[:] = between_nodes(values, indices_on(placement, traces @ grid.map_steps) - corner)
    return surface


def _in_triangles(points: np.ndarray, z: np.ndarray, grid: Grid) -> np.ndarray | None:
    """Linear in triangles of the usual size; a larger one spans a gap. None if there are none."""
    from scipy.spatial import Delaunay, QhullError

    try:
        mesh = Delaunay(points)
    except QhullError:
        return None
    edges = points[mesh.simplices] - points[np.roll(mesh.simplices, 1, axis=1)]
    longest = np.hypot(edges[..., 0], edges[..., 1]).max(axis=1)
    areas = np.abs(np.linalg.det(edges[:, :2]))
    is_solid = areas > 0.01 * np.median(areas[areas > 0])  # not a sliver along the outline
    usual = np.median(longest[is_solid])
    usual_area = np.median(areas[is_solid])
    is_regular = np.mean(np.abs(longest[is_solid] / usual - 1) < 0.05) > 0.5
    is_small = (
        (longest < 1.25 * usual) & (areas < 1.5 * usual_area)
        if is_regular
        else longest < 2.5 * usual
    )

    cells = np.indices(grid.shape).reshape(2, -1).T @ grid.map_steps
    surface = np.full(len(cells), np.nan)
    # A trace on a triangle's edge belongs to both sides, so it is looked for a little to each.
    for turn in (0, *np.exp(1j * (0.3 + np.arange(8) * np.pi / 4))):
        nudge = _ON_NODE * np.array([turn.real, turn.imag])
        left = np.flatnonzero(np.isnan(surface))
        found = mesh.find_simplex(cells[left] + nudge @ grid.map_steps)
        usable = (found >= 0) & is_small[found] & is_solid[found]
        left = left[usable]
        found = found[usable]
        transform = mesh.transform[found]
        shares = np.einsum("nij,nj->ni", transform[:, :2], cells[left] - transform[:, 2])
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        surface[left] = (shares * z[mesh.simplices[found]]).sum(axis=1)
    return surface.reshape(grid.shape)

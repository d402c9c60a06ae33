"""Dip from the gradient structure tensor, and curvature. Cubes are (sample, inline, crossline)."""

import numpy as np

from pcdask._kernels.gain import with_safe_gain
from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.vectors import (
    HALF,
    REGISTER_LANES,
    ZERO,
    Vector,
    f32,
    if_above,
    larger,
    loader,
    smaller,
    store,
)
from pcdask._kernels.smoothing import gaussian, reach, slope, smooth

MAX_DIP = 3.0  # samples per trace; steeper layers are aliased at seismic frequencies
_TENSOR_SLICES = 16
_SLAB_SAMPLES = 1 << 15  # whose gradients and their products stay in the cache
_LANES = 4 * REGISTER_LANES
_load_from = loader(_LANES, step=1)


def dip_reach(sigma: float) -> int:
    return reach(sigma) + 1


def gradients(cube: np.ndarray) -> list[np.ndarray]:
    """The derivative along each axis, and 0 wherever it would touch no-data or a border."""
    cube, gain = with_safe_gain(np.ascontiguousarray(cube, f32))
    found = np.zeros((3, *cube.shape), f32)
    _differentiate(cube, gain, 0, found)
    return list(found)


def dips(
    cube: np.ndarray, lateral: float, vertical: float, keep: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Samples per inline and per crossline: the slopes that best flatten the layers at `keep`.

    They are -J_zy / J_zz and -J_zx / J_zz of the tensor J, the smoothed products of gradients.
    """
    cube, gain = with_safe_gain(np.ascontiguousarray(cube, f32))
    first, stop, _ = keep.indices(len(cube))
    slopes = np.empty((2, stop - first, *cube.shape[1:]), f32)
    margin = reach(vertical)
    # The tensor is a ring of a few slices, since fresh memory costs more than the sums.
    held = min(_TENSOR_SLICES + 2 * margin, len(cube))
    tensor = np.zeros((held + 1, 3, max(cube[0].size, _LANES)), f32)
    thickness = max(1, _SLAB_SAMPLES // cube[0].size)
    bottom = max(first - margin, 0)
    for start in range(first, stop, _TENSOR_SLICES):
        end = min(start + _TENSOR_SLICES, stop)
        begun, bottom = bottom, min(end + margin, len(cube))
        for z in range(begun, bottom, thickness):
            slots = np.arange(z, min(z + thickness, bottom)) % held
            products = np.zeros((3, len(slots), *cube.shape[1:]), f32)
            _differentiate(cube, gain, z, products)
            products[1:] *= products[0]
            products[0] *= products[0]
            smoothed = smooth(products, (0, 0, lateral, lateral)).reshape(3, len(slots), -1)
            tensor[slots, :, : cube[0].size] = smoothed.swapaxes(0, 1)
        around = np.arange(start - margin, end + margin)
        # The last slot stays zero, and stands for what lies beyond the cube.
        slots = np.where((around >= 0) & (around < len(cube)), around % held, held)
        targets = (each[start - first : end - first].reshape(end - start, -1) for each in slopes)
        _smooth_down_and_divide(tensor, slots, gaussian(vertical), *targets)
    return slopes[0], slopes[1]


@inline
def _scharr(before: f32, at: f32, after: f32) -> f32:
    """With a central difference, this keeps the ratio of derivatives to 2% up to 0.6 of Nyquist."""
    return f32(3 / 16) * (before + after) + f32(10 / 16) * at


@jit
def _differentiate(cube: np.ndarray, gain: f32, top: int, found: np.ndarray) -> None:
    """Write the three derivatives from sample `top` on. Borders are left as they are."""
    depth, rows, cols = cube.shape
    # An axis with no room for a difference is its own neighbour.
    dz, dy, dx = int(depth >= 3), int(rows >= 3), int(cols >= 3)
    down, across, level = np.empty(cols, f32), np.empty(cols, f32), np.empty(cols, f32)
    for z in range(max(top, dz), min(top + found.shape[1], depth - dz)):
        above, here, below = cube[z - dz], cube[z], cube[z + dz]
        for y in range(dy, rows - dy):
            a0, a1, a2 = above[y - dy], above[y], above[y + dy]
            b0, b1, b2 = here[y - dy], here[y], here[y + dy]
            c0, c1, c2 = below[y - dy], below[y], below[y + dy]
            for x in range(cols):
                before = _scharr(a0[x] * gain, b0[x] * gain, c0[x] * gain)
                at = _scharr(a1[x] * gain, b1[x] * gain, c1[x] * gain)
                after = _scharr(a2[x] * gain, b2[x] * gain, c2[x] * gain)
                across[x] = HALF * (after - before)
                level[x] = _scharr(before, at, after)
            for x in range(cols):
                down[x] = HALF * gain * _scharr(c0[x] - a0[x], c1[x] - a1[x], c2[x] - a2[x])
            _finish_row(down, across, level, dx, found, z - top, y)


@inline
def _finish_row(
    down: np.ndarray,
    across: np.ndarray,
    level: np.ndarray,
    dx: int,
    found: np.ndarray,
    z: int,
    y: int,
) -> None:
    """The last axis's part of each derivative."""
    count = len(level) - 2 * dx
    d1, d2 = down[dx:], down[2 * dx :]
    a1, a2 = across[dx:], across[2 * dx :]
    l1, l2 = level[dx:], level[2 * dx :]
    first, second, third = found[0, z, y, dx:], found[1, z, y, dx:], found[2, z, y, dx:]
    for x in range(count):
        is_known = np.isfinite(level[x] + l1[x] + l2[x])
        first[x] = _scharr(down[x], d1[x], d2[x]) if is_known else ZERO
        second[x] = _scharr(across[x], a1[x], a2[x]) if is_known else ZERO
        third[x] = HALF * (l2[x] - level[x]) if is_known else ZERO


@jit
def _smooth_down_and_divide(
    tensor: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    per_row: np.ndarray,
    per_col: np.ndarray,
) -> None:
    """Slices are flat. `slots` has the tensor's place for each, and for those above and below."""
    count, size = per_row.shape
    room = tensor.shape[2]
    found = np.empty((2, _LANES), f32)
    for left in range(0, size, _LANES):
        left = min(left, room - _LANES)
        for z in range(count):
            power = across = along = _load_from(tensor, 3 * room * (len(tensor) - 1))
            for k, weight in enumerate(weights):
                at = 3 * room * slots[z + k] + left
                power += weight * _load_from(tensor, at)
                across += weight * _load_from(tensor, at + room)
                along += weight * _load_from(tensor, at + 2 * room)
            store(found, 0, _dip(across, power))
            store(found, 1, _dip(along, power))
            first, second = per_row[z, left:], per_col[z, left:]
            for x in range(min(size, _LANES)):
                first[x] = found[0, x]
                second[x] = found[1, x]


@inline
def _dip(product: Vector, power: Vector) -> Vector:
    dip = if_above(power, ZERO, -product / power, ZERO)
    return smaller(larger(dip, f32(-MAX_DIP)), f32(MAX_DIP))


def curvatures(
    first: np.ndarray, second: np.ndarray, aspect: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Most positive and most negative curvature (Roberts 2001). A crest is positive."""
    a, b = slope(first, 1) / (2 * aspect[0] ** 2), slope(second, 2) / (2 * aspect[1] ** 2)
    c = (slope(first, 2) + slope(second, 1)) / (2 * aspect[0] * aspect[1])
    spread = np.sqrt((a - b) ** 2 + c * c)
    return a + b + spread, a + b - spread

"""The samples that some triangles pass through."""

import math

import numpy as np

from pcdask._kernels.jit import jit

_SLACK = 1e-6  # so that a sample on the edge between two triangles is not missed by both
_NEARLY = 0.9  # one that faces two axes alike is seen along both, as its neighbours may be


@jit
def _paint(vertices: np.ndarray, triangles: np.ndarray, box: np.ndarray, found: np.ndarray) -> int:
    """Counts the samples, and writes as many as there is room for."""
    count = 0
    first = np.empty(3)
    second = np.empty(3)
    areas = np.empty(3)
    low = np.empty(3, np.int64)
    high = np.empty(3, np.int64)
    for n in range(len(triangles)):
        a, b, c = triangles[n, 0], triangles[n, 1], triangles[n, 2]
        is_outside = False
        for axis in range(3):
            least = min(vertices[a, axis], vertices[b, axis], vertices[c, axis])
            most = max(vertices[a, axis], vertices[b, axis], vertices[c, axis])
            is_outside |= most < box[0, axis] - 1 or least > box[1, axis] + 1
            low[axis] = max(math.ceil(least - _SLACK), box[0, axis])
            high[axis] = min(math.floor(most + _SLACK), box[1, axis])
            first[axis] = vertices[b, axis] - vertices[a, axis]
            second[axis] = vertices[c, axis] - vertices[a, axis]
        if is_outside:
            continue
        for axis in range(3):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            areas[axis] = first[u] * second[v] - first[v] * second[u]
        largest = max(abs(areas[0]), abs(areas[1]), abs(areas[2]))
        # It is seen along the axis that it faces most, so it is one sample thick and has no gaps.
        for facing in range(3):
            area = areas[facing]
            if not abs(area) > _NEARLY * largest:
                continue
            u, v = (facing + 1) % 3, (facing + 2) % 3
            for i in range(low[u], high[u] + 1):
                for j in range(low[v], high[v] + 1):
                    x = i - vertices[a, u]
                    y = j - vertices[a, v]
                    p = (x * second[v] - y * second[u]) / area
                    q = (y * first[u] - x * first[v]) / area
                    place = vertices[a, facing] + p * first[facing] + q * second[facing]
                    k = math.floor(place + 0.5 + _SLACK)
                    if min(p, q, 1 - p - q) > -_SLACK and box[0, facing] <= k <= box[1, facing]:
                        if count < len(found):
                            found[count, u], found[count, v], found[count, facing] = i, j, k
                        count += 1
    return count


def samples_on(vertices: np.ndarray, triangles: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Rows of indices, from the first row of `box` to its second. Some come more than once."""
    vertices = np.ascontiguousarray(vertices, float)
    triangles = np.ascontiguousarray(triangles, np.int64)
    box = np.ascontiguousarray(box, np.int64)
    found = np.empty((_paint(vertices, triangles, box, np.empty((0, 3), np.int64)), 3), np.int64)
    _paint(vertices, triangles, box, found)
    return found

"""Per-thread work arrays. Fresh memory costs more in page faults than the sums done in it."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from pcdask._kernels.jit import jit

_LINE = 64  # bytes in a cache line
_HUGE_PAGE = 2 << 20  # bytes; Linux gives huge pages only to ranges that start on one
_local = threading.local()


def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An uninitialised array. A large one lies on whole huge pages, which stream twice as fast."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size >= _HUGE_PAGE // 2 else _LINE
    raw = np.empty(-(-size // alignment) * alignment + alignment, np.uint8)
    return raw[-raw.ctypes.data % alignment :][:size].view(dtype).reshape(shape)


@jit
def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """For compiled loops. In Numba's own arrays, every wide vector may straddle two cache lines."""
    size = 1
    for side in shape:
        size *= side
    raw = np.zeros(size + _LINE // 4, np.float32)
    return raw[-np.int64(raw.ctypes.data) % _LINE // 4 :][:size].reshape(shape)


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An uninitialised array, valid until this thread next asks for the same name."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffers = vars(_local)
    if name not in buffers or buffers[name].size < size:
        buffers.pop(name, None)
        buffers[name] = allocate((size,), np.uint8)
    return buffers[name][:size].view(dtype).reshape(shape)


def release() -> None:
    """Give this thread's work arrays back."""
    vars(_local).clear()

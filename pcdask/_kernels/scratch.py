"""Per-thread work arrays. Fresh memory costs more in page faults than the sums done in it."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 64
_local = threading.local()


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An uninitialised array, valid until this thread next asks for the same name."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffers = vars(_local)
    if name not in buffers or buffers[name].size < size:
        buffers.pop(name, None)
        raw = np.empty(size + _ALIGNMENT, np.uint8)
        buffers[name] = raw[-raw.ctypes.data % _ALIGNMENT :][:size]
    return buffers[name][:size].view(dtype).reshape(shape)


def release() -> None:
    """Give this thread's work arrays back."""
    vars(_local).clear()

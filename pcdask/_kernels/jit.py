"""How every Numba loop in pcdask is compiled."""

from collections.abc import Callable
from typing import Any

import numba

from pcdask._kernels.cache import SourceCache

# Fused multiply-add, but no reordering: a sample's value must not depend on its SIMD lane.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial, GIL-free loop, cached on disk where a folder is writable."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    SourceCache.install(compiled)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar formula into its callers, so that their loops vectorise."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)

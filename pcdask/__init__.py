"""Find faults in seismic data with phase congruency, on a laptop or a Dask cluster.

The names in ``__all__`` are the public interface. Everything under a leading underscore is private.
"""

import importlib
from typing import Any

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._version import __version__

# Imported on first use, so that `import pcdask` and `pcdask --help` answer at once.
_HOMES = {
    "_attributes.complex_trace": (
        "envelope", "instantaneous_frequency", "instantaneous_phase", "phase_error",
        "phase_rotation", "quadrature", "residual_phase",
    ),
    "_attributes.congruency": (
        "monogenic_phase_congruency", "monogenic_phase_congruency_3d", "phase_congruency",
    ),
    "_attributes.discontinuity": ("coherence", "fusion"),
    "_attributes.edges": ("canny", "coherence_gradient", "horizontal_gradient"),
    "_attributes.fault": ("fault", "fault_strike"),
    "_attributes.lineaments": ("lineaments",),
    "_attributes.structure": ("curvature", "dip"),
    "_io.export": ("export",),
    "_io.extraction": ("along_horizon", "along_line"),
    "_io.opening": ("open",),
    "_pipeline.api": ("run",),
    "_view.pictures": ("plot", "rose_diagram"),
    "_view.viewer": ("view",),
}  # fmt: skip
__all__ = ["PcdaskError", "PcdaskWarning", "__version__", "synthetic"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name == "synthetic":
        return importlib.import_module("pcdask.synthetic")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"pcdask.{module}"), name)
    raise AttributeError(f"module 'pcdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

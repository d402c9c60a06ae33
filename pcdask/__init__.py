"""Find faults in seismic data with phase congruency, on a laptop or a Dask cluster.

The names in ``__all__`` are the public interface. Everything under a leading underscore is private.
"""

import lazy_loader as _lazy_loader

# The names in __init__.pyi are imported on first use, so that `pcdask --help` answers at once.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

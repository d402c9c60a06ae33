"""Imported by the fork server alone: what every local worker would otherwise load for itself."""

import gc
import importlib

gc.disable()
try:
    importlib.import_module("distributed")
    importlib.import_module("pcdask._pipeline.driver")
    importlib.import_module("pcdask._pipeline.stages.attributes")
    importlib.import_module("pcdask._attributes.registry").output_names()
    importlib.import_module("distributed.dashboard.worker")
    importlib.import_module("pcdask._kernels.cache").ready_numba()
    gc.freeze()  # a collection would copy every shared page into each worker
finally:
    gc.enable()

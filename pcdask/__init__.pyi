from . import synthetic
from ._attributes.complex_trace import (
    envelope,
    instantaneous_frequency,
    instantaneous_phase,
    phase_error,
    phase_rotation,
    quadrature,
)
from ._attributes.conditioning import band_pass, destripe, spectral_magnitude, structure_smoothing
from ._attributes.congruency import pc, phase_congruency
from ._attributes.discontinuity import coherence, fusion
from ._attributes.edges import canny, coherence_gradient, horizontal_gradient
from ._attributes.fault import fault, fault_strike
from ._attributes.fault_likelihood import (
    fault_likelihood,
    fault_likelihood_dip,
    fault_likelihood_strike,
)
from ._attributes.fault_probability import fault_probability
from ._attributes.monogenic import (
    monogenic_pc,
    monogenic_pc_3d,
    monogenic_phase_congruency,
    monogenic_phase_congruency_3d,
)
from ._attributes.potential_fields import (
    analytic_signal,
    reduced_to_pole,
    tilt,
    upward_continuation,
    vertical_derivative,
)
from ._attributes.structure import curvature, dip
from ._attributes.users import attribute
from ._errors import PcdaskError, PcdaskWarning
from ._formats.export import export
from ._formats.opening import open
from ._networks.adapting import adapt
from ._picks.comparison import compare
from ._structure.conversion import to_depth
from ._structure.depth.reading import velocity
from ._structure.faults.finding.search import fault_surfaces
from ._structure.faults.reading import read_faults
from ._structure.faults.surfaces import FaultSurfaces
from ._structure.horizons.extraction import along_horizon, along_line, between_horizons
from ._structure.maps.closed import outlines
from ._structure.maps.lineaments import lineaments
from ._structure.residual_phase import residual_phase
from ._structure.tracking.api import read_horizon, track_horizon
from ._structure.wells.reading import read_well
from ._structure.wells.well import Well
from ._survey.roles import name_axes
from ._survey.velocity import Velocity
from ._version import __version__
from ._view.charts import rose_diagram
from ._view.pictures import plot
from ._view.scene import plot_3d
from ._view.viewer.server import view
from ._workflow.api import run

__all__ = [
    "FaultSurfaces",
    "PcdaskError",
    "PcdaskWarning",
    "Velocity",
    "Well",
    "__version__",
    "adapt",
    "along_horizon",
    "along_line",
    "analytic_signal",
    "attribute",
    "band_pass",
    "between_horizons",
    "canny",
    "coherence",
    "coherence_gradient",
    "compare",
    "curvature",
    "destripe",
    "dip",
    "envelope",
    "export",
    "fault",
    "fault_likelihood",
    "fault_likelihood_dip",
    "fault_likelihood_strike",
    "fault_probability",
    "fault_strike",
    "fault_surfaces",
    "fusion",
    "horizontal_gradient",
    "instantaneous_frequency",
    "instantaneous_phase",
    "lineaments",
    "monogenic_pc",
    "monogenic_pc_3d",
    "monogenic_phase_congruency",
    "monogenic_phase_congruency_3d",
    "name_axes",
    "open",
    "outlines",
    "pc",
    "phase_congruency",
    "phase_error",
    "phase_rotation",
    "plot",
    "plot_3d",
    "quadrature",
    "read_faults",
    "read_horizon",
    "read_well",
    "reduced_to_pole",
    "residual_phase",
    "rose_diagram",
    "run",
    "spectral_magnitude",
    "structure_smoothing",
    "synthetic",
    "tilt",
    "to_depth",
    "track_horizon",
    "upward_continuation",
    "velocity",
    "vertical_derivative",
    "view",
]

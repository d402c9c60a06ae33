"""Every attribute. Flags, workflow validation, help and the plan all follow from this list."""

from pcdask._attributes import (
    complex_trace,
    congruency,
    discontinuity,
    edges,
    fault,
    fault_likelihood,
    fault_probability,
    structure,
)
from pcdask._engine.definition import Attribute

ATTRIBUTES: dict[str, Attribute] = {
    attribute.name: attribute
    for attribute in (
        congruency.PC,
        congruency.MONOGENIC_PC,
        congruency.MONOGENIC_PC_3D,
        discontinuity.COHERENCE,
        discontinuity.FUSION,
        fault_probability.FAULT_PROBABILITY,
        fault_likelihood.FAULT_LIKELIHOOD,
        fault.FAULT,
        structure.DIP,
        structure.CURVATURE,
        edges.COHERENCE_GRADIENT,
        edges.CANNY,
        edges.HORIZONTAL_GRADIENT,
        complex_trace.QUADRATURE,
        complex_trace.ENVELOPE,
        complex_trace.PHASE,
        complex_trace.FREQUENCY,
        complex_trace.ROTATION,
        complex_trace.ERROR,
    )
}
BY_OUTPUT: dict[str, Attribute] = {output: a for a in ATTRIBUTES.values() for output in a.outputs}
# The Python functions' longer names.
ALIASES = {
    "phase_congruency": "pc",
    "monogenic_phase_congruency": "monogenic_pc",
    "monogenic_phase_congruency_3d": "monogenic_pc_3d",
}

"""The kinds of object that are derived from a cube, and kept in a store."""

import pkgutil
from typing import Any

# By the `pcdask_attribute` of the variable that shows one. The classes lie in a layer above the
# store, which imports one only when it meets its kind.
KINDS = {
    "fault_id": "pcdask._structure.faults.stored:StoredFaults",
    "horizon": "pcdask._structure.tracking.stored:StoredHorizon",
}


def kind_named(attribute: str) -> Any:
    return pkgutil.resolve_name(KINDS[attribute])

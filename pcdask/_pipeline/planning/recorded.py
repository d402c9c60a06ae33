"""What a store's records say of how a variable was made, in the terms of today's attributes."""

import itertools
import json
from collections.abc import Mapping
from typing import Any

from pcdask._attributes import registry
from pcdask._files.identity import fingerprint
from pcdask._pipeline.job import Request
from pcdask._pipeline.planning.recipes import FIRST_REVISION
from pcdask._store.manifest import Record

Records = Mapping[str, Record]


def is_computed(record: Record) -> bool:
    """And not copied. Format 1 recorded no base, so there its attribute tells."""
    return bool(record.base or (record.is_format_1 and "pcdask_attribute" in record.attrs))


def has_other_revision(name: str, records: Records) -> bool:
    """Whether its attribute has been revised since, or one along its chain of sources has."""
    if name not in records or not is_computed(records[name]):
        return False
    revisions = iter(records[name].lineage.revisions)
    for output in _chain(name, records):
        recorded = next(revisions, "") or FIRST_REVISION
        attribute = registry.giving(output)
        if attribute and attribute.full_revision != recorded:
            return True
    return False


def _chain(name: str, records: Records) -> list[str]:
    """The output that each variable holds, from this one back to data that were not computed."""
    outputs: dict[str, str] = {}
    while name in records and name not in outputs and is_computed(records[name]):
        record = records[name]
        outputs[name] = record.attrs["pcdask_attribute"]
        name = record.attrs["source"]
        if name not in records and "source_parameters" in record.attrs:
            outputs[name] = name  # it was computed in the same tasks, and never stored
    return list(outputs.values())


def chosen_options(record: Record, source_recipe: str) -> dict[str, Any] | None:
    """Those that were not left at the defaults of their day. None if it has another source.

    A record lists every option, but its recipe is a digest of the chosen ones alone.
    """
    options = json.loads(record.attrs["parameters"])
    output = record.attrs["pcdask_attribute"]
    recipe = record.lineage.recipe
    for count in range(len(options) + 1):
        for names in itertools.combinations(options, count):
            chosen = {name: options[name] for name in names}
            if fingerprint(output, chosen, source_recipe) == recipe:
                return chosen
    return None


def request_of(name: str, records: Records) -> Request | None:
    """What asks for a variable again, if its attribute and its options are still to be had."""
    record = records.get(name)
    if not (record and is_computed(record)):
        return None
    output = record.attrs["pcdask_attribute"]
    if not (attribute := registry.giving(output)):
        return None
    source = record.attrs["source"]
    given = json.loads(record.attrs["parameters"])
    if attribute.is_built_in and has_other_revision(name, records):  # the defaults may have changed
        chosen = chosen_options(record, _source_recipe(record, records))
        given = given if chosen is None else chosen
    if any(each.kind.is_file and given.get(each.name) for each in attribute.parameters):
        return None  # only the file's digest is recorded
    return Request(name, attribute, {name: output}, given | {"source": source})


def _source_recipe(record: Record, records: Records) -> str:
    source = record.attrs["source"]
    if source in records:
        return records[source].lineage.recipe
    return record.base[1] if record.base else ""

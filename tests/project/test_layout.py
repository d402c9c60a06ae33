"""The rules of docs/methods/architecture.md that import-linter does not check."""

import re

from support import ROOT

from pcdask._attributes.registry import ATTRIBUTES, BY_OUTPUT


def test_the_engine_names_no_attribute_and_no_option():
    options = {p.name for attribute in ATTRIBUTES.values() for p in attribute.parameters}
    source = "".join(path.read_text() for path in ROOT.glob("pcdask/_engine/*.py"))
    assert set(re.findall(r'"(\w+)"', source)) & {*ATTRIBUTES, *BY_OUTPUT, *options} == set()

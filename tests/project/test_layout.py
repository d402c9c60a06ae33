"""The rules of docs/methods/architecture.md that import-linter does not check."""

import ast
import pkgutil
import re

import pytest
from support import ROOT

from pcdask._attributes.registry import ATTRIBUTES, BY_OUTPUT


def test_the_engine_names_no_attribute_and_no_option():
    options = {p.name for attribute in ATTRIBUTES.values() for p in attribute.parameters}
    source = "".join(path.read_text() for path in ROOT.glob("pcdask/_engine/*.py"))
    assert set(re.findall(r'"(\w+)"', source)) & {*ATTRIBUTES, *BY_OUTPUT, *options} == set()


@pytest.mark.slow
def test_the_benchmarks_import_only_names_that_exist():
    """No test runs them, so a name that has moved would go unnoticed."""
    for path in ROOT.glob("benchmarks/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pcdask"):
                for each in node.names:
                    assert pkgutil.resolve_name(f"{node.module}.{each.name}") is not None

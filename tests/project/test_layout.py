"""The rules of docs/methods/architecture.md that import-linter does not check."""

import re

from support import ROOT

from pcdask._attributes.registry import ATTRIBUTES, BY_OUTPUT


def test_no_folder_has_more_than_15_files():
    tops = ("pcdask", "tests", "docs", "benchmarks", "training", "notebooks", "workflows")
    folders = [path for top in tops for path in ROOT.glob(f"{top}/**") if path.is_dir()]
    sizes = {
        folder: sum(path.is_file() for path in folder.iterdir())
        for folder in folders
        if "__pycache__" not in folder.parts
    }
    assert len(sizes) > 20
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_the_engine_names_no_attribute_and_no_option():
    options = {p.name for attribute in ATTRIBUTES.values() for p in attribute.parameters}
    source = "".join(path.read_text() for path in ROOT.glob("pcdask/_engine/*.py"))
    assert set(re.findall(r'"(\w+)"', source)) & {*ATTRIBUTES, *BY_OUTPUT, *options} == set()

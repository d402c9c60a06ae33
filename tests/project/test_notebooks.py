"""Each notebook, top to bottom, and the site that shows them."""

import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

import pcdask

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_notebooks_are_committed_without_outputs():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells), path
        assert (ROOT / f"docs/images/notebooks/{path.stem}.jpg").exists(), "run make gallery"


def test_the_site_has_every_notebooks_pictures_and_no_dead_link(tmp_path, monkeypatch):
    """Building it runs the notebooks, and fails on any warning."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    site, command = (
        tmp_path / "site",
        [sys.executable, "-m", "sphinx", "-W", "-q", "-c", "docs/site"],
    )
    built = subprocess.run([*command, ".", site], cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    for path in NOTEBOOKS:
        pictures = (site / "notebooks" / f"{path.stem}.html").read_text().count("<img")
        assert pictures > 1, path  # the first is the gallery's
    reference = (site / "docs/site/api.html").read_text()
    assert [name for name in pcdask.__all__ if name.strip("_") not in reference] == []
    assert re.search(r"<strong>min_length</strong> \(.{0,40}float", reference)
    for page in site.rglob("*.html"):
        text = page.read_text()
        assert not re.search(r'(src|<link[^>]* href)="(https?:)?//', text), "it loads from afar"
        for target, anchor in re.findall(r'(?:href|src)="(?!\w+:)([^"#?]*)[^"#]*#?([^"]*)"', text):
            assert (linked := page.parent / target if target else page).exists(), (page, target)
            assert not anchor or f'id="{anchor}"' in linked.read_text(), (page, target, anchor)


def test_the_line_to_change(survey, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks/5_phase_and_hilbert.ipynb", 4)
    notebook.cells[1].source = notebook.cells[1].source.replace("None", repr(str(survey)))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert str(survey) in notebook.cells[1].source
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 6

"""Each notebook, top to bottom."""

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def execute(notebook, folder, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(folder))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    outputs = execute(notebook, tmp_path, monkeypatch)
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_line_to_change(survey, tmp_path, monkeypatch):
    notebook = nbformat.read(NOTEBOOKS[4], 4)
    notebook.cells[1].source = notebook.cells[1].source.replace("None", repr(str(survey)))
    outputs = execute(notebook, tmp_path, monkeypatch)
    assert str(survey) in notebook.cells[1].source
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 4

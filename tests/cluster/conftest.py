import pytest


@pytest.fixture
def workflow(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.yaml").write_text(f"input: {survey}\noutput: out.zarr\nattributes: [pc]\n")
    return tmp_path / "w.yaml"

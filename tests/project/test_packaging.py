"""The main job from an installed copy, far from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from support import ROOT, call

import pcdask

pytestmark = pytest.mark.slow

UV = [sys.executable, "-m", "uv", "--quiet"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(*UV, "build", "--wheel", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_the_whole_package(wheel):
    ends = ("py", "pyi", "typed", "npz", "html")
    sources = (path for end in ends for path in ROOT.glob(f"pcdask/**/*.{end}"))
    held = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("pcdask/")}
    assert held == {path.relative_to(ROOT).as_posix() for path in sources}


def test_the_wheel_runs_the_main_job_with_no_extras(wheel, survey, store, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    python, command = (tmp_path / "venv" / "bin" / name for name in ("python", "pcdask"))
    call(*UV, "venv", "--python", sys.executable, tmp_path / "venv")
    call(*UV, "pip", "install", "--python", python, wheel)
    shutil.copy(survey, tmp_path / "in.sgy")
    call(command, "run", "in.sgy", "out.zarr", cwd=tmp_path, env=environment)
    found, right = pcdask.open(tmp_path / "out.zarr"), pcdask.open(store)
    for name in ("pc", "monogenic_pc", "coherence", "fusion"):
        np.testing.assert_allclose(found[name], right[name], atol=1e-3)
    (tmp_path / "grid.asc").write_text("ncols 1\nnrows 1\n")
    refusal = subprocess.run(
        [command, "info", "grid.asc"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert refusal.returncode == 1
    assert ".[grids]" in refusal.stderr

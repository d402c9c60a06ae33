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
# Before 2.2, NumPy saved its own options as arrays, and a pass that read them could not resume.
CHECKPOINT = """import io, numpy
from pcdask._store.scratch import to_bytes
print(list(numpy.load(io.BytesIO(to_bytes({"a": numpy.ones(1)})))))"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(*UV, "build", "--wheel", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_the_whole_package(wheel):
    ends = ("py", "pyi", "typed", "npz", "json", "html")
    sources = (path for end in ends for path in ROOT.glob(f"pcdask/**/*.{end}"))
    held = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("pcdask/")}
    assert held == {path.relative_to(ROOT).as_posix() for path in sources}


def test_an_install_from_a_git_url_runs_the_main_job(survey, store, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    target = ("--python", sys.executable, "--no-deps", "--target", tmp_path / "site")
    call(*UV, "pip", "install", *target, f"git+{ROOT.as_uri()}")
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    home = call(sys.executable, "-c", "import pcdask; print(pcdask.__file__)", **away).stdout
    assert home.startswith(str(tmp_path))
    call(sys.executable, "-m", "pcdask", "run", survey, "out.zarr", "-a", "fusion", **away)
    found = pcdask.open(tmp_path / "out.zarr").fusion
    np.testing.assert_allclose(found, pcdask.open(store).fusion, atol=1e-3)


@pytest.mark.parametrize(
    "system",
    ["x86_64-pc-windows-msvc", "aarch64-apple-darwin", "aarch64-manylinux_2_28"],
)
def test_other_systems_need_no_compiler(system):
    target = ("--python-platform", system, "--python-version", "3.12", "--only-binary", ":all:")
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = call(*UV[:-1], "pip", "compile", ROOT / "pyproject.toml", *target, env=environment)
    assert "\nnumba==" in done.stdout


def test_the_wheel_runs_the_main_job_with_the_lowest_versions(wheel, survey, store, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    python, command = (tmp_path / "venv" / "bin" / name for name in ("python", "pcdask"))
    call(*UV, "venv", "--python", sys.executable, tmp_path / "venv")
    lowest = ("--resolution", "lowest-direct", "--only-binary", ":all:")
    call(*UV, "pip", "install", "--python", python, *lowest, "-r", ROOT / "pyproject.toml", wheel)
    shutil.copy(survey, tmp_path / "in.sgy")
    call(command, "run", "in.sgy", "out.zarr", cwd=tmp_path, env=environment)
    found, right = pcdask.open(tmp_path / "out.zarr"), pcdask.open(store)
    for name in ("pc", "monogenic_pc", "coherence", "fusion"):
        np.testing.assert_allclose(found[name], right[name], atol=1e-3)
    for product in (
        ("export", "out.zarr", "fusion", "out.sgy"),
        ("report", "out.zarr", "-o", "out.html"),
        ("verify", "out.zarr"),
    ):
        call(command, *product, cwd=tmp_path, env=environment)
    assert call(python, "-c", CHECKPOINT, cwd=tmp_path, env=environment).stdout == "['a']\n"
    (tmp_path / "grid.asc").write_text("ncols 1\nnrows 1\n")
    refusal = subprocess.run(
        [command, "info", "grid.asc"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert refusal.returncode == 1
    assert ".[grids]" in refusal.stderr

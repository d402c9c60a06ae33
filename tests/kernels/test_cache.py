"""The cache of compiled code, on a copy of the package in processes of its own."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, call, command

pytestmark = pytest.mark.slow

INLINED = """from pcdask._kernels.jit import inline
@inline
def factor():
    return {}
"""
LOOP = """from pcdask._kernels.inlined import factor
from pcdask._kernels.jit import jit
@jit
def times(x):
    return x * factor()
"""
SCRIPT = """import sys, pcdask._kernels.loop as loop
print(*(loop.times(eval(x)) for x in sys.argv[1:]), sum(loop.times.stats.cache_hits.values()))"""


@pytest.fixture
def kernels(tmp_path):
    shutil.copytree(
        ROOT / "pcdask", tmp_path / "pcdask", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "pcdask/_kernels/inlined.py").write_text(INLINED.format(2))
    (tmp_path / "pcdask/_kernels/loop.py").write_text(LOOP)
    return tmp_path / "pcdask/_kernels"


@pytest.fixture
def times(kernels, tmp_path):
    """Prints the results, and then how many signatures came from the cache."""
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "home")

    def run(*values):
        return call(
            sys.executable, "-B", "-c", SCRIPT, *values, cwd=tmp_path, env=environment
        ).stdout.split()

    return run


def test_a_change_to_an_inlined_function_is_noticed(kernels, times):
    assert [times(5), times(5)] == [["10", "0"], ["10", "1"]]
    (kernels / "inlined.py").write_text(INLINED.format(3))
    assert times(5) == ["15", "0"]


def test_an_install_that_cannot_be_written(kernels, times, tmp_path):
    (kernels / "__pycache__").touch()  # stops root too, which permissions would not
    assert [times(5), times(5)] == [["10", "0"], ["10", "1"]]
    shutil.rmtree(tmp_path / "home")
    (tmp_path / "home").touch()
    assert times(5) == ["10", "0"]


def test_a_damaged_entry_is_compiled_again(kernels, times):
    times(5)
    (entry,) = kernels.glob("__pycache__/compiled/*/times-*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [times(5), times(5)] == [["10", "0"], ["10", "1"]]


def test_workers_that_start_at_once_with_different_signatures(times):
    values = ["5", "0.25", "1j", "5", "0.25", "1j"]
    with ThreadPoolExecutor(len(values)) as pool:
        results, hits = zip(*pool.map(times, values), strict=True)
    assert results == ("10", "0.5", "2j") * 2
    assert sorted(hits) == ["0"] * 3 + ["1"] * 3  # each was compiled once
    assert times(*values[:3]) == ["10", "0.5", "2j", "3"]


def test_a_run_says_that_it_compiles_once(survey, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options = ("-a", "coherence", "--set", "coherence.method=semblance")
    runs = (command("run", survey, tmp_path / n, *options, env=environment) for n in "ab")
    assert ["Compiling coherence" in done.stderr for done in runs] == [True, False]


def test_a_numba_whose_private_parts_have_changed(kernels, tmp_path):
    script = f"import numba.core.compiler as c; del c.CompileResult._reduce\n{SCRIPT}"
    done = call(sys.executable, "-B", "-c", script, 5, cwd=tmp_path)
    assert done.stdout.split() == ["10", "0"]
    assert "every run compiles again" in done.stderr

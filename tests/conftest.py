import contextlib
import os
import shutil
import sys

import numpy as np
import pytest
from interference import Interference
from object_stores import minio
from support import DATA, KEY, NO_DATA, ROOT, SECRET, write_cube

import pcdask
from pcdask._cli.main import main
from pcdask._cluster.base import Capacity, Threads
from pcdask._engine import blocking

# No client may look for credentials anywhere but in the environment.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.pop("PCDASK_DEBUG", None)
if sys.platform == "win32":  # these need batch queues, signals, or the tools that build the manual
    collect_ignore = ["cluster", "project", "pipeline/test_interruptions.py", "training"]

# The longest files start first, so that no process is left alone with one at the end.
LONGEST = (
    *("test_slurm", "test_ownership", "test_notebooks", "test_training"),
    *("test_interruptions", "test_damage", "test_docs"),
    *("test_adapt", "test_any_order", "test_packaging", "test_reviewing", "test_failures"),
    *("test_grid_engine", "test_browser", "test_lineage", "test_identity", "test_object_storage"),
)


def pytest_collection_modifyitems(items):
    ranks = {name: rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.fixture(scope="session", autouse=True)
def ledger(tmp_path_factory):
    """The tests' files stay out of the user's own list of what pcdask wrote."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def shared():
    if not DATA.exists():
        pytest.skip(NO_DATA)
    return DATA


@pytest.fixture(scope="session")
def f3(shared):
    return (np.load(shared / "f3/f3.npz")["cube"].astype(np.int16) - 9) * 100  # 9 is zero amplitude


@pytest.fixture(scope="session")
def model():
    return pcdask.synthetic.faulted_survey((70, 90, 40))


@pytest.fixture(scope="session")
def survey(tmp_path_factory, model):
    """The model as SEG-Y, with a corner missing."""
    path = tmp_path_factory.mktemp("survey") / "survey.sgy"
    cells = [(i, j) for i in range(70) for j in range(90) if i + j >= 12]
    write_cube(path, model.amplitude.values, cells, first=(100, 300), delay=1000)
    return path


@pytest.fixture(scope="session")
def store(tmp_path_factory, survey):
    """The main job's result. Tests must not change it."""
    path = tmp_path_factory.mktemp("store") / "survey.zarr"
    pcdask.run(survey, path, quiet=True)
    return path


def has_marks(text):
    """Whether an option was left as `flag` marks it, in plain text or in JSON."""
    return "\ue000" in text or "\\ue000" in text


@pytest.fixture
def cli(capsys):
    """Runs a command in this process and returns its stdout; `.refuses` returns its message."""

    def succeeds(*arguments):
        status = main([str(argument) for argument in arguments])
        out, succeeds.stderr = capsys.readouterr()
        assert status == 0, succeeds.stderr
        assert not has_marks(out + succeeds.stderr)
        return out

    def refuses(*arguments):
        status = main([str(argument) for argument in arguments])
        error = capsys.readouterr().err
        assert status == 1
        assert error.count("pcdask: error:") == 1
        assert "Traceback" not in error
        assert not has_marks(error)
        assert "Unexpected" not in error, error
        return error.split("pcdask: error:")[1]

    succeeds.refuses = refuses
    return succeeds


@pytest.fixture
def interfere(monkeypatch):
    """Makes an `Interference`, which lasts to the end of its `with` block, or else of the test."""
    monkeypatch.setattr("pcdask._files.failures.PAUSES", (0.01,) * 3)
    with contextlib.ExitStack() as ending:
        yield lambda *given, **named: ending.enter_context(Interference(*given, **named))


@pytest.fixture
def small_blocks(monkeypatch):
    """Sets the shape of attributes' blocks, as far as each allows, and if asked that of copies."""

    def cut_into(shape, copies=False):
        def best(planner, *_):
            block = np.minimum(np.maximum(shape, planner._alignment), planner._shape).tolist()
            for axis in planner._whole:
                block[axis] = planner._shape[axis]
            return planner.cut(block)

        monkeypatch.setattr(blocking.BlockPlanner, "best", best)
        if copies:
            tiles = lambda *given: blocking.ingest_cut(*given[:3], shape)
            monkeypatch.setattr("pcdask._pipeline.planning.sizing.ingest_cut", tiles)

    return cut_into


@pytest.fixture
def one_thread(monkeypatch):
    """Tasks run one at a time, so their order is known."""
    monkeypatch.setattr(Threads, "capacity", lambda _: Capacity(1, 1, 4 * 10**9))


@pytest.fixture
def slow_disk(monkeypatch):
    """Runs in other processes last long enough to be interrupted, however fast the machine is."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "slow_disk"), prepend=os.pathsep)


@pytest.fixture
def own_store(store, tmp_path):
    return shutil.copytree(store, tmp_path / "copy.zarr")


@pytest.fixture(scope="session")
def s3(survey, tmp_path_factory):
    """A MinIO server, whose bucket holds the survey."""
    s3fs = pytest.importorskip("s3fs")  # make test-windows has none
    with minio(tmp_path_factory.mktemp("minio")) as address, pytest.MonkeyPatch.context() as patch:
        settings = {
            "AWS_ENDPOINT_URL": address,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.mkdir("bucket")
        files.put_file(str(survey), "bucket/survey.sgy")
        yield files

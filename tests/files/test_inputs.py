"""What storage says of an input is taken at its word, and an error is taken for no answer."""

import errno
import os
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr
import zarr
from support import DIMS, KEY, SECRET, noise, write_cube

import pcdask
from pcdask._files import identity
from pcdask._files.failures import explain
from pcdask._files.location import Location
from pcdask._formats import staging

pytestmark = [
    pytest.mark.posix,
    pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:xarray"),
]
SHAPE = (8, 9, 20)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cube("in.sgy", noise(SHAPE))
    xr.Dataset({"amplitude": (DIMS, noise(SHAPE))}).chunk({"inline": 4}).to_zarr("in.zarr")


def envelope(source, **options):
    return pcdask.run(source, "out.zarr", ["envelope"], quiet=True, **options).envelope.values


@pytest.fixture
def refusing(monkeypatch):
    """A server that refuses every request but a PUT, and notes those."""
    pytest.importorskip("s3fs").S3FileSystem.clear_instance_cache()
    written = []

    class Handler(BaseHTTPRequestHandler):
        def answer(self, status, body=b""):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_HEAD(self):
            self.answer(403)

        def do_GET(self):
            self.answer(400, b"<Error><Code>InvalidToken</Code><Message>Stale</Message></Error>")

        def do_PUT(self):
            written.append(self.path)
            self.answer(403)

        def log_message(self, *_):
            """It stays quiet."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        yield address, written
        server.shutdown()
    pytest.importorskip("s3fs").S3FileSystem.clear_instance_cache()


def test_a_refusal_does_not_mean_absent_or_empty(refusing, cli):
    address, written = refusing
    assert "would not say" in cli.refuses("export", "in.sgy", "amplitude", "s3://b/theirs.sgy")
    assert not written
    assert "would not say" in cli.refuses("info", "s3://b/in.sgy")
    assert "400" in cli.refuses("info", f"{address}/in.sgy")
    for ask in (Location.read, Location.read_json, Location.names, Location.files):
        with pytest.raises(OSError, match="Stale"):
            ask(Location("s3://b/file"))


@pytest.mark.parametrize("failing", ["stat", "listdir"])
def test_a_failing_disk_does_not_mean_absent(failing, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ESTALE, "Stale file handle")

    asks = {"stat": (Location.exists, Location.is_file), "listdir": (Location.files,)}
    for ask in asks[failing]:
        with pytest.raises(OSError, match="Stale"), monkeypatch.context() as patch:
            patch.setattr(os, failing, fail)
            ask(Location.of("in.zarr"))


def test_two_dots_after_a_link(tmp_path):
    os.makedirs("disk/lines")
    os.symlink("disk/lines", "link")
    write_cube("disk/in.sgy", noise(SHAPE, 1))
    np.testing.assert_array_equal(pcdask.open("link/../in.sgy").amplitude, noise(SHAPE, 1))
    pcdask.export("in.sgy", "amplitude", "link/../out.sgy")
    assert (tmp_path / "disk/out.sgy").exists()


def test_chunks_behind_a_link_belong_to_the_input(tmp_path):
    os.rename("in.zarr/amplitude/c/1", "far")
    os.symlink(tmp_path / "far", "in.zarr/amplitude/c/1")
    os.symlink(tmp_path / "far", "far/circle")
    os.symlink("gone", "in.zarr/notes.txt")
    before = envelope("in.zarr")
    zarr.open_array("in.zarr/amplitude")[4:] *= 2
    np.testing.assert_allclose(envelope("in.zarr", overwrite=True)[4:], 2 * before[4:], 1e-5)


@pytest.mark.parametrize("part", ["amplitude/c/1/0/0", "amplitude/c", "amplitude"])
def test_a_dangling_link_is_not_no_data(part):
    os.rename(f"in.zarr/{part}", "away")
    os.symlink("/unmounted/disk", f"in.zarr/{part}")
    for read in (envelope, lambda path: pcdask.open(path).amplitude.values):
        with pytest.raises(pcdask.PcdaskError, match="link to /unmounted/disk"):
            read("in.zarr")


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("source", ["in.sgy", "in.zarr"])
def test_a_change_of_rights_is_no_change_of_the_input(source, is_large, monkeypatch, interfere):
    file = "in.sgy" if source == "in.sgy" else "in.zarr/amplitude/c/0/0/0"
    if is_large:
        monkeypatch.setattr(identity, "_WHOLE_ON_DISK", 0)
    mode = 0o440 if is_large else os.stat(file).st_mode  # even the same mode moves a file's time
    interfere("write shard", lambda *_: os.chmod(file, mode))
    np.testing.assert_allclose(envelope(source), pcdask.envelope(pcdask.open(source).amplitude))


def test_an_interrupted_staging_leaves_nothing(tmp_path):
    begun = threading.Event()

    def block_of(values, block_id=None):
        if block_id and block_id[-1]:
            begun.wait(10)
            raise KeyboardInterrupt
        begun.set()
        time.sleep(0.3)
        return values

    array = xr.DataArray(noise(SHAPE), dims=DIMS).chunk(time=16)
    interrupted = array.copy(data=array.data.map_blocks(block_of, meta=array.data._meta))
    with pytest.raises(KeyboardInterrupt):
        envelope(interrupted)
    time.sleep(0.6)
    assert not (tmp_path / "out.zarr.input").exists()
    np.testing.assert_allclose(envelope(array), pcdask.envelope(array))


def test_two_stagings_for_one_store_keep_apart():
    first, second = (xr.DataArray(noise(SHAPE, seed), dims=DIMS) for seed in (1, 2))
    store = Location.of("out.zarr")
    with staging.staged(first, store, ()) as one, staging.staged(second, store, ()) as two:
        np.testing.assert_array_equal(one.to_dataset().amplitude, first)
        np.testing.assert_array_equal(two.to_dataset().amplitude, second)


def test_too_many_open_files_are_named_through_other_errors():
    error = RuntimeError("Cluster failed to start")
    error.__cause__ = OSError(errno.EMFILE, "Too many open files")
    assert "ulimit -n" in explain(error)

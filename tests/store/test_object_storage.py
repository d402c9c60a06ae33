"""S3, against a moto server on loopback with dummy keys."""

import json
import os
import subprocess

import numpy as np
import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer
from support import PCDASK, command

import pcdask
from pcdask._files.location import Location, redact
from pcdask._store.lock import Lock
from pcdask._store.store import Store

pytestmark = pytest.mark.slow

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


@pytest.fixture(scope="module")
def s3(survey):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.mkdir("bucket")
        files.put_file(str(survey), "bucket/survey.sgy")
        yield files
    server.stop()


def test_from_s3_to_s3(s3, store, cli):
    done = command(
        "run", "s3://bucket/survey.sgy", "s3://bucket/out.zarr", "-a", "coherence,fusion"
    )
    right = pcdask.open(store)
    xr.testing.assert_equal(xr.open_zarr("s3://bucket/out.zarr").fusion, right.fusion)
    assert json.loads(cli("status", "s3://bucket/out.zarr", "--json"))["finished"]
    cli("export", "s3://bucket/out.zarr", "fusion", "s3://bucket/fusion.sgy")
    np.testing.assert_array_equal(pcdask.open("s3://bucket/fusion.sgy").amplitude, right.fusion)
    written = b"".join(s3.cat(s3.find("bucket")).values()) + (done.stdout + done.stderr).encode()
    assert KEY.encode() not in written
    assert SECRET.encode() not in written
    assert "not a pcdask store" in cli.refuses(
        "ingest", "s3://bucket/survey.sgy", "s3://bucket/fusion.sgy"
    )


def test_resume_overwrite_and_locks(s3, survey, monkeypatch):
    output, options = "s3://bucket/resumed.zarr", {"select": {"time": (1000, 1060)}, "quiet": True}
    pcdask.run(survey, output, ["pc"], **options)
    options |= {"parameters": {"pc.scales": 3}, "overwrite": True}

    def fail(*_):
        raise OSError("Injected")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Injected"):
        patch.setattr(Location, "move_node", fail)
        pcdask.run(survey, output, ["pc"], **options)
    with (
        Lock(Store(Location.of(output)), "pc"),
        pytest.raises(pcdask.PcdaskError, match="Another run"),
    ):
        pcdask.run(survey, output, ["pc"], **options)
    with monkeypatch.context() as patch:
        patch.setattr(Location, "write_many", fail)  # every block is done already
        found = pcdask.run(survey, output, ["pc"], **options).compute()
    np.testing.assert_array_equal(found.pc, pcdask.phase_congruency(found.amplitude, scales=3).pc)
    assert (
        pcdask.run(
            survey, output, ["amplitude"], select={"time": (1000, 1008)}, overwrite=True, quiet=True
        ).sizes["time"]
        == 3
    )
    assert not s3.find("bucket/resumed.zarr.replacement")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("s3://bucket/missing.sgy", "does not exist"),
        (f"s3://{KEY}:{SECRET}@bucket/survey.sgy", "AWS_ACCESS_KEY_ID"),
        ("nowhere://x/y.sgy", "Cannot open"),
    ],
)
def test_failures_keep_secrets(s3, url, cause):
    done = subprocess.run([*PCDASK, "info", url], capture_output=True, text=True)
    assert done.returncode == 1
    assert cause in done.stderr
    assert SECRET not in done.stderr


def test_redaction():
    assert (
        redact("see https://me:p/w@host/a.sgy?sig=abc and more")
        == "see https://host/a.sgy and more"
    )


def test_other_fsspec_urls(survey, store):
    found = pcdask.run(survey, "memory://tests/out.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.coherence, pcdask.open(store).coherence)

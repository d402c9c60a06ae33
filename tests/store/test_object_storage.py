"""S3, against MinIO on loopback with dummy keys."""

import json
import subprocess

import numpy as np
import pytest
import xarray as xr
from support import KEY, PCDASK, SECRET, command

import pcdask
from pcdask._files.location import Location, redact
from pcdask._store.claims import Claim, Scope
from pcdask._store.fence import Fence
from pcdask._store.shards import Shards
from pcdask._store.store import Store

pytestmark = pytest.mark.slow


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
        raise OSError(28, "Injected")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Injected"):
        patch.setattr(Fence, "move", fail)
        pcdask.run(survey, output, ["pc"], **options)
    with (
        Claim(Store(Location.of(output)), Scope(frozenset(["pc"]))),
        pytest.raises(pcdask.PcdaskError, match="Another run"),
    ):
        pcdask.run(survey, output, ["pc"], **options)
    with monkeypatch.context() as patch:
        patch.setattr(Shards, "write", fail)  # every block is done already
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

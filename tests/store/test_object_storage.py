"""S3 and Azure, against MinIO and Azurite on loopback with dummy keys."""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from interference import DISK_FULL
from object_stores import azurite, google_emulator
from support import KEY, PCDASK, SECRET, call, command

import pcdask
from pcdask._files import objects
from pcdask._files.failures import explain, is_transient
from pcdask._files.location import Location, redact
from pcdask._store.claims import Claim, Scope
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


def test_resume_overwrite_and_locks(s3, survey, interfere):
    output, options = "s3://bucket/resumed.zarr", {"select": {"time": (1000, 1060)}, "quiet": True}
    pcdask.run(survey, output, ["pc"], **options)
    options |= {"parameters": {"pc.scales": 3}, "overwrite": True}
    with interfere("move", DISK_FULL), pytest.raises(OSError, match="Injected"):
        pcdask.run(survey, output, ["pc"], **options)
    with (
        Claim(Store(Location.of(output)), Scope(frozenset(["pc"]))),
        pytest.raises(pcdask.PcdaskError, match="Another run"),
    ):
        pcdask.run(survey, output, ["pc"], **options)
    with interfere("write shard", DISK_FULL):  # every block is done already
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
    url = "abfss://surveys@account.dfs.core.windows.net/a.sgy"
    assert redact(f"pcdask run {url}?sig=abc out") == f"pcdask run {url} out"
    assert redact("abfss://me:key@account/a") == "abfss://account/a"


def test_other_fsspec_urls(survey, store):
    found = pcdask.run(survey, "memory://tests/out.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(found.coherence, pcdask.open(store).coherence)


@pytest.fixture(scope="module")
def azure(tmp_path_factory):
    import adlfs

    with azurite(tmp_path_factory.mktemp("azurite")) as text, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
        files = adlfs.AzureBlobFileSystem(connection_string=text, skip_instance_cache=True)
        files.mkdir("bucket")
        yield files


@pytest.fixture(scope="module")
def google(tmp_path_factory):
    import fsspec

    folder = tmp_path_factory.mktemp("google")
    with google_emulator(folder) as address, pytest.MonkeyPatch.context() as patch:
        patch.setenv("STORAGE_EMULATOR_HOST", address)
        patch.setenv("NO_GCE_CHECK", "true")
        patch.setenv("FSSPEC_GCS_TOKEN", "anon")  # for other processes
        patch.setitem(fsspec.config.conf, "gcs", {"token": "anon"})
        yield fsspec.filesystem("gs", use_listings_cache=False)


@pytest.mark.parametrize(("service", "scheme"), [("s3", "s3"), ("azure", "az"), ("google", "gs")])
def test_keys_that_look_like_patterns(service, scheme, request, survey, store, cli):
    files = request.getfixturevalue(service)
    files.put_file(str(survey), "bucket/in[1]*.sgy")
    neighbour = "bucket/a/out1.zarr/coherence/zarr.json"  # which the pattern matches
    files.pipe_file(neighbour, b"mine")
    source, output, exported = (
        f"{scheme}://bucket/{name}" for name in ("in[1]*.sgy", "a/out[1].zarr", "out[1].sgy")
    )
    pcdask.run(
        source, output, ["coherence"], parameters={"coherence.window": (3, 3, 5)}, quiet=True
    )
    found = pcdask.run(source, output, ["coherence"], overwrite=True, quiet=True)
    right = pcdask.open(store).coherence
    np.testing.assert_array_equal(found.coherence, right)
    command("verify", output)
    call(sys.executable, "-c", f"import pcdask; pcdask.open({output!r})")  # it ends in silence
    cli("export", output, "coherence", exported)
    np.testing.assert_array_equal(pcdask.open(exported).amplitude, right)
    assert files.cat_file(neighbour) == b"mine"
    assert not files.find("bucket/a/out[1].zarr/_pcdask/drafts")


def test_a_name_that_adlfs_cannot_take(azure, survey, cli):
    assert "has a bracket" in cli.refuses("ingest", survey, "az://bucket/out[1].zarr")


def test_without_the_right_to_delete(s3, survey):
    import botocore.session

    allowed = ["s3:GetObject", "s3:PutObject", "s3:ListBucket"]
    rule = {"Effect": "Allow", "Action": allowed, "Resource": ["arn:aws:s3:::*"]}
    service = botocore.session.Session().create_client(
        "sts", endpoint_url=os.environ["AWS_ENDPOINT_URL"]
    )
    keys = service.assume_role(
        RoleArn="arn:minio:iam:::role/unused",
        RoleSessionName="tests",
        Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]}),
    )["Credentials"]
    environment = os.environ | {
        "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
        "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
        "AWS_SESSION_TOKEN": keys["SessionToken"],
    }
    arguments = [*PCDASK, "ingest", survey, "s3://bucket/kept.zarr"]
    done = subprocess.run(arguments, capture_output=True, text=True, env=environment)
    assert done.returncode == 1
    assert "may not delete objects in bucket" in done.stderr
    assert not s3.find("bucket/kept.zarr")


@pytest.mark.parametrize(
    ("code", "may_pass"), [(403, False), (400, False), (429, True), (503, True)]
)
def test_googles_answers_are_judged_by_their_status(code, may_pass):
    from gcsfs.retry import validate_response

    with pytest.raises(Exception) as raised:
        validate_response(code, json.dumps({"error": {"message": "No"}}), "b/bucket/o/a")
    assert is_transient(raised.value) == may_pass
    assert "Object storage failed" in explain(raised.value)


def test_a_range_past_the_end_of_an_object_of_googles_is_empty():
    from gcsfs.retry import HttpError

    files = SimpleNamespace(protocol="gs", cat_ranges=lambda *_, **__: [HttpError({"code": 416})])
    assert list(objects.read_spans(files, "bucket/short", [(100, 200)])) == [b""]


def test_a_blob_never_has_too_many_blocks_and_appears_whole(azure, tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "_AZURE_BLOCKS", 3)
    data = np.random.default_rng(0).bytes(20 << 20)
    blob = Location.of("az://bucket/large.sgy")

    def upload(content):
        (tmp_path / "file").write_bytes(content)
        blob.replace_with(tmp_path / "file")

    upload(data)
    from azure.storage.blob import BlobClient

    text = os.environ["AZURE_STORAGE_CONNECTION_STRING"]
    committed, _ = BlobClient.from_connection_string(text, "bucket", "large.sgy").get_block_list()
    assert len(committed) == 3

    def half(source, target, block):
        target.write(source.read(2 * block))
        raise ConnectionError

    monkeypatch.setattr(shutil, "copyfileobj", half)
    with pytest.raises(ConnectionError):
        upload(data[::-1])
    assert blob.read() == data


def test_an_export_that_the_temporary_folder_cannot_hold(s3, store, cli, monkeypatch):
    usage = shutil.disk_usage(store)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "TMPDIR" in cli.refuses("export", store, "fusion", "s3://bucket/too_large.sgy")

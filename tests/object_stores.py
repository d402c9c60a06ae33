"""Real object storage on loopback, with made-up keys. `make test` installs the servers."""

import base64
import contextlib
import os
import shutil
import socket
import subprocess
import sys

import pytest
from support import KEY, ROOT, SECRET, wait_for

_INSTALLED = [ROOT / ".venv/minio/bin", ROOT / ".venv/azurite/node_modules/.bin"]


def _program(name):
    found = shutil.which(name, path=os.pathsep.join([*map(str, _INSTALLED), os.environ["PATH"]]))
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, folder, settings):
    def answers():
        assert server.poll() is None, (folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with open(folder / "log", "w") as log:
        server = subprocess.Popen(
            list(map(str, command)), env=os.environ | settings, stdout=log, stderr=log, cwd=folder
        )
    try:
        wait_for(answers)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait()


def minio(folder):
    """A context that gives the address of an S3 server."""
    port = free_port()
    settings = {
        "MINIO_ROOT_USER": KEY,
        "MINIO_ROOT_PASSWORD": SECRET,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_CALLHOME_ENABLE": "off",
        "MINIO_DRIVE_SYNC": "off",
        "HOME": str(folder),
    }
    command = [_program("minio"), "server", "--address", f"127.0.0.1:{port}", folder / "data"]
    return serving(command, port, folder, settings)


def google_emulator(folder):
    """A context that gives the address of an emulator of Google's storage, with one bucket."""
    port = free_port()
    command = [sys.executable, "-m", "gcp_storage_emulator", "start", "--in-memory", "--quiet"]
    command += ["--host", "127.0.0.1", "--port", port, "--default-bucket", "bucket"]
    return serving(command, port, folder, {})


@contextlib.contextmanager
def azurite(folder):
    """A context that gives the connection string of Azure's emulator."""
    port = free_port()
    key = base64.b64encode(SECRET.encode()).decode()
    command = [_program("azurite-blob"), "--blobHost", "127.0.0.1", "--blobPort", port]
    command += ["--disableTelemetry", "--skipApiVersionCheck", "--silent", "--location", folder]
    with serving(command, port, folder, {"AZURITE_ACCOUNTS": f"tests:{key}"}) as address:
        yield (
            f"DefaultEndpointsProtocol=http;AccountName=tests;AccountKey={key};"
            f"BlobEndpoint={address}/tests;"
        )

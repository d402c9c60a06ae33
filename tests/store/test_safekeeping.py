"""What is published is on the disk, is not given up for a storage error, and stays private."""

import errno
import os
import stat
from pathlib import Path

import pytest
from fsspec.implementations.memory import MemoryFileSystem

import pcdask
from pcdask._files import system


def run(source, output, **options):
    return pcdask.run(source, output, ["amplitude"], quiet=True, **options)


def test_every_file_is_flushed_before_it_is_published(segy, tmp_path, monkeypatch):
    store = tmp_path / "s.zarr"
    flushed, published = set(), []
    fsync, replace = os.fsync, os.replace

    def flush(descriptor):
        flushed.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def rename(source, target):
        place = Path(os.path.realpath(target))
        if place.parent == store or place.name.startswith("manifest"):
            files = [each for each in (Path(source), *Path(source).rglob("*")) if each.is_file()]
            published.extend((place.name, file.stat().st_ino in flushed) for file in files)
        flushed.discard(os.stat(target).st_ino if os.path.isfile(target) else None)
        replace(source, target)

    monkeypatch.setattr(os, "fsync", flush)
    monkeypatch.setattr(os, "replace", rename)
    run(segy()[0], store)
    assert published.count(("amplitude", True)) == 3  # two shards, and their metadata
    assert [name for name, is_flushed in published if not is_flushed] == []


@pytest.mark.parametrize("file", ["amplitude/c/1/0/0", "trace_mask/c/0/0"])
def test_a_repair_takes_no_refused_read_for_damage(segy, tmp_path, cli, monkeypatch, file):
    """s3fs gives this error for every status of 400, such as that of an expired token."""
    store = f"memory://{tmp_path.name}/s.zarr"
    run(segy()[0], store)
    files = MemoryFileSystem()
    before = files.find(store)
    cat_file = MemoryFileSystem.cat_file

    def refusing(self, path, *arguments, **options):
        if path.endswith(file):
            raise OSError(errno.EINVAL, "The token has expired")
        return cat_file(self, path, *arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", refusing)
    assert "token has expired" in cli.refuses("verify", store, "--repair")
    assert files.find(store) == before


def test_a_repair_removes_no_shard_that_was_only_said_to_be_missing(
    segy, tmp_path, cli, monkeypatch
):
    store = tmp_path / "s.zarr"
    run(segy()[0], store)
    shard = (store / "amplitude/c/1/0/0").read_bytes()
    open_to_read = system.open_to_read
    absent = lambda path, **options: open_to_read(path.replace("tude/c/1", "tude/c/9"), **options)
    monkeypatch.setattr(system, "open_to_read", absent)
    cli.refuses("verify", store, "--repair")
    (kept,) = store.glob("_pcdask/drafts/amplitude/*/array/c/1/0/0")
    assert kept.read_bytes() == shard


def rights_of_others(path):
    return stat.S_IMODE(path.stat().st_mode) & 0o077


@pytest.mark.posix
def test_a_store_is_as_private_as_its_survey_and_so_is_its_replacement(segy, tmp_path, interfere):
    store, (public, _), (private, _) = tmp_path / "s.zarr", segy(0), segy(1)
    public.chmod(0o644)
    private.chmod(0o600)
    run(private, store)
    assert rights_of_others(store) == 0
    store.chmod(0o755)  # its owner's choice stands
    pcdask.run(private, store, ["envelope"], quiet=True)
    assert rights_of_others(store) == 0o055
    seen = []

    def watched(*_):
        seen.append((rights_of_others(tmp_path / "s.zarr.replacement"), rights_of_others(store)))

    interfere("swap stores", watched)
    store.chmod(0o700)
    run(public, store, overwrite=True)
    store.chmod(0o755)
    run(private, store, overwrite=True)
    assert seen == [(0, 0), (0, 0)]

"""On object storage, a run that stalls between its check and its request still sends that."""

import errno
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import pcdask
from pcdask._files.location import Location
from pcdask._runs.record import Run
from pcdask._store import claims
from pcdask._store.drafts import Draft
from pcdask._store.store import Store

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("place", ["s3"], indirect=True)]


def running(store, *names, **options):
    return lambda: pcdask.run(store.address, store.address, names, quiet=True, **options)


def contents(store):
    files = (name for name in store.files() if not name.startswith("_pcdask/claims/"))
    return {name: (store / name).read() for name in files}


@pytest.fixture
def store(place, segy, s3, tmp_path, one_thread):
    pcdask.run(segy()[0], tmp_path / "s.zarr", "coherence", quiet=True)
    s3.put(str(tmp_path / "s.zarr"), (place / "s.zarr").address, recursive=True)
    return place / "s.zarr"


@pytest.fixture
def requests(monkeypatch):
    """Its `before` hears of each upload, copy and removal, with the paths and the options."""
    hooks, remote = SimpleNamespace(before=lambda *_: None), Location.remote

    class Watched:
        def __init__(self, files):
            self.files = files

        def __getattr__(self, name):
            def request(*paths, **options):
                hooks.before(f"{name} {paths}", options)
                return real(*paths, **options)

            real = getattr(self.files, name)
            return request if name in ("put_file", "cp_file", "rm_file") else real

    monkeypatch.setattr(Location, "remote", lambda at: (Watched(remote(at)[0]), remote(at)[1]))
    return hooks


@pytest.fixture
def overtaken(store, requests):
    """Has `rival` take over just before `job` sends a request, and gives what `rival` left."""

    def start(job, kind, part, rival):
        left = []

        def stall(request, _):
            if request.startswith(kind) and part in request:
                requests.before = lambda *_: None
                for holder in claims.holders(Store(store)):
                    claims._revoke(holder.folder)
                for run in Run.all_in(Store(store)):
                    run.forget()
                rival()
                left.append(contents(store))

        requests.before = stall
        with pytest.raises(pcdask.PcdaskError, match="took over"):
            job()
        return left[0]

    return start


@pytest.mark.parametrize(
    ("kind", "part"),
    [
        ("put_file", "manifest.json"),
        ("put_file", "s.zarr/zarr.json"),
        ("put_file", "draft.json"),
        ("put_file", "array/zarr.json"),
        ("put_file", "array/c/"),
        ("cp_file", "array/c/"),
    ],
)
def test_a_late_write_leaves_no_trace(store, overtaken, kind, part):
    job, rival = running(store, "envelope"), running(store, "envelope", "quadrature")
    finished = overtaken(job, kind, part, rival)
    assert contents(store) == finished
    assert {"envelope", "quadrature"} <= set(xr.open_zarr(store.address))


def test_a_late_shard_stays_in_a_draft_that_is_still_there(store, overtaken):
    """The run that took over may have counted it as done."""
    job = running(store, "envelope")
    overtaken(job, "put_file", "array/c/", lambda: None)
    assert len(Draft.find(Store(store).drafts, "envelope").done()) == 1
    found = job()
    np.testing.assert_allclose(found.envelope, pcdask.envelope(found.amplitude), atol=1e-5)


def test_a_record_that_is_saved_late_is_forgotten(store, overtaken, monkeypatch):
    job, save, saved = running(store, "envelope"), Run.save, []
    monkeypatch.setattr(Run, "save", lambda run: (saved.append(run), save(run)))
    overtaken(job, "put_file", "array/c/", lambda: (job(), save(saved[0])))
    assert (store / "_pcdask/runs").names() == []


@pytest.mark.parametrize("part", ["zarr.json", "c/"])
def test_what_a_late_removal_takes_is_refused_and_made_again(store, overtaken, cli, part):
    job = running(store, "coherence", overwrite=True, parameters={"coherence.window": "3,3,5"})
    overtaken(job, "rm_file", f"s.zarr/coherence/{part}", job)
    with pytest.raises(pcdask.PcdaskError, match=f"coherence/{part}"):
        pcdask.open(store.address).coherence.compute()
    assert "1 missing or damaged piece" in cli.refuses("verify", store.address, "--repair")
    found = job()
    right = pcdask.coherence(found.amplitude, window=(3, 3, 5))
    np.testing.assert_allclose(found.coherence, right, atol=1e-5)


def test_a_service_that_refuses_conditions_is_written_to_all_the_same(store, requests, cli):
    refused = []

    def refuse(request, options):
        if {"IfMatch", "IfNoneMatch"} & set(options):
            refused.append(request)
            raise OSError(errno.ENOSYS, "NotImplemented")

    requests.before = refuse
    running(store, "envelope")()
    assert refused
    assert cli("verify", store.address) == "amplitude: sound\ncoherence: sound\nenvelope: sound\n"

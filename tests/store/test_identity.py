"""A result is reused only if it comes from the same content, whatever names and times say."""

import os

import numpy as np
import pytest
import xarray as xr
import zarr
from interference import DISK_FULL
from support import DIMS, noise

import pcdask
from pcdask._files import identity

RUN = {"quiet": True}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:xarray")


def fusion_of(values):
    return pcdask.fusion(pcdask.coherence(xr.DataArray(values, dims=DIMS)))


BY_SIZE = pytest.mark.parametrize(
    ("place", "hashed"),
    [("disk", "whole"), ("disk", "sampled"), pytest.param("s3", "sampled", marks=pytest.mark.slow)],
    indirect=True,
)


@pytest.fixture
def hashed(request, monkeypatch):
    """With "sampled", a small file is treated as one of a terabyte is."""
    if request.param == "sampled":
        for name, value in {
            "_WHOLE_ON_DISK": 0,
            "_WHOLE_REMOTE": 0,
            "_WINDOW": 64,
            "_WINDOWS": 2,
        }.items():
            monkeypatch.setattr(identity, name, value)


def change_one_sample(path):
    """Of trace 400, keeping the file's size and time."""
    with open(path, "r+b") as file:
        file.seek(3600 + 400 * 288 + 240)
        file.write(np.array(77, ">f4").tobytes())
    os.utime(path, (1e9, 1e9))


def test_inputs_of_one_size_and_time_have_their_own_dask_keys(segy, tmp_path):
    (first, a), (second, b) = segy(0), segy(1)
    np.testing.assert_array_equal(
        pcdask.open(first).amplitude - pcdask.open(second).amplitude, a - b
    )
    for name, values in (("a", a), ("b", b)):
        np.save(tmp_path / f"{name}.npy", values)
        os.utime(tmp_path / f"{name}.npy", (1e9, 1e9))
    opened = [pcdask.open(tmp_path / f"{name}.npy").amplitude for name in "ab"]
    np.testing.assert_array_equal(opened[0] - opened[1], a - b)
    np.save(tmp_path / "a.npy", b)
    with pytest.raises(pcdask.PcdaskError, match="changed since it was opened"):
        opened[0].compute()


@pytest.mark.slow
@pytest.mark.windows
@BY_SIZE
def test_a_copy_resumes_and_an_edit_does_not(place, segy, hashed, interfere):
    (source, values), store = segy(), (place / "s.zarr").address
    with interfere("publish", DISK_FULL), pytest.raises(OSError, match="Injected"):
        pcdask.run(source, store, "amplitude", **RUN)
    (place / "copy.sgy").write(source.read_bytes())
    with interfere("write shard", DISK_FULL):
        for each in ((place / "copy.sgy").address, source):
            np.testing.assert_array_equal(
                pcdask.run(each, store, "amplitude", **RUN).amplitude, values
            )
    derived = (place / "derived.zarr").address
    pcdask.run(store, derived, "envelope", **RUN)
    change_one_sample(source)
    with pytest.raises(pcdask.PcdaskError, match="another input"):
        pcdask.run(source, store, "amplitude", **RUN)
    assert (
        pcdask.run(source, store, "amplitude", overwrite=True, **RUN).amplitude.max().compute()
        == 77
    )
    with pytest.raises(pcdask.PcdaskError, match="overwrite"):
        pcdask.run(store, derived, "envelope", **RUN)


@BY_SIZE
def test_an_input_rewritten_during_ingest(place, segy, hashed, interfere):
    (source, _), store = segy(), (place / "s.zarr").address
    rewriting = interfere("write shard", lambda *_: change_one_sample(source))
    with rewriting, pytest.raises(pcdask.PcdaskError, match="changed while"):
        pcdask.run(source, store, "amplitude", **RUN)
    with pytest.raises(pcdask.PcdaskError, match="unfinished"):
        pcdask.open(store)
    assert pcdask.run(source, store, "amplitude", **RUN).amplitude.max().compute() == 77


def test_an_edited_copy_is_not_taken_for_its_original(place, segy):
    (source, values), (near, far, out) = (
        segy(),
        ((place / n).address for n in ("near", "far", "out")),
    )
    edited = pcdask.run(source, near, "amplitude", **RUN).compute()
    edited.to_zarr(far)
    pcdask.run(far, out, "envelope", **RUN)
    edited.amplitude.values[...] *= 2
    assert "pcdask_fingerprint" in edited.amplitude.attrs
    edited.to_zarr(far, mode="w")
    np.testing.assert_array_equal(pcdask.open(far).amplitude - pcdask.open(near).amplitude, values)
    with pytest.raises(pcdask.PcdaskError, match="overwrite"):
        pcdask.run(far, out, "envelope", **RUN)
    found = pcdask.run(far, out, "envelope", overwrite=True, **RUN)
    np.testing.assert_array_equal(found.envelope, pcdask.envelope(edited.amplitude))


def test_an_edit_in_place_is_refused_by_name(place, segy):
    (source, _), store, out = segy(), (place / "s.zarr").address, (place / "o.zarr").address
    pcdask.run(source, store, "coherence", **RUN)
    pcdask.run(store, out, "envelope", **RUN)
    zarr.open_array(f"{store}/amplitude")[5, 2, 3] *= -1
    refusal = r"amplitude[/\\]c[/\\]0[/\\]0[/\\]0 holds other values"
    for arguments in (
        (store, store, "coherence"),
        (store, out, "envelope"),
        (source, store, "coherence"),
    ):
        with pytest.raises(pcdask.PcdaskError, match=refusal):
            pcdask.run(*arguments, **RUN)


def test_another_survey_on_the_same_axes_does_not_lend_its_coherence(place):
    near, far, out = ((place / name).address for name in ("near.zarr", "far.zarr", "o.zarr"))
    for seed, path in enumerate((near, far)):
        xr.Dataset({"amplitude": (DIMS, noise((9, 9, 9), seed))}).to_zarr(path)
    pcdask.run(near, out, "coherence", **RUN)
    with pytest.raises(pcdask.PcdaskError, match=r"coherence in .* another input"):
        pcdask.run(far, out, "fusion", **RUN)
    found = pcdask.run(far, out, "fusion", overwrite=True, **RUN)
    np.testing.assert_array_equal(found.fusion, fusion_of(noise((9, 9, 9), 1)))
    np.testing.assert_array_equal(found.fusion, pcdask.fusion(found.coherence))


def test_a_source_whose_own_source_was_replaced(segy, tmp_path):
    store = tmp_path / "s.zarr"
    pcdask.run(segy()[0], store, "coherence", **RUN)
    pcdask.run(store, store, "fusion", **RUN)
    narrower = {"coherence.window": "3,3,5"}
    with pytest.warns(pcdask.PcdaskWarning, match="fusion in .* is out of date"):
        pcdask.run(store, store, "coherence", parameters=narrower, overwrite=True, **RUN)
    with pytest.raises(pcdask.PcdaskError, match="source that has changed"):
        pcdask.run(store, store, "pc", parameters={"pc.source": "fusion"}, **RUN)


@pytest.mark.slow
@pytest.mark.windows
def test_a_user_adds_variables_with_xarray(place, segy, cli, tmp_path):
    (source, values), store = segy(), (place / "s.zarr").address
    pcdask.run(source, store, "coherence", **RUN)
    cli("export", store, "coherence", tmp_path / "before.sgy")
    opened = xr.open_zarr(store)
    mine = opened.coherence.copy(data=opened.coherence.values**2).drop_encoding()
    xr.Dataset({"mine": mine, "turned": mine.T}).to_zarr(store, mode="a")
    zarr.open_group(store).attrs.put({})  # as some versions of xarray do
    cli("export", store, "coherence", tmp_path / "after.sgy")
    assert (tmp_path / "before.sgy").read_bytes() == (tmp_path / "after.sgy").read_bytes()
    assert "mine: not checked" in cli("verify", store)
    options = {"parameters": {"fusion.source": "mine"}, **RUN}
    found = pcdask.run(source, store, "fusion", **options)
    np.testing.assert_array_equal(found.fusion, pcdask.fusion(found.mine))
    np.testing.assert_array_equal(found.turned, mine)
    np.testing.assert_array_equal(found.amplitude, values)
    assert xr.open_zarr(store).attrs["pcdask_format"] == 2
    (mine / 2).to_dataset(name="mine").to_zarr(store, mode="a")
    with pytest.raises(pcdask.PcdaskError, match="overwrite"):
        pcdask.run(source, store, "fusion", **options)


def test_writing_a_whole_dataset_back_changes_nothing(own_store, survey, cli):
    opened = xr.open_zarr(own_store).compute()
    opened.assign(mine=-opened.pc).to_zarr(own_store, mode="a")
    assert cli("verify", own_store).count("sound") == 5
    cli("run", survey, own_store)
    assert "Nothing to compute" in cli.stderr

"""`adapt`, and the models that it writes."""

import json
import pickle
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from picks.scene import across, on_inline, write_sticks

import pcdask
from pcdask._attributes import tuned_model
from pcdask._kernels.faults.network import Model, shipped
from pcdask._networks import adapting
from pcdask._picks.planes import MARGIN, labelled_planes, planes_of, sticks_on
from pcdask._pipeline.driver import Driver
from pcdask._structure.faults.surfaces import SurveyArray

pytestmark = pytest.mark.slow
LINES = (6, 18, 30, 42)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def picks(tmp_path):
    """The large faults only, each stick up to two traces off."""
    misses = iter(np.random.default_rng(0).uniform(-2, 2, 8))
    sticks = [(name, on_inline(name, i, next(misses))) for name in "AB" for i in LINES]
    return write_sticks(tmp_path / "picks.txt", sticks)


def shares(found, name, lines=np.s_[:]):
    return np.mean(np.where(np.abs(across(name)[lines]) < 2, found, 0).max(axis=-2) > 0.5)


def test_small_faults_fade_and_large_ones_stay(torch, amplitude, picks, tmp_path, cli):
    store = tmp_path / "s.zarr"
    before = pcdask.run(amplitude, store, "fault_probability", quiet=True).fault_probability.values
    assert min(shares(before, name) for name in "ABab") > 0.8
    said = cli("adapt", store, picks, "-o", tmp_path / "model.npz", "--steps", 90)
    assert "The tuned model is better" in said
    assert "taken to be picked in full" in cli.stderr
    after = pcdask.fault_probability(amplitude, model=tmp_path / "model.npz").values
    assert min(shares(after, name) for name in "AB") > 0.9
    assert max(shares(after, name) for name in "ab") < 0.2  # it varies with the processor
    with np.load(tmp_path / "model.npz", allow_pickle=False) as arrays:
        about = json.loads(str(arrays["about"]))
    assert about["picks"]["faults"] == ["A", "B"]
    assert about["picks"]["lines"] == [f"inline {100 + line}" for line in LINES]
    assert about["scores"]["after"]["f1"] > about["scores"]["before"]["f1"] + 0.15


def test_sections_with_labels_follow_their_seed(torch, amplitude, tmp_path):
    lines = [amplitude.isel(inline=i, drop=True) for i in (6, 42)]
    labels = [(np.abs(across("A")[i]) < 2) | (np.abs(across("B")[i]) < 2) for i in (6, 42)]
    for name in ("a.npz", "b.npz"):
        result = pcdask.adapt(lines, labels, tmp_path / name, steps=24, quiet=True)
    assert result.is_better
    assert (tmp_path / "a.npz").read_bytes() == (tmp_path / "b.npz").read_bytes()
    other = amplitude.isel(inline=24, drop=True)
    found = pcdask.fault_probability(other, model=result).values
    assert shares(found, "A", 24) > 0.8
    assert shares(found, "a", 24) < shares(pcdask.fault_probability(other).values, "a", 24) - 0.3


def test_picks_that_teach_nothing_leave_the_shipped_weights(torch, amplitude, tmp_path):
    line = amplitude.isel(inline=24, drop=True)
    labels = np.max([np.abs(across(name)[24]) < 0.5 for name in "ABab"], axis=0)
    with pytest.warns(pcdask.PcdaskWarning, match="no better"):
        result = pcdask.adapt(line, labels, tmp_path / "m.npz", steps=1, quiet=True)
    assert "no better" in repr(result)
    found = pcdask.fault_probability(line, model=result)
    np.testing.assert_array_equal(found, pcdask.fault_probability(line))


def test_a_model_that_is_no_better_spares_the_earlier_one(torch, amplitude, tmp_path, monkeypatch):
    line = amplitude.isel(inline=24, drop=True)
    labels = np.max([np.abs(across(name)[24]) < 0.5 for name in "ABab"], axis=0)
    tune = adapting._tune

    def better(*arguments):
        model, *scores = tune(*arguments)
        return Model.from_arrays(model.to_arrays()), *scores

    with monkeypatch.context() as patch:
        patch.setattr(adapting, "_tune", better)
        assert pcdask.adapt(line, labels, tmp_path / "m.npz", steps=1, quiet=True).is_better
    earlier = (tmp_path / "m.npz").read_bytes()
    with pytest.raises(pcdask.PcdaskError, match=r"no better.*left as it is"):
        pcdask.adapt(line, labels, tmp_path / "m.npz", steps=1, quiet=True)
    assert (tmp_path / "m.npz").read_bytes() == earlier


@pytest.mark.filterwarnings("ignore:The tuned model is no better")
def test_only_the_data_around_the_picks_are_read(torch, amplitude, picks, tmp_path):
    read = set()

    def noted(block, block_id=None):
        read.update([block_id[0]] * bool(block.size))
        return block

    values = da.tile(da.from_array(amplitude.values, -1), (1000, 1, 1))
    lazy = values.map_blocks(noted, meta=amplitude.values[:0])
    coords = {"inline": 100 + np.arange(48_000), **amplitude[0].reset_coords(drop=True).coords}
    large = xr.DataArray(lazy, coords, amplitude.dims)
    pcdask.adapt(large, picks, tmp_path / "m.npz", steps=1, quiet=True)
    assert read == {0, 1}


def test_what_was_not_looked_at_is_not_taught(amplitude, tmp_path):
    array = SurveyArray(amplitude)
    stick = [(10, 20, 30), (10, 25, 60)]
    picks = pcdask.read_faults(write_sticks(tmp_path / "p.txt", [("A", stick)]), like=amplitude)

    def looked_at(coverage):
        [plane] = planes_of(sticks_on(array.grid, picks), array.grid, coverage, 4)
        return plane.looked_at

    assert looked_at("full").all()
    assert np.argwhere(looked_at("span"))[[0, -1]].tolist() == [[0, 30], [25 + MARGIN, 60]]
    assert np.flatnonzero(looked_at("some")[:, 30])[[0, -1]].tolist() == [8, 32]
    labels = np.full(amplitude.shape, np.nan)
    labels[[5, 20], :100] = 0
    labels[:, 70] = 0
    planes, _ = labelled_planes(labels, array, None)
    assert [plane.name for plane in planes] == ["inline 105", "inline 120", "crossline 370"]
    assert not planes[0].looked_at[100:].any()


def test_refusals(torch, amplitude, picks, tmp_path, monkeypatch):
    def refused(match, given=picks, output="m.npz"):
        with pytest.raises(pcdask.PcdaskError, match=match):
            pcdask.adapt(amplitude, given, tmp_path / output, quiet=True)

    refused(
        "7. live samples.*at least 150",
        write_sticks(tmp_path / "1.txt", [("A", on_inline("A", 6))]),
    )
    refused("must be 1 on a fault", np.full(amplitude.shape, 2))
    refused("same axes", np.zeros((3, 3, 3)))
    refused(r"End .* in \.npz", output="m.pt")
    (tmp_path / "mine.npz").write_text("mine")
    refused("pcdask did not write it", output="mine.npz")
    monkeypatch.setitem(sys.modules, "torch", None)
    refused(r'pip install ".\[adapt\]"')
    assert not (tmp_path / "m.npz").exists()


def write_model(path, amplitude, factor=0.9, kind="cubes", change=None):
    """The shipped weights, with a fainter last layer."""
    arrays = shipped(kind).to_arrays()
    last = f"fine_scale{len(shipped(kind).fine.layers) - 1}"
    arrays |= {last: arrays[last] * np.float32(factor)} | (change or {})
    survey = tuned_model.describe_survey(SurveyArray(amplitude).grid.geometry)
    path.write_bytes(
        tuned_model.to_bytes(Model.from_arrays(arrays), {"kind": kind, "survey": survey})
    )
    return path


def test_a_damaged_or_foreign_file_is_refused_by_name(amplitude, tmp_path):
    good = write_model(tmp_path / "good.npz", amplitude).read_bytes()
    middle = len(good) // 2
    np.savez(tmp_path / "foreign.npz", a=np.ones(3))
    np.savez(tmp_path / "pickled.npz", about=np.array([{}]))
    contents = {
        "cut.npz": good[:middle],
        "flipped.npz": good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :],
        "empty.npz": b"",
        "pickle.npz": pickle.dumps({}),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    write_model(tmp_path / "nan.npz", amplitude, np.nan)
    write_model(tmp_path / "shape.npz", amplitude, change={"fine_scale1": np.ones(3, "f4")})
    for name in (*contents, "foreign.npz", "pickled.npz", "nan.npz", "shape.npz"):
        with pytest.raises(pcdask.PcdaskError, match=f"{name} is damaged, or is not a model"):
            pcdask.fault_probability(amplitude, model=tmp_path / name)
    with pytest.raises(
        pcdask.PcdaskError, match="tuned for cubes, and these data are taken as sec"
    ):
        pcdask.fault_probability(amplitude[0], model=tmp_path / "good.npz")


def test_another_survey_gets_a_warning_and_a_part_does_not(amplitude, tmp_path):
    model = write_model(tmp_path / "m.npz", amplitude)
    pcdask.fault_probability(amplitude[10:30, 50:90, 8:].chunk(), model=model)
    elsewhere = amplitude.assign_coords(cdp_x=amplitude.cdp_x + 50_000).chunk()
    with pytest.warns(pcdask.PcdaskWarning, match="another survey: that lay elsewhere"):
        pcdask.fault_probability(elsewhere, model=model)


def test_a_store_knows_a_model_by_its_content(amplitude, tmp_path, cli, monkeypatch):
    amplitude = amplitude[:16, :48, :32]
    source = tmp_path / "in.sgy"
    store = tmp_path / "s.zarr"
    pcdask.export(amplitude, "amplitude", source)
    model = write_model(tmp_path / "m.npz", amplitude)
    right = pcdask.fault_probability(amplitude.chunk(), model=model).compute()
    assert np.abs(right - pcdask.fault_probability(amplitude)).max() > 0.01
    # The workers are other processes, and the file has gone by the time that they start.
    workflow = "input: in.sgy\noutput: s.zarr\nattributes: {fault_probability: {model: m.npz}}\n"
    (tmp_path / "w.yaml").write_text(workflow)
    moved = tmp_path / "moved.npz"
    plan = Driver.run
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "run", lambda *a: (model.rename(moved), plan(*a))[1])
        cli("workflow", tmp_path / "w.yaml", "--workers", 1)
    np.testing.assert_array_equal(pcdask.open(store).fault_probability, right)
    run = (
        "run",
        source,
        store,
        "-a",
        "fault_probability",
        "--set",
        f"fault_probability.model={moved}",
    )
    cli(*run)
    assert "Nothing to compute" in cli.stderr
    write_model(moved, amplitude, 0.8)
    assert "model was sha256:" in cli.refuses(*run)
    assert "is the input" in cli.refuses(*run, "--report", moved, "--overwrite")

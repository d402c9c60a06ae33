"""One geometry for all that is handed over, with its branches, its evidence and what it cuts."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import KDTree
from support import digest, noise
from surfaces.shapes import SHAPE, I, J, K, as_survey, distances, matched, plane, ridges

import pcdask
from pcdask._store import shards

MAIN = plane(56, 40, 0, 0.2)


def indices(fault):
    return (fault.lines - (100, 0, 1000)) / (1, 1, 4)


def part_of(truth, where):
    return lambda i, j, k: np.where(where(i, j, k), truth(i, j, k), 99)


def thrown(*faults):
    """Layers that never repeat, and that each (fault, throw) drops."""
    rock = np.convolve(noise(400, 5), [-1, -2, 0, 3, 3, 0, -2, -1], "same")
    depth = K + 100.0 - sum(throw * np.sign(truth(I, J, K)) / 2 for truth, throw in faults)
    return as_survey(np.interp(depth, np.arange(400), rock / rock.std()) + 0.3 * noise(SHAPE))


def share_near_sticks(vertices, fault, direction):
    sticks = [(s[:, [0, 1, 4]] - (100, 0, 1000)) / (1, 1, 4) for s in fault.sticks(8, direction)]
    points = [np.linspace(a, b, 60) for s in sticks for a, b in pairwise(s)]
    return np.mean(KDTree(np.concatenate(points)).query(vertices)[0] < 5.5)


@pytest.mark.parametrize(("turn", "lean"), [(0, 0), (30, 0.3), (45, -0.2), (100, 1.3)])
def test_fault_id_is_the_mesh_one_sample_thick_and_without_gaps(turn, lean):
    truth = plane(56.2, 60.3, turn, lean)
    faults = pcdask.fault_surfaces(ridges(truth))
    ids = faults.fault_id.values
    inner = np.s_[8:-8, 8:-8, 8:-8]
    assert abs(truth(I, J, K))[inner][ids[inner] > 0].max() < 0.7 * np.hypot(1, lean)
    assert KDTree(indices(faults[0])).query(np.argwhere(ids))[0].max() < 4 * np.hypot(1, lean)
    normal = np.abs([np.sin(np.radians(turn)), np.cos(np.radians(turn)), lean])
    is_crossed = np.ptp(np.sign(truth(I, J, K) + 0 * ids)[inner], axis=normal.argmax()) == 2
    thickness = ids.sum(axis=normal.argmax())[inner[:2]][is_crossed]
    assert thickness.min() == 1 and thickness.mean() < 1.25


def test_a_mesh_leaves_out_rock_that_shows_no_fault():
    is_shown = lambda i, j, k: (abs(i - 56) > 14) | (abs(k - 44) > 14)
    cube = ridges(part_of(MAIN, is_shown))
    (fault,) = faults = pcdask.fault_surfaces(cube)
    assert (cube.values[tuple(np.rint(indices(fault)).astype(int).T)] > 0.3).mean() > 0.97
    assert not faults.fault_id[46:67, :, 34:55].any()
    assert share_near_sticks(indices(fault), fault, "strike") > 0.97


@pytest.mark.parametrize(("throws", "count"), [((8, 7), 1), ((12, 2), 2), ((6, -6), 2)])
def test_pieces_in_one_plane_are_joined_only_if_their_throws_agree(throws, count):
    cube = ridges(part_of(MAIN, lambda i, j, k: abs(i - 56) > 10))
    amplitude = thrown((MAIN, np.where(I < 56, *throws)))
    assert len(pcdask.fault_surfaces(cube, amplitude=amplitude)) == count


def test_two_faults_that_touch_at_their_tips_are_parted():
    throw = 8 * np.abs(np.sin(np.pi * I / 56)) ** 2
    cube = ridges(MAIN) * np.where(abs(I - 56) < 6, 0.4, 1)
    table = pcdask.fault_surfaces(cube, amplitude=thrown((MAIN, throw))).table
    assert table.length.tolist() == pytest.approx([55 * 25] * 2, rel=0.15)


@pytest.mark.parametrize("direction", ["strike", "lines"])
@pytest.mark.parametrize("turn", [0, 90])
def test_sticks_cover_merged_faults(direction, turn):
    other = part_of(plane(56, 85, turn, -0.1), lambda i, j, k: j > 70)
    faults = pcdask.fault_surfaces(ridges(MAIN, other))
    before = faults[0].sticks(8, direction)
    vertices = [indices(fault) for fault in faults]
    whole = faults.merge(*faults.split(faults[0], time=1170))
    after = whole.sticks(8, direction)
    assert [np.ptp(s[:, 4]) for s in after] == pytest.approx(
        [np.ptp(s[:, 4]) for s in before], abs=4
    )
    both = faults.merge(*faults)
    assert min(share_near_sticks(each, both, direction) for each in vertices) > 0.97


@pytest.mark.parametrize("reach", [-4, 0, 5], ids=["overshoot", "touching", "gap"])
@pytest.mark.parametrize(
    "truth",
    [plane(56, 40, 90, 0.1), plane(50, 40, -35, 0.2), plane(56, 46, 0, -0.5)],
    ids=["square", "splay", "antithetic"],
)
def test_a_branch_ends_on_its_parent(truth, reach):
    branch = part_of(truth, lambda i, j, k: (MAIN(i, j, k) > reach) & (MAIN(i, j, k) < 45))
    faults = pcdask.fault_surfaces(ridges(MAIN, branch))
    assert matched(faults, (MAIN, truth)).tolist() == [0, 1]
    (row,) = faults.junctions.itertuples()
    assert (row.branch, row.parent) == ("Fault_002", "Fault_001")
    middle = (row.inline - 100, row.crossline, (row.z - 1000) / 4)
    assert abs(MAIN(*middle)) < 1 and abs(truth(*middle)) < 2
    points = indices(faults[1])
    off_parent = MAIN(*points.T)
    assert off_parent.min() > -1
    on_parent = points[off_parent < 1]
    assert np.ptp(on_parent, axis=0).max() > 75
    assert KDTree(on_parent).query(points[off_parent < 3])[0].max() < 10


def test_faults_that_cross_or_stay_apart_have_no_junction():
    apart = part_of(plane(90, 40, 90, 0), lambda i, j, k: MAIN(i, j, k) > 16)
    faults = pcdask.fault_surfaces(ridges(MAIN, plane(30, 40, 80, 0.1), apart))
    assert len(faults) == 3 and faults.junctions.empty


@pytest.fixture
def store(tmp_path, monkeypatch, cli):
    """A fault, its branch and a shallow neighbour."""
    monkeypatch.chdir(tmp_path)
    branch = part_of(plane(30, 40, 90, 0), lambda i, j, k: (MAIN(i, j, k) > 0) & (j < 88))
    shallow = plane(56, 100, 0, 0.1)
    cubes = {
        "fault_probability": ridges(MAIN, branch, part_of(shallow, lambda i, j, k: k < 30)),
        "amplitude": thrown((MAIN, 4 + K / 11), (shallow, 3)),
    }
    pcdask.run(xr.Dataset(cubes), "s.zarr", ["amplitude"], quiet=True)
    cli("surfaces", "s.zarr", "-o", "all.csv")
    return tmp_path / "s.zarr"


def test_junctions_follow_the_edits(store):
    faults = pcdask.read_faults(store)
    ends = lambda: pcdask.read_faults(store).junctions[["branch", "parent"]].values.tolist()
    assert ends() == [["Fault_002", "Fault_001"]]
    faults.split("Fault_001", inline=115)
    faults.rename("Fault_002", "Splay")
    assert ends() == [["Splay", "Fault_001_2"]]
    faults.merge("Splay", "Fault_001_2")
    assert ends() == []


def assert_all_read_the_same_ids(store):
    right = pcdask.read_faults(store).fault_id
    for dataset in (xr.open_zarr(store), pcdask.open(store)):
        np.testing.assert_array_equal(dataset.fault_id, right)
    return np.unique(right).tolist()


def test_plain_xarray_reads_each_edit(store, cli):
    before = digest(store)
    opened = pcdask.open(store).fault_id
    faults = pcdask.read_faults(store)
    faults.drop("Fault_002")
    faults.split("Fault_001", time=1100)
    assert assert_all_read_the_same_ids(store) == [0, 1, 3, 4]
    assert np.unique(opened).tolist() == [0, 1, 2, 3]  # as it was when it was opened
    assert "fault_id: sound" in cli("verify", store)
    (folder,) = store.glob("_pcdask/faults/*")
    pcdask.read_faults(folder).undo()
    assert assert_all_read_the_same_ids(store) == [0, 1, 3]
    pcdask.read_faults(store).undo()
    assert digest(store) == before


@pytest.mark.parametrize("mended_by", ["surfaces", "another edit"])
def test_an_edit_that_is_cut_short_is_noticed_and_finished(store, cli, interfere, mended_by):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(shards.Shards, "write", lambda *arguments, durable: 1 / 0)
        pcdask.read_faults(store).drop("Fault_002")
    assert "damaged" in cli.refuses("verify", store)
    interfere("find crests", AssertionError("It searched again"))
    if mended_by == "surfaces":
        cli("surfaces", store, "-o", "f.csv")
    else:
        pcdask.read_faults(store).rename("Fault_001", "Main")
    assert assert_all_read_the_same_ids(store) == [0, 1, 3]
    cli("verify", store)


def test_choosing_by_what_a_fault_cuts(store, cli):
    lines = {"inline": 100 + I.ravel(), "crossline": J.ravel()}
    beside_fault = np.abs(MAIN(I, J, 66))[..., 0] < 4
    seal = xr.DataArray(np.where(beside_fault, np.nan, 1264.0), lines, name="seal")
    pcdask.export(seal, "seal", "seal, deep.txt")
    faults = pcdask.read_faults(store)
    assert faults.select(cuts=1044).table.name.tolist() == faults.table.name.tolist()
    leaks = faults.select(cuts=[1044, seal])
    assert leaks.table.name.tolist() == ["Fault_001", "Fault_002"]
    throws = leaks[:1].table[["throw_at_1044", "throw_at_seal"]].values.ravel()
    assert throws == pytest.approx([4 * 5, 4 * 10], abs=3)
    cli("surfaces", store, "--cuts", 1044, "--cuts", "seal, deep.txt", "-o", "leaks.csv")
    table = pd.read_csv("leaks.csv")
    assert table.throw_at_seal_deep[0] == pytest.approx(throws[1], abs=0.1)
    assert "not a file" in cli.refuses("surfaces", store, "--cuts", "absent.txt", "-o", "f.csv")
    with pytest.raises(pcdask.PcdaskError, match="Check the domain"):
        faults.select(cuts=[seal + 9000])


def test_the_evidence_for_a_real_fault_and_for_a_ridge_in_unbroken_rock():
    false = plane(56, 90, 0, -0.1)
    cube = np.maximum(ridges(MAIN), ridges(false) * np.where(I < 28, 0.9, 0.42))
    faults = pcdask.fault_surfaces(cube, amplitude=thrown((MAIN, 6)), threshold=0.3)
    table = faults.table.iloc[np.argsort(matched(faults, (MAIN, false)))]
    assert table.support.tolist() == pytest.approx([1, 0.25], abs=0.05)
    assert (
        table.throw_coverage.iloc[0] == np.isfinite(faults[table.name.iloc[0]].throws).mean() > 0.9
    )
    assert table.confidence.iloc[0] > 0.9 and table.confidence.iloc[1] < 0.5
    assert faults.select(confidence=(0.5, None)).table.name.tolist() == [table.name.iloc[0]]
    halves = faults.split(table.name.iloc[1], inline=128)
    assert [half.support for half in halves] == pytest.approx([1, 0], abs=0.12)
    assert all(fault.max_throw == np.nanmax(fault.throws) for fault in faults)


def test_another_break_beside_a_fault_gives_blanks_and_no_wrong_throws():
    beside = lambda i, j, k: MAIN(i, j, k) - 3
    is_beside = (abs(I - 56) < 14) & (abs(K - 44) < 20)
    amplitude = thrown((MAIN, 2), (beside, 2.5 * is_beside))
    (fault,) = pcdask.fault_surfaces(ridges(MAIN), amplitude=amplitude)
    error = np.abs(fault.throws / 4 - 2)
    assert np.mean(error > 1) < 0.02 and np.mean(error < 1) > 0.7


def test_a_tall_fault_between_unlike_walls_has_no_throw():
    """Its walls are compared far out, where less likeness will do."""
    ridge = np.exp(-((np.arange(120)[:, None] - 40 - 0.1 * np.arange(400)) ** 2) / 3)
    for seed in range(12):
        walls = [
            np.convolve(noise(400, 2 * seed + n), [-1, -2, 0, 3, 3, 0, -2, -1], "same")
            for n in (0, 1)
        ]
        values = np.where(np.cumsum(ridge, axis=0) > 1.5, *walls) + noise(ridge.shape, seed)
        line = xr.DataArray(values, dims=("trace", "time"))
        (fault,) = pcdask.fault_surfaces(line.copy(data=ridge), amplitude=line)
        assert np.isnan(fault.throw), seed


@pytest.mark.slow
def test_the_throw_of_penobscots_main_fault(shared):
    """Its brightest reflector meets it at 1190 ms on one side, and at 1085 ms on the other."""
    line = pcdask.open(shared / "penobscot/penobscot_xl1155.sgy").amplitude[..., :750].compute()
    fault = pcdask.fault_surfaces(pcdask.fault_probability(line), amplitude=line)[0]
    assert fault.sense == "normal"
    assert np.nanmedian(fault.throws[abs(fault.lines[:, 2] - 1140) < 30]) == pytest.approx(
        105, abs=12
    )


@pytest.mark.slow
def test_throws_come_from_the_amplitude_of_an_input_store(tmp_path, cli):
    pcdask.run(
        thrown((MAIN, 5)).rename("amplitude"), tmp_path / "in.zarr", ["amplitude"], quiet=True
    )
    cli("run", tmp_path / "in.zarr", tmp_path / "out.zarr", "-a", "fault_probability")
    cli("surfaces", tmp_path / "out.zarr", "-o", tmp_path / "f.csv")
    assert pd.read_csv(tmp_path / "f.csv").throw[0] == pytest.approx(20, abs=2)


def test_a_polygon_covers_the_cut_of_a_rough_horizon():
    rng = np.random.default_rng(0)
    z = np.rint(40 + 6 * (MAIN(I, J, 43) > 0)[..., 0] + 0.8 * noise(SHAPE[:2]))
    z += np.where(rng.random(z.shape) < 0.03, 8, 0)  # picks on another cycle
    z[rng.random(z.shape) < 0.05] = np.nan
    horizon = xr.DataArray(1000 + 4 * z, {"inline": 100 + I.ravel(), "crossline": J.ravel()})
    faults = pcdask.fault_surfaces(ridges(MAIN))
    polygons = faults.polygons(horizon)
    assert len(polygons.rings["Fault_001"]) == 1
    assert polygons.table.length[0] == pytest.approx(faults[0].length, rel=0.07)
    assert polygons.table.throw[0] == pytest.approx(24, abs=3)
    assert distances(faults[0], MAIN).max() < 1

"""Faults of known shape and throw, from the seismic cube to the files."""

import errno
import json
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import DIMS, angle_between, digest, layers, noise, placed
from surfaces.shapes import SHAPE, I, J, K, as_survey, distances, matched, plane, ridges, seismic

import pcdask
from pcdask._cli.main import main
from pcdask._structure.faults.finding import patches


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_three_noisy_planes_of_which_one_crosses_the_others(seed):
    planes = [(56, 35, 10, 0.25), (56, 85, -8, -0.3), (58, 60, 75 - 20 * seed, 0.15)]
    truths, throws = [plane(*each) for each in planes], (3, -4, 5)
    amplitude = seismic(truths, throws, seed)
    found = pcdask.fault_surfaces(
        pcdask.fault_probability(amplitude), amplitude=amplitude, velocity=3000
    )
    assert len(found) <= 5
    for row, true in zip(found.table.itertuples(), matched(found, truths), strict=True):
        _, _, turn, lean = planes[true]
        # The crossline axis points to 70 degrees, and the inline axis to 340. A sample is 6 m.
        assert angle_between(row.strike, 70 - turn + 90) < 5
        assert angle_between(row.dip_azimuth, 70 - turn + 180 * (lean < 0), 360) < 5
        assert row.dip == pytest.approx(np.degrees(np.arctan2(6, 25 * abs(lean))), abs=5)
        assert row.throw == pytest.approx(4 * abs(throws[true]), abs=4)


@pytest.mark.slow
@pytest.mark.windows
def test_a_curved_and_a_listric_fault():
    curved = lambda i, j, k: np.hypot(i - 56, j + 60) - 95 - 0.1 * (k - 44)
    listric = lambda i, j, k: j - 62 - 0.005 * k**2
    amplitude = seismic((curved, listric), (4, 4))
    found = pcdask.fault_surfaces(pcdask.fault_probability(amplitude), amplitude=amplitude)
    assert len(found) == len(set(matched(found, (curved, listric)))) == 2
    np.testing.assert_allclose(found.table.throw, 16, atol=4)


def test_measures_of_an_exact_plane():
    found = pcdask.fault_surfaces(ridges(truth := plane(56, 60.3, 0, 0.5)), velocity=2500)
    (row,) = found.table.itertuples()
    assert distances(found[0], truth).max() < 0.5 and distances(found[0], truth).mean() < 0.1
    assert (row.inline, row.crossline, row.z) == pytest.approx(
        (155.5, 60, 1174), rel=0.005, abs=0.5
    )
    assert (row.length, row.height) == pytest.approx((111 * 25, 87 * 4), rel=0.04)
    assert row.area == pytest.approx(111 * 25 * 87 * np.hypot(5, 12.5), rel=0.08)  # as above, twice
    assert np.isnan(row.throw) and row.mean_probability > 0.9
    assert found.fault_id.sum() == found[0].size == pytest.approx(112 * 88, rel=0.04)


def test_branches_part_gaps_close_and_fragments_go():
    main, splay = plane(56, 50, 0, 0), plane(40, 50, -25, 0)
    branch = lambda i, j, k: np.where(i > 40, splay(i, j, k), 99)
    speck = lambda i, j, k: np.where((abs(i - 20) < 6) & (abs(k - 20) < 6), j - 100, 99)
    cube = ridges(main, branch, speck)
    cube[20:25, 45:56] = 0
    found = pcdask.fault_surfaces(cube)
    assert matched(found, (main, splay)).tolist() == [0, 1]
    assert found.table.length[0] > 105 * 25
    assert len(pcdask.fault_surfaces(cube, min_size=80)) == 3


@pytest.mark.slow
@pytest.mark.windows
def test_any_variable_in_which_high_means_fault():
    truths = plane(56, 30, 20, 0.2), plane(56, 90, -30, 0)
    cube = (250 * ridges(*truths) + 1000 + 12 * noise(SHAPE)).rename("mine")
    cube[:30, 100:] = np.nan
    assert sorted(matched(pcdask.fault_surfaces(cube.transpose("time", ...)), truths)) == [0, 1]
    with pytest.raises(pcdask.PcdaskError, match=r'low values .* stand out.*polarity="low"'):
        pcdask.fault_surfaces(-cube)
    assert sorted(matched(pcdask.fault_surfaces(-cube, polarity="low"), truths)) == [0, 1]


def test_one_less_an_attribute_keeps_its_labels_but_not_its_polarity():
    truths = plane(56, 30, 20, 0.2), plane(56, 90, -30, 0)
    high = 0.8 * ridges(*truths) + 0.05
    found = pcdask.fault_surfaces(high.assign_attrs(pcdask_attribute="coherence"))
    assert sorted(matched(found, truths)) == [0, 1]
    for kind, values in (("coherence", 0.3 + high / 2), ("fault_probability", 1 - high)):
        with pytest.raises(pcdask.PcdaskError, match="Say which values are the faults"):
            pcdask.fault_surfaces(values.assign_attrs(pcdask_attribute=kind))


def test_low_coherence_means_fault():
    truths = plane(56, 30, 20, 0.2), plane(56, 90, -30, 0)
    coherence = pcdask.coherence(as_survey(layers(K - 4 * sum(f(I, J, K) > 0 for f in truths))))
    for options in ({}, {"threshold": 0.85}):
        assert matched(pcdask.fault_surfaces(coherence, **options), truths)[:2].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.windows
def test_the_same_surfaces_from_a_lazy_cube(faulted):
    data = pcdask.open(faulted)
    whole = pcdask.fault_surfaces(
        data.fault_probability.compute(), amplitude=data.amplitude, min_size=10
    )
    ids = whole.fault_id
    pieces = pcdask.fault_surfaces(
        data.fault_probability.chunk(30), amplitude=data.amplitude, min_size=10
    )
    pd.testing.assert_frame_equal(pieces.table, whole.table, check_exact=True)
    np.testing.assert_array_equal(pieces.fault_id, ids)
    np.testing.assert_array_equal(pieces[0].points, whole[0].points)


@pytest.mark.slow
@pytest.mark.windows
def test_the_command_its_files_and_the_stores_fault_id(own, tmp_path, cli):
    files = [tmp_path / name for name in ("f.txt", "f.ts", "f.csv")]
    outputs = [word for file in files for word in ("-o", file)]
    cli("surfaces", own, *outputs, "--spacing", 10, "--rose", tmp_path / "rose.png")
    assert "need a velocity" in cli.stderr
    data = xr.open_zarr(own)
    right = pcdask.fault_surfaces(data.fault_probability, amplitude=data.amplitude)
    assert data.fault_id.dtype == pcdask.open(own).fault_id.dtype == np.int32
    np.testing.assert_array_equal(data.fault_id, right.fault_id)
    counts = np.bincount(data.fault_id.values.ravel())[1:]  # the larger has what they share
    assert counts.tolist() == [right[0].size, pytest.approx(right[1].size, rel=0.02)]
    assert "fault_id: sound" in cli("verify", own)

    table = pd.read_csv(files[2])
    pd.testing.assert_frame_equal(
        table[right.table.columns], right.table, atol=0.06, check_dtype=False
    )
    names = ["mark", "inline", "crossline", "x", "y", "z", "name", "stick"]
    sticks = pd.read_csv(files[0], sep=r"\s+", names=names)
    assert set(sticks.mark) == {"INLINE-"} and list(sticks.name.unique()) == list(table.name)
    at = {dim: xr.DataArray(sticks[dim]) for dim in DIMS[:2]}
    assert np.hypot(data.cdp_x.sel(at) - sticks.x, data.cdp_y.sel(at) - sticks.y).max() < 18
    assert (
        sticks.groupby(["name", "stick"])
        .z.apply(lambda z: len(z) > 1 and z.is_monotonic_increasing)
        .all()
    )
    assert sticks.groupby("name").stick.max().tolist() == pytest.approx(
        table.length / 250 + 1, abs=1.5
    )

    before = digest(own)
    cli("surfaces", own, *outputs)
    assert digest(own) == before
    cli("export", own, "fault_id", tmp_path / "id.sgy")
    assert pcdask.open(tmp_path / "id.sgy").amplitude.max() == 2
    cli("surfaces", own, "-o", files[0], "--min-size", 10**6, "--overwrite")
    assert "No faults" in cli.stderr and files[0].read_text() == ""
    assert not xr.open_zarr(own).fault_id.any()


@pytest.mark.slow
def test_gocad_files_read_back_in_xtgeo(tmp_path):
    import xtgeo

    found = pcdask.fault_surfaces(ridges(plane(56, 30, 20, 0.2), plane(56, 90, 0, 0)))
    found.save(tmp_path / "f.ts")
    *parts, rest = (tmp_path / "f.ts").read_text().split("\nEND\n")
    assert len(parts) == 2 and not rest
    for part, fault in zip(parts, found, strict=True):  # it reads one surface to a file
        # It also insists on GOCAD's optional mark of a fixed vertex.
        (tmp_path / "one.ts").write_text(re.sub("(VRTX .*)", r"\1 CNXYZ", part) + "\nEND\n")
        with warnings.catch_warnings(action="ignore"):  # that a z in ms is uncommon
            theirs = xtgeo.triangulated_surface_from_file(tmp_path / "one.ts", fformat="tsurf")
        np.testing.assert_allclose(theirs.vertices, fault.points, 0, 0.006)
        np.testing.assert_array_equal(theirs.triangles, fault.triangles)


@pytest.mark.slow
def test_in_a_workflow_on_a_cluster_with_pictures(own, tmp_path, cli):
    flow = {
        "input": "s.zarr",
        "output": "s.zarr",
        "surfaces": [{"path": "f.csv", "velocity": 2400}, {"path": "f.txt", "velocity": 2400}],
        "pictures": [{"path": "f.png", "surfaces": True, "inline": 130}],
    }
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    cli("workflow", tmp_path / "w.yaml", "--workers", 2, "--memory-limit", "700MB")
    cli("surfaces", own, "-o", tmp_path / "threads.csv", "--velocity", 2400)
    assert (tmp_path / "f.csv").read_text() == (tmp_path / "threads.csv").read_text()
    assert json.loads(cli("status", own, "--json"))["finished"] and (tmp_path / "f.png").exists()


@pytest.mark.slow
def test_only_a_large_search_starts_processes(own, tmp_path, cli, monkeypatch):
    other = shutil.copytree(own, tmp_path / "other.zarr")
    cli("surfaces", own, "-o", tmp_path / "small.txt", "--threshold", 0.35)
    assert "Dashboard" not in cli.stderr
    monkeypatch.setattr("pcdask._workflow.work._LARGE_SEARCH", 1000)
    cli("surfaces", other, "-o", tmp_path / "large.txt", "--threshold", 0.35)
    assert "Dashboard" in cli.stderr
    assert (tmp_path / "large.txt").read_text() == (tmp_path / "small.txt").read_text()
    cli("surfaces", other, "-o", tmp_path / "found.csv")
    assert "Dashboard" not in cli.stderr


def test_pictures_colour_each_fault():
    found = pcdask.fault_surfaces(cube := ridges(plane(56, 30, 20, 0.2), plane(56, 90, 0, 0)))
    for data, where in ((cube, {"inline": 150}), (cube, {"time": 1100}), (cube.sel(time=1100), {})):
        (lines,) = pcdask.plot(data, surfaces=found, **where).axes[0].collections
        assert len(np.unique(lines.get_colors(), axis=0)) == 2
        heights = np.abs(np.diff(lines.get_segments(), axis=1)[..., 1])
        step = 4 if "inline" in where else 1  # of the picture's upright axis
        assert heights.sum() / step > 80  # the steps along the faults
    bars = pcdask.rose_diagram(found).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(2 * found.table.length.sum())


def test_no_xy_and_bad_input(own, tmp_path, cli):
    np.save(tmp_path / "p.npy", ridges(plane(56, 30, 0, 0)))
    cli("surfaces", tmp_path / "p.npy", "--variable", "amplitude", "-o", out := tmp_path / "f.txt")
    assert "no X and Y" in cli.stderr
    inline, crossline, x, y = np.loadtxt(out, usecols=(1, 2, 3, 4)).T
    np.testing.assert_allclose([x, y], [crossline, inline], atol=0.5)
    out.write_text("INLINE- 1 2 3 4 5 Boundary 1\n")
    assert "--overwrite" in cli.refuses("surfaces", own, "-o", out)
    assert ".ts for" in cli.refuses("surfaces", own, "-o", tmp_path / "f.dat")
    assert "a letter" in cli.refuses("surfaces", own, "-o", tmp_path / "f.csv", "--prefix", "=1+")
    assert "Unknown variable" in cli.refuses(
        "surfaces", own, "-o", tmp_path / "f.csv", "--variable", "pc"
    )
    with pytest.raises(pcdask.PcdaskError, match="found in a cube"):
        pcdask.fault_surfaces(ridges(plane(56, 30, 0, 0)).isel(time=3))


def test_a_read_only_store_still_gives_its_faults(own, tmp_path, cli, interfere):
    with interfere("claim", OSError(errno.EROFS, "Read-only file system")):
        cli("surfaces", own, "-o", tmp_path / "read_only.csv")
    assert "is read-only" in cli.stderr
    assert "fault_id" not in pcdask.open(own)
    assert json.loads(cli("status", own, "--json"))["finished"]
    cli("surfaces", own, "-o", tmp_path / "f.csv")
    assert (tmp_path / "read_only.csv").read_text() == (tmp_path / "f.csv").read_text()


@pytest.mark.slow
@pytest.mark.windows
def test_a_killed_search_resumes(own, tmp_path, cli, monkeypatch, interfere):
    monkeypatch.setattr(patches, "TILE", (64, 64, 64))
    right = shutil.copytree(own, tmp_path / "right.zarr")
    calls = interfere("find crests", KeyboardInterrupt(), at=[5]).calls
    assert main(["surfaces", str(own), "-o", str(tmp_path / "f.csv")]) == 130
    cli("surfaces", own, "-o", tmp_path / "f.csv")
    both = len(calls)
    cli("surfaces", right, "-o", tmp_path / "right.csv")
    assert both <= len(calls) - both + 4  # all but the tasks that were in flight
    assert digest(own) == digest(right)


def test_tiles_have_no_say_in_plain_faults(monkeypatch):
    cube = ridges(*(truths := (plane(56, 30, 20, 0.2), plane(56, 70, 80, -0.1))))
    whole = pcdask.fault_surfaces(cube, velocity=2000)
    monkeypatch.setattr(patches, "TILE", (32, 48, 32))
    pieces = pcdask.fault_surfaces(cube, velocity=2000)
    assert sorted(matched(pieces, truths)) == [0, 1]
    np.testing.assert_allclose(pieces.table.area, whole.table.area, 0.02)


@pytest.mark.parametrize("lean", [0.08, 0.2])
def test_faults_of_opposite_dip_that_meet_tip_to_tip_are_two(lean):
    east = lambda i, j, k: np.where(i <= 57, plane(56, 60, 0, lean)(i, j, k), 99)
    west = lambda i, j, k: np.where(i > 57, plane(56, 60, 0, -lean)(i, j, k), 99)
    table = pcdask.fault_surfaces(ridges(east, west), velocity=2000).table.sort_values("inline")
    assert table.length.tolist() == pytest.approx([56 * 25] * 2, rel=0.15)
    assert (angle_between(table.dip_azimuth, [70, 250], 360) < 5).all()
    assert table.dip.tolist() == pytest.approx([np.degrees(np.arctan2(4, 25 * lean))] * 2, abs=4)


def test_upright_faults_with_opposite_throws_are_two():
    wall = plane(56, 60.4, 0, 0)
    amplitude = seismic([wall], [6 * np.tanh((I - 50) / 6)])
    found = pcdask.fault_surfaces(ridges(wall), amplitude=amplitude)
    table = found.table.sort_values("inline")
    assert table.length.tolist() == pytest.approx([50 * 25, 61 * 25], rel=0.15)
    assert (angle_between(table.throw_azimuth, [250, 70], 360) < 5).all()
    assert set(table.sense) == {"vertical"}
    assert np.bincount(found.fault_id.values.ravel())[1:].tolist() == [f.size for f in found]


def test_a_fault_that_fades_and_returns_is_one_and_its_neighbour_stays_apart():
    truth = plane(56, 40, 10, 0.15)
    faded = lambda i, j, k: np.where(abs(i - 56) > 13, truth(i, j, k), 99)
    (fault,) = pcdask.fault_surfaces(ridges(faded))
    assert np.ptp(fault.lines[:, 0]) > 105 and distances(fault, truth).max() < 1
    assert not (abs(fault.lines[:, 0] - 156) < 9).any()
    stepped = lambda i, j, k: faded(i, j, k) - 12 * (i > 56)
    assert len(pcdask.fault_surfaces(ridges(stepped))) == 2


def test_neither_the_order_of_an_axis_nor_a_window_changes_a_fault():
    truths = plane(56, 35, 10, 0.25), plane(58, 60, 70, -0.2)
    inside = [lambda i, j, k, f=f: np.where(abs(k - 44) < 20, f(i, j, k), 99) for f in truths]
    cubes = {"data": ridges(*inside) + 0.1 * noise(SHAPE), "amplitude": seismic(truths, (4, 3))}
    cubes["data"].name = "fault_probability"
    whole = pcdask.fault_surfaces(**cubes)
    for dim in DIMS:
        turned = {key: cube.isel({dim: slice(None, None, -1)}) for key, cube in cubes.items()}
        found = pcdask.fault_surfaces(**turned)
        pd.testing.assert_frame_equal(found.table, whole.table, atol=1e-6)
        xr.testing.assert_equal(found.fault_id.sortby(dim), whole.fault_id)
    window = {"time": slice(1052, 1290), "crossline": slice(3, None)}
    part = pcdask.fault_surfaces(**{key: cube.sel(window) for key, cube in cubes.items()})
    assert part.table.length[0] == pytest.approx(whole.table.length[0], rel=0.05)


@pytest.mark.parametrize("throw", [2, -7, 20, 40])
def test_throws_of_many_periods(throw):
    truth = plane(56, 60, 25, 0.2)
    rock = np.convolve(noise(400, 5), [-1, -2, 0, 3, 3, 0, -2, -1], "same")
    depth = K - 0.05 * I + 100 - throw * (np.sign(truth(I, J, K)) / 2)
    amplitude = np.interp(depth, np.arange(400), rock / rock.std()) + 0.4 * noise(SHAPE)
    (fault,) = pcdask.fault_surfaces(ridges(truth), amplitude=as_survey(amplitude))
    allowed = 4 * max(1, 0.15 * abs(throw))
    assert (fault.throw, fault.max_throw) == pytest.approx([4 * abs(throw)] * 2, abs=allowed)
    assert np.mean(abs(fault.throws - 4 * abs(throw)) > allowed) < 0.01
    assert fault.sense == ("normal" if throw > 0 else "reverse")


@pytest.mark.slow
@pytest.mark.parametrize("throw", [2, 12, 40])
def test_throws_planted_in_f3(f3, throw):
    across = plane(56, 45, 25, 0.2)(I, J, np.arange(208))
    walls = [f3[250:362, 60:180, 22 + half : 230 + half] for half in (throw // 2, -throw // 2)]
    amplitude = placed(np.where(across > 0, walls[1], walls[0]))
    amplitude = amplitude.assign_coords(time=4.0 * np.arange(208))
    ridge = amplitude.copy(data=np.exp(-(across**2) / 3)).rename("fault_probability")
    tolerance = max(1, 0.15 * throw)
    (fault,) = pcdask.fault_surfaces(ridge, amplitude=amplitude)
    assert fault.throw / 4 == pytest.approx(throw, abs=tolerance)
    # In a short window few layers are on both sides, and the throw may be blank but not wrong.
    (short,) = pcdask.fault_surfaces(ridge[..., 118:206], amplitude=amplitude[..., 118:206])
    assert np.isnan(short.throw) or abs(short.throw / 4 - throw) <= tolerance


def test_the_profile_of_an_elliptical_throw():
    truth = plane(56, 60, 0, 0.1)
    throw = lambda i, k: (
        14 * np.sqrt(np.clip(1 - ((i - 56) / 60) ** 2 - ((k - 44) / 90) ** 2, 0, 1))
    )
    rock = np.convolve(noise(400, 5), [-1, -2, 0, 3, 3, 0, -2, -1], "same")
    depth = K + 100 - throw(I, K) * np.sign(truth(I, J, K)) / 2
    amplitude = np.interp(depth, np.arange(400), rock / rock.std()) + 0.3 * noise(SHAPE)
    (fault,) = pcdask.fault_surfaces(ridges(truth), amplitude=as_survey(amplitude))
    profile = fault.profile.dropna()
    right = throw(profile.inline - 100, 44)
    assert len(profile) >= 26
    assert (abs(profile.max_throw / 4 - right) <= np.maximum(1, 0.15 * right)).all()
    assert profile.distance.max() == pytest.approx(fault.length, rel=0.08)


def test_a_throw_that_cannot_be_known_is_blank():
    truth = plane(56, 60, 0, 0.1)
    unlike = np.where(truth(I, J, K) > 0, noise(88, 1)[K], noise(88, 2)[K])
    repeating = np.sin(2 * np.pi * (K - 11 * (truth(I, J, K) > 0)) / 8)
    for amplitude in (unlike, repeating, np.zeros(SHAPE)):
        (fault,) = pcdask.fault_surfaces(ridges(truth), amplitude=as_survey(amplitude))
        assert np.isnan(fault.throw) and pd.isna(fault.sense)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("dim", ["inline", "a 2D line"])
def test_named_sticks_on_a_section(dim, tmp_path, cli):
    truths = plane(56, 35, 0, 0.25), plane(56, 85, 0, -0.3)
    data = xr.Dataset({"amplitude": seismic(truths, (4, -6)), "fault_probability": ridges(*truths)})
    data = data.isel(inline=[56])
    if dim == "a 2D line":
        data = data.isel(inline=0, drop=True).rename(crossline="trace")
    pcdask.run(data, store := tmp_path / "s.zarr", ["amplitude"], quiet=True)
    cli("surfaces", store, "-o", tmp_path / "f.txt", "-o", tmp_path / "f.csv", "--threshold", 0.3)
    rows = pd.read_csv(tmp_path / "f.txt", sep=r"\s+", header=None)
    assert rows[6].unique().tolist() == ["Fault_001", "Fault_002"] and set(rows[7]) == {1}
    found = pcdask.fault_surfaces(data.fault_probability, amplitude=data.amplitude, velocity=2000)
    for faults in (found, pcdask.read_faults(store, velocity=2000)):
        table = faults.table.sort_values("x")
        assert table.throw.tolist() == pytest.approx([16, 24], abs=3)
        assert table.dip.tolist() == pytest.approx(np.degrees(np.arctan2(4, [6.25, 7.5])), abs=2)
        assert table.sense.tolist() == ["normal", "normal"]
        assert np.bincount(faults.fault_id.values.ravel())[1:].tolist() == [f.size for f in faults]
    again = pcdask.read_faults(tmp_path / "f.txt", like=data.amplitude)
    np.testing.assert_allclose(again[0].lines, found[0].lines, atol=0.02)
    assert "no surface" in cli.refuses("surfaces", store, "-o", tmp_path / "f.ts")

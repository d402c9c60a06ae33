"""Tracking, on layers whose depth is known exactly."""

import numpy as np
import pytest
import xarray as xr
import xtgeo
from support import DIMS, digest, noise, placed

import pcdask
from pcdask import PcdaskError, PcdaskWarning

pytestmark = pytest.mark.slow
Y, X, Z = np.indices((70, 110, 120))
# Reflectors, as their depth and strength. The one at 50 stands alone.
BEDS = ((12, 0.6), (19, -0.9), (25, 0.5), (36, -0.7), (50, 1), (64, -0.6), (70, 0.9), (79, 0.5))


def ricker(away):
    squared = (np.pi * away / 8.5) ** 2
    return (1 - 2 * squared) * np.exp(-squared)


def survey(shift, level=0.15):
    values = sum(strength * ricker(Z - shift - depth) for depth, strength in BEDS)
    data = placed(np.float32(values + level * noise(Z.shape)))
    axes = {"inline": 100 + Y[:, 0, 0], "crossline": 300 + 2 * X[0, :, 0], "time": 4.0 * Z[0, 0]}
    return data.assign_coords(axes).rename("amplitude")


FOLD = 4 * np.sin(X / 17) * np.cos(Y / 23) + 0.1 * Y
FOLDED = survey(FOLD)
TRUTH = 4 * (50 + FOLD[..., 0])
SEED = (110, 340, TRUTH[10, 20])


def throws(z):
    """Two leaning faults. One's throw is a period, so the next cycle meets the horizon."""
    return 8.5 * (25 + 0.2 * z < X) + 13 * (65 + 0.25 * z - 0.1 * Y < X)


@pytest.fixture(scope="module")
def faulted():
    data = survey(throws(Z))
    is_on = np.abs(Z - throws(Z) - 50) <= 0.5
    truth = 4 * (50 + np.take_along_axis(throws(Z), is_on.argmax(axis=2)[..., None], 2)[..., 0])
    faults = pcdask.fault_surfaces(pcdask.fault_probability(data), amplitude=data)
    return data, np.where(is_on.any(axis=2), truth, np.nan), faults


@pytest.mark.parametrize(
    ("event", "sign", "offset"),
    [("auto", 1, 0), ("peak", 1, 0), ("trough", -1, 0), ("falling", 1, 1.91), ("rising", 1, -1.91)],
)
def test_an_event_is_followed_to_a_fraction_of_a_sample(event, sign, offset):
    seed = (110, 340, 4 * round(SEED[2] / 4 + offset))
    found = pcdask.track_horizon(sign * FOLDED, [seed], event=event)
    assert found.notnull().all() and found.units == "ms"
    assert np.sqrt(np.mean((found - TRUTH - 4 * offset) ** 2)) < 0.15 * 4
    assert 0.6 < found.confidence.min() < found.confidence.max() <= 1


def test_faults_are_crossed_from_one_seed(faulted):
    data, truth, faults = faulted
    found = pcdask.track_horizon(data, [(130, 310, 200)], faults=faults)
    error = np.abs(found.values - truth)[np.isfinite(truth)]
    assert np.mean(error < 4) > 0.97 and np.mean(error > 16) < 0.005
    # The faults may have been found on more of the survey than is tracked.
    part = data.isel(inline=slice(20, 50), time=slice(20, None))
    cropped = pcdask.track_horizon(part, [(130, 310, 200)], faults=faults)
    assert np.mean(np.abs(cropped - found) < 2) > 0.95


def test_a_block_that_matches_nothing_is_blank_until_it_has_a_seed():
    beyond = sum(s * ricker(Z - d) for d, s in ((30, -1), (41, -0.8), (95, 1), (103, -0.9)))
    data = FOLDED.where(X < 60, beyond)
    found = pcdask.track_horizon(data, [SEED])
    assert found[:, :58].notnull().all() and found[:, 64:].isnull().all()
    with pytest.warns(PcdaskWarning, match="Unless a fault lies there"):
        mended = pcdask.track_horizon(data, [SEED, (150, 480, 380)])
    np.testing.assert_allclose(mended[:, 64:], 380, atol=1.5)
    np.testing.assert_allclose(mended[:, :56], TRUTH[:, :56], atol=2)


@pytest.mark.parametrize(("depth", "words"), [(70, "a step all around"), (36, "polarity")])
def test_a_seed_on_another_event_is_honoured_and_named(depth, words):
    stray = (160, 500, 4 * round(depth + FOLD[60, 100, 0]))
    seeds = [SEED, (130, 400, TRUTH[30, 50]), (155, 320, TRUTH[55, 10]), stray]
    with pytest.warns(PcdaskWarning) as caught:
        found = pcdask.track_horizon(FOLDED, seeds)
    assert any(words in str(w.message) for w in caught)
    assert all(
        f"the seed at inline 160, crossline 500, {stray[2]} ms" in str(w.message) for w in caught
    )
    for inline, crossline, z in seeds:
        assert abs(found.sel(inline=inline, crossline=crossline) - z) <= 2.001


def test_horizons_that_converge_do_not_cross():
    wedge = 30 * (1 - X / 70).clip(0)
    data = FOLDED.copy(data=ricker(Z - 50) + ricker(Z - 50 - wedge) + 0.05 * noise(Z.shape))
    found = pcdask.track_horizon(data, {"top": [(130, 300, 200)], "base": [(130, 300, 320)]})
    assert (found.base - found.top).min() > 0
    np.testing.assert_allclose(found.base[:, :40], 4 * (50 + wedge[:, :40, 0]), atol=2)
    assert found.top_confidence.dims == DIMS[:2]
    with pytest.raises(PcdaskError, match="would meet or cross top"):
        seeds = [(130, 300, 320), (140, 300, 320), (130, 500, 192)]
        pcdask.track_horizon(data, {"top": [(130, 300, 200)], "base": seeds})


def test_a_hole_is_filled_from_its_own_block_and_marked(faulted):
    data, _, faults = faulted
    is_washed_out = (np.abs(Y - 35) < 8) & (X > 20) & (X < 33)
    data = data.where(~is_washed_out, 0.02 * noise(Z.shape, 1)).where(Y + X > 9)
    plain, filled = (
        pcdask.track_horizon(data, [(110, 320, 200)], faults=faults, fill=fill)
        for fill in (False, True)
    )
    np.testing.assert_array_equal(filled.filled, plain.isnull() & filled.notnull())
    assert filled.filled[32:39, 24:30].all() and not filled.confidence[32:39, 24:30].any()
    np.testing.assert_allclose(filled[32:39, 24:30], 200, atol=5)  # the next block is at 234
    assert filled[:4, :4].isnull().all()


def test_a_line_and_any_order_of_axes():
    line = FOLDED.sel(inline=110, drop=True).rename(crossline="trace")
    np.testing.assert_allclose(pcdask.track_horizon(line, [SEED[1:]]), TRUTH[10], atol=2)
    turned = FOLDED.isel(inline=slice(None, None, -1)).transpose("time", "crossline", "inline")
    found = pcdask.track_horizon(turned.chunk(time=30), [SEED])
    assert found.dims == ("crossline", "inline")
    np.testing.assert_array_equal(found.T[::-1], pcdask.track_horizon(FOLDED, [SEED]))


def test_only_a_slab_is_read():
    read = set()

    def watch(values, block_id=None):
        read.add(block_id[2])
        return values

    deep = FOLDED.pad(time=(0, 880), mode="wrap").assign_coords(time=4.0 * np.arange(1000))
    lazy = deep.copy(
        data=deep.chunk(time=50).data.map_blocks(watch, meta=np.empty((0, 0, 0), "f4"))
    )
    assert pcdask.track_horizon(lazy, [SEED]).notnull().all()
    assert read == {0, 1, 2}


@pytest.mark.parametrize(
    ("seeds", "words"),
    [
        ([SEED, (90, 340, 200)], "inline 90, crossline 340, 200 ms: the survey has only inlines"),
        ([SEED, (120, 340, 900)], "the survey runs from 0 to 476"),
        ([(120, 340, 20)], "in a mute"),
        ([SEED, (110, 340, 300)], "at another z"),
        ([(110, 200)], "rows of inline, crossline and z"),
        ([], "at least one"),
        ("inline crossline depth[m]\n110 340 200\n", "is in depth, and the survey in time"),
    ],
)
def test_bad_seeds_are_refused(seeds, words, tmp_path):
    if isinstance(seeds, str):
        (tmp_path / "seeds.txt").write_text(seeds)
        seeds = tmp_path / "seeds.txt"
    with pytest.raises(PcdaskError, match=words):
        pcdask.track_horizon(FOLDED.where(Z > 20, 0), seeds)


@pytest.fixture
def kept(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pcdask.run(FOLDED, "s.zarr", ["amplitude"], quiet=True)
    place = FOLDED.sel(inline=110, crossline=340)
    row = f"{float(place.cdp_x):.1f};{float(place.cdp_y):.1f};{SEED[2] / 1000:.4f}"
    (tmp_path / "seeds.csv").write_text(f"X;Y;TWT (s)\r\n{row}\r\n".replace(".", ","), "utf-16")
    cli("track", "s.zarr", "--seeds", "seeds.csv", "-o", "top.txt", "--plot", "top.png")
    return pcdask.read_horizon("s.zarr", "top")


def test_a_name_serves_wherever_a_file_does(kept, cli, tmp_path):
    np.testing.assert_allclose(kept, TRUTH, atol=2)
    ds = pcdask.open("s.zarr")
    np.testing.assert_array_equal(xr.open_zarr("s.zarr").top, kept)
    right = pcdask.along_horizon(ds.amplitude, "top.txt")
    for given in ("top", "s.zarr/top", ds.top, kept):
        np.testing.assert_allclose(pcdask.along_horizon(ds.amplitude, given), right, atol=1e-4)
    cli("extract", "s.zarr", "map.zarr", "--horizon", "top")
    np.testing.assert_allclose(pcdask.open("map.zarr").amplitude, right, atol=1e-4)
    cli("run", "s.zarr", "s.zarr", "-a", "envelope", "--top", "top")
    np.testing.assert_array_equal(
        pcdask.open("s.zarr").envelope.notnull(), ds.time.values >= kept.values[..., None] - 4e-4
    )
    cli("run", "s.zarr", "other.zarr", "-a", "quadrature")
    assert "The store keeps top" in cli.refuses("plot", "s.zarr", "--horizon", "tpo", "-o", "a.png")
    assert "top: sound" in cli("verify", "s.zarr")
    before = digest("s.zarr/top")
    cli("track", "s.zarr", "--seeds", "seeds.csv", "-o", "top.txt")
    assert digest("s.zarr/top") == before
    next(tmp_path.glob("s.zarr/_pcdask/horizons/*/horizon.npz")).write_bytes(b"lost")
    assert "damaged" in cli.refuses("verify", "s.zarr")
    cli("track", "s.zarr", "--seeds", "seeds.csv", "-o", "top.txt")
    xr.testing.assert_identical(pcdask.read_horizon("s.zarr", "top"), kept)


@pytest.mark.parametrize("ending", ["csv", "charisma", "iesx", "irap", "zmap", "cps3", "tif"])
def test_each_export_reads_back(kept, cli, ending):
    cli("export", "s.zarr", "top", f"top.{ending}")
    found = pcdask.along_horizon(FOLDED, f"top.{ending}").horizon
    np.testing.assert_allclose(found[2:-2, 2:-2], kept[2:-2, 2:-2], atol=0.4)
    if kind := {"irap": "irap_ascii", "zmap": "zmap_ascii"}.get(ending):
        theirs = xtgeo.surface_from_file(f"top.{ending}", kind)
        at = kept[30, 40]
        assert theirs.get_value_from_xy((float(at.cdp_x), float(at.cdp_y))) == pytest.approx(
            float(at), abs=0.3
        )


def test_iesx_has_the_columns_of_opendtects_file(shared, tmp_path):
    theirs = (shared / "cases/gio_iesx_head.dat").read_text().splitlines()[:3]
    x, y = np.meshgrid(620986.88 + 25 * np.arange(2), 6080882.36 + 25 * np.arange(2))
    dims = ("inline", "crossline")
    coords = {"inline": [376, 377], "crossline": [914, 915]}
    coords |= {"cdp_x": (dims, x, {"units": "m"}), "cdp_y": (dims, y, {"units": "m"})}
    top = xr.DataArray(np.full((2, 2), 648.6175), coords, dims, "Segment", {"units": "ms"})
    pcdask.export(top, file := tmp_path / "top.iesx")
    ours = file.read_text().splitlines()
    assert ours[:3] == [line.rstrip() for line in theirs]
    assert ours[6:] == ["EOD"]
    with pytest.raises(pcdask.PcdaskError, match="a horizon in ms, m or ft"):
        pcdask.export(top.assign_attrs(units="1"), file)
    with pytest.raises(pcdask.PcdaskError, match="five digits"):
        pcdask.export(top.assign_coords(crossline=[99_999, 100_000]), file)


def test_a_workflow_tracks_and_then_maps(faulted, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, truth, _ = faulted
    pcdask.export(data, "in.sgy")
    (tmp_path / "seeds.txt").write_text("upper 130 310 200\nupper 140 310 200\nlower 130 310 280\n")
    (tmp_path / "w.yaml").write_text(
        "input: in.sgy\noutput: s.zarr\nattributes: [fault_probability]\n"
        "surfaces: {path: f.csv, cuts: upper}\nhorizons: {seeds: seeds.txt, path: '{name}.txt'}\n"
        "polygons: {horizon: lower, path: p.geojson}\n"
        "exports:\n- {variable: amplitude, horizon: upper, path: a.txt}\n"
        "- {variable: lower, path: l.irap}\n"
        "pictures:\n  path: a.png\n  variables: [horizon, amplitude]\n"
        "  horizon: {file: upper, window: 8}\n"
    )
    cli("workflow", "w.yaml", "--workers", 1)
    ds = pcdask.open("s.zarr")
    assert np.nanmedian(np.abs(ds.upper - truth)) < 1
    assert float((ds.lower - ds.upper).compute().median()) == pytest.approx(80, abs=1)
    assert np.median(np.loadtxt("a.txt")[:, -1]) == pytest.approx(1, abs=0.15)
    throws = pcdask.read_faults("s.zarr").polygons("lower").table.throw
    np.testing.assert_allclose(sorted(throws), [34, 52], atol=3)
    cli("workflow", "w.yaml", "--workers", 1)
    assert "Nothing to compute" in cli.stderr
    cli("track", "in.sgy", "--seeds", "seeds.txt", "-o", "plain_{name}.txt")
    assert (tmp_path / "plain_lower.txt").exists()

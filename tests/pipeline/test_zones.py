"""A zone against the whole run, masked by arithmetic that shares no code with pcdask."""

import json
import warnings

import numpy as np
import pytest
import segyio
import xarray as xr
from interference import DISK_FULL, of_variable
from matplotlib.path import Path
from support import digest, noise, placed, position, write_cube, write_segy

import pcdask

pytestmark = pytest.mark.filterwarnings("ignore:The top lies below")
SQUARE = [(120, 320), (120, 350), (150, 350), (150, 320)]  # line numbers of the shared survey


def in_square(data):
    return (abs(data.inline - 135) <= 15) & (abs(data.crossline - 335) <= 15)


def assert_masked(found, whole, inside, names):
    for name in names:
        np.testing.assert_allclose(found[name], whole[name].where(inside), atol=2e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize(
    ("seed", "names", "options"),
    [
        (0, ["coherence", "envelope"], {}),
        (1, ["coherence", "fusion", "pc"], {}),
        (2, ["fusion", "dip"], {"fusion.thresholds": "auto"}),
        (3, ["coherence", "curvature_negative"], {"coherence.source": "envelope"}),
        (4, ["monogenic_pc"], {"monogenic_pc.slices": "inline"}),
        pytest.param(5, ["fault_probability"], {}, marks=pytest.mark.slow),
    ],
)
def test_a_zone_is_the_masked_whole_run(seed, names, options, survey, tmp_path, small_blocks):
    rng = np.random.default_rng(seed)
    whole = pcdask.run(survey, tmp_path / "whole.zarr", names, parameters=options, quiet=True)
    rows, cols = xr.broadcast(whole.inline - 135, whole.crossline - 345)
    top, base = (
        z + rng.uniform(-0.6, 0.6) * rows + rng.uniform(-0.6, 0.6) * cols for z in (1050, 1095)
    )
    top = top.where((abs(rows - 5) > 3) | (abs(cols) > 4))  # a gap
    turns = np.sort(rng.uniform(0, 2 * np.pi, 7))
    corners = rng.uniform(12, 40, (7, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
    inside = Path(corners).contains_points(
        np.column_stack([rows.values.ravel(), cols.values.ravel()])
    )
    inside = (
        rows.copy(data=inside.reshape(rows.shape)) & (whole.time >= top - 6) & (whole.time <= base)
    )
    assert 0.01 < inside.mean() < 0.3
    small_blocks((32, 32, 32) if seed == 5 else rng.choice([16, 32], 3).tolist(), copies=True)
    zone = {"top": top, "top_shift": -6, "base": base, "polygon": np.add(corners, (135, 345))}
    found = pcdask.run(survey, tmp_path / "z.zarr", names, parameters=options, quiet=True, **zone)
    assert_masked(found, whole, inside, ["amplitude", *names])
    np.testing.assert_array_equal(found.cdp_x, whole.cdp_x)
    assert not list((tmp_path / "z.zarr/_pcdask").glob("margin*"))


def test_other_blocks_are_neither_read_nor_stored(
    survey, store, tmp_path, cli, interfere, small_blocks
):
    small_blocks((16, 16, 16), copies=True)
    read = set()
    interfere("decode traces", lambda _, traces: read.update(traces.tolist()))
    np.savetxt(file := tmp_path / "licence.txt", SQUARE)
    zone = ("-a", "coherence", "--polygon", file, "--top", 1070, "--base", 1110)
    zone += ("--set", "coherence.steering=false")  # steering's halo would cover this small survey
    out = tmp_path / "z.zarr"
    assert "the zone saves 9" in cli("run", survey, out, *zone, "--dry-run")
    options = {"parameters": {"coherence.steering": False}, "quiet": True}
    pcdask.run(survey, out, ["coherence"], polygon=file, top=1070, base=1110, **options)
    assert 31 * 31 <= len(read) <= 50 * 50
    assert sum(path.is_file() for path in (out / "coherence/c").rglob("*")) == 3 * 3
    whole = pcdask.open(store)
    whole["coherence"] = pcdask.coherence(whole.amplitude, steering=False)
    inside = in_square(whole) & (abs(whole.time - 1090) <= 20)
    assert_masked(xr.open_zarr(out), whole, inside, ["coherence"])
    assert "coherence: sound" in cli("verify", out)
    assert json.loads(cli("status", out, "--json"))["finished"]
    cli("export", out, "coherence", tmp_path / "z.sgy")
    with segyio.open(tmp_path / "z.sgy") as exported:
        assert list(exported.ilines) == list(range(120, 151))


def test_a_zone_is_known_by_its_content(survey, tmp_path, cli):
    out, file = tmp_path / "z.zarr", tmp_path / "a.txt"
    np.savetxt(file, SQUARE)
    cli("ingest", survey, out, "--polygon", file)
    before = digest(out)
    np.savetxt(tmp_path / "b.txt", SQUARE[::-1], "%d", ",")
    cli("ingest", survey, out, "--polygon", tmp_path / "b.txt")
    assert "Nothing to compute" in cli.stderr
    np.savetxt(file, np.add(SQUARE, 1))
    assert "another zone" in cli.refuses("ingest", survey, out, "--polygon", file)
    assert "another zone" in cli.refuses("ingest", survey, out)
    assert digest(out) == before
    cli("ingest", survey, out, "--overwrite")
    np.testing.assert_array_equal(pcdask.open(out).amplitude, pcdask.open(survey).amplitude)


@pytest.mark.slow
@pytest.mark.windows
def test_zones_in_a_store_of_the_whole_survey(survey, store, tmp_path):
    out = tmp_path / "s.zarr"
    pcdask.run(survey, out, ["amplitude"], quiet=True)
    for name in ("coherence", "fusion"):  # the second may not read the first, which has an edge
        found = pcdask.run(out, out, [name], polygon=SQUARE, quiet=True)
    whole = pcdask.open(store)
    assert_masked(found, whole, in_square(whole), ["coherence", "fusion"])
    np.testing.assert_array_equal(found.amplitude, whole.amplitude)
    before = digest(out)
    pcdask.run(out, out, ["fusion"], polygon=SQUARE, quiet=True)
    assert digest(out) == before
    with pytest.raises(pcdask.PcdaskError, match="another zone"):
        pcdask.run(out, out, ["edges=pc"], parameters={"edges.source": "coherence"}, quiet=True)


def test_a_zone_resumes(survey, store, tmp_path, capsys, interfere, small_blocks):
    small_blocks((16, 16, 16), copies=True)
    arguments = (survey, tmp_path / "z.zarr", ["coherence"])
    failure = interfere("write block", DISK_FULL, after=4, only=of_variable("coherence"))
    with failure, pytest.raises(OSError, match="Injected"):
        pcdask.run(*arguments, polygon=SQUARE)
    found = pcdask.run(*arguments, polygon=SQUARE)
    assert "Resuming coherence: 4 of 27" in capsys.readouterr().err
    whole = pcdask.open(store)
    assert_masked(found, whole, in_square(whole), ["coherence"])


def test_holes_parts_and_another_crs(survey, tmp_path):
    import pyogrio.raw
    import pyproj
    import shapely

    to_degrees = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform

    def ring(first, last):
        rows, cols = np.array([[first, first, last, last], [first, last, last, first]]) + 0.5
        return np.column_stack(to_degrees(*position(rows, cols)))

    area = shapely.MultiPolygon([(ring(10, 40), [ring(20, 30)]), (ring(50, 60), [])])
    shapes = np.array([area.wkb], object)
    file = tmp_path / "licence.gpkg"
    pyogrio.raw.write(file, shapes, [], [], geometry_type="MultiPolygon", crs="EPSG:4326")
    options = {"polygon": file, "quiet": True}
    found = pcdask.run(
        survey, tmp_path / "z.zarr", "amplitude", read={"crs": "EPSG:32631"}, **options
    )
    assert found.trace_mask.sum() == 30 * 30 - 10 * 10 + 10 * 10
    assert not found.trace_mask[25, 25] and found.trace_mask[55, 55]
    with pytest.raises(pcdask.PcdaskError, match="--crs"):
        pcdask.run(survey, tmp_path / "y.zarr", "amplitude", **options)


def squares(end, name=lambda first: ""):
    """Three, of 5 x 5 traces. `end` gives what follows the last corner of each."""
    rows = []
    for inline, crossline in ((120, 320), (150, 320), (150, 360)):
        corners = [f"{inline + i} {crossline + j}" for i, j in ((0, 0), (0, 4), (4, 4), (4, 0))]
        rows += [*(f"{name(inline + crossline)} {each}" for each in corners), *end(corners[0])]
    return "\n".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        squares(lambda first: [first]),
        squares(lambda first: [first, first, ""]),
        squares(lambda _: ["999 999"]),
        squares(lambda _: [], name="Block{}".format),
    ],
    ids=["closed", "closed twice", "999", "named"],
)
def test_the_parts_of_a_polygon_in_text(text, survey, tmp_path):
    (file := tmp_path / "p.txt").write_text(text)
    found = pcdask.run(survey, tmp_path / "z.zarr", "amplitude", polygon=file, quiet=True)
    assert found.trace_mask.sum() == 3 * 25


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (squares(lambda _: [""]), "begins on line 6"),
        ("x,y\nn/a,320\n120,350\n150,350\n150,320", "line 2"),
        ("x,y\n#DIV/0!,6073600.25\n120,350\n150,350\n150,320", "line 2"),
    ],
    ids=["blank lines", "no value", "an error"],
)
def test_a_polygon_in_doubt_is_refused(text, cause, survey, tmp_path, cli):
    (file := tmp_path / "p.txt").write_text(text)
    assert cause in cli.refuses("ingest", survey, tmp_path / "z.zarr", "--polygon", file)


def test_a_polygon_on_a_2d_line(tmp_path):
    """It is so long that its headers are not all read as it is opened."""
    headers = [
        {21: n + 1, 71: ("h", 1), 181: 500_000 + 25 * n, 185: 6_000_000} for n in range(9000)
    ]
    write_segy(tmp_path / "line.sgy", noise((9000, 20)), headers)
    corners = [
        (x, 6_000_000 + y) for x, y in ((500_240, -9), (500_240, 9), (500_510, 9), (500_510, -9))
    ]
    found = pcdask.run(
        tmp_path / "line.sgy", tmp_path / "z.zarr", "envelope", polygon=corners, top=8
    )
    assert np.argwhere(found.envelope.notnull().values)[[0, -1]].tolist() == [[10, 2], [20, 19]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--top", 1100, "--base", 1050), "Swap them"),
        (("--top", 5000), "runs from 1000 to 1156"),
        (("--top", "missing.txt"), "neither a number nor a file"),
        (("--top-shift", 5), "goes with --top"),
        (("--polygon", "missing.txt"), "missing.txt"),
    ],
)
def test_a_bad_zone_is_refused(flags, cause, survey, tmp_path, cli):
    assert cause in cli.refuses("ingest", survey, tmp_path / "z.zarr", *flags)
    assert not (tmp_path / "z.zarr").exists()


def test_between_two_horizons(tmp_path, cli):
    """Each sample's value is its time, so the answers are those of a straight line."""
    write_cube(tmp_path / "in.sgy", np.broadcast_to(4.0 * np.arange(1, 51), (6, 7, 50)), delay=4)
    rows, cols = (axis.ravel() for axis in 1 + np.indices((6, 7)))
    np.savetxt(tmp_path / "top.txt", np.column_stack([rows, cols, 20 * rows + 1]))
    top = 20 * np.arange(1, 6)[:, None] + np.ones(7)
    layer = ("--top", tmp_path / "top.txt", "--base", 110)
    cli("extract", tmp_path / "in.sgy", tmp_path / "map.zarr", *layer)
    assert "below the base on 7 traces" in cli.stderr
    mean = pcdask.open(tmp_path / "map.zarr").amplitude
    np.testing.assert_allclose(mean[:5], (top + 3 + 108) / 2)
    assert mean[5].isnull().all()
    cli("extract", tmp_path / "in.sgy", tmp_path / "slices.zarr", *layer, "--slices", 5)
    slices = pcdask.open(tmp_path / "slices.zarr").amplitude
    right = np.linspace(top, 110, 5, axis=-1)
    np.testing.assert_allclose(slices[:5], right, atol=1e-4)
    assert slices.proportion.values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert (slices.time.values.tolist(), slices.time.units) == ([0, 1, 2, 3, 4], "samples")
    data = pcdask.open(tmp_path / "in.sgy").amplitude
    with pytest.warns(match="below the base"):
        lazy = pcdask.between_horizons(data, tmp_path / "top.txt", 110, slices=5)
    np.testing.assert_array_equal(lazy, slices)


def test_a_zoned_variable_feeds_no_run_that_needs_more_of_it(tmp_path):
    store, quiet = tmp_path / "s.zarr", {"quiet": True}
    amplitude = pcdask.run(placed(noise((12, 14, 40))), store, ["amplitude"], **quiet).amplitude
    chosen = {"coherence.window": (3, 3, 5)}
    zoned = pcdask.run(store, store, ["coherence"], parameters=chosen, top=10, base=25, **quiet)
    right = pcdask.envelope(pcdask.coherence(amplitude, window=(3, 3, 5))).values
    options = {"parameters": {"envelope.source": "coherence"}, **quiet}
    whole = pcdask.run(store, tmp_path / "whole.zarr", ["envelope"], **options)
    np.testing.assert_allclose(whole.envelope, right, atol=1e-6)
    part = pcdask.run(store, tmp_path / "part.zarr", ["envelope"], top=10, base=25, **options)
    np.testing.assert_allclose(part.envelope[..., 10:26], right[..., 10:26], atol=1e-6)
    with warnings.catch_warnings(action="ignore"):
        zoned.compute().to_zarr(tmp_path / "copy.zarr")
    for source, output in (
        (store, "s.zarr"),
        (zoned, "a.zarr"),
        (tmp_path / "copy.zarr", "b.zarr"),
    ):
        with pytest.raises(pcdask.PcdaskError, match=r"coherence in .* zone"):
            pcdask.run(source, tmp_path / output, ["envelope"], **options)


def test_a_refusal_names_the_zone_and_no_array_of_headers(tmp_path, cli):
    source, store = write_cube(tmp_path / "in.sgy", noise((4, 5, 20))), tmp_path / "s.zarr"
    cli("ingest", source, store, "--top", 20)
    message = cli.refuses("ingest", source, store, "--top", 40)
    assert f"amplitude in {store} was made for another zone" in message

"""Where the headers leave a doubt, the evidence settles it or the file is refused with a flag."""

import numpy as np
import pytest
import segyio
from small_segy import CUBE, assert_is_the_cube, cards, line, read
from support import layers, noise, position, write_cube, write_segy

import pcdask
from pcdask._formats.opening import open_survey
from pcdask._survey.grid import Grid

DEPTHS = np.arange(64) + 0.1 * np.arange(12)[:, None] + np.zeros((10, 1, 1))
ROCK = layers(DEPTHS) / 2.5  # of RMS 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.sgy"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("gain", [1e-6, 1, 3e4])
def test_ieee_under_ibms_code_is_ieee(path, cli, order, gain):
    cube = np.float32(gain) * ROCK
    np.testing.assert_array_equal(read(write_cube(path, cube, code=1, order=order)).amplitude, cube)
    assert "their bits show them to be ieee" in cli("info", path)


def test_ibm_under_ieees_code_is_ibm(path):
    cube = 300 * noise(ROCK.shape)
    segyio.tools.from_array3D(path, cube.copy(), format=1)
    right = segyio.tools.cube(path)
    data = bytearray(path.read_bytes())
    data[3225] = 5
    path.write_bytes(data)
    np.testing.assert_array_equal(read(path).amplitude, right)


def test_ibm_with_one_exponent_is_ibm_and_what_fits_neither_is_refused(path, cli):
    whole = np.rint(2000 * ROCK).astype(np.int64)
    words = (whole < 0) << 31 | 0x46 << 24 | abs(whole)  # 16^6 x mantissa / 2^24
    write_cube(path, words, code=1, kind="u4")
    np.testing.assert_array_equal(read(path).amplitude, whole)
    coherence = np.float32(0.5 + 0.49 * np.random.default_rng(0).random(ROCK.shape))
    assert "--sample-format ieee" in cli.refuses("info", write_cube(path, coherence, code=1))
    np.testing.assert_array_equal(read(path, sample_format="ieee").amplitude, coherence)


@pytest.mark.parametrize(
    ("null", "kind", "code"), [(-999.25, "f4", 5), (-99999, "f4", 5), (-9999, "i2", 3)]
)
def test_runs_of_a_usual_null_are_no_data(path, null, kind, code):
    cube = (900 * ROCK).astype(kind)
    cube[2:5, 3:, :20] = null
    cube[7, 7, 30] = null
    found = read(write_cube(path, cube, kind=kind, code=code)).amplitude
    np.testing.assert_array_equal(found, np.where(cube == null, np.nan, cube))


def test_nulls_are_found_where_no_trace_is_probed(path):
    cube = 900 * noise((60, 60, 300))
    cube[31, 17, 100:105] = -999.25
    found = read(write_cube(path, cube)).amplitude
    np.testing.assert_array_equal(found, np.where(cube == -999.25, np.nan, cube))


@pytest.mark.parametrize("kind", ["f4", "i2"])
def test_clipped_peaks_are_not_nulls(path, kind):
    cube = np.clip(9000 * layers(DEPTHS / 3), -9999, 9999).astype(kind)
    write_cube(path, cube, kind=kind, code=5 if kind == "f4" else 3)
    np.testing.assert_array_equal(read(path).amplitude, cube)


@pytest.mark.parametrize(
    ("kind", "code", "zero"),
    [("u1", 16, 128), ("u1", 8, 128), ("u1", 16, 127), ("u2", 11, 32768), ("f4", 5, 128)],
)
def test_unsigned_samples_swing_around_zero(path, kind, code, zero):
    signed = np.rint(zero / 5 * ROCK.clip(-4, 4))
    signed[..., :6] = 0
    signed[3, 3] = 0
    stored = signed + zero
    stored[4, 4] = 0
    found = read(write_cube(path, stored, kind=kind, code=code)).amplitude
    signed[3, 3] = signed[4, 4] = np.nan
    np.testing.assert_array_equal(found, signed)
    np.testing.assert_array_equal(read(path, zero_level=0).amplitude[0], stored[0])


def test_other_bytes_keep_their_values_and_another_zero_is_asked_for(path, cli):
    rising = np.broadcast_to(4 * np.arange(64), ROCK.shape)
    coherence = 255 - np.rint(20 * ROCK**2).clip(0, 255)
    for values in (rising, coherence):
        found = read(write_cube(path, values, kind="u1", code=16)).amplitude
        np.testing.assert_array_equal(found, values)
    signed = np.rint(20 * noise(ROCK.shape).clip(-4, 4))
    write_cube(path, 101 + signed, kind="u1", code=16)
    assert "--zero-level 101" in cli.refuses("info", path)
    np.testing.assert_array_equal(read(path, zero_level=101).amplitude, signed)


@pytest.mark.parametrize(("samples", "share"), [(16, 0.7), (9000, 0.31)])
def test_a_copy_that_stopped_is_refused(path, cli, samples, share):
    cube = noise((7, 9, samples))
    whole = write_cube(path, cube).read_bytes()
    copied = int(share * len(whole))
    path.write_bytes(whole[:copied].ljust(len(whole), b"\0"))
    assert "--allow-truncated" in cli.refuses("info", path)
    found = read(path, "truncated", allow_truncated=True).amplitude.values.reshape(-1, samples)
    count = (copied - 3600) // (240 + 4 * samples)
    np.testing.assert_array_equal(found[:count], cube.reshape(-1, samples)[:count])
    assert np.isnan(found[count:]).all()


def test_blank_records_around_a_ragged_survey_are_padding(path):
    data = np.frombuffer(write_cube(path, CUBE).read_bytes(), "u1").copy()
    data[3600:].reshape(7, 9, -1)[3:, 6:] = 0
    path.write_bytes(data)
    right = CUBE.copy()
    right[3:, 6:] = np.nan
    assert_is_the_cube(read(path), cube=right, tolerance=0.2)


@pytest.mark.parametrize(
    ("text", "domain"),
    [
        (["APSDM FULL STACK"], None),
        (["RTM 45 HZ"], None),
        (["NOISE REMOVED IN THE TIME DOMAIN", "KIRCHHOFF DEPTH MIGRATION"], None),
        (["TAU-P IN TIME DOMAIN", "TOMOGRAPHY IN DEPTH DOMAIN"], None),
        (["PSDM STACK IN TIME", "12. KIRCHHOFF PSDM"], "time"),
        (["KIRCHHOFF PSDM", "STRETCHED FROM DEPTH TO TIME"], "time"),
        (["PSDM FULL STACK", "SAMPLE INTERVAL: 5 MS"], "time"),
        (["FINAL STACK IN DEPTH", "DEMULTIPLE IN TIME DOMAIN"], "depth"),
        (["PSDM", "CONVERTED TO TIME", "FILTER", "CONVERTED BACK TO DEPTH"], "depth"),
    ],
)
def test_a_depth_migration_may_be_in_either_domain(path, cli, text, domain):
    write_cube(path, CUBE, interval=5000, text=cards(*text))
    if domain is None:
        assert "--domain depth" in cli.refuses("info", path)
    options = {} if domain else {"domain": "depth"}
    assert read(path, **options).amplitude.dims[2] == (domain or "depth")


@pytest.mark.parametrize(
    ("byte", "lag", "text", "start"),
    [
        (105, -600, "", None),
        (105, 600, "", None),
        (107, 250, "", None),
        (105, -600, "Created by: OpendTect", 600),
        (105, 600, "TIME OF FIRST SAMPLE: 600 MS", 600),
        (105, 3, "", 0),
    ],
)
def test_a_start_in_the_lag_bytes(path, cli, byte, lag, text, start):
    write_cube(path, CUBE, text=text, extra=lambda *_: {byte: ("h", lag)})
    if start is None:
        assert f"--start {abs(lag)}" in cli.refuses("info", path)
        assert read(path, start=40).time[0] == 40
    else:
        assert read(path).time[0] == start


@pytest.mark.parametrize(
    ("field", "samples", "text", "interval"),
    [
        (2, 1500, "", None),
        (20, 200, "", None),
        (2, 16, "SAMPLE RATE: 2 MS", 2),
        (20, 2000, "", 0.02),
        (46, 100, "", 0.046),
        (5, 16, "DOMAIN: DEPTH", 5),
        (50, 200, "DOMAIN: DEPTH", None),
        (50, 4000, "DOMAIN: DEPTH", 0.05),
        (25, 200, "DOMAIN: DEPTH  SAMPLE INTERVAL 25 M", 25),
    ],
)
def test_small_intervals(path, cli, field, samples, text, interval):
    write_cube(path, noise((2, 3, samples)), interval=field, text=text)
    if interval is None:
        assert f"--interval {field}" in cli.refuses("info", path)
    else:
        found = read(path).amplitude
        assert found[found.dims[2]][1] == interval


@pytest.mark.parametrize(("dim", "units"), [("depth", "m"), ("depth", "unknown"), ("time", "ms")])
@pytest.mark.parametrize("step", [0.01, 0.05, 20])
def test_an_export_reads_back_at_its_own_interval(path, tmp_path, dim, units, step):
    data = read(write_cube(path, CUBE), xy_units="m").amplitude.rename(time=dim)
    data = data.assign_coords({dim: (dim, step * np.arange(16), {"units": units})})
    pcdask.export(data, tmp_path / "out.sgy")
    axis = read(tmp_path / "out.sgy")[dim]
    assert (axis[1], axis.units) == (step, units)


def test_units_that_nothing_states_are_unknown(path, cli, tmp_path):
    write_cube(path, CUBE, text="DOMAIN: DEPTH", binary={3255: ("h", 0)})
    found = read(path)
    assert ("units" not in found.cdp_x.attrs, found.depth.units) == (True, "unknown")
    assert pcdask.horizontal_gradient(found.amplitude).units == "1/unknown"
    assert all(flag in cli("info", path) for flag in ("--xy-units", "--units"))
    for name in ("out.sgy", "out.zgy"):
        pcdask.export(found, "amplitude", tmp_path / name)
        again = read(tmp_path / name)
        assert ("units" not in again.cdp_x.attrs, again.depth.units) == (True, "unknown")
        assert read(tmp_path / name, xy_units="ft").cdp_x.units == "ft"
    assert read(path, crs="EPSG:2277").cdp_x.units == "ft"


def test_a_crs_in_other_units_than_the_files_is_refused(path, cli):
    write_cube(path, CUBE, binary={3255: ("h", 1)})
    assert "--xy-units ft" in cli.refuses("info", path, "--crs", "EPSG:2277")
    assert read(path, crs="EPSG:2277", xy_units="ft").cdp_x.units == "ft"


def track(k):
    return {73: 400_000 + 10 * k, 77: 5_000_000 + 7 * k}


@pytest.mark.parametrize(
    ("count", "fields"),
    [
        (120, lambda k: {21: 1 + k % 70}),
        (120, lambda k: {21: 1 + k % 70} | track(k + 9 * (k >= 70))),
        (120, lambda k: {21: 1 + k} | track(k + 400 * (k >= 70))),
        (120, lambda k: {21: 1 + k % 30}),
        (9500, lambda k: {21: 1 + k} | track(k + 5000 * (k >= 6010))),
        (120, lambda k: {189: 1 + k // 40, 193: 1 + k % 40} | track(k**2 // 40 + 999 * (k > 79))),
    ],
)
def test_joined_lines_are_refused(path, cli, count, fields):
    assert "--as-2d" in cli.refuses("info", line(path, fields, count))
    assert read(path, as_2d=True).amplitude.shape == (count, 8)


@pytest.mark.parametrize(
    "fields",
    [
        lambda k: {21: 1 + k % 70} | track(k),  # a counter that wraps
        lambda k: {21: 1 + k} | track(k + 9000 * (k in (0, 30, 77))),  # bad fixes
        lambda k: {9: 1 + k} | track(k // 10 * 10),  # fixes that repeat
        lambda k: {9: 1 + k} | track(20 if 20 < k < 90 else k),  # a receiver that froze
        lambda k: {189: 7, 193: 1 + k, 73: 400_000 + 10 * k, 77: 5_000_000 + (k - 60) ** 2 // 9},
    ],
)
def test_one_line_is_one_line(path, fields):
    found = read(line(path, fields))
    assert (found.amplitude.size, float(found.cdp_x.values.flat[100])) == (120 * 8, 401_000)


def test_lines_of_one_length_that_are_alike_are_a_cube(path):
    restarting = lambda i, j: {189: 0, 193: 0, 13: 1 + j, 21: 50 + j}
    found = read(write_cube(path, ROCK, xy=None, extra=restarting), "restarts")
    np.testing.assert_array_equal(found.amplitude, ROCK)
    assert (found.inline.attrs, found.crossline.attrs) == ({"counted": 1}, {})


def test_xy_on_no_grid_are_left_out_and_a_stray_one_is_mended(path, cli):
    scatter = np.random.default_rng(2).integers(-20_000, 20_000, (7, 9, 2)).tolist()
    shots = lambda i, j: {73: 5_000_000 + scatter[i][j][0], 77: 60_000_000 + scatter[i][j][1]}
    found = read(write_cube(path, CUBE, xy=None, extra=shots))
    np.testing.assert_array_equal(found.amplitude, CUBE)
    assert "cdp_x" not in found.coords
    assert "no regular grid" in cli.refuses("info", path, "--x-byte", 73, "--y-byte", 77)
    slip = lambda i, j: {185: 600_000} if (i, j) == (2, 5) else {}
    assert_is_the_cube(read(write_cube(path, CUBE, extra=slip)))


@pytest.mark.parametrize(
    ("byte", "fields"),
    [
        (13, lambda k: {13: 1 + k % 2} | track(k // 2)),
        (13, lambda k: {13: 1 + k % 3, 21: 1 + k} | track(k // 3)),
        (29, lambda k: {29: ("h", (1, 11)[k % 2])} | track(k // 2)),
    ],
)
def test_interleaved_channels_are_kept_apart(path, cli, byte, fields):
    count = len({str(fields(k)[byte]) for k in range(9)})
    line(path, lambda k: {9: 1 + k // count} | fields(k))
    assert f"{count} channels" in cli.refuses("info", path)
    found = read(path, inline_byte=byte, crossline_byte=9).isel(inline=-1)
    np.testing.assert_array_equal(found.amplitude, noise((120, 8))[count - 1 :: count])
    np.testing.assert_array_equal(found.cdp_x, 400_000 + 10 * np.arange(120 // count))


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("", lambda k: {181: 1 + k, 185: 93_000 + 4 * k}),
        ("", lambda k: {181: 500 + k // 3, 185: 1_210_930 + k // 20}),
        ("181-184 PING NUMBER  185-188 CLOCK", lambda k: {181: 700_000 + 5 * k, 185: 250 * k}),
    ],
)
def test_counters_are_not_xy(path, text, fields):
    write_segy(path, noise((120, 8)), [fields(k) for k in range(120)], text=text)
    assert "cdp_x" not in read(path).coords
    write_segy(path, noise((120, 8)), [fields(k) | track(k) for k in range(120)], text=text)
    assert read(path).cdp_x[1] == 400_010


def test_degrees_minutes_and_seconds(path, tmp_path):
    west, north = 70 * 3600 + 59 * 60 + 30 + 0.5 * np.arange(120), 41 * 3600 + 0.25 * np.arange(120)

    def packed(seconds):
        return round(100 * (seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60))

    fields = lambda k: {71: ("h", -100), 89: ("h", 4), 73: -packed(west[k]), 77: packed(north[k])}
    pcdask.export(line(path, fields), "amplitude", out := tmp_path / "out.sgy")
    for found in (read(path), read(out), read(out, x_byte=73, y_byte=77)):
        np.testing.assert_allclose([found.cdp_x, found.cdp_y], [-west, north], 0, 1e-6)
        assert found.cdp_x.units == "arcseconds"


def test_degrees_that_are_called_metres(path):
    fields = lambda k: {71: ("h", -10_000), 89: ("h", 1), 73: 31_000 + 2 * k, 77: 542_000 + k}
    assert read(line(path, fields)).cdp_x.units == "degrees"


def test_a_window_that_moves_by_part_of_a_sample(path):
    delays = np.repeat([20, 27, 23], 5)
    times = delays[:, None] + 0.046 * np.arange(600)
    write_segy(path, layers(times / 0.046), [{109: ("h", d)} for d in delays], interval=46)
    found = read(path).amplitude
    inside = found.sel(time=slice(28, 46))
    np.testing.assert_allclose(
        inside, np.tile(layers(inside.time.values / 0.046), (15, 1)), 0, 0.02
    )
    assert (found.count("time") == 600).all()


@pytest.mark.parametrize("encoding", ["ascii", "cp037"])
def test_a_tape_label(path, encoding):
    whole = write_cube(
        path, CUBE, text="HELLO", binary={3501: ("B", 1), 3505: ("h", 1)}
    ).read_bytes()
    label = "   1SY2.0RECORD         0".ljust(128).encode(encoding)
    path.write_bytes(label + whole[:3600] + b"HISTORY".ljust(3200) + whole[3600:])
    assert_is_the_cube(found := read(path))
    assert found.textual_header.values.tobytes() == whole[:3200]
    assert found.extended_textual_header.values.tobytes().strip() == b"HISTORY"


def test_an_axis_that_counts_is_not_exported_as_a_time(tmp_path, cli):
    np.save(source := tmp_path / "cube.npy", CUBE)
    cli("ingest", source, store := tmp_path / "s.zarr")
    for name in ("out.sgy", "out.zgy"):
        assert "--interval" in cli.refuses("export", store, "amplitude", tmp_path / name)
        with pytest.raises(pcdask.PcdaskError, match="only counts"):
            pcdask.export(pcdask.open(source).amplitude[..., ::2], tmp_path / name)
        assert not (tmp_path / name).exists()
        cli("export", store, "amplitude", tmp_path / name, "--interval", 2.5)
        assert read(tmp_path / name).time[2] == 5


def test_a_store_keeps_what_was_inferred_and_its_report_shows_it(path, tmp_path, cli):
    write_cube(path, np.where(np.arange(64) < 9, -999.25, ROCK), code=1)
    cli("ingest", path, first := tmp_path / "first.zarr")
    path.unlink()
    cli("ingest", first, second := tmp_path / "second.zarr", "--inline", "2:8")
    cli("report", second, "-o", tmp_path / "r.html")
    for text in (cli("info", first), (tmp_path / "r.html").read_text()):
        assert "bits show them to be ieee" in text and "-999.25 is no-data" in text
    assert pcdask.open(second).source_file == "in.sgy"


@pytest.mark.parametrize(("every", "scalar", "jitter"), [(8, 100, 0), (1, 1, 0), (3, 100, 0.3)])
def test_the_spacing_of_a_boats_line(path, every, scalar, jitter):
    shake = np.random.default_rng(0).normal(0, jitter, (400, 2))
    xy = scalar * (np.array([4e5, 5e6]) + np.outer(np.arange(400), (0.32, 0.24)) + shake)
    fixes = xy.round().astype(int)[np.arange(400) // every * every].tolist()
    line(path, lambda k: {9: 1 + k, 71: ("h", -scalar), 73: fixes[k][0], 77: fixes[k][1]}, 400)
    np.testing.assert_allclose(Grid.of(open_survey(path)).steps[0, :2], (0.32, 0.24), 0, 0.02)


def header_of(path):
    with segyio.open(path) as file:
        assert segyio.tools.cube(file).shape == CUBE.shape
        return b"".join(map(bytes, file.text)).decode()


@pytest.mark.parametrize("count", [3, 38])
@pytest.mark.slow
def test_an_export_names_its_source_and_carries_its_header(tmp_path, cli, count):
    theirs = ["SURVEY: NORTH 3D", "DOMAIN: TIME", *(f"STEP {n}." for n in range(count - 2))]
    source = write_cube(tmp_path / "north 3d.sgy", CUBE, text=cards(*theirs))
    store, out = tmp_path / "s.zarr", tmp_path / "out.sgy"
    cli("run", source, store, "-a", "envelope", "--units", "ft")
    cli("export", store, "envelope", out)
    assert "SOURCE FILE: north 3d.sgy" in header_of(out)
    assert "NORTH 3D" not in header_of(out) and tmp_path.name not in header_of(out)
    cli("export", store, "envelope", out, "--text-header", "source", "--bits", 16)
    assert all(card in header_of(out) for card in theirs)
    found = read(out)
    np.testing.assert_allclose(found.amplitude, pcdask.open(store).envelope, 0, 1e-3)
    np.testing.assert_allclose([found.cdp_x, found.cdp_y], position(*np.indices((7, 9))), 0, 0.1)
    assert found.depth.units == "ft"


def test_an_export_carries_the_users_text(path, tmp_path, cli):
    licence, out = tmp_path / "licence.txt", tmp_path / "out.sgy"
    data = pcdask.envelope(pcdask.open(write_cube(path, CUBE, text="OWNER: A")).amplitude)
    for text, encoding in (("CC BY 4.0", "utf-16"), ("CC BY-SA", "utf-8")):
        licence.write_text(f"Licence: {text}\r\n\r\nCredit: B", encoding)
        pcdask.export(data, out, text_header=licence)
        assert all(each in header_of(out) for each in (text, "Credit: B", "SOURCE FILE: in.sgy"))
    pcdask.export(data, out, text_header="source")
    assert "OWNER: A" in header_of(out)
    with pytest.raises(pcdask.PcdaskError, match="Only SEG-Y"):
        pcdask.export(data, tmp_path / "out.zgy", text_header=licence)
    with pytest.raises(pcdask.PcdaskError, match="no textual header"):
        pcdask.export(data.compute().drop_encoding(), out, text_header="source")

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import noise, position, write_cube, write_segy

import pcdask
from pcdask._formats.opening import open_survey
from pcdask._formats.summary import describe

CUBE = noise((6, 7, 12))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.sgy"


@pytest.mark.slow
@pytest.mark.windows
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(5, 9), st.integers(5, 9), st.integers(2, 9)),
    first=st.tuples(st.integers(-50, 9000), st.integers(-50, 9000)),
    step=st.tuples(*[st.sampled_from([1, 2, 5, -1, -4])] * 2),
    sorting=st.sampled_from(["inline", "crossline", "shuffled"]),
    lines=st.sampled_from([(189, 193), (9, 21), (5, 21), (17, 13), (221, 21), (9, 13)]),
    xy=st.sampled_from([(181, 185), (73, 77)]),
    scalar=st.sampled_from([-100, -10, 0, 1, 5]),
    order=st.sampled_from("<>"),
    delay=st.integers(-200, 2000),
    seed=st.integers(0, 999),
)
def test_any_geometry_reads_back(tmp_path_factory, shape, first, step, sorting, seed, **options):
    rng, cube = np.random.default_rng(seed), noise(shape, seed)
    present = rng.random(shape[:2]) > 0.2
    present[0], present[-1], present[1, 0], present[2] = True, True, True, False
    cells = np.argwhere(present) if sorting != "crossline" else np.argwhere(present.T)[:, ::-1]
    cells = rng.permutation(cells) if sorting == "shuffled" else cells
    path = write_cube(
        tmp_path_factory.mktemp("any") / "in.sgy",
        cube,
        list(map(tuple, cells.tolist())),
        first,
        step,
        **options,
    )
    found = pcdask.open(path).compute(scheduler="sync")
    ascending = tuple(slice(None, None, np.sign(s)) for s in step)
    np.testing.assert_array_equal(
        found.amplitude, np.where(present[..., None], cube, np.nan)[ascending]
    )
    np.testing.assert_array_equal(found.inline, np.sort(first[0] + step[0] * np.arange(shape[0])))
    np.testing.assert_array_equal(
        found.crossline, np.sort(first[1] + step[1] * np.arange(shape[1]))
    )
    np.testing.assert_array_equal(found.time, options["delay"] + 4 * np.arange(shape[2]))
    x, y = position(*np.indices(shape[:2]))
    np.testing.assert_allclose(
        [found.cdp_x, found.cdp_y],
        [x[ascending], y[ascending]],
        rtol=0,
        atol=max(options["scalar"], 1),
    )


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("sorting", ["crossline", "shuffled"])
def test_a_file_too_large_to_sample_whole(path, tmp_path, sorting):
    cube = noise((140, 150, 5))
    cells = [(i, j) for j in range(150) for i in range(140) if i + j > 9]
    cells = (
        [cells[k] for k in np.random.default_rng(0).permutation(len(cells))]
        if sorting == "shuffled"
        else cells
    )
    found = pcdask.run(
        write_cube(path, cube, cells, lines=(9, 21)),
        tmp_path / "out.zarr",
        ["amplitude"],
        quiet=True,
    )
    cube[np.add(*np.indices((140, 150))) <= 9] = np.nan
    np.testing.assert_array_equal(found.amplitude, cube)
    np.testing.assert_array_equal(pcdask.open(path).amplitude[::-3, 131, 1:], cube[::-3, 131, 1:])


def test_dead_zero_and_non_finite(path):
    cube = CUBE.copy()
    cube[1, 1], cube[2, 2, 3], cube[2, 2, 4], cube[4, 4, :6] = 0, np.inf, np.nan, 0
    dead = {(3, 3): {29: ("h", 2)}, (0, 0): {29: ("h", 2), 189: 0, 193: 0}}
    found = pcdask.open(
        write_cube(path, cube, first=(500, 700), extra=lambda *cell: dead.get(cell, {}))
    )
    cube[1, 1] = cube[3, 3] = cube[0, 0] = cube[2, 2, 3] = np.nan
    np.testing.assert_array_equal(found.amplitude, cube)
    np.testing.assert_array_equal(found.amplitude[..., :3], cube[..., :3])
    assert np.argwhere(~found.trace_mask.values).tolist() == [[0, 0], [1, 1], [3, 3]]


def test_an_all_zero_cube_runs(path, tmp_path):
    found = pcdask.run(
        write_cube(path, 0 * CUBE), tmp_path / "out.zarr", ["pc", "fusion", "fault"], quiet=True
    )
    assert found.fusion.shape == CUBE.shape
    assert all(found[name].isnull().all() for name in ("amplitude", "pc", "fusion", "fault"))


def test_delays_that_differ(path):
    write_cube(path, CUBE, extra=lambda i, j: {109: ("h", 40 * (i - 1)), 215: ("h", -10)})
    found = pcdask.open(path).amplitude
    np.testing.assert_array_equal(found.time, np.arange(-4, 64, 4))
    for i in range(6):
        np.testing.assert_array_equal(found[i].dropna("time"), CUBE[i])
        assert found[i].dropna("time").time[0] == 4 * (i - 1)
    np.testing.assert_array_equal(pcdask.open(path, start=0).amplitude, CUBE)


@pytest.mark.parametrize(
    ("binary", "trace", "right"), [(0, 2000, 2), (2000, 0, 2), (50000, 50000, 50)]
)
def test_intervals(path, binary, trace, right):
    write_cube(path, CUBE, interval=trace, binary={3217: ("H", binary)})
    assert pcdask.open(path).time[1] == right


def test_revision_2_counts(path):
    binary = {3501: ("B", 2), 3269: 70000, 3273: ("d", 62.5)}
    write_cube(path, long := noise((2, 2, 70000)), binary=binary, interval=62)
    found = pcdask.open(path)
    np.testing.assert_array_equal(found.amplitude, long)
    assert found.time[1] == 0.0625


def test_a_wrong_count_in_the_binary_header(path):
    with pytest.warns(pcdask.PcdaskWarning, match="`samples`"):
        found = pcdask.open(
            write_cube(path, CUBE, binary={3221: ("H", 84)})
        )  # it would tile the file too
    np.testing.assert_array_equal(found.amplitude, CUBE)


def test_flags_override_everything(path, cli, tmp_path):
    def elsewhere(i, j):
        return {41: ("h", 10 + i), 45: ("h", 20 + j), 49: 7 * j, 53: 9 * i}

    write_cube(
        path,
        (100 * CUBE).round(),
        extra=elsewhere,
        order="<",
        kind="i2",
        code=77,
        binary={3221: ("H", 3)},
    )
    flags = (
        "--inline-byte 41 --crossline-byte 45 --line-size 2 --x-byte 49 --y-byte 53 --xy-scalar "
        "10 --endian little"
    )
    flags += (
        " --sample-format int16 --samples 12 --interval 5 --start -20 --domain depth --units ft"
    )
    cli("ingest", path, tmp_path / "out.zarr", *flags.split())
    found = xr.open_zarr(tmp_path / "out.zarr")
    np.testing.assert_array_equal(found.amplitude, (100 * CUBE).round())
    assert (found.inline[0], found.crossline[0], found.depth[1], found.depth.units) == (
        10,
        20,
        -15,
        "ft",
    )
    assert (found.cdp_x[1, 2], found.cdp_y[1, 2]) == (140, 90)


def test_the_textual_header_can_name_the_bytes(path):
    write_cube(
        path,
        CUBE,
        lines=(205, 209),
        xy=None,
        text="C 1 INLINE NUMBER: BYTES 205-208, XLINE: BYTES 209-212",
    )
    np.testing.assert_array_equal(pcdask.open(path).amplitude, CUBE)


def test_coordinates_where_line_numbers_usually_are(path):
    found = pcdask.open(write_cube(path, CUBE, lines=(181, 185), xy=(189, 193)))
    np.testing.assert_array_equal(found.amplitude, CUBE)
    assert found.cdp_y[0, 0] == 6_000_000


def test_2d_lines(path):
    traces = noise((40, 12))
    stack = [
        {
            9: 7,
            13: k + 1,
            21: 100 + k,
            17: 50 + k // 2,
            37: 100 + k % 3,
            181: 1000 + 12 * k,
            185: 900 + k * k // 9,
        }
        for k in range(40)
    ]
    through_3d = [{189: 100 + k, 193: 200 + k // 2} for k in range(40)]
    for headers in (stack, through_3d):
        found = pcdask.open(write_segy(path, traces, headers)).amplitude
        assert found.dims == ("trace", "time")
        np.testing.assert_array_equal(found, traces)


@pytest.mark.parametrize(("choice", "right"), [("first", 1), ("last", 6), ("mean", 3)])
def test_duplicates(path, cli, choice, right):
    headers = [{189: i, 193: j} for i, j in [(1, 1), (1, 2), (2, 1), (2, 2), (1, 2), (1, 2)]]
    write_segy(path, np.outer([9, 1, 9, 9, 2, 6], np.ones(5)), headers)
    message = cli.refuses("info", path)
    assert "traces 2 and 5 both lie at inline 1, crossline 2" in message
    assert "first, last or mean" in message
    np.testing.assert_array_equal(
        pcdask.open(path, duplicates=choice).amplitude[..., 0], [[9, right], [9, 9]]
    )


def test_truncation(path, cli):
    path.write_bytes(write_cube(path, CUBE).read_bytes()[:-400])
    assert "40 traces of 12 samples are whole" in cli.refuses("info", path)
    with pytest.warns(pcdask.PcdaskWarning, match="truncated"):
        assert pcdask.open(path, allow_truncated=True).trace_mask.sum() == 40


def shots(offset):
    return [
        {9: s, 13: c, 17: s, 21: 2 * s + c, 37: offset * c, 73: 50 * s, 181: 25 * (2 * s + c)}
        for s in range(1, 7)
        for c in range(1, 8)
    ]


BAD = {
    "not SEG-Y": lambda p: p.write_bytes(b"%PDF-1.4 " * 900),
    "3600": lambda p: p.write_bytes(b""),
    "pre-stack": lambda p: write_segy(p, noise((42, 9)), shots(25)),
    "a grid of": lambda p: write_cube(
        p, CUBE, extra=lambda i, j: {189: 2_000_000_000} if (i, j) == (3, 3) else {}
    ),
    "ambiguous": lambda p: write_cube(
        p, CUBE, lines=(9, 21), extra=lambda i, j: {17: 50 + j, 13: 80 + i}
    ),
    "41/45": lambda p: write_cube(p, CUBE, lines=(41, 45), xy=None),
    "--as-2d": lambda p: write_cube(
        p, CUBE, extra=lambda i, j: {189: 0, 193: 0, 181: 5_000_000 + 250 * j + 97 * i * i}
    ),
    "disagree on the sample interval": lambda p: write_cube(p, CUBE, binary={3217: ("H", 2000)}),
    "--interval": lambda p: write_cube(p, CUBE, interval=0),
    "further apart": lambda p: write_cube(p, CUBE, extra=lambda i, j: {109: ("h", 5000 * i)}),
    "length": lambda p: write_segy(p, [np.ones(9), np.ones(12), np.ones(9)], [{}] * 3),
}


@pytest.mark.parametrize("cause", BAD)
def test_refusals_name_the_cause_and_leave_nothing(path, cli, tmp_path, cause):
    BAD[cause](path)
    assert cause in cli.refuses("ingest", path, tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


def test_info(path, cli):
    write_cube(path, CUBE, lines=(9, 21), text="C 1 HELLO \x1b[2J")
    text, found = cli("info", path), json.loads(cli("info", path, "--json"))
    assert "C 1 HELLO" in text
    assert "\x1b" not in text
    assert "Inline at byte 9, crossline at byte 21" in text
    assert found["bin_size"] == pytest.approx({"inline": 25, "crossline": 25}, abs=0.05)
    assert found["azimuth"] == pytest.approx({"inline": 340, "crossline": 70}, abs=0.1)
    assert (found["corners"][2]["x"], found["corners"][2]["y"]) == pytest.approx(
        position(5, 6), abs=0.1
    )
    assert found["amplitude_range"] == [CUBE.min(), CUBE.max()]


@pytest.mark.slow
def test_fuzzed_headers_end_in_a_result_or_a_refusal(path):
    original, rng = write_cube(path, CUBE).read_bytes(), np.random.default_rng(0)
    read_bytes = [*range(3216, 3226), *range(3254, 3282), *range(3500, 3532)]
    field_bytes = [*range(40), *range(70, 90), *range(108, 118), *range(180, 196), 214, 215]
    outcomes = {"read": 0, "refused": 0}
    for _ in range(600):
        data = bytearray(original)
        data[3500] = rng.choice([0, 1, 2])
        for _ in range(rng.integers(1, 5)):
            value, kind = rng.choice([0, 1, 2, 127, 128, 255, rng.integers(256)]), rng.integers(3)
            traces = [[], [rng.integers(42)], range(42)][kind]
            at = (
                3600 + rng.choice(field_bytes) + 288 * np.array(traces, int)
                if kind
                else [rng.choice(read_bytes)]
            )
            for index in at:
                data[index] = value
        path.write_bytes(data[: rng.integers(len(data))] if rng.random() < 0.1 else data)
        try:
            with warnings.catch_warnings(action="ignore", category=pcdask.PcdaskWarning):
                survey = open_survey(path)
            json.dumps(describe(survey), allow_nan=False)
            found = survey.fetch(list(survey.fields), survey.window())()
            assert found["amplitude"].shape == survey.shape
            outcomes["read"] += 1
        except pcdask.PcdaskError:
            outcomes["refused"] += 1
    assert min(outcomes.values()) > 100


def test_npy(tmp_path, cli):
    cube = np.asfortranarray((100 * CUBE).astype(np.int16))
    cube[2, 3] = 0
    np.save(tmp_path / "cube.npy", cube)
    found = pcdask.run(
        tmp_path / "cube.npy",
        tmp_path / "out.zarr",
        ["pc"],
        read={"interval": 2, "start": 8},
        quiet=True,
    )
    np.testing.assert_array_equal(
        found.amplitude, np.where(cube.any(axis=2, keepdims=True), cube, np.nan)
    )
    assert found.time[1] == 10
    np.save(tmp_path / "trace.npy", cube[0, 0])
    assert "(trace, sample)" in cli.refuses("info", tmp_path / "trace.npy")
    assert "does not apply" in cli.refuses("info", tmp_path / "cube.npy", "--endian", "big")


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("names", "version"),
    [
        (("amplitude", "inline", "crossline", "time"), 3),
        (("data", "iline", "xline", "samples"), 2),
        (("data", "iline", "xline", "twt"), 3),
    ],
)
def test_stores_of_mdio_and_segysak(tmp_path, cli, names, version):
    name, *dims = names
    mask = np.indices((6, 7)).sum(axis=0) > 1
    x, y = position(*np.indices((6, 7)))
    variables = {
        name: (dims, CUBE),
        "trace_mask": (dims[:2], mask),
        "cdp_x": (dims[:2], x),
        "cdp_y": (dims[:2], y),
    }
    theirs = xr.Dataset(
        variables, dict(zip(dims, (np.arange(6), 2 * np.arange(7), 4 * np.arange(12)), strict=True))
    )
    theirs.attrs["apiVersion"] = "1.1.3"
    theirs.isel({dims[0]: slice(None, None, -1)}).transpose(dims[1], ...).to_zarr(
        source := tmp_path / "theirs.zarr", zarr_format=version
    )
    found = pcdask.open(source)
    np.testing.assert_array_equal(found.amplitude, np.where(mask[..., None], CUBE, np.nan))
    np.testing.assert_array_equal(found.cdp_x, x)
    assert "pass --start" in cli("info", source)
    np.testing.assert_array_equal(pcdask.open(source, start=400).time, 400 + 4 * np.arange(12))
    stored = pcdask.run(source, tmp_path / "out.zarr", ["coherence"], quiet=True)
    np.testing.assert_array_equal(stored.coherence, pcdask.coherence(found.amplitude))
    assert "not a pcdask store" in cli.refuses("run", source, source)

"""What the headers mean, in the ways that real files say it."""

import bz2
import gzip
import io
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
from small_segy import COLS, CUBE, ROWS, assert_is_the_cube, cards, line, read
from support import noise, position, write_cube, write_segy

import pcdask

NO_LINES = {189: 0, 193: 0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.sgy"


def ibm(value):
    """By the definition, for a number above 1."""
    digits = len(f"{int(value):x}")
    return "I", (64 + digits) << 24 | round(value / 16**digits * 2**24)


TYPES = {"int32": round, "ieee": lambda value: ("f", value), "ibm": ibm}


@pytest.mark.parametrize("lines", [(189, 193), (17, 13), (197, 201)])
@pytest.mark.parametrize("swap", [1, -1])
def test_line_numbers_repeated_where_xy_should_be(path, lines, swap):
    again = lambda i, j: dict(zip((181, 185), (1 + i, 1 + j)[::swap], strict=True))
    if swap == -1 and lines == (197, 201):
        with pytest.raises(pcdask.PcdaskError, match="ambiguous"):
            read(write_cube(path, CUBE, lines=lines, xy=(81, 85), extra=again))
        return
    assert_is_the_cube(read(write_cube(path, CUBE, lines=lines, xy=(81, 85), extra=again)))
    assert "cdp_x" not in read(write_cube(path, CUBE, xy=None, extra=again)).coords


def test_a_vendors_words_are_neither_xy_nor_lines(path):
    words = lambda i, j: {185: 7_000_000 + i // 3, 189: 3 + (i * j) % 4, 193: 5 + j % 2}
    assert_is_the_cube(read(write_cube(path, CUBE, lines=(9, 21), xy=(73, 77), extra=words)))


@pytest.mark.parametrize("of_lines", TYPES)
@pytest.mark.parametrize("of_xy", TYPES)
@pytest.mark.parametrize("scalar", [0, -100])
def test_floats_in_the_headers(path, of_lines, of_xy, scalar):
    def fields(i, j):
        factor = -scalar if scalar and of_xy == "int32" else 1  # floats often ignore the scalar
        x, y = (TYPES[of_xy](value * factor) for value in position(i, j))
        return {181: x, 185: y, 189: TYPES[of_lines](130 + i), 193: TYPES[of_lines](701 + j)}

    write_cube(path, CUBE, scalar=scalar, extra=fields)
    for options in ({}, {"line_type": of_lines, "xy_type": of_xy}):
        assert_is_the_cube(read(path, **options), (130, 701), tolerance=0.6)


def test_two_byte_line_numbers_in_the_standard_place(path):
    short = lambda i, j: {189: ("i", (1001 + i) << 16), 193: ("i", (5 + j) << 16)}
    assert_is_the_cube(read(write_cube(path, CUBE, extra=short)), (1001, 5))


@pytest.mark.parametrize(
    "text",
    [
        ["BYTES 41-44 INLINE  BYTES 45-48 CROSSLINE  BYTES 49-52 X  BYTES 53-56 Y"],
        ["TRACE HEADER BYTES:", "41-44 INLINE NO.  45-48 XLINE NO.", "49-52 X   53-56 Y"],
        [
            "Inline number : bytes 41-44",
            "Xline number : bytes 45-48",
            "CDP_X byte 49, CDP_Y byte 53",
        ],
        ["Byte positions:", "X-coordinate: 49", "Y-coordinate: 53", "In-line: 41", "X-line: 45"],
    ],
)
def test_bytes_that_the_text_names(path, text):
    assert_is_the_cube(read(write_cube(path, CUBE, lines=(41, 45), xy=(49, 53), text=cards(*text))))


def test_a_text_that_the_map_contradicts(path):
    other = lambda i, j: {9: (3 * i) % 7, 21: (4 * j) % 9}
    text = cards("INLINE BYTES 9-12  CROSSLINE BYTES 21-24")
    assert_is_the_cube(read(write_cube(path, CUBE, extra=other, text=text)))


@pytest.mark.parametrize("order", ["by inline", "serpentine", "ragged"])
def test_a_cube_with_only_xy(path, order):
    cells = [(i, 8 - j if order == "serpentine" and i % 2 else j) for i, j in np.ndindex(7, 9)]
    cells = [(i, j) for i, j in cells if order != "ragged" or 3 <= i + j <= 12]
    right = np.full_like(CUBE, np.nan)
    right[tuple(np.transpose(cells))] = CUBE[tuple(np.transpose(cells))]
    write_cube(path, CUBE, cells, extra=lambda *_: NO_LINES)
    assert_is_the_cube(read(path, "comes from the XY"), cube=right, tolerance=0.2)


@pytest.mark.parametrize("shape", [(7, 9), (150, 80)])
def test_a_crossline_that_restarts(path, cli, shape):
    cube, options = noise((*shape, 3)), {"xy": None, "extra": lambda i, j: NO_LINES | {21: 50 + j}}
    found = read(
        write_cube(path, cube, text=cards(f"INLINES 11 TO {10 + shape[0]}"), **options), "restarts"
    )
    np.testing.assert_array_equal(found.amplitude, cube)
    assert (found.inline[0], found.crossline[0]) == (11, 50)

    write_cube(path, cube, [(i, j) for i, j in np.ndindex(shape) if j >= i % 3], **options)
    assert "--crossline-byte 21 by itself" in cli.refuses("info", path)
    cube[np.arange(shape[1]) < np.arange(shape[0])[:, None] % 3] = np.nan
    np.testing.assert_array_equal(read(path, "restarts", crossline_byte=21).amplitude, cube)


@pytest.mark.parametrize("first", [(0, 0), (1, 1), (400, 900)])
@pytest.mark.parametrize("lines", [(189, 193), (9, 21)])
def test_padding_numbered_zero(path, first, lines):
    cube, is_padding = CUBE.copy(), ROWS + COLS > 10
    cube[is_padding] = 0
    blank = dict.fromkeys((*lines, 181, 185), 0) | {109: ("h", 0)}
    write_cube(
        path,
        cube,
        None,
        first,
        lines=lines,
        delay=100,
        extra=lambda *c: blank if is_padding[c] else {},
    )
    cube[is_padding] = np.nan
    assert_is_the_cube(found := read(path), first, cube, 0.2)
    assert found.time[0] == 100


def test_a_live_trace_far_from_the_rest_is_pointed_out(path):
    stray = lambda i, j: {189: 0, 193: 0} if i == j == 0 else {}
    read(
        write_cube(path, noise((12, 12, 3)), first=(40, 60), xy=None, extra=stray),
        "far from the rest",
    )


def test_a_line_that_jitters(path):
    shake = np.random.default_rng(4).normal(0, 40, (120, 2)).round().astype(int)
    boat = lambda k: {
        73: 40_000_000 + 50 * k + shake[k, 0],
        77: 500_000_000 + shake[k, 1],
        71: ("h", -100),
    }
    assert read(line(path, boat)).amplitude.dims == ("trace", "time")


def test_stacks_with_leftovers_are_stacks(path):
    offsets = lambda i, j: {37: 150 + 25 * (j % 4)}
    found = read(write_cube(path, CUBE, lines=(9, 21), xy=None, extra=offsets))
    np.testing.assert_array_equal(found.amplitude, CUBE)
    channels = lambda k: {
        9: 1 + k // 6,
        13: 1 + k % 6,
        21: k + 1,
        37: 25 * (k % 6),
        181: 400_000 + 12 * k,
        185: 5_000_000,
    }
    assert read(line(path, channels)).amplitude.shape == (120, 8)


@pytest.mark.parametrize(
    "fields",
    [
        lambda k: {
            9: 1 + k // 30,
            21: 1 + k // 3 % 10,
            181: 400_000 + 25 * (k // 3 % 10),
            185: 5_000_000 + 25 * (k // 30),
        },
        lambda k: {21: 1 + k // 6, 181: 400_000 + 12 * (k // 6), 185: 5_000_000},
        lambda k: {21: 1 + k // 6},
        lambda k: {9: 1 + k // 40, 21: 1 + k % 40, 37: 500 * (1 + k // 40)},
    ],
)
def test_gathers_are_gathers_with_or_without_offsets(path, cli, fields):
    assert "pre-stack gathers" in cli.refuses("info", line(path, fields))
    assert read(path, as_2d=True).amplitude.shape == (120, 8)


@pytest.mark.parametrize(
    ("text", "axis", "units"),
    [
        (
            ["SEGY OUTPUT FROM Petrel", "Depth min: -80.00 max: 2.50 delta: 82.50"],
            "depth",
            "m",
        ),
        (["Time min: -62.00 max: 2.00", "AFTER PSDM, IN DEPTH DOMAIN"], "time", "ms"),
        (["Depth survey: 1 SEG-Y millisec = 1 ft"], "depth", "ft"),
        (["MIGRATED VOLUME IN DEPTH"], "depth", "m"),
        (["SAMPLE RATE 5 FEET"], "depth", "ft"),
        (["DOMAIN: DEPTH", "Z UNITS: FEET"], "depth", "ft"),
        (["DOMAIN = TIME", "TOMOGRAPHY IN THE DEPTH DOMAIN"], "time", "ms"),
        (["DEMULTIPLE IN TIME DOMAIN", "CONVERTED TO DEPTH"], "depth", "m"),
        (["WATER DEPTH UNITS: M", "SOURCE DEPTH 6 M", "SAMPLE RATE 5 MS"], "time", "ms"),
    ],
)
def test_the_domain(path, text, axis, units):
    found = read(write_cube(path, CUBE, interval=5000, text=cards(*text), binary={3255: ("h", 1)}))
    assert (found.amplitude.dims[2], found[axis].units, found[axis][1]) == (axis, units, 5)
    assert found.cdp_x.units == "m"


def test_revision_2_depth_and_what_is_assumed(path, cli):
    options = {"binary": {3501: ("B", 2), 3255: ("h", 2)}, "extra": lambda *_: {29: ("h", 25)}}
    found = read(write_cube(path, CUBE, interval=10, **options))
    assert (found.depth[1], found.depth.units) == (10, "ft")
    assert "--domain" in cli.refuses("info", write_cube(path, CUBE, text="DOMAIN: TIME", **options))
    assert "taken as time" in cli("info", write_cube(path, CUBE))


@pytest.mark.parametrize("as_ibm", [False, True])
@pytest.mark.parametrize(
    ("null", "text", "options"),
    [
        (1e30, "", {}),
        (1e33, "", {}),
        (-999.25, "UNDEFINED VALUE = -999.25", {}),
        (7.5, "", {"null_value": 7.5}),
    ],
)
def test_nulls(path, null, text, options, as_ibm):
    cube = np.full(CUBE.shape, 3.0, "f4")
    cube[1, 2], cube[4, 4, :5] = null, null
    words = np.vectorize(lambda v: ibm(abs(float(v)))[1] | (v < 0) << 31)(cube) if as_ibm else cube
    write_cube(path, words, text=text, **({"kind": "u4", "code": 1} if as_ibm else {}))
    found = read(path, **options)
    np.testing.assert_array_equal(found.amplitude, np.where(cube == 3, 3, np.nan))
    assert found.trace_mask.sum() == 62


def test_the_weighting_factor(path, tmp_path):
    factor = 4 + 3 * (COLS % 3)
    stored, extra = np.rint(CUBE * 2.0 ** factor[..., None]), lambda *c: {169: ("h", factor[c])}
    right = stored / 2.0 ** factor[..., None]
    for form in ({}, {"kind": "i2", "code": 3}):
        np.testing.assert_array_equal(
            read(write_cube(path, stored, extra=extra, **form)).amplitude, right
        )
    np.testing.assert_array_equal(read(path, weighting="ignore").amplitude, stored)
    pcdask.export(path, "amplitude", tmp_path / "out.sgy")
    np.testing.assert_array_equal(read(tmp_path / "out.sgy", weighting="apply").amplitude, right)
    left_over = read(write_cube(path, CUBE, extra=extra))
    np.testing.assert_array_equal(left_over.amplitude, CUBE)


@pytest.mark.parametrize("zeros", [1, 304, 5000])
def test_zeros_at_the_end(path, zeros):
    for whole, shape in (
        (write_cube(path, CUBE).read_bytes(), CUBE.shape),
        (line(path, lambda k: {21: k}).read_bytes(), (120, 8)),
    ):
        path.write_bytes(whole + bytes(zeros))
        assert read(path).amplitude.shape == shape


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("encoding", ["ascii", "cp037"])
def test_extended_text_in_revision_0(path, count, encoding):
    whole = write_cube(
        path, CUBE, binary={3505: ("h", count)}, extra=lambda *_: {115: ("H", 0)}
    ).read_bytes()
    path.write_bytes(whole[:3600] + "HISTORY".ljust(6400).encode(encoding) + whole[3600:])
    assert_is_the_cube(read(path))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["in.su", "no-suffix"])
def test_seismic_unix(path, order, name):
    path.with_name(name).write_bytes(write_cube(path, CUBE, order=order).read_bytes()[3600:])
    assert_is_the_cube(found := read(path.with_name(name)))
    assert found.time[1] == 4


def test_archives_are_named(path, cli):
    data, zipped, tarred = write_cube(path, CUBE).read_bytes(), io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as one, tarfile.open(fileobj=tarred, mode="w") as other:
        one.write(path)
        other.add(path)
    packed = {
        "gzip": gzip.compress(data),
        "bzip2": bz2.compress(data),
        "zip": zipped.getvalue(),
        "tar": tarred.getvalue(),
    }
    for kind, content in packed.items():
        path.write_bytes(content)
        assert f"is a {kind} archive" in cli.refuses("info", path)


def test_bins_of_a_geographic_survey_are_in_metres(path, cli):
    seconds = lambda i, j: {181: 36_000_000 + 1620 * j, 185: 216_000_000 + 810 * i, 89: ("h", 2)}
    assert "bin        25.019 m" in cli(
        "info", write_cube(path, CUBE, scalar=-1000, xy=None, extra=seconds)
    )


def random_file(rng, path):
    """A survey in some layout, with decoys in other fields. Gives each trace's true x and y."""
    shape, first, step = (
        rng.integers(4, 14, 2),
        rng.integers(1, 3000, 2),
        rng.choice([1, 1, 2, 4], 2),
    )
    spacing, turn = rng.choice([6.25, 12.5, 25, 50], 2), rng.choice([0, 90, rng.uniform(0, 360)])
    rows, cols = np.indices(shape)
    present = [rows >= 0, rows + cols > 2, rng.random(shape) > 0.15][rng.integers(3)]
    cells = np.argwhere(present) if rng.random() < 0.7 else np.argwhere(present.T)[:, ::-1]
    places = [
        (189, 193),
        (9, 21),
        (5, 21),
        (17, 13),
        (221, 21),
        (197, 201),
        (181, 185),
        (41, 45),
        None,
    ]
    lines = places[rng.integers(len(places))]
    free = [xy for xy in [(181, 185), (73, 77), (81, 85), (189, 193)] if xy != lines]
    xy, of_lines, of_xy = free[rng.integers(len(free))], *rng.choice([*TYPES, "int32", "int32"], 2)
    scalar, decoy = (rng.choice([1, -10, -100]) if of_xy == "int32" else 1), rng.integers(5)
    spare = next(each for each in free if each != xy)
    truth, headers = np.transpose(position(*cells.T, spacing, turn)), []
    for k, (cell, place) in enumerate(zip(cells, truth, strict=True)):
        numbers = (first + step * cell).tolist()
        header = {71: ("h", scalar), 1: k + 1} | [
            {},
            dict(zip(spare, numbers, strict=True)),
            {spare[1]: 16_000_000 + k // 20},
            dict(zip(spare, rng.integers(2**31, size=2).tolist(), strict=True)),
            {37: 100 + k % 5},
        ][decoy]
        header |= {b: TYPES[of_lines](n) for b, n in zip(lines or (), numbers, strict=False)}
        headers.append(
            header | {b: TYPES[of_xy](v * abs(scalar)) for b, v in zip(xy, place, strict=True)}
        )
    traces = np.arange(1.0, len(cells) + 1)[:, None] * np.ones(3)
    write_segy(path, traces, headers, order=rng.choice(["<", ">"]))
    return truth, cells, first + step * cells if lines or decoy == 1 else None


@pytest.mark.slow
def test_any_layout_gives_the_right_geometry_or_a_refusal(path):
    refused = 0
    for seed in range(400):
        truth, cells, numbers = random_file(np.random.default_rng(seed), path)
        try:
            with warnings.catch_warnings(record=True, action="always") as said:
                found = pcdask.open(path).compute(scheduler="sync")
        except pcdask.PcdaskError as error:
            assert "`" in str(error) or "=" in str(error), seed  # it names a keyword
            refused += 1
            continue
        assert found.amplitude.ndim == 3, seed
        trace = found.amplitude.values[..., 0]
        at = np.argwhere(trace > 0)[np.argsort(trace[trace > 0])]
        xy = np.transpose([found[name].values[tuple(at.T)] for name in ("cdp_x", "cdp_y")])
        np.testing.assert_allclose(xy, truth, 0, 0.6, err_msg=str(seed))
        if any("numbered from 1" in str(each.message) for each in said):
            # Neighbours stay neighbours, whichever way the axes run.
            apart = [np.sort(np.abs(each - each[0]), axis=1) for each in (at, cells)]
            np.testing.assert_array_equal(*apart, err_msg=str(seed))
        else:
            labels = np.transpose([found.inline.values[at[:, 0]], found.crossline.values[at[:, 1]]])
            np.testing.assert_array_equal(labels, numbers, err_msg=str(seed))
    assert refused < 80

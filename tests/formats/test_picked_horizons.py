"""Horizons and lines as people pick them, and as they must not be mixed."""

import numpy as np
import pytest
import rasterio
from support import placed, position

import pcdask

I, J = np.indices((31, 27))  # noqa: E741
X, Y = position(I, J)
Z = 1020 + 2 * I + J / 2
CUBE = placed(np.zeros((31, 27, 60))).assign_coords(
    inline=1 + np.arange(31), crossline=1 + np.arange(27), time=1000 + 4.0 * np.arange(60)
)
DEEP = CUBE.rename(time="depth").assign_coords(depth=("depth", CUBE.time.values, {"units": "m"}))


def rows(template="{il} {xl} {z}", keep=I >= 0, z=Z):
    cells = zip(*(each[keep] for each in (I + 1, J + 1, X, Y, z)), strict=True)
    return "".join(
        template.format(il=i, xl=j, x=x, y=y, z=z, other=z + 50) + "\n" for i, j, x, y, z in cells
    )


@pytest.fixture
def horizon(tmp_path):
    def read(content, cube=CUBE, **options):
        (tmp_path / "h.txt").write_text(content)
        return pcdask.along_horizon(cube, tmp_path / "h.txt", **options).horizon.values

    return read


PICKED = {
    "a grid": (I % 10 == 0) | (J % 10 == 0),
    "uneven inlines": np.isin(I, (0, 3, 4, 11, 30)),
    "uneven crosslines": np.isin(J, (0, 2, 4, 6, 8, 10, 12, 14, 18, 20, 22, 24, 26)),
    "two lines": np.isin(I, (0, 30)),
    "a short line between": (I % 15 == 0) | ((I == 7) & (J > 5) & (J < 15)),
    "every second trace of a grid": ((I % 10 == 0) | (J % 8 == 0)) & (I % 2 + J % 2 == 0),
}


@pytest.mark.parametrize("columns", ["{il} {xl} {z}", "{x:.2f} {y:.2f} {z}"])
@pytest.mark.parametrize("way", PICKED)
def test_picked_lines_are_interpolated(horizon, way, columns):
    np.testing.assert_allclose(horizon(rows(columns, PICKED[way])), Z)


def test_a_curved_horizon_follows_both_sets_of_lines(horizon):
    z = 1100 + 20 * np.sin(I / 6) + 20 * np.cos(J / 6)
    inlines, both = (horizon(rows(keep=k, z=z)) for k in (I % 10 == 0, PICKED["a grid"]))
    np.testing.assert_allclose(both[PICKED["a grid"]], z[PICKED["a grid"]])
    assert np.abs(both - z).mean() < 0.8 * np.abs(inlines - z).mean()


def test_gaps_stay_open(horizon):
    fault = (J == 13) | (J == 14)
    found = horizon(rows(keep=PICKED["a grid"] & ~fault))
    np.testing.assert_allclose(found, np.where(fault, np.nan, Z))
    tracked = ~fault & (I != 9) & (I != 10)
    np.testing.assert_allclose(horizon(rows(keep=tracked)), np.where(tracked, Z, np.nan))


@pytest.mark.parametrize(
    ("depth", "time"),
    [("Depth (m)", "TWT (ms)"), ("Z (m)", "Z (ms)"), ("TVDSS", "Z"), ("Z", "Time")],
)
def test_the_column_of_the_cubes_domain_is_taken(horizon, depth, time):
    text = f"Inline,Crossline,{depth},{time}\n" + rows("{il},{xl},{other},{z}")
    np.testing.assert_allclose(horizon(text), Z)
    np.testing.assert_allclose(horizon(text, DEEP), Z + 50)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", '"NAME" {il} {xl} {z}'),
        ("", "{il} {xl} {z} NAME"),
        ("Survey,Inline,Crossline,Z,Horizon\n", "north,{il},{xl},{z},NAME"),
    ],
)
def test_two_horizons_are_never_merged(horizon, header, row):
    top, base = (row.replace("NAME", name) for name in ("top", "base"))
    text = header + rows(top, I < 15) + rows(base, I >= 15)
    with pytest.raises(pcdask.PcdaskError, match="top, base with `name`"):
        horizon(text)
    np.testing.assert_allclose(horizon(text, name="base"), np.where(I >= 15, Z, np.nan))
    np.testing.assert_allclose(horizon(text, name="all"), Z)


@pytest.mark.parametrize("first", ["1 1\n\n", "1,1,1020\n", "l 1 1020\nInline Crossline Z\n"])
def test_no_row_is_dropped_without_a_word(horizon, first):
    with pytest.raises(pcdask.PcdaskError, match="line 1: expected 3 numbers"):
        horizon(first + rows())
    with pytest.raises(pcdask.PcdaskError, match="line 838: expected 3 numbers"):
        horizon(rows() + "31;27;1093\n")
    with pytest.raises(pcdask.PcdaskError, match="line 838: expected 3 numbers"):
        horizon(rows() + "#REF! 27 1093\n")


@pytest.mark.parametrize(
    "title", ["01.03.2024 12:00", "Inlines 1 to 31", "Grid size: 31 x 27", "2024 survey", "837"]
)
def test_a_title_with_numbers_is_no_row(horizon, title):
    np.testing.assert_array_equal(horizon(f"{title}\n{rows()}"), Z)


def test_a_long_table_is_read_alike_in_plain_and_in_odd_blocks(horizon):
    plain = rows("{il}\t{xl}\t{z}\t0.123456789012345678") * 50
    named = "il\txl\tz\tamplitude\n" + plain
    np.testing.assert_array_equal(horizon(named + "# a remark\n\n" + plain), Z)
    with pytest.raises(pcdask.PcdaskError, match=f"line {2 + 50 * Z.size}:"):
        horizon(named + "1\t1\t1O20\t0\n" + plain)


def test_options_reach_an_array_or_are_refused():
    seconds = CUBE.isel(time=0, drop=True).copy(data=np.where(I == 3, -1, Z / 1000))
    found = pcdask.along_horizon(CUBE, seconds, z_scale=1000, null=-1).horizon
    np.testing.assert_allclose(found, np.where(I == 3, np.nan, Z))
    with pytest.raises(pcdask.PcdaskError, match=r"--name\) is for a table"):
        pcdask.along_horizon(CUBE, seconds, name="top")


def test_any_grid_serves_as_a_horizon(tmp_path):
    def plane(x, y):
        return 1100 + 0.03 * (x - 500_000) + 0.05 * (y - 6_000_000)

    x, y = np.meshgrid(499_025 + 50 * np.arange(50), 6_001_475 - 50 * np.arange(50))
    transform = rasterio.Affine(50, 0, 499_000, 0, -50, 6_001_500)
    for driver in ("GTiff", "AAIGrid", "GSAG", "GSBG", "GS7BG"):
        path = tmp_path / f"{driver}.dat"
        with rasterio.open(path, "w", driver, 50, 50, 1, None, transform, "float32") as file:
            file.write(plane(x, y), 1)
        for source in (path, pcdask.open(path).amplitude):
            found = pcdask.along_horizon(CUBE, source).horizon
            np.testing.assert_allclose(found, plane(X, Y), atol=1e-3)


def test_a_table_that_serves_as_a_horizon_opens_as_a_grid(tmp_path):
    (tmp_path / "h.csv").write_text("Inline,Crossline,X,Y,Z\n" + rows("{il},{xl},{x},{y},{z}"))
    np.testing.assert_allclose(pcdask.open(tmp_path / "h.csv").amplitude, Z)


def test_several_polylines_are_not_joined_in_silence(tmp_path):
    def read(text):
        (tmp_path / "l.pol").write_text(text)
        return pcdask.along_line(CUBE, tmp_path / "l.pol")

    for text in ("2 2 0\n2 9 0\n999 999 999\n9 2 0\n9 9 0\n", "a 2 2\na 2 9\nb 9 2\nb 9 9\n"):
        with pytest.raises(pcdask.PcdaskError, match="2 separate lines"):
            read(text)
    for text in ("2 2\n2 9\n\n9 2\n9 9\n", "2 2 1\n2 9 1\n9 2 2\n9 9 2\n"):
        with pytest.raises(pcdask.PcdaskError, match="whether another line begins"):
            read(text)
    assert read("2 2 0\n2 9 0\n999 999 999\n").sizes["trace"] == 8


@pytest.mark.parametrize("first", [",2", "n/a,2", "#REF!,2", "about 2,2", "2"])
def test_a_first_point_that_lacks_a_number_is_no_header(tmp_path, first):
    (tmp_path / "l.csv").write_text(f"{first}\n2,9\n9,9\n")
    with pytest.raises(pcdask.PcdaskError, match="line 1: expected 2 numbers"):
        pcdask.along_line(CUBE, tmp_path / "l.csv")


@pytest.mark.parametrize("cell", [(20, 20), (12.5, 50)])
def test_a_regular_grid_of_its_own_needs_no_triangles(horizon, cell, monkeypatch):
    monkeypatch.delattr("scipy.spatial.Delaunay")
    u, v = (np.arange(-700, 700, side) for side in cell)
    x = X.mean() + 0.8 * u[:, None] + 0.6 * v
    y = Y.mean() - 0.6 * u[:, None] + 0.8 * v

    def surface(x, y):
        return 1100 + (x - X.mean()) / 20 - (y - Y.mean()) / 30

    def from_middle(x, y):
        return np.hypot(x - X.mean(), y - Y.mean())

    picks = np.stack([x, y, surface(x, y)], axis=-1)[from_middle(x, y) > 100]
    shuffled = np.random.default_rng(0).permutation(picks)
    found = horizon("".join(f"{x:.2f} {y:.2f} {z:.4f}\n" for x, y, z in shuffled))
    is_clear = from_middle(X, Y) > 160
    np.testing.assert_allclose(found[is_clear], surface(X, Y)[is_clear], atol=2e-3)
    assert np.isnan(found[from_middle(X, Y) < 80]).all()

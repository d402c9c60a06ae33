import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from support import DIMS, placed, position

import pcdask

I, J = np.indices((6, 7))  # noqa: E741
Z = 1020.5 + 3 * I + 1.25 * J
X, Y = position(I, J)
ROWS = list(zip((100 + I).ravel(), (300 + J).ravel(), X.ravel(), Y.ravel(), Z.ravel(), strict=True))
# Each sample holds its own time, so a map on a horizon must equal the horizon.
CLOCK = placed(np.broadcast_to(1000 + 4.0 * np.arange(20), (6, 7, 20))).assign_coords(
    inline=100 + np.arange(6), crossline=300 + np.arange(7), time=1000 + 4.0 * np.arange(20)
)


def rows(template):
    return "".join(
        template.format(il=il, xl=xl, x=x, y=y, z=z, s=z / 1000) + "\n" for il, xl, x, y, z in ROWS
    )


FILES = {
    "plain": rows("{il} {xl} {z}").encode(),
    "opendtect": (
        '# 1: "Inline"\n# 2: "Crossline"\n# 3: "Z"\n# - - - - -\n'
        + rows('"Top 2"\t{il}\t{xl}\t{z}')
    ).encode(),
    "five columns": rows("{il} {xl} {x:.2f} {y:.2f} {z}").encode(),
    "petrel points": (
        "# Petrel Points\nVERSION 1\nBEGIN HEADER\nX\nY\nZ\nEND HEADER\n"
        + rows("{x:.2f} {y:.2f} {z}")
        + "EOD\n"
    ).encode(),
    "charisma": rows("INLINE :  {il} XLINE :  {xl}  {x:.2f}  {y:.2f}  {z}").encode(),
    "csv": ("Horizon 12, picked 2024\n\nTWT (ms),Xline,Inline\n" + rows("{z}, {xl}, {il}"))
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
    "decimal commas": (
        "Höhe\nX;Y;Top Rot;\n" + rows("{x:.1f};{y:.1f};{z};").replace(".", ",") + ";;;\n"
    ).encode("cp1252"),
    "quoted commas": rows('{il},{xl},"{z}"').replace(".", ",").encode(),
    "thousands": rows('"{x:,.2f}","{y:,.2f}","{z:,}"').encode(),
    "utf-16": rows("{il}\t{xl}\t{z}").encode("utf-16"),
    "old mac": rows("{il}|{xl}|{z:e}").replace("\n", "\r").encode(),
}


@pytest.mark.parametrize("form", FILES)
def test_files_as_people_save_them(tmp_path, form):
    (tmp_path / "h.txt").write_bytes(FILES[form])
    np.testing.assert_allclose(pcdask.along_horizon(CLOCK, tmp_path / "h.txt"), Z, atol=1e-3)


@pytest.mark.parametrize("null", ["-999.25", "1e30", "", "NaN", "#N/A", "-9999"])
def test_nulls(tmp_path, null):
    (tmp_path / "h.csv").write_text(
        rows("{il},{xl},{z}").replace("100,300,1020.5", f"100,300,{null}")
    )
    found = pcdask.along_horizon(CLOCK, tmp_path / "h.csv")
    np.testing.assert_allclose([found, found.horizon], [np.where(I + J, Z, np.nan)] * 2)


def test_a_damaged_first_row_does_not_pass_for_a_header_in_silence(tmp_path):
    (tmp_path / "h.txt").write_text(rows("{il} {xl} {z}").replace("100", "1OO", 1))
    with pytest.raises(pcdask.PcdaskError, match="line 1: expected 3 numbers"):
        pcdask.along_horizon(CLOCK, tmp_path / "h.txt")


@pytest.mark.parametrize(
    ("text", "message", "fix"),
    [
        ("il xl z(ms)\n" + rows("{il} {xl} {s}"), "z_scale=1000", {"z_scale": 1000}),
        (rows("{xl} {il} {z}"), "`columns`", {"columns": "crossline,inline,z"}),
        (rows("{il} {xl} 7 {z}"), "`columns`", {"columns": "inline,crossline,skip,z"}),
        (rows("{il};{xl};{z:,.0f}"), "decimal=", {"decimal": "point"}),
        (rows("{il} {xl} {z}").replace("101 301", "101 3O1"), "line 9", None),
        (rows("{il} {xl} {z}") + "100 300 1050\n", "picked again", None),
        (rows("{il} {xl} 5{z}"), "Check the domain", None),
        ("no numbers here\n", "no rows", None),
    ],
)
def test_ambiguity_names_its_cause(tmp_path, text, message, fix):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(pcdask.PcdaskError, match=message):
        pcdask.along_horizon(CLOCK, tmp_path / "h.txt")
    if fix:
        np.testing.assert_allclose(
            pcdask.along_horizon(CLOCK, tmp_path / "h.txt", **fix), Z, atol=0.5
        )


def test_picks_on_another_grid_are_interpolated(tmp_path):
    x, y = np.meshgrid(np.arange(499_800, 500_300, 60), np.arange(5_999_850, 6_000_300, 60))
    np.savetxt(
        tmp_path / "h.txt",
        np.column_stack([x.ravel(), y.ravel(), 1030 + 0.05 * (x.ravel() - 500_000)]),
    )
    np.testing.assert_allclose(
        pcdask.along_horizon(CLOCK, tmp_path / "h.txt"), 1030 + 0.05 * (X - 500_000), atol=1e-3
    )


@pytest.mark.parametrize(
    ("statistic", "right"),
    [("mean", Z + 6), ("min", Z - 2), ("max", Z + 14), ("rms", np.sqrt((Z + 6) ** 2 + 32))],
)
def test_offset_and_window(statistic, right):
    horizon = CLOCK.isel(time=0, drop=True).copy(data=Z).T
    np.testing.assert_allclose(
        pcdask.along_horizon(
            CLOCK.chunk(time=3), horizon, offset=6, window=16, statistic=statistic
        ),
        right,
        rtol=1e-6,
    )


def test_only_touched_chunks_are_read():
    read = []

    def source(block_id=None):
        read.append(block_id)
        return np.zeros((128, 128, 16), "f4")

    cube = xr.DataArray(
        da.map_blocks(
            source, chunks=((128,) * 2, (128,) * 2, (16,) * 8), meta=np.empty((0, 0, 0), "f4")
        ),
        dims=DIMS,
    )
    z = np.kron([[20, 100], [np.nan, 47.5]], np.ones((128, 128)))
    lazy = pcdask.along_horizon(cube, xr.DataArray(z, dims=DIMS[:2]))
    assert not read
    np.testing.assert_array_equal(lazy, 0 * z)
    assert sorted(read) == [(0, 0, 1), (0, 1, 6), (1, 1, 2), (1, 1, 3)]


def test_a_polyline_through_a_linear_field():
    field = CLOCK + (2 * (X - 500_000) - (Y - 6_000_000))[..., None]
    points = [(100, 300), (104, 303), (104, 306)]
    found = pcdask.along_line(field.chunk(), points)
    np.testing.assert_allclose(found.distance, 25 * np.arange(9), atol=1e-6)
    np.testing.assert_allclose(
        found, 2 * (found.cdp_x - 500_000) - (found.cdp_y - 6_000_000) + found.time, atol=1e-2
    )
    in_xy = [position(il - 100, xl - 300) for il, xl in points]
    np.testing.assert_allclose(pcdask.along_line(field, in_xy, coordinates="xy"), found, atol=1e-2)
    with pytest.raises(pcdask.PcdaskError, match="outside"):
        pcdask.along_line(field, in_xy)


def test_from_a_horizon_to_fusion_and_out_again(store, model, tmp_path, cli):
    pcdask.export(model, "horizon", horizon := tmp_path / "horizon.txt")
    cli(
        "extract",
        store,
        output := tmp_path / "map.zarr",
        "--horizon",
        horizon,
        "-a",
        "pc,fusion",
        "--window",
        8,
    )
    found, cube = pcdask.open(output).compute(), pcdask.open(store)
    np.testing.assert_allclose(found.horizon, model.horizon, rtol=1e-6)
    np.testing.assert_array_equal(
        found.coherence, pcdask.along_horizon(cube.coherence, horizon, window=8)
    )
    np.testing.assert_array_equal(found.fusion, pcdask.fusion(found.coherence))
    np.testing.assert_array_equal(found.pc, pcdask.phase_congruency(found.amplitude).pc)
    assert "--overwrite" in cli.refuses(
        "extract", store, output, "--horizon", horizon, "--offset", 4
    )

    cli("export", output, "fusion", tmp_path / "fusion.txt")
    il, xl, x, y, value = np.loadtxt(tmp_path / "fusion.txt").T
    np.testing.assert_array_equal(
        value.astype("f4"), found.fusion.values[il.astype(int) - 100, xl.astype(int) - 300]
    )
    assert len(value) == found.fusion.count()
    cli("export", output, "fusion", tmp_path / "fusion.tif")
    with rasterio.open(tmp_path / "fusion.tif") as file:
        np.testing.assert_array_equal(
            file.read(1)[tuple(np.array(rasterio.transform.rowcol(file.transform, x, y)))],
            value.astype("f4"),
        )
    assert "is a map" in cli.refuses("export", output, "fusion", tmp_path / "fusion.sgy")


def test_an_arbitrary_line_as_a_store_and_as_segy(store, tmp_path, cli):
    cli(
        "extract",
        store,
        tmp_path / "line.zarr",
        "--line",
        "120,300",
        "150,340",
        "130,389",
        "-v",
        "amplitude,fusion",
        "-a",
        "envelope",
    )
    cli("export", tmp_path / "line.zarr", "amplitude", tmp_path / "line.sgy")
    right = pcdask.along_line(pcdask.open(store).amplitude, [(120, 300), (150, 340), (130, 389)])
    found = pcdask.open(tmp_path / "line.sgy")
    np.testing.assert_array_equal(found.amplitude, right)
    np.testing.assert_allclose(found.cdp_x, right.cdp_x, rtol=0, atol=0.01)
    np.testing.assert_array_equal(
        pcdask.open(tmp_path / "line.zarr").envelope, pcdask.envelope(right)
    )

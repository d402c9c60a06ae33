"""Formats against their own descriptions, with files that are written here byte by byte."""

import struct

import numpy as np
import pytest
import rasterio
import segyio
from support import noise, write_cube

import pcdask

MAP = np.arange(1.0, 13).reshape(3, 4)  # north first, as on paper
# The corner where each sense starts, and the way that its first row runs.
SENSES = {
    1: MAP[::-1],  # south-west, east
    -1: MAP[::-1].T,  # south-west, north
    2: MAP.T,  # north-west, south
    -2: MAP,  # north-west, east
    3: MAP[:, ::-1],  # north-east, west
    -3: MAP[:, ::-1].T,  # north-east, south
    4: MAP[::-1, ::-1].T,  # south-east, north
    -4: MAP[::-1, ::-1],  # south-east, west
}


def gxf(stored, body=None, **keys):
    keys = {"POINTS": stored.shape[1], "ROWS": len(stored), "XORIGIN": 1000, "YORIGIN": 5000} | keys
    body = body or "\n".join(" ".join(map(str, row)) for row in stored)
    return "".join(f"#{key}\n{value}\n" for key, value in keys.items()) + f"#GRID\n{body}\n"


@pytest.fixture
def opened(tmp_path):
    def read(content, name="file.dat", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return pcdask.open(tmp_path / name, **options).amplitude.compute()

    return read


@pytest.mark.parametrize("sense", SENSES)
def test_gxf_senses(opened, sense):
    along, across = (100, 50) if SENSES[sense].shape == MAP.shape else (50, 100)
    text = gxf(SENSES[sense], SENSE=sense, PTSEPARATION=along, RWSEPARATION=across)
    grid = opened("A remark on the coordinates\n" * 500 + text)
    np.testing.assert_array_equal(grid, MAP)
    assert (list(grid.x), list(grid.y)) == ([1000, 1100, 1200, 1300], [5100, 5050, 5000])


def test_gxf_transform_dummies_and_units(opened):
    grid = opened(
        gxf(MAP, SENSE=-2, DUMMY="1.0e+1", TRANSFORM='0.5,100,"nT"', UNIT_LENGTH="km,1000")
    )
    np.testing.assert_array_equal(grid, np.where(MAP == 10, np.nan, 100 + MAP / 2))
    assert (grid.x[1], grid.x.units) == (1_001_000, "m")


def test_compressed_gxf_against_gdal(opened, tmp_path):
    body = "%&&%!!'(\n" + '""%)&&\n' + '""%\'!!%*~~'
    grid = opened(gxf(MAP, body, GTYPE=2, TRANSFORM="0.5 10"), "c.gxf")
    with rasterio.open(tmp_path / "c.gxf") as file:
        theirs = file.read(1)
    np.testing.assert_array_equal(grid, np.where(theirs < -1e11, np.nan, theirs))
    assert (grid.count(), grid[2, 1]) == (9, 55)


def test_a_gxf_keeps_its_projection(opened):
    projection = '"NAD27 / UTM zone 19N"\n"NAD27",6378206.4,0.082271854,0\n'
    projection += '"Transverse Mercator",0,-69,0.9996,500000,0'
    grid = opened(gxf(MAP, UNIT_LENGTH="m,1", MAP_PROJECTION=projection))
    assert "-69" in grid.spatial_ref.crs_wkt


def test_content_outranks_the_ending(opened, tmp_path):
    zmap = "@a, GRID, 3\n10, -99.0, , 2, 1\n3, 4, 0, 300, 0, 100\n0, 0, 0\n@\n"
    irap = "-996 3 100 50\n0 300 0 100\n4 0 0 0\n0 0 0 0 0 0 0\n"
    for name in ("g.dat", "g.sgy", "g.grd", "g"):
        np.testing.assert_array_equal(opened(zmap + str(MAP.T.ravel())[1:-1], name), MAP)
        np.testing.assert_array_equal(opened(irap + str(MAP.ravel())[1:-1], name), MAP)
    cube = opened(write_cube(tmp_path / "a.sgy", noise((3, 4, 5))).read_bytes(), "a.grd")
    cube.rename("data").drop_attrs().to_netcdf(tmp_path / "a.seisnc")
    np.testing.assert_array_equal(pcdask.open(tmp_path / "a.seisnc").amplitude, noise((3, 4, 5)))


def su(samples, order="<", sample_order=None, code=1, d1=0, f1=0):
    header = bytearray(240)
    struct.pack_into(order + "h", header, 28, code)
    struct.pack_into(order + "HH", header, 114, samples.shape[1], 4000)
    struct.pack_into(order + "ff", header, 180, d1, f1)
    return b"".join(
        header + row.astype((sample_order or order) + "f4").tobytes() for row in samples
    )


@pytest.mark.parametrize("order", "<>")
def test_seismic_unix(opened, order):
    section = noise((6, 50))
    deep = opened(su(section, order, code=130, d1=12.5, f1=500), "a.su", units="m")
    np.testing.assert_array_equal(deep.depth, 500 + 12.5 * np.arange(50))
    with pytest.warns(pcdask.PcdaskWarning, match="other byte order"):
        mixed = opened(su(section, order, "<>".replace(order, "")), "b.su")
    np.testing.assert_array_equal(mixed, section)
    for length in (40_000, 65_535):
        long = noise((3, length))
        np.testing.assert_array_equal(opened(su(long, order), f"{length}.su"), long)


@pytest.mark.parametrize(("unit", "axis"), [("m", "depth"), ("ft", "depth"), ("ms", "time")])
def test_the_z_card_of_opendtect(opened, tmp_path, unit, axis):
    data = write_cube(tmp_path / "a.sgy", noise((3, 4, 5))).read_bytes()
    card = f"C07 Z ({unit}):     0-16    inc: 4".ljust(3200).encode("cp037")
    assert opened(card + data[3200:], "b.sgy")[axis].units == unit


def test_an_exported_line_counts_its_cdps(opened, tmp_path):
    pcdask.export(
        pcdask.envelope(opened(su(noise((6, 50))), "a.su")), "envelope", tmp_path / "e.sgy"
    )
    with segyio.open(tmp_path / "e.sgy", ignore_geometry=True) as file:
        assert list(file.attributes(segyio.TraceField.CDP)[:]) == [1, 2, 3, 4, 5, 6]

import numpy as np
import pytest
import segyio
from support import noise, position

import pcdask

pytestmark = pytest.mark.filterwarnings("ignore:seismic store access")


def write_zgy(path, cube, annotinc=(2, 1), **given):
    from openzgy import api

    ends = [(i, j) for j in (0, cube.shape[1] - 1) for i in (0, cube.shape[0] - 1)]
    options = {"zstart": 1.0, "zinc": 0.002, "zunitname": "s", "zunitdim": api.UnitDimension.time}
    with api.ZgyWriter(
        str(path), size=cube.shape, datatype=api.SampleDataType.float, annotstart=(500, 20),
        annotinc=annotinc, corners=[position(*end) for end in ends], hunitname="m",
        hunitdim=api.UnitDimension.length, **options | given,
    ) as file:  # fmt: skip
        file.write((0, 0, 0), cube)
    return path


@pytest.mark.parametrize("direction", [1, -1])
def test_several_bricks_with_their_corners_and_units(tmp_path, direction):
    cube = noise((140, 9, 70))
    cube[3, 4], cube[5, 5, :68] = 0, 0
    source = write_zgy(tmp_path / "in.zgy", cube, (2 * direction, 1))
    select = {"time": (1010, 1100)}
    found = pcdask.run(source, tmp_path / "out.zarr", ["amplitude"], select=select, quiet=True)
    cube[3, 4] = np.nan
    np.testing.assert_array_equal(found.amplitude, cube[::direction, :, 5:51])
    np.testing.assert_array_equal(found.inline, (500 + 2 * direction * np.arange(140))[::direction])
    x, y = position(*np.indices((140, 9)))
    np.testing.assert_allclose(
        [found.cdp_x, found.cdp_y], [x[::direction], y[::direction]], 0, 1e-3
    )
    assert (found.time.units, found.cdp_x.units) == ("ms", "m")


def test_depth_in_feet_and_a_cut_file(tmp_path, cli):
    from openzgy.api import UnitDimension

    units = {"zunitdim": UnitDimension.length, "zunitname": "ft", "zunitfactor": 0.3048, "zinc": 10}
    source = write_zgy(tmp_path / "in.zgy", noise((5, 5, 9)), **units)
    assert (pcdask.open(source).depth.units, pcdask.open(source).depth[1]) == ("ft", 11)
    for size in (1_100_000, 300):
        source.write_bytes(source.read_bytes()[:size])
        assert "cannot be read as ZGY" in cli.refuses("ingest", source, tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("name", "error"), [("8bit", 0.01), ("16bit", 1e-4), ("32bit_rotated", 1e-6)]
)
def test_public_files_against_their_segy(shared, name, error):
    found = pcdask.open(shared / f"zgy/small-{name}.zgy")
    with segyio.open(shared / f"zgy/small-{name}.sgy") as file:
        np.testing.assert_allclose(found.amplitude, segyio.tools.cube(file), atol=error)
        for dim, axis in zip(
            found.amplitude.dims, (file.ilines, file.xlines, file.samples), strict=True
        ):
            np.testing.assert_array_equal(found[dim], axis)
        np.testing.assert_allclose(
            100 * found.cdp_x.values.ravel(), file.attributes(181)[:], atol=1
        )


@pytest.mark.parametrize(
    ("kind", "name", "factor", "step", "right"),
    [
        ("time", "s", 0.001, 4, (4, "ms")),
        ("time", "ms", 1, 0.004, (4, "ms")),
        ("time", "", 1e-6, 500, (0.5, "ms")),
        ("length", "m", 0.3048, 10, (10, "ft")),
        ("length", "Kilom.", 1000, 0.005, (5, "m")),
    ],
)
def test_units_come_from_the_factor(tmp_path, kind, name, factor, step, right):
    from openzgy.api import UnitDimension

    units = {"zunitdim": UnitDimension[kind], "zunitname": name, "zunitfactor": factor}
    path = write_zgy(tmp_path / "a.zgy", noise((3, 3, 4)), zinc=step, hunitfactor=0.3048, **units)
    found = pcdask.open(path)
    axis = found[found.amplitude.dims[2]]
    assert (float(axis[1] - axis[0]), axis.units, found.cdp_x.units) == (*right, "ft")


def test_unwritten_bricks_and_compressed_blanks_are_no_data(tmp_path):
    from openzgy import api

    cube = noise((10, 9, 64))
    cube[np.add(*np.indices((10, 9))) < 5] = 0
    about = {"size": (10, 9, 100), "zinc": 4, "compressor": api.ZgyCompressFactory("ZFP", snr=30)}
    with api.ZgyWriter(str(tmp_path / "a.zgy"), **about) as file:
        file.write((0, 0, 0), cube)
    found = pcdask.open(tmp_path / "a.zgy").amplitude.values
    assert np.isnan(found[..., 64:]).all()
    np.testing.assert_allclose(found[..., :64], np.where(cube == 0, np.nan, cube), atol=0.3)

import numpy as np
import pytest
import segyio
from interference import DISK_FULL
from support import noise, position, write_cube, write_segy

import pcdask
from pcdask._formats.segy import writer


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("ibm", [False, True])
@pytest.mark.slow
def test_both_peers_read_a_cropped_export(tmp_path, cli, monkeypatch, order, ibm):
    monkeypatch.setattr(writer, "_TILE_BYTES", 1500)  # several tiles along each line
    cube, source = (1000 * noise((8, 9, 30))).astype(np.int16), tmp_path / "in.sgy"
    cells = [(i, j) for j in range(9) for i in range(8) if (i, j) != (3, 4)]
    options = {
        "lines": (9, 21),
        "xy": (73, 77),
        "delay": 100,
        "interval": 2500,
        "kind": "i2",
        "code": 3,
    }
    write_cube(
        source,
        cube,
        cells,
        (10, 200),
        (1, 2),
        order=order,
        extra=lambda i, j: {41: 77 + i, 33: ("h", j), 111: ("h", 12)},
        **options,
    )
    result = pcdask.run(
        source,
        tmp_path / "out.zarr",
        ["pc"],
        select={"time": (107, 150), "inline": (11, None)},
        parameters={"pc.scales": 3},
        quiet=True,
    )
    source.unlink()
    cli("export", tmp_path / "out.zarr", "pc", target := tmp_path / "pc.sgy", *["--ibm"] * ibm)

    i, j = np.array(sorted(cell for cell in cells if cell[0] >= 1)).T
    right, xy = result.pc.values[i - 1, j], np.rint(10 * np.array(position(i, j)))
    with segyio.open(target, ignore_geometry=True) as file:
        np.testing.assert_allclose(file.trace.raw[:], right, rtol=1e-6 * ibm, atol=0)
        np.testing.assert_allclose(file.samples, np.arange(107.5, 150.1, 2.5))
        for byte, values in {
            189: 10 + i,
            193: 200 + 2 * j,
            181: xy[0],
            185: xy[1],
            71: -10,
            41: 77 + i,
            33: j,
            111: 120,
        }.items():
            np.testing.assert_array_equal(file.attributes(byte)[:], values)
        assert all(
            word in file.text[0].decode()
            for word in ("ATTRIBUTE: pc", "scales=3", "189-192", "181-184")
        )
    from segy import SegyFile  # Wine cannot load it, and runs the quick tests of this file

    other = SegyFile(str(target))
    assert other.spec.segy_standard.value == 1
    np.testing.assert_allclose(other.sample[:], right, rtol=1e-6 * ibm, atol=0)
    np.testing.assert_array_equal(
        [other.header[:][key] for key in ("inline", "cdp_x", "cdp_y")], [10 + i, *xy]
    )
    np.testing.assert_allclose(
        pcdask.open(target).amplitude.fillna(0), result.pc.fillna(0), rtol=1e-6 * ibm
    )


def test_ibm_over_the_whole_float_range(tmp_path):
    values = noise((3, 4, 70)) * np.float32(10) ** np.arange(-35, 35, dtype=np.float32)
    pcdask.export(
        write_cube(tmp_path / "in.sgy", values), "amplitude", tmp_path / "out.sgy", ibm=True
    )
    np.testing.assert_allclose(segyio.tools.cube(str(tmp_path / "out.sgy")), values, rtol=5e-7)


@pytest.mark.slow
def test_no_nan_and_no_overflowed_count(tmp_path):
    np.save(tmp_path / "wide.npy", np.where(np.arange(3) == 1, np.nan, noise((2, 40000, 3))))
    pcdask.export(pcdask.open(tmp_path / "wide.npy", interval=4), "amplitude", tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy") as file:
        assert (file.tracecount, len(file.xlines)) == (80000, 40000)
        assert all(value >= 0 for value in file.bin.values())
        assert not file.trace.raw[:][:, 1].any()


def test_depth_and_2d_lines_come_back(tmp_path):
    source = write_segy(
        tmp_path / "in.sgy",
        traces := noise((20, 9)),
        [{21: k, 73: 5000 + 25 * k, 77: 900} for k in range(20)],
    )
    pcdask.run(
        source,
        tmp_path / "out.zarr",
        "amplitude",
        read={"units": "ft", "interval": 20, "start": 40000},
        quiet=True,
    )
    with pytest.warns(pcdask.PcdaskWarning, match="time scalar"):
        pcdask.export(tmp_path / "out.zarr", "amplitude", tmp_path / "out.sgy")
    found = pcdask.open(tmp_path / "out.sgy")
    np.testing.assert_array_equal(found.amplitude, traces)
    assert (found.depth[1], found.depth.units, found.cdp_x[2]) == (40020, "ft", 5050)


def test_a_failed_export_leaves_no_file(store, tmp_path, cli, interfere):
    interfere("export tile", DISK_FULL)
    assert "disk is full" in cli.refuses("export", store, "pc", tmp_path / "pc.sgy")
    assert not list(tmp_path.iterdir())


def test_only_earlier_exports_are_replaced(store, tmp_path, cli):
    precious = write_cube(tmp_path / "field.sgy", noise((3, 3, 5)))
    before = precious.read_bytes()
    assert "--overwrite" in cli.refuses("export", store, "pc", precious)
    assert precious.read_bytes() == before
    for name in ("pc", "fusion"):
        cli("export", store, name, tmp_path / "out.sgy")
    np.testing.assert_array_equal(
        pcdask.open(tmp_path / "out.sgy").amplitude, pcdask.open(store).fusion
    )
    assert "Did you mean 'fusion'" in cli.refuses("export", store, "fusoin", tmp_path / "out.sgy")


def test_names_stay_inside_their_header_cards(model, tmp_path):
    name = "é\nC40 END TEXTUAL HEADER" + "x" * 4000
    pcdask.export(model.rename(amplitude=name), name, tmp_path / "out.sgy")
    text = (tmp_path / "out.sgy").read_bytes()[:3200].decode("cp037")
    assert [text[k : k + 3] for k in range(0, 3200, 80)] == [f"C{k:2d}" for k in range(1, 41)]
    np.testing.assert_array_equal(segyio.tools.cube(str(tmp_path / "out.sgy")), model.amplitude)


@pytest.mark.parametrize(("step", "scalar"), [(25, 1), (12.5, -10), (np.pi, -100)])
def test_one_scalar_serves_the_whole_file(tmp_path, monkeypatch, step, scalar):
    monkeypatch.setattr(writer, "_TILE_BYTES", 1500)
    model = pcdask.synthetic.faulted_survey((6, 9, 10))
    rows, cols = np.indices((6, 9))  # the first line lies on whole metres
    model.cdp_x[:], model.cdp_y[:] = 500_000 + 25 * cols, 6_000_000 + step * rows
    pcdask.export(model, "amplitude", tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy") as file:
        assert set(file.attributes(71)[:]) == {scalar}
        north = file.attributes(185)[:] / abs(scalar)
    np.testing.assert_allclose(north, model.cdp_y.values.ravel(), rtol=0, atol=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_three_loaders_open_a_full_rectangle_with_their_defaults(tmp_path, cli):
    import xarray as xr
    import xtgeo

    cube = noise((6, 8, 20))
    cube[2], cube[4, 5] = 0, 0
    dead = lambda i, j: {29: ("h", 2)} if (i, j) == (4, 5) else {}
    source = write_cube(tmp_path / "in.sgy", cube, lines=(9, 21), scalar=0, delay=500, extra=dead)
    cli("ingest", source, tmp_path / "s.zarr")
    cli("export", tmp_path / "s.zarr", "amplitude", out := tmp_path / "out.sgy")
    with segyio.open(out) as file:
        np.testing.assert_array_equal(segyio.tools.cube(file), cube)
        np.testing.assert_array_equal(file.attributes(29)[:], 2 - cube.any(axis=2).ravel())
        assert set(file.attributes(71)[:]) == {1}
    theirs = xtgeo.cube_from_file(out)
    np.testing.assert_array_equal(theirs.values, cube)
    assert (theirs.xori, theirs.yori, theirs.zori, theirs.zinc) == (500_000, 6_000_000, 500, 4)
    np.testing.assert_allclose(
        theirs.get_xy_value_from_ij(6, 8, ixline=True), position(5, 7), 0, 1.5
    )
    with xr.open_dataset(
        out, engine="sgy_engine", dim_byte_fields={"iline": 189, "xline": 193}
    ) as sak:
        np.testing.assert_array_equal(sak.data, cube)
        assert sak.samples[0] == 500


@pytest.mark.parametrize(
    ("traces", "counts"), [("source", (12, 10)), ("live", (11, 10)), ("all", (12, 12))]
)
def test_which_traces_are_written(tmp_path, traces, counts):
    cube = noise((3, 4, 5))
    cube[1, 1] = 0
    for cells, count in zip((None, list(np.ndindex(3, 4))[1:]), counts, strict=True):
        source = write_cube(tmp_path / "in.sgy", cube, cells)
        pcdask.export(source, "amplitude", tmp_path / "out.sgy", traces=traces)
        with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
            assert file.tracecount == count


def test_units_survive(tmp_path):
    source = write_cube(tmp_path / "in.sgy", noise((3, 4, 5)), binary={3255: ("h", 1)})
    pcdask.export(pcdask.open(source, units="ft"), "amplitude", out := tmp_path / "out.sgy")
    assert (pcdask.open(out).depth.units, pcdask.open(out).cdp_x.units) == ("ft", "m")

    data = pcdask.open(source).compute()
    for step, units in ((0.002, "s"), (0.002, None), (2000, "microseconds")):
        axis = ("time", step * np.arange(500, 505), {"units": units} if units else {})
        pcdask.export(data.assign_coords(time=axis), "amplitude", out)
        with segyio.open(out) as file:
            np.testing.assert_allclose(file.samples, 1000 + 2 * np.arange(5))
    with pytest.warns(pcdask.PcdaskWarning, match="some loaders ignore"):
        pcdask.export(data.assign_coords(time=data.time + 0.5), "amplitude", out)

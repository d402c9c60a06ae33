"""Cubes and grids as other programs save them in Zarr, netCDF, HDF5 and GeoTIFF."""

import json
import struct

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
import zarr
from support import DIMS, layers, noise, position, write_cube

import pcdask

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Duplicate name")
CUBE = layers(np.arange(40) + 0.2 * np.arange(7)[:, None]) + 0.1 * noise((6, 7, 40))
TIMES = 1000 + 4.0 * np.arange(40)
MAP = 500 + 20 * noise((20, 30))


def cube(values=CUBE, name="amplitude", axis=TIMES, dim="time", **attrs):
    coords = {"inline": np.arange(6), "crossline": np.arange(7), dim: (dim, axis, attrs)}
    return xr.DataArray(values, coords, (*DIMS[:2], dim), name)


@pytest.fixture(params=["zarr", "nc"])
def saved(request, tmp_path):
    """Saves as Zarr, and as netCDF."""

    def save(data, **options):
        path = tmp_path / f"theirs.{request.param}"
        (data.to_zarr if request.param == "zarr" else data.to_netcdf)(path, **options)
        return path

    return save


@pytest.mark.parametrize(
    ("dim", "axis", "attrs", "step"),
    [
        ("time", -TIMES, {}, 1),
        ("twt", -TIMES[::-1], {"units": "ms"}, -1),
        ("z", -TIMES[::-1], {"units": "m", "positive": "up"}, -1),
        ("elevation", -TIMES, {"units": "ft"}, 1),
        ("depth", TIMES[::-1], {"units": "m"}, -1),
    ],
)
def test_elevations_are_turned_to_run_down(saved, dim, axis, attrs, step):
    found = pcdask.open(saved(cube(CUBE[..., ::step], axis=axis, dim=dim, **attrs))).amplitude
    np.testing.assert_array_equal(found, CUBE)
    np.testing.assert_array_equal(found[found.dims[2]], TIMES)


def test_negative_depths_that_rise_may_be_either(saved, cli, tmp_path):
    above = pcdask.open(saved(cube(axis=-TIMES[::-1], dim="depth", positive="down"))).amplitude
    np.testing.assert_allclose(pcdask.quadrature(above), pcdask.quadrature(cube()), 0, 1e-5)
    cube(axis=-TIMES[::-1], dim="depth").to_zarr(tmp_path / "bare.zarr")
    assert "positive" in cli.refuses("info", tmp_path / "bare.zarr")


@pytest.mark.parametrize("kind", ["i2", "f4"])
def test_the_zeros_of_zarr_2_are_values(tmp_path, kind):
    values = np.rint(CUBE).astype(kind)
    mask = np.indices((6, 7))[0] > 0
    arrays = {"amplitude": (DIMS, values), "trace_mask": (DIMS[:2], mask)}
    arrays |= {dim: ([dim], 4 * np.arange(n)) for dim, n in zip(DIMS, CUBE.shape, strict=True)}
    group = zarr.open_group(tmp_path / "old.zarr", mode="w", zarr_format=2)
    for name, (dims, data) in arrays.items():
        group.create_array(name, data=data, fill_value=0).attrs["_ARRAY_DIMENSIONS"] = dims
    found = pcdask.open(tmp_path / "old.zarr").amplitude
    np.testing.assert_array_equal(found, np.where(mask[..., None], values, np.nan))
    assert found.time[0] == found.inline[0] == 0


@pytest.mark.parametrize(
    ("attrs", "stored_times"),
    [
        ({"seisnc": json.dumps({"coord_scalar": -10, "coord_scaled": False})}, 10),
        ({"seisnc": json.dumps({"coord_scalar": -10, "coord_scaled": True})}, 1),
        ({"coord_scalar": -10}, 10),
        ({"coord_scalar": -10}, 1),
    ],
)
def test_segysaks_scalar_is_applied_once(saved, tmp_path, attrs, stored_times):
    x, y = position(*np.indices((6, 7)))
    theirs = cube().to_dataset().assign_attrs(attrs)
    theirs = theirs.assign(cdp_x=(DIMS[:2], stored_times * x), cdp_y=(DIMS[:2], stored_times * y))
    stored = pcdask.run(theirs, tmp_path / "s.zarr", ["amplitude"], quiet=True)
    for found in (pcdask.open(saved(theirs)), stored):
        np.testing.assert_allclose([found.cdp_x, found.cdp_y], [x, y], 1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_what_segysak_itself_loads(saved, tmp_path):
    source = write_cube(tmp_path / "in.sgy", CUBE, binary={3255: ("h", 2)})
    lines, xy = {"iline": 189, "xline": 193}, {"cdp_x": 181, "cdp_y": 185}
    theirs = xr.open_dataset(
        source, engine="sgy_engine", dim_byte_fields=lines, extra_byte_fields=xy
    )
    theirs.data.attrs.pop("text")
    found = pcdask.open(saved(theirs.load()))
    np.testing.assert_allclose([found.cdp_x, found.cdp_y], position(*np.indices((6, 7))), 0, 0.1)
    assert (found.cdp_x.units, found.time[1], found.time.units) == ("ft", 4, "ms")


@pytest.mark.parametrize("name", [None, "migrated"])
def test_a_cubes_only_variable_is_the_amplitude(saved, tmp_path, name):
    path = saved(cube(name=name))
    found = pcdask.run(path, tmp_path / "s.zarr", ["envelope"], quiet=True)
    np.testing.assert_allclose(found.envelope, pcdask.envelope(cube()), 1e-6)


def test_variables_and_groups(saved, cli):
    path = saved(cube(name="near"), group="surveys/north", mode="w")
    np.testing.assert_array_equal(pcdask.open(path).amplitude, CUBE)
    saved(xr.merge([cube(-CUBE, "near"), cube(2 * CUBE, "far")]), group="south", mode="a")
    assert "surveys/north/near" in cli.refuses("info", path)
    for variable, times in (("north/near", 1), ("south/near", -1), ("far", 2)):
        np.testing.assert_array_equal(pcdask.open(path, variable=variable).amplitude, times * CUBE)
    assert "Did you mean" in cli.refuses("info", path, "--variable", "south/fer")


def test_a_group_takes_its_parents_axes(tmp_path):
    with netCDF4.Dataset(tmp_path / "scan.h5", "w") as file:
        file.createDimension("trace", 7)
        file.createDimension("time", 40)
        file.createVariable("time", "f8", "time")[:] = TIMES
        file.createGroup("rx").createVariable("field", "f4", ("trace", "time"))[:] = CUBE[0]
    found = pcdask.open(tmp_path / "scan.h5").amplitude
    np.testing.assert_array_equal(found, CUBE[0])
    np.testing.assert_array_equal(found.time, TIMES)


def test_zarrs_own_stores_and_groups(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "cube.zip", mode="w") as store:
        cube().to_zarr(store)
    cube().to_zarr(memory := zarr.storage.MemoryStore(), group="a/b")
    cube().to_zarr(tmp_path / "all.zarr", group="a")
    for given in (
        zarr.storage.ZipStore(tmp_path / "cube.zip", mode="r"),
        memory,
        zarr.open_group(memory, path="a"),
        zarr.open_group(tmp_path / "all.zarr")["a"],
    ):
        np.testing.assert_array_equal(pcdask.open(given).amplitude, CUBE)
    stored = pcdask.run(memory, tmp_path / "s.zarr", ["amplitude"], quiet=True)
    np.testing.assert_array_equal(stored.amplitude, CUBE)


@pytest.mark.parametrize("interval", [0.25, 0.5, 2.5, 6.25])
def test_mdio_cuts_its_axis_to_whole_numbers(tmp_path, cli, interval):
    theirs = cube(axis=(interval * np.arange(40)).astype("i4")).to_dataset()
    theirs.to_zarr(other := tmp_path / "other.zarr")
    theirs.assign_attrs(apiVersion="1.1.3").to_zarr(mdio := tmp_path / "a.mdio")
    assert "--interval" in cli.refuses("info", other)
    for found in (pcdask.open(mdio), pcdask.open(other, interval=interval)):
        np.testing.assert_array_equal(found.time, interval * np.arange(40))
        assert found.time.units == "ms"


def test_an_axis_with_no_values_counts_samples(saved):
    path = saved(cube().drop_vars("time"))
    assert pcdask.open(path).time.units == "samples"
    found = pcdask.open(path, interval=5, start=100, units="ft").depth
    assert (found[1], found.units) == (105, "ft")


def test_unsigned_bytes_and_nulls_from_any_source(saved, tmp_path):
    signed = np.rint(12 * CUBE)
    unsigned = cube((signed + 128).astype("u1"))
    np.save(tmp_path / "bytes.npy", unsigned.values)
    stored = pcdask.run(unsigned, tmp_path / "s.zarr", ["amplitude"], quiet=True)
    for found in (pcdask.open(saved(unsigned)), pcdask.open(tmp_path / "bytes.npy"), stored):
        np.testing.assert_array_equal(found.amplitude, signed)
    for data in (unsigned, unsigned.chunk(3)):
        np.testing.assert_allclose(pcdask.envelope(data), pcdask.envelope(cube(signed)), 0, 1e-3)
    holed = np.where(TIMES < 1020, -999.25, CUBE).astype("f4")
    np.save(tmp_path / "nulls.npy", holed)
    for path in (saved(cube(holed), mode="w"), tmp_path / "nulls.npy"):
        right = np.where(TIMES < 1020, np.nan, CUBE)
        np.testing.assert_array_equal(pcdask.open(path).amplitude, right)


def test_a_store_of_bytes_as_they_were_stored_is_not_added_to(saved, tmp_path, monkeypatch):
    path = saved(cube(np.rint(12 * CUBE + 128).astype("u1")))
    with monkeypatch.context() as earlier:
        earlier.setattr("pcdask._survey.samples.zero_level", lambda *_: 0)
        assert pcdask.run(path, tmp_path / "s.zarr", ["envelope"], quiet=True).envelope.min() > 50
    with pytest.raises(pcdask.PcdaskError, match="overwrite"):
        pcdask.run(path, tmp_path / "s.zarr", ["envelope"], quiet=True)


def netcdf_grid(path, values, kind="f4", axes=(6e6, 5e5), step=50.0, units=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        for name, start, size in zip("yx", axes, values.shape, strict=True):
            file.createDimension(name, size)
            axis = file.createVariable(name, "f8", name)
            axis[:] = start + step * np.arange(size)
            axis.setncatts({"units": units} if units else {})
        grid = file.createVariable("z", kind, ("y", "x"))
        grid.setncatts(attrs)
        grid[:] = values
    return path


@pytest.mark.parametrize(
    ("kind", "attrs"),
    [
        ("f8", {}),
        ("i4", {}),
        ("i2", {"scale_factor": 0.1}),
        ("f4", {"valid_range": np.float32([470, 530])}),
        ("f4", {"valid_min": np.float32(470)}),
        ("i2", {"scale_factor": 0.1, "valid_range": np.int16([4700, 5300])}),
    ],
)
def test_no_data_is_what_netcdf4_masks(tmp_path, kind, attrs):
    path = netcdf_grid(tmp_path / "g.nc", np.ma.masked_less(MAP, 460), kind, **attrs)
    with netCDF4.Dataset(path) as file:
        right = file["z"][:].astype(float).filled(np.nan)
    assert np.isnan(right).any()
    np.testing.assert_allclose(pcdask.open(path).amplitude, right, 1e-6)


def test_a_grid_with_a_date_and_the_edges_of_its_cells(tmp_path):
    lat, lon = 40 + 0.1 * np.arange(20), 5 + 0.1 * np.arange(30)
    coords = {"time": [np.datetime64("2020-01-01", "ns")], "lon": lon}
    theirs = xr.Dataset({"tmi": (("time", "lat", "lon"), MAP[None])}, coords)
    theirs = theirs.assign_coords(lat=("lat", lat, {"bounds": "lat_bnds"}))
    theirs["lat_bnds"] = (("lat", "side"), np.add.outer(lat, [-0.05, 0.05]))
    theirs.to_netcdf(tmp_path / "g.nc")
    found = pcdask.open(tmp_path / "g.nc").amplitude
    np.testing.assert_array_equal(found, MAP)
    assert found.x.units == "degrees"


def test_a_classic_netcdf_file_that_is_cut_short(tmp_path, cli):
    cube().to_netcdf(path := tmp_path / "cube.nc", format="NETCDF3_CLASSIC")
    np.testing.assert_array_equal(pcdask.open(path).amplitude, CUBE)
    path.write_bytes(path.read_bytes()[:4000])
    assert "cut short" in cli.refuses("info", path)


def geotiff(path, values, **tags):
    transform = rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)
    shape = values.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, 1, None, transform, values.dtype, **tags) as out:
        out.write(values, 1)
    return path


@pytest.mark.parametrize(
    ("kind", "void", "cells", "gain"),
    [
        ("i2", -32767, 1, 1),
        ("u2", 65535, 40, 1),
        ("f4", -3.4028235e38, 1, 1),
        ("f4", 1.70141e38, 40, 1),
        ("f4", -9999, 40, 600),  # among the grid's own values
        ("f4", 0, 40, 1),
    ],
)
def test_voids_with_no_tag(tmp_path, kind, void, cells, gain):
    values = (500 + gain * (MAP - 500)).astype(kind)
    values.flat[100 : 100 + cells] = void
    found = pcdask.open(geotiff(tmp_path / "g.tif", values)).amplitude
    np.testing.assert_array_equal(found, np.where(values == void, np.nan, values))


def test_a_local_coordinate_system_gives_its_units(tmp_path):
    path = geotiff(tmp_path / "g.tif", MAP)
    with rasterio.open(path, "r+") as file:
        file.crs = rasterio.CRS.from_wkt('LOCAL_CS["Mine grid",UNIT["metre",1]]')
    assert pcdask.open(path).x.units == "m"


def test_values_that_only_look_like_voids(tmp_path):
    seabed = np.rint(MAP - 1499).astype("i2")
    coast = np.maximum(MAP - 500, 0)
    assert (seabed == -999).any()
    for values in (seabed, coast, (MAP > 500).astype("u1")):
        found = pcdask.open(geotiff(tmp_path / "g.tif", values)).amplitude
        np.testing.assert_array_equal(found, values)


def exported(data, tmp_path):
    pcdask.export(pcdask.horizontal_gradient(data), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        return file.crs.to_epsg(), pytest.approx(file.res[0]), pytest.approx(file.xy(0, 0)[0])


def test_kilometres_under_a_crs_in_metres(tmp_path):
    path = netcdf_grid(tmp_path / "g.nc", MAP, axes=(6000, 500), step=0.25, units="km")
    assert exported(pcdask.open(path, crs="EPSG:32631").amplitude, tmp_path) == (32631, 250, 5e5)
    array = xr.load_dataarray(path).assign_coords(spatial_ref=((), 0, pyproj.CRS(32631).to_cf()))
    array.assign_attrs(grid_mapping="spatial_ref").to_netcdf(tmp_path / "cf.nc")
    for data in (array, pcdask.open(tmp_path / "cf.nc").amplitude):
        assert exported(data, tmp_path) == (32631, 250, 5e5)


@pytest.mark.parametrize(("epsg", "units"), [(32631, "1/m"), (2277, "1/ft")])
def test_rioxarrays_grid_has_the_units_of_its_crs(tmp_path, epsg, units):
    import rioxarray

    array = rioxarray.open_rasterio(geotiff(tmp_path / "g.tif", MAP)).rio.write_crs(epsg)
    assert pcdask.horizontal_gradient(array).units == units
    stored = pcdask.run(array, tmp_path / "s.zarr", ["horizontal_gradient"], quiet=True)
    assert stored.horizontal_gradient.units == units


@pytest.mark.parametrize(
    "projection",
    [
        '<projection type="PROJECTED" name="Ours" wellknown_epsg="28355"/>',
        '<projection type="PROJECTED" name="GDA94 / MGA zone 55"><units name="m"/></projection>',
    ],
)
def test_geosofts_system_is_in_the_file_beside_it(tmp_path, projection):
    head = struct.pack("<5i7d", 4, 2, 30, 20, 1, 40, 40, 3e5, 6e6, 0, 0, 1).ljust(512, b"\0")
    (tmp_path / "tmi.grd").write_bytes(head + MAP.astype("<f4").tobytes())
    earlier = '<lineage><projection wellknown_epsg="4326"/></lineage>'
    body = f"<dataset>{earlier}<georeference>{projection}</georeference></dataset>"
    (tmp_path / "tmi.grd.xml").write_text(f'<geosoft xmlns="urn:geo">{body}</geosoft>')
    assert exported(pcdask.open(tmp_path / "tmi.grd").amplitude, tmp_path) == (28355, 40, 3e5)


def test_gmts_system_is_on_a_variable_with_a_dimension(tmp_path):
    path = netcdf_grid(tmp_path / "g.nc", MAP, grid_mapping="grid_mapping")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("grid_mapping", 12)
        mapping = file.createVariable("grid_mapping", "S1", "grid_mapping")
        mapping.spatial_ref = pyproj.CRS(32750).to_wkt("WKT1_GDAL")
    assert exported(pcdask.open(path).amplitude, tmp_path) == (32750, 50, 5e5)


@pytest.mark.parametrize("on_cells", [0, 1])
def test_gmts_old_layout(tmp_path, on_cells):
    ranges = {"x_range": (1000, 1000 + 10 * (29 + on_cells)), "spacing": (10, 20)}
    ranges |= {"y_range": (0, 20 * (19 + on_cells)), "dimension": (30, 20)}
    theirs = xr.Dataset({name: ("side", list(pair)) for name, pair in ranges.items()})
    theirs["z"] = ("xysize", MAP.ravel(), {"node_offset": on_cells})
    theirs.to_netcdf(tmp_path / "old.grd", format="NETCDF3_CLASSIC")
    found = pcdask.open(tmp_path / "old.grd").amplitude
    np.testing.assert_array_equal(found, MAP)
    assert (found.x[0], found.y[-1]) == (1000 + 5 * on_cells, 10 * on_cells)


def test_degrees_with_no_units(tmp_path, cli):
    eastwards = np.indices((20, 30))[1].astype("f4")
    path = netcdf_grid(tmp_path / "g.nc", eastwards, axes=(-60, -70), step=0.001)
    assert "--xy-units degrees" in cli.refuses("info", path)
    with pytest.raises(pcdask.PcdaskError, match="look like degrees"):
        pcdask.horizontal_gradient(xr.load_dataarray(path))
    for options in ({"xy_units": "degrees"}, {"crs": "EPSG:4326"}):
        gradient = pcdask.horizontal_gradient(pcdask.open(path, **options).amplitude)
        np.testing.assert_allclose(gradient, 1 / 55.6, rtol=2e-3)
    minutes = netcdf_grid(tmp_path / "minutes.nc", eastwards, axes=(35, 12), step=1 / 60)
    assert pcdask.open(minutes).x.units == "degrees"
    local = netcdf_grid(tmp_path / "site.nc", eastwards, axes=(0, 0), step=0.9)
    assert "units" not in pcdask.open(local).x.attrs


@pytest.mark.parametrize(
    ("start", "step", "stored"),
    [(170, 1 / 3600, np.float32), (8.2e6, 1.7, np.float32), (20, 1 / 1200, lambda v: v.round(4))],
)
def test_rounded_axes_are_even(saved, start, step, stored):
    right = start + step * np.arange(30)
    grid = xr.DataArray(MAP, {"y": np.arange(20.0), "x": stored(right)}, name="amplitude")
    np.testing.assert_allclose(pcdask.open(saved(grid)).x, right, 0, 0.1 * step)
    assert pcdask.horizontal_gradient(grid).notnull().all()
    with pytest.raises(pcdask.PcdaskError, match="not evenly spaced"):
        pcdask.horizontal_gradient(grid.drop_isel(x=11))

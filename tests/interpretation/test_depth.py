"""Velocity models, and what they take to depth."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import segyio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import placed

import pcdask
from pcdask import PcdaskError, PcdaskWarning

V0, K = 1700, 0.6
GRADIENT = pcdask.velocity(v0=V0, k=K)
TIMES = np.array([0, 333.0, 1000, 1987, 2400])
DEPTHS = V0 / K * (np.exp(K * TIMES / 2000) - 1)


def written(tmp_path, text, name="td.txt"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def in_time(values, start=1000):
    data = placed(np.float32(values))
    times = ("time", start + 4.0 * np.arange(values.shape[2]), {"units": "ms"})
    return data.assign_coords(time=times).rename("amplitude")


def cube_of(speeds, domain, step, gain=0.0):
    """On bins of its own. The velocity grows by a share `gain` with each of its inlines."""
    values = speeds * (1 + gain * np.arange(12))[:, None, None] * np.ones((1, 14, 1))
    cube = placed(values, (100, 100)).rename(time=domain)
    units = "ms" if domain == "time" else "m"
    axis = (domain, step * np.arange(len(speeds)), {"units": units})
    return cube.assign_coords({domain: axis}).assign_attrs(units="m/s")


def test_a_gradient_is_the_integral_of_its_velocity():
    path = scipy.integrate.solve_ivp(
        lambda _, z: (V0 + K * z) / 2000, (0, 2400), [0], t_eval=TIMES, rtol=1e-10
    )
    assert GRADIENT.depth(TIMES) == pytest.approx(path.y[0], abs=1e-3)
    assert pcdask.velocity("v0=1700, k=0.6, datum=100").depth(TIMES) == pytest.approx(DEPTHS - 100)
    assert pcdask.velocity(8000, units="ft/s").depth(1000) == pytest.approx(1219.2)


def floats(low, high):
    """The tests of training leave their process with subnormals flushed to zero."""
    return st.floats(low, high, allow_subnormal=False)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(floats(500, 6000), floats(-0.5, 2), floats(-500, 2000), floats(0, 5000))
def test_time_goes_to_depth_and_back(v0, k, datum, time):
    model = pcdask.velocity(v0=v0, k=round(k, 3), datum=datum)
    assert model.time(model.depth(time)) == pytest.approx(time, abs=1e-6)


@pytest.mark.parametrize("kind", ["interval", "average"])
@pytest.mark.parametrize("domain", ["time", "depth"])
def test_each_kind_of_cube_gives_the_gradient(kind, domain):
    axis = 10.0 * np.arange(320).clip(1e-9)
    z, t = (GRADIENT.depth(axis), axis) if domain == "time" else (axis, GRADIENT.time(axis))
    cube = cube_of(V0 + K * z if kind == "interval" else 2000 * z / t, domain, 10.0)
    model = pcdask.velocity(cube, kind=kind)
    xy = np.tile([cube.cdp_x[3, 4] + 17, cube.cdp_y[3, 4] + 9], (len(TIMES), 1))
    assert model.depth(TIMES, xy) == pytest.approx(DEPTHS, abs=0.1)
    assert model.time(model.depth(TIMES, xy), xy) == pytest.approx(TIMES)
    assert np.isnan(model.depth(TIMES, xy + 1e5)).all()
    assert np.isnan(model.depth([9000], xy[:1]))


def test_a_cube_is_blended_between_its_own_bins():
    model = pcdask.velocity(cube_of(np.full(60, 2000.0), "time", 40.0, 0.01), kind="interval")
    horizon = placed(np.full((30, 40), 1000.0)).assign_attrs(units="ms")
    expected = 1000 * (1 + 0.01 * np.arange(30) / 4)  # its bins are four times as large
    assert pcdask.to_depth(horizon, model).values == pytest.approx(np.tile(expected, (40, 1)).T)


TABLES = {
    "plain": ("depth_m,twt_ms\n500,500\n1100,1000\n1900,1500\n", {}),
    "repeated and unordered": ("TWT (s)\tTVDSS (m)\n1\t1100\n.5\t500\n1\t1100\n1.5\t1900\n", {}),
    "feet": ("z_ft time\n1640.42 500\n3608.924 1000\n6233.596 1500\n", {}),
    "one-way": ("Depth (m);OWT (ms)\n500;250\n1100;500\n1900;750\n", {}),
    "no headings": ("500 0.5\n1100 1\n1900 1.5\n", {"columns": "z,twt", "units": "m"}),
    "Volve": (
        "Curve Name  TVDBTDD  TVD  TVDSS  Two Way Time\nTIME-CKS 525 525 -500 500\n"
        "TIME-CKS 1125 1125 -1100 1000\nTIME-CKS 1925 1925 -1900 1500\n",
        {"units": "m"},
    ),
    "Petrel": (
        "# Petrel checkshots format\n# Unit in X and Y direction: m\n# Unit in depth: m\n"
        "VERSION 1\nBEGIN HEADER\nX\nY\nZ\nTWT picked\nMD\nWell\nEND HEADER\n"
        + "".join(
            f'4.0 6.0 {-z} {t} {z + 25} "{well}"\n'
            for well, gain in (("A 1", 1), ("B 2", 2))
            for z, t in (
                (500, -500 * gain),
                (700, -999),
                (1100, -1000 * gain),
                (1900, -1500 * gain),
            )
        ),
        {"name": "A 1"},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_as_programs_save_it(tmp_path, name):
    text, options = TABLES[name]
    found = pcdask.velocity(written(tmp_path, text), **options).depth([0, 250, 750, 1500, 1501])
    assert found == pytest.approx([0, 250, 800, 1900, np.nan], abs=0.01, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z_m,twt\n500,500\n900,1100\n1100,1000\n", r"backwards from line 3 .* to line 4"),
        ("depth,twt\n500,500\n1100,1000\n", "unit of its depths"),
        ("500 500\n1100 1000\n", "no column that is headed twt"),
        ("md_m,twt\n500,500\n1100,1000\n", "Name its well"),
        ("z_m,twt_s\n500,500\n1100,1000\n", "velocity of 2.4 m/s"),
        ("z_m,twt\n-900,100\n-300,600\n", "datum"),
        (TABLES["Petrel"][0], "several wells.*A 1, B 2"),
    ],
)
def test_a_table_that_is_wrong_or_does_not_say_is_refused(tmp_path, text, message):
    with pytest.raises(PcdaskError, match=message):
        pcdask.velocity(written(tmp_path, text))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (2.4, "from 100 to 10000"),
        ("fast", "not a file that exists"),
        ("v0=1700,q=2", "option of a velocity"),
        ("2400,kind=average", "does not apply"),
        (cube_of(np.full(9, 2000.0), "time", 40.0), "kind=interval or average"),
    ],
)
def test_other_bad_velocities_are_refused(given, message):
    with pytest.raises(PcdaskError, match=message):
        pcdask.velocity(given)


def test_real_velocities_are_read(shared):
    wells = shared / "wells"
    options = {"columns": "md,twt", "units": "m", "well": wells / "F03-4.track"}
    model = pcdask.velocity(wells / "F03-4_TD.txt", **options)
    assert model.depth([473, 2907]) == pytest.approx([449.74, 3100])

    cube = wells / "volve10-migvel-depth-sub3d.sgy"
    with pytest.raises(PcdaskError, match="domain=time or depth"):
        pcdask.velocity(cube, kind="interval", units="m/s")
    model = pcdask.velocity(cube, kind="interval", domain="depth", units="m/s")
    trace = pcdask.open(cube).amplitude[9, 20].compute()
    expected = scipy.integrate.trapezoid(2000 / trace.values[:151], dx=20)
    assert model.time(3000, [trace.cdp_x, trace.cdp_y]) == pytest.approx(expected, abs=0.1)


def wave(time):
    return np.sin(2 * np.pi * 0.03 * time)


@pytest.mark.parametrize("chunks", [None, (7, 9, 20)])
def test_a_cube_keeps_its_waves_in_depth(chunks):
    data = in_time(wave(1000 + 4.0 * np.arange(80)) * np.ones((20, 24, 1)))
    data[3, 4] = np.nan
    deep = pcdask.to_depth(data.chunk(dict(zip(data.dims, chunks))) if chunks else data, GRADIENT)  # noqa: B905
    assert (deep.chunks is None) == (chunks is None)
    assert (deep.dims[2], deep.depth.units, float(np.diff(deep.depth)[0])) == ("depth", "m", 4)
    times = GRADIENT.time(deep.depth.values)
    inner = (times > 1004) & (times < 1312)
    assert deep.values[9, 9, inner] == pytest.approx(wave(times[inner]), abs=0.01)
    assert np.isnan(deep.values[9, 9, (times < 1000) | (times > 1316)]).all()
    assert np.isnan(deep.values[3, 4]).all()
    assert np.isfinite(deep.values[3, 5, inner]).all()
    with pytest.raises(PcdaskError, match="in depth already"):
        pcdask.to_depth(deep, GRADIENT)


def test_a_section_and_a_probability_go_to_depth():
    values = np.zeros((6, 5, 40))
    values[..., 20] = 1
    data = in_time(values).assign_attrs(pcdask_attribute="fault_probability")
    deep = pcdask.to_depth(data.isel(inline=2), 2500, interval=1)
    assert float(deep.idxmax("depth")[0]) == 1350
    assert (float(deep.min()), float(deep.max())) == (0, 1)


def test_a_horizon_is_blank_beyond_the_model(tmp_path):
    model = pcdask.velocity(written(tmp_path, TABLES["plain"][0]))
    horizon = xr.DataArray([[1.0, 1.6], [np.nan, 0.5]], dims=("inline", "crossline"))
    with pytest.warns(PcdaskWarning, match="1 pick "):
        deep = pcdask.to_depth(horizon.assign_attrs(units="s"), model)
    np.testing.assert_allclose(deep, [[1100, np.nan], [np.nan, 500]])
    with pytest.raises(PcdaskError, match="seconds or ms"):
        pcdask.to_depth(horizon, model)
    with pytest.raises(PcdaskError, match="in depth already"):
        pcdask.to_depth(deep, model)


@pytest.fixture
def listric(tmp_path):
    """In time. In depth it is a plane 1000 m long, from 1000 to 1300 m, with a dip of 60."""
    rows = [
        f"INLINE- 1 1 {5e5 + (z - 1000) / 3**0.5} {6e6 + y} {GRADIENT.time(z)} F {n}"
        for n, y in enumerate(range(0, 1001, 100), 1)
        for z in range(1000, 1301, 20)
    ]
    like = placed(np.zeros((60, 60, 100), "f4"), turn=0).assign_coords(
        time=1000 + 4.0 * np.arange(100)
    )
    like = like.assign_coords(cdp_x=like.cdp_x - like.cdp_x.min() + 5e5 - 200)
    like = like.assign_coords(cdp_y=like.cdp_y - like.cdp_y.min() + 6e6 - 200)
    for name in ("cdp_x", "cdp_y"):
        like[name].attrs["units"] = "m"
    return written(tmp_path, "\n".join(rows), "f.txt"), like


def test_a_fault_gets_its_true_dip_and_area(listric, tmp_path):
    file, like = listric
    faults = pcdask.read_faults(file, like=like, velocity=GRADIENT)
    deep = pcdask.to_depth(faults)
    for fault in (faults[0], deep[0]):
        assert (fault.dip, fault.area) == pytest.approx((60, 3e5 / np.sin(np.radians(60))), 1e-4)
    assert (deep[0].top, deep[0].base) == pytest.approx((1000, 1300))
    assert deep.fault_id.depth.equals(pcdask.to_depth(like, GRADIENT).depth)

    for name in ("deep.txt", "deep.ts"):  # each says that it is in depth
        deep.save(tmp_path / name)
        assert pcdask.read_faults(tmp_path / name).table.attrs["z_units"] == "m"
        with pytest.raises(PcdaskError, match="is in depth, and the survey in time"):
            pcdask.read_faults(tmp_path / name, like=like)

    short = pcdask.velocity(written(tmp_path, "z_m,twt\n500,500\n1100,1100\n"))
    assert np.isnan(pcdask.read_faults(file, like=like, velocity=short)[0].dip)
    with pytest.raises(PcdaskError, match="does not reach F at"):
        pcdask.to_depth(faults, short)


@pytest.mark.slow
def test_commands_share_the_model_that_the_store_remembers(
    cli, own_store, model, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    cli("run", own_store, own_store, "-a", "fault_probability")
    assert "Give --velocity" in cli.refuses("surfaces", own_store, "--in-depth", "-o", "d.csv")
    table = written(tmp_path, "z_m,twt\n1000,1000\n1600,1400\n")  # 3000 m/s below 1000 m
    cli("surfaces", own_store, "--velocity", table, "-o", "t.csv")
    table.unlink()
    cli("surfaces", own_store, "--in-depth", "-o", "d.csv")
    assert "remembers --velocity td.txt" in cli.stderr
    time, depth = (pd.read_csv(name).iloc[0] for name in ("t.csv", "d.csv"))
    assert (depth.throw, depth.height) == pytest.approx((1.5 * time.throw, 1.5 * time.height), 0.01)
    assert (depth.dip, depth.confidence, depth.z_units) == (time.dip, time.confidence, "m")
    assert pcdask.read_faults(own_store, velocity=3000)[0].dip == pytest.approx(time.dip, abs=0.06)

    pcdask.export(model.horizon.drop_vars(["cdp_x", "cdp_y"]), "top.txt")
    for name, more in (("t.xyz", ()), ("d.xyz", ("--in-depth",))):
        cli("polygons", own_store, "--horizon", "top.txt", "-o", name, *more)
    time, depth = (np.loadtxt(name)[:20] for name in ("t.xyz", "d.xyz"))
    assert depth[:, 2] == pytest.approx(1000 + 1.5 * (time[:, 2] - 1000), abs=0.02)

    cli("export", own_store, "amplitude", "d.sgy", "--in-depth", "--interval", 6)
    with segyio.open("d.sgy", ignore_geometry=True) as file:
        assert (file.samples[0], file.samples[1]) == (996, 1002)
    deep = pcdask.open("d.sgy").amplitude
    expected = pcdask.to_depth(pcdask.open(own_store).amplitude, "v0=3000,datum=500", interval=6)
    assert deep.depth.units == "m"
    np.testing.assert_allclose(deep[20:, 20:], expected[20:, 20:].fillna(0), atol=0.1)

"""The three studies, from the raw file to the maps, on public data."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from manual_results import assert_is_drawn
from scipy import spatial
from support import DIMS, ROOT, angle_between

import pcdask
from pcdask._cluster.base import Threads
from pcdask._report import Reporter
from pcdask._workflow.files import read_workflow

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(shared, f3, tmp_path_factory):
    """With F3 on the nominal geometry that the manual gives."""
    folder = tmp_path_factory.mktemp("studies")
    shutil.copytree(ROOT / "workflows/studies", folder, dirs_exist_ok=True)
    shutil.copy(shared / "magnetic/mag.asc", folder)
    rows, cols = np.indices(f3.shape[:2])
    xy = 610000 + 6075000j + 25 * (cols + 1j * rows) * np.exp(1j * np.radians(20))
    coords = {
        "inline": 300 + rows[:, 0],
        "crossline": 300 + cols[0],
        "time": 400.0 + 4 * np.arange(f3.shape[2]),
        "cdp_x": (DIMS[:2], xy.real, {"units": "m"}),
        "cdp_y": (DIMS[:2], xy.imag, {"units": "m"}),
    }
    survey = xr.Dataset({"amplitude": (DIMS, f3.astype("f4"))}, coords)
    pcdask.export(survey, "amplitude", folder / "f3.sgy")
    return folder


@pytest.fixture
def study(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda name: read_workflow(folder / name).run(Threads(), Reporter(quiet=True))


def fields(path):
    meta, _, _, values = pyogrio.raw.read(path)
    return pd.DataFrame(dict(zip(meta["fields"], values, strict=True)))


def test_shallow_hazards(study):
    study("hazards.yaml")
    found = pcdask.open("hazards.zarr")
    on_surface = pcdask.along_horizon(found.amplitude, found.shallow)
    assert (on_surface < 0).mean() > 0.95  # it stays on the seed's trough
    marks = fields("pockmarks.gpkg")
    assert 20 < len(marks) < 50
    traces = spatial.KDTree(np.column_stack([np.ravel(found.cdp_x), np.ravel(found.cdp_y)]))
    rows, cols = np.unravel_index(traces.query(marks[["x", "y"]])[1], found.shallow.shape)
    surface = found.shallow.compute()
    relief = surface - surface.rolling(inline=21, crossline=21, center=True, min_periods=1).mean()
    assert np.median(relief.values[rows, cols]) > 1  # ms: they are hollows
    assert_is_drawn("pockmarks.png", "furrows.png", "polygonal_faults.png")


def test_magnetic_lineaments(study):
    study("magnetic.yaml")
    lines = fields("lineaments.gpkg")
    dykes = lines[(lines.length > 5000) & (angle_between(lines.azimuth, 85) < 20)]
    assert len(dykes) >= 5
    assert set(dykes["type"]) == {"line"}
    assert_is_drawn("lineaments.png")


def test_a_store_for_co2(study):
    study("storage.yaml")
    found = pcdask.open("storage.zarr")
    assert not (found.reservoir < found.seal).any()
    leaks = pd.read_csv("leaks.csv").head(3)  # the parallel faults beside the salt
    assert set(leaks.sense) == {"normal"}
    assert (angle_between(leaks.strike, 170) < 5).all()
    assert (leaks.throw_at_reservoir > leaks.throw_at_seal).all()
    crossings = pd.read_csv("crossings.csv")
    depths = 1700 / 0.6 * np.expm1(0.6 * crossings.time / 2000)
    np.testing.assert_allclose(crossings.z, depths, atol=0.1)
    assert len(set(crossings.name[crossings.well == "Injector-1"]) & set(leaks.name)) == 2
    page = Path("storage.html").read_text("utf-8")
    assert all(name in page for name in (*leaks.name, "Injector-1"))
    assert_is_drawn("reservoir_depth.png", "wells.png")

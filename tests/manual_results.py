"""What each page's examples must give, judged by the demo's model and by other libraries.

Each function has a page's name. It is called in the folder where that page's examples ended, with
the names that their Python left and the text that their commands printed.
"""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import segyio
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal, spatial
from support import angle_between

import pcdask


@cache
def model():
    return pcdask.synthetic.faulted_survey()


def stored(path):
    return xr.open_zarr(path, chunks=None)


def assert_on_the_faults(file, least_faults=2):
    """Charisma sticks, against the cells that the model cut."""
    sticks = pd.read_csv(file, sep=r"\s+", header=None)
    points = np.column_stack([sticks[1] - 100, sticks[2] - 300, (sticks[5] - 1000) / 4])
    misses, _ = spatial.KDTree(np.argwhere(model().faults.values)).query(points)
    assert np.quantile(misses, 0.9) < 2.5
    assert sticks[6].nunique() >= least_faults
    return set(sticks[6])


def assert_is_envelope(found, amplitude):
    """Away from the ends, which SciPy wraps around."""
    right = np.abs(signal.hilbert(amplitude))[..., 12:-12]
    assert np.median(np.abs(np.asarray(found)[..., 12:-12] / right - 1)) < 0.05


def assert_is_drawn(*files):
    for file in files:
        assert len(np.unique(imread(file)[..., 0])) > 100, file


def readme(left, printed):
    edges = stored("edges.zarr")
    assert_array_equal(edges.amplitude, model().amplitude)
    assert_array_equal(segyio.tools.cube("fusion.sgy"), edges.fusion)
    assert_allclose(left.fusion.sel(time=1128), edges.fusion.sel(time=1128), atol=1e-4)
    is_far = ndimage.distance_transform_edt(model().faults == 0) > 6
    on_faults = edges.fusion.values[model().faults == 3]
    assert np.median(on_faults) > np.quantile(edges.fusion.values[is_far], 0.99)
    page = Path("faults.html").read_text(encoding="utf-8")
    assert all(name in page for name in assert_on_the_faults("faults.txt"))


def arrays(left, printed):
    amplitude = model().amplitude
    right = 2 * ndimage.maximum_filter1d(abs(amplitude.values), 9, axis=2)
    assert_array_equal(left.lazy, right)
    assert_array_equal(left.stored.peak, right)
    clipped = amplitude.clip(-2000, 2000).sel(time=slice(1100, 1160))
    assert_array_equal(stored("clipped.zarr").amplitude, clipped)
    assert_array_equal(left.envelope.transpose("a", "b", "c"), pcdask.envelope(clipped))
    assert_is_envelope(segyio.tools.cube("inline170.sgy")[0], amplitude.sel(inline=170))


def attributes(left, printed):
    whole, more = stored("survey.zarr"), stored("more.zarr")
    assert_allclose(left.one_slice, whole.fusion.sel(time=1128), atol=1e-4)
    five = pcdask.pc(model().amplitude.sel(time=1128), scales=5)
    assert_allclose(more.pc.sel(time=1128), five.pc, atol=1e-4)
    edges = pcdask.pc(whole.coherence.sel(time=1128))
    assert_allclose(more.edges.sel(time=1128), edges.pc, atol=1e-4)
    section = pcdask.pc(whole.amplitude.sel(inline=170))
    assert_allclose(left.sections.pc.sel(inline=170), section.pc, atol=1e-4)
    clean = pcdask.coherence(pcdask.structure_smoothing(pcdask.destripe(model().amplitude)))
    right = pcdask.fusion(clean.sel(time=1128))
    assert_allclose(stored("clean.zarr").fusion.sel(time=1128), right, atol=2e-3)


def clusters(left, printed):
    assert "fusion" in printed
    assert not list(Path().rglob("large*.zarr"))  # a dry run makes nothing


def depth(left, printed):
    def closed_form(ms):
        return 2000 / 0.6 * np.expm1(0.6 * ms / 2000)

    crossings = pd.read_csv("crossings.csv")
    assert_allclose(crossings.z, closed_form(crossings.time), atol=0.1)
    assert_allclose(crossings.md, left.crossings.md, atol=0.01)
    # The well runs along inline 170, through both of the model's main faults.
    cut = model().faults.sel(inline=170).sel(time=crossings.time.iloc[-1], method="nearest") == 3
    ends = model().cdp_x.sel(inline=170).values[cut.values][[0, -1]]
    assert np.abs(crossings.x.values[:, None] - ends).min(axis=0).max() < 50
    assert set(crossings.name) <= set(left.near.table.name)
    at = {"inline": 150, "crossline": 350}
    trace = left.cube.sel(at).interp(depth=closed_form(model().time[2:-2]))
    assert np.corrcoef(trace, model().amplitude.sel(at)[2:-2])[0, 1] > 0.98
    assert set(pd.read_csv("depth.csv").z_units) == {"m"}
    assert_is_drawn("depth.png", "well.png")


def gpus(left, printed):
    right = stored("survey.zarr").fusion.sel(time=slice(1120, 1136))
    assert_allclose(stored("device.zarr").fusion, right, atol=2e-3)


def installing(left, printed):
    assert all(name in printed for name in ("monogenic_pc", "fusion"))


def tracking(left, printed):
    for top in (left.top, left.kept, stored("survey.zarr").top):
        assert np.mean(np.abs(top.values - model().horizon.values) < 4) > 0.93
    assert_is_drawn("top.png", "top_fusion.png", "relief.png")


def loading(left, printed):
    part = model().amplitude.sel(inline=slice(120, 200), time=slice(1040, 1200))
    assert_array_equal(stored("part.zarr").amplitude, part)
    assert_array_equal(left.ds.amplitude, model().amplitude)
    whole = stored("survey.zarr")
    assert_array_equal(segyio.tools.cube("fusion.sgy"), whole.fusion)
    assert_allclose(stored("theirs.zarr").fusion, whole.fusion, atol=1e-3)


def maps(left, printed):
    top = stored("top.zarr")
    assert_allclose(top.horizon, model().horizon, atol=0.01)
    assert top.amplitude.std() < 0.25 * model().amplitude.std()  # it follows one layer
    assert_allclose(left.on_horizon, top.fusion, atol=1e-3)
    rows = np.loadtxt("top_fusion.txt")
    assert_allclose(rows[:, -1].reshape(top.fusion.shape), top.fusion, atol=1e-3)
    assert_allclose(left.section[0], model().amplitude.sel(inline=110, crossline=310), atol=0.01)
    features = json.loads(Path("faults.geojson").read_text())["features"]
    points = np.concatenate([feature["geometry"]["coordinates"] for feature in features])
    cut = model().faults.sel(time=1128).values > 0
    faults = np.column_stack([model().cdp_x.values[cut], model().cdp_y.values[cut]])
    assert np.quantile(spatial.KDTree(faults).query(points)[0], 0.9) < 75  # three bins


def picks(left, printed):
    assert "West" in printed
    assert "East" in printed
    line = {"inline": 170}
    mine = stored("survey.zarr").mine.sel(line)
    assert_allclose(left.mine.sel(line), mine, atol=0.02)
    crests = ndimage.maximum_filter1d(mine.values, 5, axis=0)
    assert np.median(crests[model().faults.sel(line) == 3]) > 0.5


def store(left, printed):
    assert "fusion: sound" in printed
    found = pcdask.open("pcdask-demo/survey.zarr")
    assert_array_equal(found.picked, found.fault_probability > 0.5)


def surfaces(left, printed):
    assert_on_the_faults("long.txt")
    assert_on_the_faults("large.txt")
    # The model's main faults run 40 and -32 crosslines in 196 inlines, on a grid turned by 20.
    largest = pd.read_csv("faults.csv").nlargest(2, "throw").sort_values("throw")
    strikes = np.degrees(np.arctan([-32 / 196, 40 / 196])) - 20
    assert (angle_between(largest.strike, strikes) < 3).all()
    assert_allclose(largest.throw, [14, 16], rtol=0.25)
    now = list(pcdask.read_faults("survey.zarr").table.name)
    assert now[:2] == ["Main", "Fault_002"]
    assert "Main_2" not in now
    assert [each.name for each in pcdask.read_faults("survey.zarr") if each.accepted] == ["Main"]
    assert angle_between(left.picks["Fault_001"].strike, left.faults["Fault_001"].strike) < 2


def tutorial(left, printed):
    assert "Main" in assert_on_the_faults("sticks.txt")
    assert_on_the_faults("tuned.txt")
    whole, trial = (stored(f"{name}.zarr").fault_probability for name in ("faults", "trial"))
    assert_array_equal(segyio.tools.cube("probability.sgy"), whole)
    assert_allclose(trial, whole.sel(inline=slice(140, 180)), atol=0.02)
    assert_is_drawn("trial.png", "faults.png", "map.png", "lines.png")


def viewing(left, printed):
    shown = {axes.get_title(): axes.images for axes in left.figure.axes}
    assert_array_equal(shown["amplitude"][0].get_array(), model().amplitude.sel(time=1128))
    assert_allclose(shown["pc"][0].get_array(), stored("survey.zarr").pc.sel(time=1128), atol=1e-4)
    assert_is_drawn("slice.png", "inline.png", "faults.png", "horizon.png", "line.png", "blend.png")
    assert re.search("West.*East", Path("for_a_colleague.html").read_text("utf-8"), re.DOTALL)


def workflows(left, printed):
    found = stored("pcdask-demo/faults.zarr")
    assert_array_equal(found.amplitude, model().amplitude.sel(time=slice(1080, 1180)))
    assert_array_equal(segyio.tools.cube("pcdask-demo/faults.sgy"), found.fusion)
    assert_allclose(found.edges, pcdask.pc(found.coherence).pc, atol=1e-4)
    assert_is_envelope(stored("stores/survey.zarr").envelope, model().amplitude)
    assert_is_drawn("pcdask-demo/faults.png")


def zones(left, printed):
    whole, top = stored("survey.zarr"), model().horizon
    zone = stored("zone.zarr").coherence
    inside = (zone.time >= top - 20 + 4) & (zone.time <= 1180)
    right = whole.coherence.sel(time=zone.time)
    assert_allclose(zone.where(inside), right.where(inside), atol=1e-5)
    assert zone.where(zone.time < top - 20 - 4).isnull().all()
    licence = left.ds.coherence.dropna("inline", how="all").dropna("crossline", how="all")
    assert (licence.inline.min(), licence.crossline.max()) == (120, 420)
    between = model().amplitude.where((model().time >= top) & (model().time <= 1200))
    rms = np.sqrt((between**2).mean("time"))
    assert np.median(np.abs(stored("rms.zarr").amplitude.values / rms.values - 1)) < 0.03
    last = stored("slices.zarr").amplitude[..., -1]
    assert_allclose(last, model().amplitude.sel(time=1200), atol=0.5)

"""Lazy arrays whose blocks read their own halos, and whose crops compute only what they hold."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DIMS

import pcdask
from pcdask._attributes import congruency
from pcdask._engine import evaluate, graph
from pcdask._formats.segy import tile
from pcdask._survey.survey import FieldArray

SHAPE = (70, 140, 90)
TERABYTE = (8000, 8000, 4000)
WINDOW = np.s_[700:732, 700:732, 500:532]
CHAINS = {
    "amplitude": lambda a: a,
    "envelope": pcdask.envelope,
    "coherence": pcdask.coherence,
    "fusion": lambda a: pcdask.fusion(pcdask.coherence(a)),
    "dip of envelope": lambda a: pcdask.dip(pcdask.envelope(a)).dip,
    "pc of inlines": lambda a: pcdask.phase_congruency(a, slices="inline").pc_corner,
    "pooled pc": lambda a: pcdask.phase_congruency(a, window=5, outputs=["pc"]).pc,
}


def tasks(data):
    return len(dict(dask.optimize(data.data)[0].dask))


@pytest.fixture(scope="module")
def segy(tmp_path_factory):
    path = tmp_path_factory.mktemp("boxes") / "survey.sgy"
    survey = pcdask.synthetic.faulted_survey(SHAPE)
    survey.amplitude[30:34, 60:70] = np.nan
    pcdask.export(survey, "amplitude", path)
    return path


@pytest.fixture(scope="module")
def eager(segy):
    amplitude = pcdask.open(segy).amplitude.compute()
    return {name: chain(amplitude) for name, chain in CHAINS.items()}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(graph, "_SHARED_SAMPLES", 0)
    monkeypatch.setattr(graph, "_BLOCK_TRACES", 64)


@pytest.fixture
def computed(monkeypatch):
    """Each block's attribute, and its samples."""
    found = []

    def counting(steps, values, core, *rest, real=evaluate.evaluate):
        found.append((steps[0].label, values[core].size))
        return real(steps, values, core, *rest)

    monkeypatch.setattr(evaluate, "evaluate", counting)
    return found


def indices(size):
    ends = st.none() | st.integers(-size, size)
    steps = st.sampled_from([None, 3, -1])
    places = st.integers(-size, size - 1)
    slices = st.builds(slice, ends, ends, steps).filter(lambda part: range(size)[part])
    return slices | places | st.lists(places, min_size=1, max_size=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.tuples(*map(indices, SHAPE)))
def test_a_crop_has_the_values_of_the_whole(segy, eager, name, key):
    found = CHAINS[name](pcdask.open(segy).amplitude)[key]
    xr.testing.assert_equal(found.compute(), eager[name][key])


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("opener", ["segy", "store", "xarray"])
def test_a_chain_in_one_task_gives_what_run_does_on_threads_and_on_a_client(segy, opener, tmp_path):
    store = tmp_path / "out.zarr"
    stored = pcdask.run(segy, store, ["coherence", "fusion"], quiet=True).compute()
    ds = {"segy": pcdask.open(segy), "store": pcdask.open(store), "xarray": xr.open_zarr(store)}
    fusion = CHAINS["fusion"](ds[opener].amplitude)
    assert not [name for name in fusion.data.dask.layers if "coherence" in name or "chunk" in name]
    np.testing.assert_array_equal(fusion, stored.fusion)
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, **local):
        np.testing.assert_array_equal(fusion, stored.fusion)
        np.testing.assert_array_equal(fusion[5:, 9, 40:50], stored.fusion[5:, 9, 40:50])


def test_an_attribute_of_a_crop_sees_only_the_crop(segy):
    part = pcdask.open(segy).amplitude[5:30, 50:80, 20:60][2:, :, 3:]
    xr.testing.assert_equal(pcdask.coherence(part)[3:9], pcdask.coherence(part.compute())[3:9])


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2])
def test_a_crop_keeps_the_cells_of_a_network(segy, step):
    amplitude = pcdask.open(segy).amplitude
    right = pcdask.fault_probability(amplitude.compute(), vertical_step=step)
    box = np.s_[37:50, 71:99, 45:51]
    found = pcdask.fault_probability(amplitude, vertical_step=step)[box]
    np.testing.assert_allclose(found, right[box], atol=1e-6)


@pytest.mark.slow
def test_a_crop_of_tiled_slices_keeps_their_noise_level(monkeypatch):
    monkeypatch.setattr(congruency, "SMALL_SLICE", 0)
    amplitude = pcdask.synthetic.large_survey((400, 700, 3)).amplitude
    with dask.config.set({"pcdask.task-memory": "92MB"}):
        tiled = pcdask.phase_congruency(amplitude, outputs=["pc"]).pc
    assert tiled.data.numblocks[0] * tiled.data.numblocks[1] >= 3
    np.testing.assert_array_equal(tiled[300:340, 500:, 1], tiled.values[300:340, 500:, 1])


def test_graphs_do_not_grow_with_the_survey():
    small, large = (
        pcdask.synthetic.large_survey(shape).amplitude for shape in ((1600, 1600, 1000), TERABYTE)
    )
    assert tasks(pcdask.coherence(large)[WINDOW]) == tasks(pcdask.coherence(small)[WINDOW]) < 10
    # The noise level of a slice comes from all its tiles.
    assert tasks(CHAINS["fusion"](large)[WINDOW]) < 1000
    whole = pcdask.coherence(small).data
    assert len(whole.dask) <= 3 * whole.npartitions < 3000


def test_a_window_of_a_terabyte_computes_only_itself(computed):
    amplitude = pcdask.synthetic.large_survey(TERABYTE).amplitude
    found = pcdask.coherence(amplitude)[WINDOW].compute()
    assert computed == [("coherence", 32**3)]
    around = pcdask.coherence(amplitude[660:772, 660:772, 440:592].compute())
    np.testing.assert_array_equal(found, around[40:72, 40:72, 60:92])


def test_attributes_of_a_small_survey_share_their_source(segy, computed):
    coherence = pcdask.coherence(pcdask.open(segy).amplitude[:40, :40])
    dask.compute(coherence, pcdask.fusion(coherence), pcdask.coherence_gradient(coherence))
    assert sum(size for name, size in computed if name == "coherence") == coherence.size


def test_what_is_persisted_or_changed_is_not_made_again(segy, computed):
    lazy = pcdask.envelope(pcdask.open(segy).amplitude[:9, :9])
    kept = lazy.persist()
    kept[2:4].compute()
    assert len(computed) == 1
    lazy[2] = 7
    assert (lazy[2:3, 4:] == 7).all()


def test_one_trace_of_an_attribute_reads_that_trace(store, monkeypatch):
    read = []
    real = FieldArray.__getitem__
    monkeypatch.setattr(FieldArray, "__getitem__", lambda *a: read.append(v := real(*a)) or v)
    amplitude = pcdask.open(store).amplitude
    pcdask.envelope(amplitude)[10, 10].compute()
    assert [box.shape for box in read if box.ndim == 3] == [(1, 1, amplitude.shape[2])]


@pytest.mark.parametrize(
    "job",
    [
        lambda a: a.sum().compute(),
        lambda a: pcdask.run(a, "out.zarr", ["amplitude"], quiet=True),
        lambda a: pcdask.coherence(a).sum().compute(),
        lambda a: pcdask.coherence_gradient(a).sum().compute(),
    ],
    ids=["sum", "run", "blocks", "slices"],
)
def test_a_pass_over_lazy_segy_reads_it_twice_at_most(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pcdask.export(pcdask.synthetic.large_survey((20, 30, 2000)), "amplitude", "long.sgy")
    amplitude = pcdask.open("long.sgy").amplitude
    read = []
    real = tile.read_traces
    monkeypatch.setattr(tile, "read_traces", lambda *a: read.append(len(a[1])) or real(*a))
    job(amplitude)
    assert 600 <= sum(read) <= 1200


def test_blocks_of_whole_traces_fit_in_memory():
    from pcdask._attributes.registry import ATTRIBUTES
    from pcdask._parameters import resolve
    from pcdask._survey.boxes import read_by
    from pcdask._survey.geometry import Geometry

    attribute = ATTRIBUTES["fault_probability"]
    step = evaluate.Step("", attribute, resolve("", attribute.parameters, {}), {})
    source = read_by(dask.delayed(None), TERABYTE, (32, 32, 4000), "f4")
    assert graph._block_shape(step, Geometry(TERABYTE), source)[2] < 500


@pytest.mark.parametrize("name", ["amplitude", "coherence", "fusion"])
@pytest.mark.usefixtures("as_if_large")
def test_a_crop_goes_to_zarr(segy, eager, name, tmp_path):
    box = dict(zip(DIMS, np.s_[3:, 50:, 40:60], strict=True))
    CHAINS[name](pcdask.open(segy).amplitude).isel(box).to_zarr(tmp_path / "p.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "p.zarr")[name], eager[name].isel(box))

import inspect

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DIMS, noise

import pcdask
from pcdask._attributes import congruency, potential_fields
from pcdask._attributes.registry import ATTRIBUTES
from pcdask._engine import evaluate
from pcdask._engine.blocking import chunks_for
from pcdask._parameters import resolve
from pcdask._regions import blocks, grown, relative, whole
from pcdask._survey.geometry import Geometry

FUNCTIONS = {
    "pc": "phase_congruency",
    "monogenic_pc": "monogenic_phase_congruency",
    "monogenic_pc_3d": "monogenic_phase_congruency_3d",
}


def function_of(name):
    return getattr(pcdask, FUNCTIONS.get(name, name))


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", ATTRIBUTES)
@pytest.mark.slow
def test_lazy_stored_and_eager_agree(name, store, tmp_path):
    options = {"inclination": 60, "declination": 5} if name == "reduced_to_pole" else {}
    if ATTRIBUTES[name].footprint is potential_fields._footprint:
        grid = pcdask.open(store).amplitude.isel(time=9, drop=True)
        pcdask.run(grid, store := tmp_path / "map.zarr", ["amplitude"], quiet=True)
    source = xr.open_zarr(store)[ATTRIBUTES[name].source]
    with dask.config.set(scheduler=refuse):
        lazy = function_of(name)(
            source.chunk(dict(zip(source.dims, (23, 31, 7), strict=False))), **options
        )
    eager = function_of(name)(source.compute(), **options)
    lazy, eager = (r if isinstance(r, xr.Dataset) else r.to_dataset() for r in (lazy, eager))
    stored = pcdask.run(
        store, tmp_path / "out.zarr", list(eager), parameters={name: options}, quiet=True
    )
    assert all(isinstance(variable.data, da.Array) for variable in lazy.values())
    for output, values in lazy.compute().items():
        assert values.dtype == np.float32
        assert values.attrs["units"] == stored[output].attrs["units"]
        np.testing.assert_allclose(
            values, eager[output], rtol=0, atol=1e-3 * (name == "monogenic_pc_3d")
        )
        np.testing.assert_allclose(
            values, stored[output], rtol=0, atol=1e-3 * (name == "monogenic_pc_3d")
        )
        assert np.isnan(values[0, 0]).all()


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_signatures_follow_the_registry(name):
    parameters = list(inspect.signature(function_of(name)).parameters.values())[1:]
    assert all(parameter.kind is parameter.KEYWORD_ONLY for parameter in parameters)
    options = {p.name: p.default for p in parameters if p.name not in ("outputs", "device")}
    assert options == resolve(name, ATTRIBUTES[name].parameters, {})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fault", {"length": 12, "height": 12}),
        ("coherence", {"steering": False}),
        ("coherence", {}),
        ("curvature", {}),
        ("structure_smoothing", {}),
        ("spectral_magnitude", {"frequency": 0.12}),
        ("monogenic_pc_3d", {"scales": 2}),
    ],
)
@pytest.mark.slow
def test_a_brick_with_its_halo_has_no_seam(name, options):
    values = pcdask.synthetic.faulted_survey((110, 112, 120)).amplitude.values
    values[45:52, 50:53] = np.nan
    values[54:, 55:, 6:26] = 7  # a mute that the brick of coherence cuts short
    values[54:, :55, 90:] = 0
    attribute = ATTRIBUTES[name]
    step = evaluate.Step(
        name,
        attribute,
        resolve(name, attribute.parameters, options),
        {o: o for o in attribute.outputs},
    )
    geometry, core = Geometry(values.shape), np.s_[50:58, 52:59, 56:62]
    halo = evaluate.total_halo([step], geometry)
    brick = values[tuple(slice(c.start - h, c.stop + h) for c, h in zip(core, halo, strict=True))]
    assert all(part < size for part, size in zip(brick.shape, values.shape, strict=True))
    inner = tuple(slice(h, h + c.stop - c.start) for c, h in zip(core, halo, strict=True))
    everything = evaluate.evaluate(
        [step], values, tuple(slice(0, n) for n in values.shape), geometry
    )
    for output, found in evaluate.evaluate([step], brick, inner, geometry).items():
        np.testing.assert_allclose(
            found, everything[output][core], rtol=0, atol=1e-3 * (name == "monogenic_pc_3d")
        )


@pytest.mark.slow
@pytest.mark.windows
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.tuples(st.integers(1, 20), st.integers(1, 25), st.integers(1, 19)), st.permutations(DIMS))
def test_chunks_and_axis_order_do_not_matter(chunks, order):
    data = xr.DataArray(noise((20, 25, 19)), dims=DIMS)
    found = pcdask.fusion(
        pcdask.coherence(data.chunk(dict(zip(DIMS, chunks, strict=True))).transpose(*order))
    )
    assert found.dims == tuple(order)
    np.testing.assert_array_equal(found.transpose(*DIMS), pcdask.fusion(pcdask.coherence(data)))


@pytest.mark.parametrize("dim", ["inline", "crossline"])
def test_vertical_slices(model, dim):
    found = pcdask.phase_congruency(model.amplitude.chunk(), slices=dim).pc.isel({dim: 11})
    np.testing.assert_array_equal(
        found, pcdask.phase_congruency(model.amplitude.isel({dim: 11})).pc
    )


def test_one_slice_computes_only_its_slab(monkeypatch):
    read, computed = [], []

    def source(block_id=None):
        read.append(block_id[2])
        return noise((30, 40, 4), block_id[2])

    def counting(steps, values, core, *rest, real=evaluate.evaluate):
        computed.append((steps[0].label, core[2].stop - core[2].start))
        return real(steps, values, core, *rest)

    monkeypatch.setattr(evaluate, "evaluate", counting)
    cube = da.map_blocks(source, chunks=((30,), (40,), (4,) * 100), meta=np.empty((0, 0, 0), "f4"))
    pcdask.fusion(pcdask.coherence(xr.DataArray(cube, dims=DIMS))).isel(time=201).compute()
    assert sorted(computed) == [("coherence", 36), ("fusion", 4)]
    assert len(read) <= 27  # of 100


@pytest.mark.parametrize("name", ["pc", "monogenic_pc", "fusion"])
@pytest.mark.parametrize("source", ["model", "f3"])
@pytest.mark.slow
def test_tiles_stay_close_to_the_whole_slice(request, name, source, monkeypatch):
    monkeypatch.setattr(congruency, "SMALL_SLICE", 0)
    if source == "f3":
        values = request.getfixturevalue("f3")[:, :, 204:214]
    else:
        values = pcdask.synthetic.faulted_survey((400, 700, 10)).amplitude.values
    y, x = np.ogrid[: len(values), : values.shape[1]]
    data = xr.DataArray(
        np.where((np.hypot(y / 400 - 0.5, x / 700 - 0.5) < 0.52)[..., None], values, np.nan),
        dims=DIMS,
    )
    data = (pcdask.coherence(data) if name == "fusion" else data)[..., 5:7]
    options = {} if name == "fusion" else {"outputs": [name]}
    with dask.config.set({"pcdask.task-memory": "125MB" if name == "fusion" else "92MB"}):
        tiled = function_of(name)(data.chunk(), **options)
    tiled, right = (
        r if name == "fusion" else r[name] for r in (tiled, function_of(name)(data, **options))
    )
    assert tiled.data.numblocks[0] * tiled.data.numblocks[1] >= 3
    np.testing.assert_allclose(tiled, right, atol=0.02)


@settings(max_examples=200, derandomize=True)
@given(st.tuples(*[st.integers(1, 3000)] * 3), st.tuples(*[st.integers(1, 3000)] * 3))
def test_no_two_tasks_share_a_chunk(block, shape):
    for chunk, step, size in zip(chunks_for(block, shape), block, shape, strict=True):
        assert step >= size or step % chunk == 0


def test_half_a_brick_stays_as_thin_as_a_whole_one():
    assert chunks_for((401, 352, 252), (401, 701, 252)) == (64, 32, 16)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: pcdask.phase_congruency(m), "ds.amplitude"),
        (lambda m: pcdask.phase_congruency(m.amplitude.values), "DataArray"),
        (lambda m: pcdask.phase_congruency(m.amplitude[0, 0]), "2D or 3D"),
        (lambda m: pcdask.phase_congruency(m.amplitude.chunk(), scales=1), "scales must be"),
        (
            lambda m: pcdask.phase_congruency(m.amplitude, outputs=["pc_corners"]),
            "Did you mean 'pc_corner'",
        ),
        (lambda m: pcdask.coherence(m.amplitude.chunk(), window=(2, 2, 8)), "odd"),
        (lambda m: pcdask.coherence(m.amplitude.isel(time=3)), "this is a map"),
        (lambda m: pcdask.fusion(m.amplitude.chunk(), thresholds=(0.9, 0.4)), "ascending"),
        (lambda m: pcdask.phase_congruency(m.amplitude.isel(inline=[0, 1, 2, 9, 10])), "evenly"),
    ],
)
def test_bad_arguments_are_refused_when_the_graph_is_built(model, call, message):
    with pytest.raises(pcdask.PcdaskError, match=message):
        call(model)


@pytest.mark.parametrize("name", ["fault_probability", "fault_likelihood"])
@pytest.mark.parametrize(
    ("shape", "step"),
    [((300, 12, 24), 1), ((12, 300, 24), 1), ((12, 12, 700), 2), ((400, 1, 700), 2)],
)
@pytest.mark.slow
def test_the_fault_detectors_do_not_depend_on_the_blocks(name, shape, step):
    values = pcdask.synthetic.faulted_survey(shape, noise=0.5).amplitude.values
    values[3:5, 6:, 9:] = np.nan
    attribute, geometry = ATTRIBUTES[name], Geometry(shape)
    options = resolve(name, attribute.parameters, {"vertical_step": step})
    steps = [evaluate.Step(name, attribute, options, {o: o for o in attribute.outputs})]
    right = evaluate.evaluate(steps, values, whole(shape), geometry)
    for core in blocks(shape, (128, 128, 256)):
        read = grown(core, evaluate.total_halo(steps, geometry), shape)
        for output, found in evaluate.evaluate(
            steps, values[read], relative(core, read), geometry
        ).items():
            np.testing.assert_array_equal(found, right[output][core])

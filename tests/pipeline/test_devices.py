"""The GPU's code, on the processor and on a GPU if there is one; and results with fewer bits."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from interference import DISK_FULL
from numcodecs import BitRound
from support import ROOT, angle_between, placed

import pcdask
from pcdask import PcdaskError
from pcdask._cluster import base, distributed
from pcdask._device import choosing

pytestmark = pytest.mark.slow
MAIN = ("pc", "monogenic_pc", "coherence", "fusion")
CASES = [
    ("pc", {}),
    ("pc", {"boundary": "kovesi", "noise": "mode", "orientations": 4}),
    ("pc", {"window": 5, "slices": "inline", "noise": 30.0}),
    ("monogenic_pc", {}),
    ("monogenic_pc", {"boundary": "kovesi", "deviation": "cosine"}),
    ("coherence", {}),
    ("coherence", {"steering": False}),
    ("coherence", {"method": "eigen", "window": (3, 5, 7)}),
    ("coherence", {"steering": False, "method": "semblance"}),
    ("fusion", {}),
    ("fusion", {"segments": "nested", "combine": "min", "noise": "median"}),
    ("fault_probability", {}),
    ("fault_probability", {"large_only": True}),
]


@pytest.fixture(autouse=True)
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["torch", "cuda", "mps"])
def device(request):
    try:
        choosing.count_of(request.param)
    except PcdaskError:
        pytest.skip(f"there is no {request.param} device")
    return request.param


@pytest.fixture(scope="module")
def ragged(model):
    """With oblong bins, a missing corner and a mute."""
    values = model.amplitude.values.copy()
    values[:9, :14] = np.nan
    values[40:, 50:, :18] = 0
    return placed(values, (25, 12.5)).assign_coords(time=model.time)


@pytest.mark.parametrize("is_line", [False, True])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_a_device_gives_the_tuned_kernels_values(device, ragged, name, options, is_line):
    data = ragged.isel(inline=45) if is_line else ragged
    options = {k: v for k, v in options.items() if not (is_line and k == "slices")}
    data = pcdask.coherence(data) if name == "fusion" else data
    right, found = (getattr(pcdask, name)(data, **options, device=d) for d in ("cpu", device))
    right, found = (
        each if isinstance(each, xr.Dataset) else each.to_dataset() for each in (right, found)
    )
    for output, values in found.items():
        assert values.pcdask_device == device
        assert right[output].std() > 0
        if values.units == "degrees":
            assert np.nanquantile(angle_between(values.values, right[output].values), 0.99) < 0.1
        else:
            scale = float(right[output].max()) if output == "monogenic_amplitude" else 1
            np.testing.assert_allclose(values, right[output], atol=2e-3 * scale, err_msg=output)


def test_no_tensor_strays_from_its_device(torch):
    """A tensor on the processor cannot be joined with one on `meta`, as with one on a GPU."""
    from pcdask._device import coherence, congruency, networks
    from pcdask._kernels.congruency.noise import SliceNoise, Tuning
    from pcdask._kernels.congruency.spectrum import Frame, Spectrum
    from pcdask._kernels.faults.network import shipped

    meta = torch.device("meta")
    cube = torch.empty((32, 32, 32), device=meta)
    found = [coherence.measure(cube, (3, 3, 5), method, True) for method in ("eigen", "semblance")]
    scatter = congruency._scatter(cube[0], (1, 1))
    spectrum = Spectrum(np.eye(32), Frame("reflect", 8))
    floors = (scatter, scatter)
    found += congruency._oriented(meta, spectrum, Tuning(), 6, SliceNoise(), 0, floors).values()
    network = networks.TrainableNetwork(shipped("cubes").coarse).to(meta)
    found.append(network(torch.empty((1, 64, 64, 64, 1), device=meta)))
    assert {each.device for each in found} == {meta}


def test_a_run_resumes_on_another_device(device, survey, store, tmp_path, interfere, small_blocks):
    output = tmp_path / "s.zarr"
    pcdask.run(survey, output, ["amplitude"], quiet=True)
    with interfere("write shard", DISK_FULL, after=2), pytest.raises(OSError, match="Injected"):
        pcdask.run(survey, output, MAIN, quiet=True, device=device)
    found = pcdask.run(survey, output, MAIN, quiet=True)
    right = pcdask.open(store)
    assert device in {found[name].attrs.get("pcdask_device") for name in MAIN}
    for name in MAIN:
        assert found[name].pcdask_fingerprint == right[name].pcdask_fingerprint
        np.testing.assert_allclose(found[name], right[name], atol=2e-3)


def test_a_missing_device_is_refused_before_anything_is_written(cli, survey, model, tmp_path):
    assert "finds" in cli.refuses("run", survey, tmp_path / "s.zarr", "--device", "cuda:99")
    assert "cuda:N" in cli.refuses("run", survey, tmp_path / "s.zarr", "--device", "gpu")
    assert not list(tmp_path.iterdir())
    with pytest.raises(PcdaskError, match="needs such a GPU"):
        pcdask.coherence(model.amplitude.chunk(), device="cuda:99")


def test_the_plan_follows_the_gpus(cli, survey, tmp_path, monkeypatch):
    def plan(command, memory):
        for module in (base, distributed):
            monkeypatch.setattr(module, "count_of", lambda name: 3)
            monkeypatch.setattr(module, "memory_of", lambda name: memory)
        flags = ("-a", "coherence", "--device", "cuda", "--dry-run", "--memory-limit", "2GB")
        return command("run", survey, tmp_path / "s.zarr", *flags)

    def on_gpu(text):
        return int(text.split(" MB on the GPU")[0].split()[-1])

    assert "Workers: 3, each with 2 threads" in (text := plan(cli, 10**9))
    assert on_gpu(plan(cli, 9 * 10**6)) <= 9 < on_gpu(text)
    assert "Too little memory on the GPU" in plan(cli.refuses, 10**5)


def test_a_batch_job_has_a_worker_for_each_gpu(cli, survey, tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.yaml").write_text(
        f"input: {survey}\noutput: s.zarr\nattributes: pc\ndevice: cuda"
    )
    submit = ("submit", "w.yaml", "--dry-run", "--cluster")
    text = cli(*submit, ROOT / "cluster_configs/slurm_gpu.yaml")
    driver, worker = text.split("Each worker job")
    assert "MB on the GPU" in driver and "gpus-per-node" not in driver
    assert "--gpus-per-node=2" in worker and "--nworkers 2" in worker
    assert "gpus section" in cli.refuses(*submit, ROOT / "cluster_configs/slurm.yaml")


def test_fewer_bits_take_half_the_disk_and_are_another_result(cli, survey, store, tmp_path):
    def size(store, name):
        return sum(file.stat().st_size for file in (store / name).rglob("*") if file.is_file())

    output = tmp_path / "s.zarr"
    found = pcdask.run(survey, output, MAIN, quiet=True, keep_bits=8)
    exact = pcdask.open(store)
    assert found.amplitude.equals(exact.amplitude)
    plain = xr.open_zarr(output, consolidated=False)
    for name in ("pc", "monogenic_pc"):
        codec = BitRound(8)
        right = codec.decode(codec.encode(exact[name].values)).reshape(exact[name].shape)
        np.testing.assert_array_equal(plain[name], right)
    np.testing.assert_allclose(found.coherence, exact.coherence, rtol=2**-8)
    assert (found.coherence == 1).equals(exact.coherence == 1)
    np.testing.assert_allclose(found.fusion, pcdask.fusion(found.coherence), rtol=2**-8, atol=1e-5)
    assert all(2 * size(output, name) < size(store, name) for name in MAIN)
    assert json.loads(found.pc.parameters)["keep_bits"] == 8

    assert "keep_bits was 8" in cli.refuses("run", survey, output, "-a", "pc")
    own = shutil.copytree(store, tmp_path / "exact.zarr")
    assert "keep_bits was not set" in cli.refuses("run", survey, own, "-a", "pc", "--keep-bits", 8)
    cli("run", survey, output, "--keep-bits", 8, "--workers", 1)
    assert "Nothing to compute" in cli.stderr
    # A stored source is used as it is, with however many bits it has.
    again = pcdask.run(own, own, ["few=fusion"], quiet=True, keep_bits=8)
    np.testing.assert_allclose(again.few, exact.fusion, rtol=2**-8)


def test_a_source_in_the_same_task_is_rounded_as_a_stored_one(survey, tmp_path):
    options = {"parameters": {"coherence.steering": False}, "keep_bits": 6, "quiet": True}
    together = pcdask.run(survey, tmp_path / "a.zarr", ["fusion"], **options)
    pcdask.run(survey, tmp_path / "b.zarr", ["coherence"], **options)
    assert together.fusion.equals(
        pcdask.run(survey, tmp_path / "b.zarr", ["fusion"], **options).fusion
    )

"""A user's own function as an attribute."""

import json
import os
import pickle
import sys
import textwrap
import threading

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal
from support import DIMS, call, command, noise

import pcdask
from pcdask._attributes import registry
from pcdask._engine.functions import PortableFunction

PEAK = """
import numpy as np
import pcdask
from scipy import ndimage

def magnitude(values):
    return np.abs(np.nan_to_num(values))

@pcdask.attribute(halo=(0, 0, 4))
def peak(values, gain=1.0):
    return gain * ndimage.maximum_filter1d(magnitude(values), 9, axis=2)
"""


@pytest.fixture(autouse=True)
def forget_them_afterwards():
    tables = (registry.ATTRIBUTES, registry.BY_OUTPUT)
    before = [dict(table) for table in tables]
    yield
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.update(content)


def right_peak(survey, gain=1):
    amplitude = pcdask.open(survey).amplitude.values
    peak = ndimage.maximum_filter1d(abs(np.nan_to_num(amplitude)), 9, axis=2)
    return np.where(np.isnan(amplitude), np.nan, gain * peak)


def run(source, output, names, **options):
    return pcdask.run(source, output, names, quiet=True, **options)


KINDS = {
    (2, 3, 1): lambda values: ndimage.median_filter(values, (5, 7, 3)),
    (0, 0, None): lambda values: abs(signal.hilbert(values.astype(float))),
    (None, None, 0): lambda values: values - np.median(values, axis=(0, 1)),
}


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("halo", KINDS, ids=str)
def test_blocks_give_what_the_whole_array_does(halo, tmp_path, small_blocks):
    small_blocks((8, 8, 8))
    mine = pcdask.attribute(halo=halo, name="mine")(KINDS[halo])
    cube = xr.DataArray(noise((20, 18, 40)), dims=DIMS)
    right = KINDS[halo](cube.values)
    lazy = mine(cube.chunk(7))
    assert lazy.chunks and lazy.name == "mine"
    turned = mine(cube.transpose("time", "inline", "crossline")).transpose(*DIMS)
    for found in (mine(cube), lazy, turned, run(cube, tmp_path / "a.zarr", mine).mine):
        np.testing.assert_allclose(found, right, atol=1e-6)
    found = run(cube, tmp_path / "b.zarr", ["mine"], select={"inline": (3, 11), "time": (9, 30)})
    np.testing.assert_allclose(found.mine, right[3:12, :, 9:31], atol=1e-6)


def test_options_sources_and_no_data(survey, tmp_path):
    @pcdask.attribute(source="coherence", units="{input}")
    def scaled(values, gain=2, shifts=(0.0, 1), is_inverted=False):
        values[np.isnan(values)] = 0  # it may spoil what it is given
        return (1 - values if is_inverted else values) * gain + shifts[0]

    given = {"other.gain": "3", "other.shifts": "0.5,1", "other.is_inverted": "yes"}
    names = [scaled, "other=scaled", "coherence", "pc"]
    found = run(survey, tmp_path / "s.zarr", names, parameters=given | {"pc.source": "scaled"})
    np.testing.assert_array_equal(found.scaled, 2 * found.coherence)
    np.testing.assert_allclose(found.other, 3 * (1 - found.coherence) + 0.5)
    np.testing.assert_array_equal(found.pc, pcdask.pc(found.scaled).pc)
    assert np.isnan(found.scaled[0, 0]).all()
    with pytest.raises(pcdask.PcdaskError, match="gain must be a whole number"):
        scaled(found.coherence, gain=0.5)


@pytest.mark.slow
@pytest.mark.windows
def test_it_resumes_and_knows_when_it_has_been_edited(survey, tmp_path, small_blocks):
    small_blocks((8, 90, 40))
    store, calls = tmp_path / "s.zarr", []

    def define(factor, revision=None):
        @pcdask.attribute(revision=revision)
        def mine(values):
            calls.append(values.shape)
            if len(calls) == 11:  # each block is called twice: whole, and in part for its seams
                raise KeyboardInterrupt
            return factor * values

    define(2)
    with pytest.raises(KeyboardInterrupt):
        run(survey, store, ["mine"])
    define(2)
    found = run(survey, store, ["mine"])
    np.testing.assert_array_equal(found.mine, 2 * found.amplitude)
    assert len(calls) < 11 + 2 * 7
    for factor, revision in ((3, None), (4, 1), (5, 2)):
        define(factor, revision)
        with pytest.raises(pcdask.PcdaskError, match=r"older revision.*overwrite"):
            run(survey, store, ["mine"])
        found = run(survey, store, ["mine"], overwrite=True)
        np.testing.assert_array_equal(found.mine, factor * found.amplitude)


READERS = {
    "helper below it": "def mine(v): return helper(v)\nmarked = pcdask.attribute(mine)\n"
    "def helper(v): return v * GAIN",
    "dictionary": "S = {'a': [{'gain': GAIN}]}\ndef mine(v): return v * S['a'][0]['gain']",
    "set": "S = {GAIN, 'a'}\ndef mine(v): return v * sum(S - {'a'})",
    "method": "class A:\n def f(self, v): return v * GAIN\nclass B(A): pass\n"
    "def mine(v): return B().f(v)",
    "property": "class A:\n g = property(lambda self: GAIN)\na = A()\ndef mine(v): return v * a.g",
    "instance": "import dataclasses\nA = dataclasses.make_dataclass('A', ['g'])\na = A(GAIN)\n"
    "def mine(v): return v * a.g",
    "table": "import pandas\nT = pandas.DataFrame({'g': [GAIN]})\ndef mine(v): return v * T.g[0]",
    "partial": "import functools, numpy\nf = functools.partial(numpy.multiply, GAIN)\n"
    "def mine(v): return f(v)",
    "cached": "import functools\n@functools.cache\ndef g(*, k=GAIN): return k\n"
    "def mine(v): return v * g()",
    "decorator": "import functools\ndef d(f): return functools.wraps(f)(lambda v: GAIN * f(v))\n"
    "@d\ndef mine(v): return v",
    "module": "import my_gain\ndef mine(v): return my_gain.scaled(v)",
    "late import": "def mine(v):\n from my_gain import scaled\n return scaled(v)",
}


@pytest.mark.parametrize("reader", READERS)
def test_a_change_to_what_it_reads_is_another_revision(reader, tmp_path, monkeypatch):
    cube = xr.DataArray(noise((4, 4, 4)), dims=DIMS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def revision(gain):
        (tmp_path / "my_gain.py").write_text(f"K = [{gain}]\ndef scaled(v): return v * K[0]\n")
        source = READERS[reader].replace("GAIN", str(gain))
        exec(source, names := {"__name__": "__main__", "pcdask": pcdask})
        found = names.get("marked", pcdask.attribute(names["mine"]))(cube)
        sys.modules.pop("my_gain", None)
        np.testing.assert_array_equal(found, gain * cube)
        return found.pcdask_revision

    assert revision(2) == revision(2) != revision(3)


def test_a_run_looks_again_at_what_it_reads_but_not_at_its_own_cache(tmp_path):
    cube, store = xr.DataArray(noise((4, 4, 4)), dims=DIMS), tmp_path / "s.zarr"
    settings, cache = {"gain": 2}, {}

    @pcdask.attribute
    def mine(values):
        return settings["gain"] * values * cache.setdefault(values.shape, 1)

    for _ in range(2):
        run(cube, store, [mine])
    earlier = mine(cube.chunk())
    settings["gain"] = 3
    assert mine(cube.chunk()).data.name != earlier.data.name
    with pytest.raises(pcdask.PcdaskError, match="older revision"):
        run(cube, store, ["mine"])
    np.testing.assert_array_equal(run(cube, store, ["mine"], overwrite=True).mine, 3 * cube)


@pytest.mark.parametrize(
    ("function", "halo"),
    [
        (lambda v: ndimage.uniform_filter(v, 3), 0),
        (lambda v: ndimage.uniform_filter(v, 9), 2),
        (lambda v: np.gradient(v, axis=1), (0, 0, None)),
        (lambda v: v / abs(v).max(), 0),
        (lambda v: v * np.arange(v.shape[2]), 0),
        (lambda v: signal.savgol_filter(v, 19, 2, axis=0), 0),
        (lambda v: ndimage.binary_dilation(v > 2.5), 0),
    ],
)
def test_a_function_that_reaches_beyond_its_halo_is_refused(function, halo, tmp_path):
    cube = xr.DataArray(noise((24, 24, 30)), dims=DIMS)
    mine = pcdask.attribute(halo=halo, name="mine")(function)
    for use in (lambda: mine(cube.chunk()).compute(), lambda: run(cube, tmp_path / "s.zarr", mine)):
        with pytest.raises(pcdask.PcdaskError, match="beyond its halo"):
            use()


def test_seams_are_found_between_blocks_of_one_slice(tmp_path, small_blocks):
    small_blocks((6, 6, 1))
    mine = pcdask.attribute(name="mine")(lambda values: values.cumsum(axis=2))
    with pytest.raises(pcdask.PcdaskError, match="beyond its halo"):
        run(xr.DataArray(noise((6, 6, 4)), dims=DIMS), tmp_path / "s.zarr", mine)


@pytest.mark.parametrize(
    ("function", "halo"),
    [
        (lambda v: ndimage.gaussian_filter(v, 2), 7),  # its tail reaches 8
        (lambda v: signal.fftconvolve(v, np.ones((3, 3, 3)), "same") > 0, 1),
        (lambda v: v + np.random.default_rng().random(v.shape), 0),
    ],
)
def test_rounding_tails_and_chance_are_no_seams(function, halo):
    cube = xr.DataArray(noise((24, 24, 30)), dims=DIMS)
    found = pcdask.attribute(halo=halo, name="mine")(function)(cube)
    np.testing.assert_allclose(found, function(cube.values), atol=1)


def test_a_masked_result_has_no_data_under_its_mask():
    cube = xr.DataArray(noise((4, 4, 4)), dims=DIMS)
    signs = lambda values: np.ma.masked_less(np.sign(values).astype(int), 0)
    found = pcdask.attribute(name="mine")(signs)(cube)
    np.testing.assert_array_equal(found, np.where(cube < 0, np.nan, 1))


def test_a_helper_travels_as_it_is_now_to_a_worker_that_has_an_earlier_edit(tmp_path, monkeypatch):
    (tmp_path / "my_helper.py").write_text("GAIN = 3\ndef scaled(v): return v * GAIN\n")
    monkeypatch.syspath_prepend(tmp_path)
    exec(
        "import my_helper\ndef mine(v): return my_helper.scaled(v)",
        names := {"__name__": "__main__"},
    )
    sent = pickle.dumps(PortableFunction(names["mine"], "mine"))
    sys.modules["my_helper"].GAIN = 2
    assert pickle.loads(sent).load()(1) == 3
    del sys.modules["my_helper"]


def test_a_function_defined_anew_is_another_lazy_array():
    cube = xr.DataArray(noise((4, 4, 4)), dims=DIMS).chunk()
    first = pcdask.attribute(name="mine", revision=1)(lambda values: values)(cube)
    second = pcdask.attribute(name="mine", revision=1)(lambda values: 3 * values)(cube)
    np.testing.assert_allclose(second - first, 2 * cube, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda values: values[1:], {}, "Return real numbers of the same shape"),
        (lambda values: None, {}, "Return real numbers"),
        (lambda values: 1j * values, {}, "complex64"),
        (lambda values: values[99], {}, "mine raised IndexError"),
        (lambda values, size: values, {}, "Give it a default"),
        (lambda: 0, {}, "takes no argument"),
        (abs, {"halo": (1, 2)}, "three numbers"),
        (abs, {"halo": -1}, "from 0 to 1000"),
        (abs, {"halo": (None, 0, 0)}, "whole traces"),
        (abs, {"name": "coherence"}, "cannot name"),
        (abs, {"name": "../up"}, "cannot name"),
        (abs, {"name": "fault_id"}, "cannot name"),
    ],
)
def test_mistakes_are_named(function, options, message, tmp_path):
    cube = xr.DataArray(noise((4, 4, 4)), dims=DIMS)
    with pytest.raises(pcdask.PcdaskError, match=message):
        run(cube, tmp_path / "s.zarr", [pcdask.attribute(**{"name": "mine"} | options)(function)])


def test_a_function_that_is_not_marked_is_refused(survey, tmp_path):
    with pytest.raises(pcdask.PcdaskError, match=r"@pcdask\.attribute"):
        run(survey, tmp_path / "s.zarr", [right_peak])


@pytest.mark.slow
def test_from_a_notebook_and_a_loose_file_to_workers_that_have_neither(survey, tmp_path):
    """Like a notebook's cell, `python -c` defines things in a __main__ that has no file."""
    (tmp_path / "loose").mkdir()
    (tmp_path / "loose/in_a_file.py").write_text(PEAK.replace("def peak", "def filed"))
    program = PEAK + textwrap.dedent(f"""
        import sys
        from distributed import Client
        with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
            sys.path.append("loose")
            from in_a_file import filed
            pcdask.run({str(survey)!r}, "s.zarr", [peak, filed])
            np.save("lazy.npy", peak(pcdask.open("s.zarr").amplitude, gain=2))
        print(peak._definition.full_revision)
    """)
    revision = call(sys.executable, "-c", program, cwd=tmp_path).stdout.strip()
    found = pcdask.open(tmp_path / "s.zarr")
    for values in (found.peak, found.filed, np.load(tmp_path / "lazy.npy") / 2):
        np.testing.assert_array_equal(values, right_peak(survey))
    exec(PEAK, names := {"__name__": "__main__"})
    assert names["peak"]._definition.full_revision == revision  # in every process


@pytest.mark.slow
def test_an_entry_point_serves_commands_and_workflows(survey, tmp_path):
    (tmp_path / "mine-1.0.dist-info").mkdir()
    (tmp_path / "mine-1.0.dist-info/METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (tmp_path / "mine-1.0.dist-info/entry_points.txt").write_text(
        "[pcdask.attributes]\npeak = mine:peak\nbroken = absent:broken\n"
    )
    (tmp_path / "mine.py").write_text(PEAK)
    installed = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    listed = command("attributes", **installed)
    assert "peak.gain=1.0" in listed.stdout
    assert "broken, from absent:broken, cannot be loaded" in listed.stderr
    flow = {"input": str(survey), "output": "s.zarr", "attributes": {"peak": {"gain": 2}}}
    (tmp_path / "w.yaml").write_text(json.dumps(flow))
    command("workflow", "w.yaml", "--workers", 1, **installed)
    np.testing.assert_array_equal(pcdask.open(tmp_path / "s.zarr").peak, right_peak(survey, 2))
    again = command("run", survey, "s.zarr", "-a", "peak", "--set", "peak.gain=2", **installed)
    assert "Nothing to compute" in again.stderr
    assert "Warning" not in again.stderr


@pytest.mark.slow
def test_a_function_that_cannot_travel_is_named(survey, tmp_path):
    lock = threading.Lock()
    mine = pcdask.attribute(name="mine")(lambda values: values * lock.locked())
    with pytest.raises(pcdask.PcdaskError, match=r"mine cannot be sent.*lock"):
        run(survey, tmp_path / "s.zarr", [mine], workers=1)

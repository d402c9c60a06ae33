"""A survey of 2D lines, in one command."""

import json
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import hilbert
from support import digest, noise, write_segy

import pcdask
from pcdask._pipeline.driver import Driver
from pcdask._workflow import workflow


@pytest.fixture
def lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lines").mkdir()
    samples = {f"l {n}": noise((30 + n, 64), n) for n in range(3)}
    for name, traces in samples.items():
        write_segy(f"lines/{name}.sgy", traces, [{21: n + 1} for n in range(len(traces))])
    return samples


def test_each_line_gets_its_own_result(lines, tmp_path):
    found = pcdask.run("lines/*.sgy", "out", ["envelope"], quiet=True)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        f"{n}.zarr" for n in lines
    ]
    for name, traces in lines.items():
        np.testing.assert_array_equal(found[name].amplitude, traces)
        assert np.corrcoef(found[name].envelope.values.flat, abs(hilbert(traces)).flat)[0, 1] > 0.9


def test_a_bad_file_stops_no_other_and_the_run_resumes(lines, tmp_path, cli):
    bad = tmp_path / "lines/l 1.sgy"
    whole = bad.read_bytes()
    bad.write_bytes(whole[:900])
    arguments = ("ingest", *sorted(bad.parent.iterdir()), "out/{input}.zarr")
    assert "l 1.sgy" in cli.refuses(*arguments, "--dry-run")
    message = cli.refuses(*arguments)
    assert "1 of 3 inputs failed" in message and "l 1.sgy" in message and "l 2" not in message
    found = json.loads(cli("status", "out", "--json"))
    assert found["state"] == "failed" and "l 1.sgy" in found["runs"][0]["error"]
    assert {name: each["state"] for name, each in found["stores"].items()} == {
        "l 0.zarr": "finished",
        "l 2.zarr": "finished",
    }
    before = digest(tmp_path / "out/l 0.zarr")
    bad.write_bytes(whole)
    assert len(cli(*arguments).splitlines()) == 3
    assert digest(tmp_path / "out/l 0.zarr") == before
    assert json.loads(cli("status", "out", "--json"))["finished"]
    assert "l 1.zarr: finished" in cli("status", "out")


@pytest.mark.slow
def test_a_workflow_makes_products_for_each_on_one_cluster(lines, tmp_path, cli):
    text = "input: lines/*.sgy\noutput: out\ntop: 40\nattributes: [envelope]\n"
    (tmp_path / "w.yaml").write_text(text + "exports: {path: same.sgy}")
    assert "{input}" in cli.refuses("workflow", "w.yaml")
    (tmp_path / "w.yaml").write_text(text + "exports: {path: 'out/{input}.sgy'}")
    cli("workflow", "w.yaml", "--workers", 1)
    assert cli.stderr.count("Dashboard") == 1
    for name, traces in lines.items():
        exported = pcdask.open(f"out/{name}.sgy").amplitude.values
        np.testing.assert_array_equal(exported[:, 10:], traces[:, 10:])
        assert not np.nan_to_num(exported[:, :10]).any()


def test_no_input_is_taken_for_the_output(lines, tmp_path, cli):
    before = digest(tmp_path)
    files = sorted((tmp_path / "lines").iterdir())
    assert "a store each" in cli.refuses("ingest", *files, "--overwrite")
    assert "a store each" in cli.refuses("ingest", *files, "out.zarr")
    assert "share a store" in cli.refuses("ingest", files[0], "other/L 0.segy", "out")
    assert "No file matches" in cli.refuses("ingest", "none/*.sgy", "out")
    assert digest(tmp_path) == before


def test_ctrl_c_stops_every_input(lines, monkeypatch):
    def endless(driver, *_):
        began.set()
        while True:
            driver._reporter.activity.check()
            time.sleep(0.01)

    def interrupted(*_):
        assert began.wait(60)
        raise KeyboardInterrupt

    began = threading.Event()
    monkeypatch.setattr(Driver, "run", endless)
    monkeypatch.setattr(workflow, "time", SimpleNamespace(sleep=interrupted))
    with pytest.raises(KeyboardInterrupt):
        pcdask.run("lines/*.sgy", "out", ["envelope"], quiet=True)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("input")]

"""Flags, keywords and YAML give the same results, refusals, retries and records."""

import errno
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import call, digest, noise, write_cube, write_segy

import pcdask
from pcdask._cli.main import main

# Each command, and the same product in a workflow file.
PRODUCTS = {
    "export {} amplitude out.sgy --bits 16": {"exports": {"path": "out.sgy", "bits": 16}},
    "plot {} amplitude --inline 105 -o out.png": {
        "pictures": {"path": "out.png", "variables": ["amplitude"], "inline": 105}
    },
    "plot {} amplitude --horizon h.txt --offset 8 -o out.png": {
        "horizon": {"file": "h.txt", "offset": 8},
        "pictures": {"path": "out.png", "variables": "amplitude"},
    },
    "phase {} --inline 100:110 -o out.png": {
        "residual_phase": {"path": "out.png", "inline": [100, 110]}
    },
    "lineaments {} --variable fault_probability --time 1040 -o out.json": {
        "lineaments": {"path": "out.json", "variable": "fault_probability", "time": 1040}
    },
    "surfaces {} --keep length=10: --time 1000:1050 -o out_{{name}}.txt": {
        "surfaces": {
            "path": "out_{name}.txt",
            "keep": {"length": [10, None]},
            "window": {"time": [1000, 1050]},
        }
    },
    "polygons {} --horizon h.txt -o out.xyz": {"polygons": {"path": "out.xyz", "horizon": "h.txt"}},
    "compare {} picks.txt -o out.json --plot out_{{line}}.png": {
        "compare": {"picks": "picks.txt", "path": "out.json", "plot": "out_{line}.png"}
    },
}
GLITCH = OSError(errno.EIO, "Injected")
each_way = pytest.mark.parametrize("way", ["flags", "yaml"])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """SEG-Y, a store with one fault, and the same cubes as another program would write them."""
    folder = tmp_path_factory.mktemp("road")
    model = pcdask.synthetic.faulted_survey((24, 28, 24))
    write_cube(folder / "in.sgy", model.amplitude.values, first=(100, 300), delay=1000)
    survey = pcdask.open(folder / "in.sgy")
    wall = np.exp(-((survey.crossline - 313.4) ** 2) / 3).broadcast_like(survey.amplitude)
    cubes = survey[["amplitude"]].assign(fault_probability=wall).compute()
    pcdask.run(cubes, folder / "s.zarr", ["amplitude"], quiet=True)
    cubes.drop_attrs(deep=False).to_zarr(folder / "foreign.zarr", consolidated=False)
    search = ["surfaces", folder / "s.zarr", "--threshold", 0.3, "-o", folder / "picks.txt"]
    assert main([*map(str, search), "--spacing", "20"]) == 0
    picks = (f"{i} {j} 1040\n" for i in survey.inline.values for j in survey.crossline.values)
    (folder / "h.txt").write_text("inline crossline time\n" + "".join(picks))
    return folder


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def workflow(**keys):
    Path("w.yaml").write_text(json.dumps(keys))
    return ["workflow", "w.yaml"]


def asked(way, flags, keys, source="s.zarr"):
    return flags.format(source).split() if way == "flags" else workflow(input=source, **keys)


def taken():
    """The results in this folder, which are then removed."""
    found = {path.name: path.read_bytes() for path in Path().glob("out*")}
    for name in found:
        Path(name).unlink()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("flags", PRODUCTS)
@pytest.mark.parametrize("source", ["s.zarr", "foreign.zarr"])
def test_a_command_and_a_workflow_write_the_same_and_leave_the_input(here, cli, flags, source):
    before = digest(source)
    cli(*asked("flags", flags, {}, source))
    by_command = taken()
    cli(*asked("yaml", flags, PRODUCTS[flags], source))
    assert by_command and taken() == by_command
    assert digest(source) == before


@pytest.mark.slow
@pytest.mark.parametrize("flags", PRODUCTS)
@each_way
def test_a_passing_failure_is_tried_again(here, cli, interfere, flags, way):
    interfere("finish file", GLITCH, at=[0])
    cli(*asked(way, flags, PRODUCTS[flags]))
    assert cli.stderr.count("Trying again") == 1 and taken()


@pytest.mark.slow
def test_files_that_are_named_from_the_data_are_tried_again(here, cli, interfere):
    interfere("finish file", GLITCH, at=[1])
    cli("compare", "s.zarr", "picks.txt", "--plot", "out_{line}.png")
    assert "Trying again" in cli.stderr and len(taken()) > 1


@each_way
def test_an_interrupted_product_is_on_record_until_it_is_made(here, cli, interfere, way):
    command = asked(way, "export {} amplitude out.sgy", {"exports": {"path": "out.sgy"}})
    with interfere("export tile", KeyboardInterrupt()):
        assert main(command) == 130
    (run,) = json.loads(cli("status", "s.zarr", "--json"))["runs"]
    assert run["state"] == "interrupted" and run["products"] == [str(here / "out.sgy")]
    cli(*command)
    assert json.loads(cli("status", "s.zarr", "--json"))["finished"]


@each_way
def test_a_store_that_cannot_be_written_gives_its_products(here, cli, interfere, way):
    refused = interfere("save record", PermissionError(errno.EACCES, "Injected"))
    cli(*asked(way, "export {} amplitude out.sgy", {"exports": {"path": "out.sgy"}}))
    assert refused.calls
    np.testing.assert_array_equal(pcdask.open("out.sgy").amplitude, pcdask.open("in.sgy").amplitude)


@each_way
@pytest.mark.parametrize(("source", "is_written_again"), [("s.zarr", False), ("in.sgy", True)])
def test_only_a_store_knows_its_export(here, cli, interfere, way, source, is_written_again):
    command = asked(way, "export {} amplitude out.sgy", {"exports": {"path": "out.sgy"}}, source)
    cli(*command)
    tiles = interfere("export tile")
    cli(*command)
    assert bool(tiles.calls) == is_written_again


@each_way
@pytest.mark.parametrize(
    ("flags", "keys", "message"),
    [
        ("export {} amplitude out.tif", {"exports": {"path": "out.tif"}}, "is not a map"),
        (
            "export {} amplitude out.sgy --traces some",
            {"exports": {"path": "out.sgy", "traces": "some"}},
            "one of source, all, live",
        ),
        (
            "phase {} --window 0:50 -o out.png",
            {"residual_phase": {"path": "out.png", "window": [0, 50]}},
            "within 1000 to 1092",
        ),
        (
            "plot {} amplitud -o out.png",
            {"pictures": {"path": "out.png", "variables": "amplitud"}},
            "Did you mean 'amplitude'",
        ),
    ],
)
def test_a_mistake_is_refused_alike_and_leaves_nothing(here, cli, way, flags, keys, message):
    command = asked(way, flags, keys)
    before = digest(here)
    assert message in cli.refuses(*command)
    assert digest(here) == before


def test_every_product_is_checked_before_any_search(here, cli, interfere):
    crests = interfere("find crests")
    surfaces = {"path": "out.txt", "threshold": 0.6}
    command = workflow(input="s.zarr", surfaces=surfaces, pictures={"path": "out.png", "time": 9})
    assert "There is no time 9" in cli.refuses(*command)
    assert not crests.calls and not taken()


@pytest.mark.parametrize("keys", [{}, {"attributes": ["pc"]}, {"select": {"time": [1000, 1040]}}])
def test_only_products_can_do_without_an_output(here, cli, keys):
    products = {"exports": {"path": "out.sgy"}} if keys else {}
    assert "output is missing" in cli.refuses(*workflow(input="s.zarr", **keys, **products))


@each_way
def test_one_search_for_two_files_inherits_the_stores(here, cli, interfere, way):
    crests = interfere("find crests")
    entries = [{"path": path, "variable": "fault_probability"} for path in ("out.txt", "out.csv")]
    flags = "surfaces {} --variable fault_probability -o out.txt -o out.csv"
    cli(*asked(way, flags, {"output": "s.zarr", "surfaces": entries}))
    assert "remembers --threshold 0.3" in cli.stderr
    assert not crests.calls and len(taken()) == 2


def test_the_plan_is_the_same(here, cli):
    planning = ("--dry-run", "--workers", 1, "--memory-limit", "2GB")  # free memory would vary
    by_flags = cli("run", "in.sgy", "o.zarr", "-a", "envelope", "--top", 1020, *planning)
    command = workflow(input="in.sgy", output="o.zarr", attributes=["envelope"], top=1020)
    assert "tasks of" in by_flags and cli(*command, *planning) == by_flags


@pytest.mark.parametrize("way", ["flags", "keywords", "yaml"])
def test_each_input_can_have_its_own_value(tmp_path, monkeypatch, cli, way):
    """Each line is named for the time of its top."""
    monkeypatch.chdir(tmp_path)
    for top in (40, 80):
        write_segy(f"{top}.sgy", noise((30, 64), top), [{21: n + 1} for n in range(30)])
    if way == "flags":
        cli("ingest", "*.sgy", "out", "--top", "{input}")
    elif way == "keywords":
        pcdask.run("*.sgy", "out", ["amplitude"], top="{input}", quiet=True)
    else:
        cli(*workflow(input="*.sgy", output="out", top="{input}"))
    for top in (40, 80):
        amplitude = pcdask.open(f"out/{top}.zarr").amplitude
        assert amplitude.dropna("time", how="all").time[0] == top


@pytest.mark.slow
def test_products_alone_load_only_what_they_need(here):
    check = (
        "import sys; from pcdask._cli.main import main\n"
        "assert main(sys.argv[2:]) == 0\n"
        "assert not set(sys.argv[1].split()) & set(sys.modules)"
    )
    heavy = "distributed numba matplotlib"
    export = workflow(input="s.zarr", output="s.zarr", exports={"path": "out.sgy"})
    call(sys.executable, "-c", check, f"{heavy} pcdask._pipeline", *export)
    call(sys.executable, "-c", check, heavy, *workflow(input="s.zarr", surfaces={"path": "o.txt"}))

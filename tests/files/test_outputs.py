"""Every output of every command, workflow key and function goes through one rule."""

import argparse
import json
import os
import shutil
import stat
from functools import partial
from unittest import mock

import dask
import numpy as np
import pyogrio
import pyproj
import pytest
import xarray as xr
from distributed import Client
from support import ROOT, digest, write_cube

import pcdask
from pcdask._cli.main import COMMANDS as ALL_COMMANDS
from pcdask._cli.main import main, parse
from pcdask._files import identity
from pcdask._files.failures import explain
from pcdask._workflow.products import PRODUCTS, product_class

STICKS = "INLINE- 100 300 500000.0 6000000.0 1000.0 F001 1\n"
FAULTS = "surfaces s.zarr"
POLYGONS = "polygons s.zarr --horizon h.txt"
LINES = "lineaments m.zarr --variable amplitude"
TRACK = "track s.zarr --seeds seeds.txt --name top"
WELLS = "wells s.zarr well.csv --velocity 2000"
# What writes OUT: the file's ending, and the command.
COMMANDS = {
    "run --report": (".html", "run in.sgy NEW -a envelope --report OUT"),
    "ingest --report": (".html", "ingest in.sgy NEW --report OUT"),
    "extract --report": (".html", "extract s.zarr NEW --horizon h.txt --report OUT"),
    "workflow --report": (".html", "workflow plain.yaml --report OUT"),
    "surfaces --report": (".html", "surfaces bare.zarr -o other.csv --report OUT"),
    "export path": (".sgy", "export s.zarr envelope OUT"),
    "export path, text": (".txt", "export m.zarr amplitude OUT"),
    "export path, GeoTIFF": (".tif", "export m.zarr amplitude OUT"),
    "plot --output": (".png", "plot s.zarr amplitude -o OUT"),
    "surfaces --output": (".txt", f"{FAULTS} -o OUT"),
    "surfaces --output, table": (".csv", f"{FAULTS} -o OUT"),
    "surfaces --output, GOCAD": (".ts", f"{FAULTS} -o OUT"),
    "surfaces --rose": (".png", f"{FAULTS} -o other.csv --rose OUT"),
    "lineaments --output": (".geojson", f"{LINES} -o OUT"),
    "lineaments --rose": (".png", f"{LINES} -o other.geojson --rose OUT"),
    "export path, ZGY": (".zgy", "export s.zarr envelope OUT"),
    "polygons --output": (".gpkg", f"{POLYGONS} -o OUT"),
    "polygons --output, lines": (".zmap", f"{POLYGONS} -o OUT"),
    "polygons --plot": (".png", f"{POLYGONS} -o other.xyz --plot OUT"),
    "polygons --density": (".tif", f"{POLYGONS} -o other.xyz --density OUT"),
    "polygons --distance": (".txt", f"{POLYGONS} -o other.xyz --distance OUT"),
    "polygons --report": (".html", "polygons bare.zarr --horizon h.txt -o other.xyz --report OUT"),
    "phase --output": (".png", "phase s.zarr -o OUT"),
    "compare --output": (".json", "compare s.zarr picks.txt -o OUT"),
    "compare --plot": (".png", "compare s.zarr picks.txt --plot OUT"),
    "plot3d --output": (".html", "plot3d s.zarr --horizon h.txt -o OUT"),
    "lineaments --density": (".tif", f"{LINES} -o other.geojson --density OUT"),
    "lineaments --distance": (".txt", f"{LINES} -o other.geojson --distance OUT"),
    "outlines --output": (".geojson", "outlines m.zarr --variable amplitude -o OUT"),
    "track --output": (".txt", f"{TRACK} -o OUT"),
    "track --confidence": (".tif", f"{TRACK} --confidence OUT"),
    "track --plot": (".png", f"{TRACK} --plot OUT"),
    "track --report": (".html", "track bare.zarr --seeds seeds.txt --report OUT"),
    "wells --report": (".html", "wells bare.zarr well.csv --velocity 2000 --report OUT"),
    "wells --output": (".csv", f"{WELLS} -o OUT"),
    "wells --distances": (".csv", f"{WELLS} --distances OUT"),
    "wells --plot": (".png", f"{WELLS} --plot OUT"),
    "report --output": (".html", "report s.zarr --picks picks.txt -o OUT"),
}
OF_POLYGONS = {"horizon": "h.txt", "path": "other.xyz"}
OF_LINES = {"variable": "amplitude", "time": 1020}
OF_TRACK = {"seeds": "seeds.txt", "name": "top"}
OF_WELLS = {"wells": ["well.csv"], "velocity": 2000}
KEYS = {
    "horizons.path": (".txt", OF_TRACK),
    "horizons.confidence": (".tif", OF_TRACK),
    "horizons.plot": (".png", OF_TRACK),
    "wells.path": (".csv", OF_WELLS),
    "wells.distances": (".csv", OF_WELLS),
    "wells.plot": (".png", OF_WELLS),
    "outlines.path": (".geojson", OF_LINES),
    "lineaments.density": (".tif", OF_LINES | {"path": "other.geojson"}),
    "lineaments.distance": (".txt", OF_LINES | {"path": "other.geojson"}),
    "surfaces.path": (".txt", {}),
    "surfaces.rose": (".png", {"path": "other.csv"}),
    "polygons.path": (".geojson", {"horizon": "h.txt"}),
    "polygons.plot": (".png", OF_POLYGONS),
    "polygons.density": (".txt", OF_POLYGONS),
    "polygons.distance": (".tif", OF_POLYGONS),
    "exports.path": (".sgy", {}),
    "pictures.path": (".png", {"variables": ["amplitude"]}),
    "lineaments.path": (".geojson", OF_LINES),
    "lineaments.rose": (".png", OF_LINES | {"path": "other.geojson"}),
    "residual_phase.path": (".png", {}),
    "compare.path": (".json", {"picks": "picks.txt"}),
    "compare.plot": (".png", {"picks": "picks.txt", "path": "other.json"}),
    "plot3d.path": (".html", {}),
    "report.path": (".html", {}),
}
WAYS = COMMANDS | KEYS
WRITING = ("output", "path", "rose", "report", "plot", "density", "distance")
WRITING += ("confidence", "distances")
each_way = pytest.mark.parametrize("way", WAYS)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    model = pcdask.synthetic.faulted_survey((24, 28, 24))
    write_cube(folder / "in.sgy", model.amplitude.values, first=(100, 300), delay=1000)
    found = pcdask.run(folder / "in.sgy", folder / "first.zarr", ["envelope"], quiet=True)
    wall = np.exp(-((found.crossline - 313.4) ** 2) / 3).broadcast_like(found.amplitude)
    probability = found[["amplitude", "envelope"]].assign(fault_probability=wall)
    for name in ("s.zarr", "bare.zarr"):
        pcdask.run(probability, folder / name, ["amplitude"], quiet=True)
    assert main(["surfaces", str(folder / "s.zarr"), "-o", str(folder / "f.csv")]) == 0
    pcdask.read_faults(folder / "s.zarr").save(folder / "picks.txt")
    picks = (f"{i} {j} 1040\n" for i in found.inline.values for j in found.crossline.values)
    (folder / "h.txt").write_text("inline crossline time\n" + "".join(picks))
    (folder / "seeds.txt").write_text("inline crossline time\n110 305 1040\n")
    ends = [found.sel(inline=110, crossline=crossline) for crossline in (305, 320)]
    rows = [
        f"{float(end.cdp_x)},{float(end.cdp_y)},{z}\n"
        for end, z in zip(ends, (1010, 1080), strict=True)
    ]
    (folder / "well.csv").write_text("x,y,z\n" + "".join(rows))
    on_horizon = pcdask.along_horizon(found.amplitude, folder / "h.txt")
    pcdask.run(on_horizon, folder / "m.zarr", ["amplitude"], quiet=True)
    return folder


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def client():
    """A report needs a Dask cluster, and commands use this one."""
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **options) as started:
        yield started


def arguments(way, out):
    """Each call writes a new store, so that there is work to report on."""
    new = f"new{len(os.listdir())}.zarr"
    shutil.rmtree("bare.zarr/fault_id", ignore_errors=True)
    with open("plain.yaml", "w") as file:
        json.dump({"input": "in.sgy", "output": new}, file)
    if way in COMMANDS:
        return [{"OUT": out, "NEW": new}.get(word, word) for word in COMMANDS[way][1].split()]
    product, key = way.split(".")
    with open("w.yaml", "w") as file:
        json.dump({"input": "s.zarr", "output": "s.zarr", product: KEYS[way][1] | {key: out}}, file)
    return ["workflow", "w.yaml"]


def test_no_output_is_left_out_of_these_tests():
    options = ((key, each) for key in PRODUCTS for each in product_class(key).parameters)
    found = {f"{key}.{each.name}" for key, each in options if getattr(each, "check_format", None)}
    for name in ALL_COMMANDS:
        with mock.patch.object(argparse.ArgumentParser, "parse_intermixed_args", lambda p, _: p):
            actions = parse([name])._actions
        writing = (action for action in actions if action.dest in WRITING)
        found |= {f"{name} {(action.option_strings or [action.dest])[-1]}" for action in writing}
    tested_below = {"run output", "ingest output", "extract output", "submit --report"}
    tested_below.add("adapt --output")
    assert found == {way.partition(",")[0] for way in WAYS} | tested_below


@pytest.mark.slow
@pytest.mark.posix
def test_a_tuned_model_replaces_nothing(here, cli):
    os.symlink("picks.txt", "link.npz")
    (here / "theirs.npz").write_text(STICKS)
    before = digest(here)
    command = ("adapt", "s.zarr", "picks.txt", "-o")
    assert "is ever replaced" in cli.refuses(*command, "link.npz", "--overwrite")
    assert "pcdask did not write it" in cli.refuses(*command, "theirs.npz")
    assert digest(here) == before


@pytest.mark.posix
@each_way
def test_nothing_that_is_read_is_replaced(way, here, cli):
    words = arguments(way, out := f"out{WAYS[way][0]}")
    read = [word for word in words if word != out and os.path.exists(word)]
    read += {"w.yaml": ["s.zarr"], "plain.yaml": ["in.sgy"]}.get(words[1], [])
    read += ["h.txt"] * way.startswith("polygons.")
    parts = ("zarr.json", "amplitude/zarr.json", "_pcdask/manifest.json")
    files = [f for f in read if os.path.isfile(f)]
    files += [f"{store}/{part}" for store in read if os.path.isdir(store) for part in parts]
    assert files
    before = digest(here)
    for file in files:
        os.symlink(file, out)  # so that it has the ending that the product wants
        assert "is ever replaced" in cli.refuses(*words, "--overwrite")
        os.unlink(out)
    assert digest(here) == before


@each_way
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No faults")
def test_a_strangers_file_and_an_edited_one(way, here, cli, client):
    out = here / f"out{WAYS[way][0]}"
    out.write_text(STICKS)
    assert "pcdask did not write it" in cli.refuses(*arguments(way, out.name))
    assert out.read_text() == STICKS
    out.write_text("")
    cli(*arguments(way, out.name))
    cli(*arguments(way, out.name))  # over its own
    own = out.read_bytes()
    middle = len(own) // 2
    edits = [own[:middle] + bytes([own[middle] ^ 1]) + own[middle + 1 :], own + b"\n"]
    for edited in edits + [own[:middle]] * (out.suffix != ".sgy"):
        out.write_bytes(edited)
        assert "has changed since" in cli.refuses(*arguments(way, out.name))
        assert out.read_bytes() == edited
    cli(*arguments(way, out.name), "--overwrite")
    assert out.read_bytes() == own or out.suffix in (
        ".html",
        ".gpkg",
        ".zgy",
    )  # they hold times and ids


def test_the_reported_losses(here, cli):
    (here / "line.txt").write_text("100 300\n110 310\n")
    (here / "c.yaml").write_text("local: {n_workers: 1}")
    flow = {"input": "s.zarr", "output": "n.zarr", "horizon": {"file": "h.txt"}}
    (here / "w.yaml").write_text(json.dumps(flow | {"exports": {"path": "h.txt"}}))
    (here / "plain.yaml").write_text(json.dumps(flow))
    slurm = shutil.copy(ROOT / "cluster_configs/slurm.yaml", here)
    before = digest(here)
    for command in (
        "ingest in.sgy a.zarr --report in.sgy",
        "ingest in.sgy a.zarr --report a.zarr/zarr.json",
        "ingest in.sgy a.zarr --cluster c.yaml --report c.yaml",
        "extract s.zarr a.zarr --line line.txt --report line.txt",
        "workflow w.yaml",
        f"submit plain.yaml --cluster {slurm} --report h.txt",
        f"submit plain.yaml --cluster {slurm} --report slurm.yaml",
    ):
        assert "is ever replaced" in cli.refuses(*command.split(), "--overwrite")
    assert "twice" in cli.refuses(*f"{FAULTS} -o a.txt --report a.txt".split())
    assert "a device" in cli.refuses("ingest", "in.sgy", "a.zarr", "--report", os.devnull)
    assert digest(here) == before


@pytest.mark.parametrize("command", ["run", "ingest", "extract"])
def test_a_store_takes_the_place_of_no_file(command, here, cli):
    flags = ["--overwrite", *(["--horizon", "s.zarr/h.txt"] if command == "extract" else [])]
    for name in ("in.sgy", "h.txt"):
        shutil.copy(name, "s.zarr")
    before = digest(here)
    assert "not a pcdask store" in cli.refuses(command, "in.sgy", "in.sgy", *flags)
    assert "inside the output" in cli.refuses(command, "s.zarr/in.sgy", "s.zarr", *flags)
    assert digest(here) == before


@pytest.mark.slow
@pytest.mark.posix
def test_the_functions_keep_the_rule(here):
    lazy = pcdask.open("in.sgy").amplitude
    by_xarray = xr.open_dataset("in.sgy", engine="pcdask", chunks={}).amplitude
    for name in ("in.png", "in.txt"):
        os.symlink("in.sgy", name)
    faults = pcdask.fault_surfaces(pcdask.open("s.zarr").fault_probability, amplitude=lazy)
    stored = pcdask.open("s.zarr").amplitude
    before = digest(here)
    for call in (
        lambda: pcdask.export("in.sgy", "amplitude", "in.sgy", overwrite=True),
        lambda: pcdask.export(lazy, "in.sgy", overwrite=True),
        lambda: pcdask.export(pcdask.envelope(lazy), "in.sgy", overwrite=True),
        lambda: pcdask.export(2 * by_xarray, "in.sgy", overwrite=True),
        lambda: pcdask.plot(lazy, output="in.png"),
        lambda: faults.save("in.txt", overwrite=True),
        lambda: pcdask.run(lazy, "a.zarr", report="in.sgy", overwrite=True),
        lambda: pcdask.run(stored[:5], "s.zarr", overwrite=True),
    ):
        with pytest.raises(pcdask.PcdaskError, match=r"is ever replaced|inside the output"):
            call()
    assert digest(here) == before
    found = pcdask.run(lazy, "a.zarr", ["amplitude"], quiet=True)
    assert "envelope" in pcdask.run(found.amplitude, "a.zarr", ["envelope"], quiet=True)
    with pytest.raises(pcdask.PcdaskError, match="inside the output"):
        pcdask.run(found.amplitude.copy(data=2 * found.amplitude.data), "a.zarr", overwrite=True)
    faults.save("mine.txt")
    faults.save("mine.txt", spacing=4)
    (here / "mine.txt").write_text((here / "mine.txt").read_text() + STICKS)
    with pytest.raises(pcdask.PcdaskError, match=r"has changed.*overwrite=True"):
        faults.save("mine.txt")


def test_a_cut_export_is_written_again_and_a_whole_one_is_not(here, cli):
    cli(*(words := arguments("exports.path", "out.sgy")))
    out = here / "out.sgy"
    whole, state = out.read_bytes(), out.stat()
    cli(*words)
    assert out.stat().st_mtime_ns == state.st_mtime_ns
    for size in (len(whole) - 1, 3600 + 7 * (240 + 4 * 24), 2000, 5):
        os.truncate(out, size)
        cli(*words)
        assert out.read_bytes() == whole
    out.write_bytes(edited := whole[:3900] + b"\x01" + whole[3901:9000])
    assert "has changed since" in cli.refuses(*words)
    assert out.read_bytes() == edited


def test_a_large_export_is_known_by_its_time_too(here, cli, monkeypatch):
    for name, value in (("_WHOLE_ON_DISK", 1000), ("_WINDOW", 16), ("_WINDOWS", 2)):
        monkeypatch.setattr(identity, name, value)
    cli("export", "s.zarr", "amplitude", "out.sgy")
    cli("export", "s.zarr", "envelope", "out.sgy")
    with open("out.sgy", "r+b") as file:
        file.seek(9000)
        file.write(b"edit")
    assert "has changed" in cli.refuses("export", "s.zarr", "amplitude", "out.sgy")


@pytest.mark.parametrize("way", ["export path", "surfaces --output", "lineaments --output"])
def test_a_colleague_repeats_a_command(way, here, cli, monkeypatch):
    """They have another ledger, so the file is replaced only by the same bytes."""
    out = here / f"out{WAYS[way][0]}"
    cli(*arguments(way, out.name))
    own = out.read_bytes()
    monkeypatch.setenv("XDG_STATE_HOME", str(here / "in.sgy"))  # which cannot even be written
    cli(*arguments(way, out.name))
    out.write_bytes(edited := own[:-9] + b"7" + own[-9:])
    assert "--overwrite" in cli.refuses(*arguments(way, out.name))
    assert out.read_bytes() == edited
    assert not list(here.glob("*.partial"))


def test_an_edited_export_of_the_first_release_is_kept(here, cli):
    cli("export", "s.zarr", "amplitude", "new.sgy")
    card = "C 1 WRITTEN BY pcdask 0.1.0 FROM 00112233aabbccdd".ljust(80).encode("cp037")
    (here / "old.sgy").write_bytes(old := card + (here / "new.sgy").read_bytes()[80:-4] + b"edit")
    assert "--overwrite" in cli.refuses("export", "s.zarr", "amplitude", "old.sgy")
    assert (here / "old.sgy").read_bytes() == old


@pytest.mark.slow
def test_the_plot_function_spares_a_strangers_picture(here):
    (here / "plan.pdf").write_bytes(b"%PDF-1.7 theirs")
    with pytest.raises(pcdask.PcdaskError, match="overwrite=True"):
        pcdask.plot("s.zarr", "amplitude", output="plan.pdf")
    pcdask.plot("s.zarr", "amplitude", output="plan.pdf", overwrite=True)
    pcdask.plot("s.zarr", "envelope", output="plan.pdf")
    assert b"Matplotlib" in (here / "plan.pdf").read_bytes()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No faults")
@pytest.mark.parametrize(
    ("command", "out", "nothing"),
    [
        (FAULTS, "out.txt", "--keep length=1e9:"),
        (POLYGONS, "out.gpkg", "--keep length=1e9:"),
        (POLYGONS, "out.shp", "--keep length=1e9:"),
        (f"{LINES} --min-length 2", "out.geojson", "--threshold 1e9"),
    ],
)
def test_an_empty_result_spares_the_last_one(command, out, nothing, here, cli):
    cli(*(words := [*command.split(), "-o", out]))
    before = digest(here)
    assert "left as it is" in cli.refuses(*words, *nothing.split())
    assert digest(here).items() >= before.items()
    cli(*words, *nothing.split(), "--overwrite")
    cli(*words, *nothing.split())  # over one that is empty too
    assert digest(here)[out] != before[out]


def test_what_lies_beside_a_gis_file(here, cli):
    cli(*f"{POLYGONS} -o f.shp --density d.tif".split())
    for name in (caches := ("f.qix", "f.sbn", "f.sbx", "d.tif.ovr", "d.tif.aux.xml")):
        (here / name).write_text("of the earlier file")
    listed = cli(*f"{POLYGONS} -o f.shp --density d.tif".split()).splitlines()
    assert not any(map(os.path.exists, caches))
    assert sorted(name[-3:] for name in listed) == ["cpg", "dbf", "shp", "shx", "tif"]  # no CRS

    head = "ncols 9\nnrows 9\nxllcenter 499000\nyllcenter 5999000\ncellsize 400\n"
    (here / "base.asc").write_text(head + ("1040 " * 9 + "\n") * 9)
    (here / "base.prj").write_text(wkt := pyproj.CRS(32631).to_wkt("WKT1_ESRI"))
    placed = pcdask.open("s.zarr").assign_coords(spatial_ref=((), 0, {"crs_wkt": wkt}))
    pcdask.run(placed[["amplitude", "fault_probability"]], "utm.zarr", ["amplitude"], quiet=True)
    cli("surfaces", "utm.zarr", "-o", "utm.csv")
    words = ["polygons", "utm.zarr", "--horizon", "base.asc", "-o", "base.shp", "--overwrite"]
    assert "belongs to the input" in cli.refuses(*words)
    with pytest.raises(pcdask.PcdaskError, match="belongs to the input"):
        pcdask.read_faults("utm.zarr").polygons("base.asc").save("base.shp", overwrite=True)
    assert (here / "base.prj").read_text() == wkt and not os.path.exists("base.shp")


@pytest.mark.posix
@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.parametrize("ending", [".tif", ".zgy", ".sgy", ".txt", ".gpkg", ".shp", ".geojson"])
def test_a_full_disk_spares_the_earlier_file(ending, share, here):
    import resource

    polygons = pcdask.read_faults("s.zarr").polygons("h.txt")

    def write():
        if ending in (".gpkg", ".shp", ".geojson"):
            polygons.save(f"out{ending}")
        else:
            store = "s.zarr" if ending in (".zgy", ".sgy") else "m.zarr"
            pcdask.export(store, "amplitude", f"out{ending}")

    write()
    before = digest(here)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    room = int(share * os.path.getsize(f"out{ending}"))
    with pytest.raises((pcdask.PcdaskError, OSError)) as failure:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert "disk is full" in explain(failure.value)
    assert digest(here) == before


@pytest.mark.parametrize("crs", [None, "+proj=tmerc +lon_0=3.7 +x_0=500000 +ellps=intl"])
def test_geojson_is_not_read_as_degrees(crs, here, cli):
    data = pcdask.open("s.zarr").drop_vars("fault_id")
    if crs:
        data = data.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()}))
    pcdask.run(data, "placed.zarr", ["amplitude"], quiet=True)
    cli("polygons", "placed.zarr", "--horizon", "h.txt", "-o", "p.geojson")
    traced = ("--variable", "fault_probability", "--time", 1040)
    cli("lineaments", "placed.zarr", *traced, "-o", "l.geojson")
    for name in ("p.geojson", "l.geojson"):
        about = pyogrio.read_info(name, force_total_bounds=True)
        read = pyproj.CRS(about["crs"])
        assert read.equals(crs) if crs else read.is_engineering
        assert 499_000 < about["total_bounds"][0] < 501_000
    assert len(pcdask.read_faults("placed.zarr").select(polygon="p.geojson")) == 1


@pytest.mark.posix
@pytest.mark.parametrize("way", ["export path", "surfaces --output", "exports.path"])
def test_who_may_read_a_file(way, here, cli, request):
    request.addfinalizer(partial(os.umask, os.umask(0o022)))
    out = here / f"out{WAYS[way][0]}"

    def mode_after():
        words = arguments(way, out.name)
        for settings in here.glob("*.yaml"):
            settings.chmod(0o600)
        if out.exists():
            out.write_bytes(b"")
        cli(*words)
        return stat.S_IMODE(out.stat().st_mode)

    os.chmod("s.zarr", 0o755)
    assert mode_after() == 0o644
    for mode in (0o600, 0o664):
        out.chmod(mode)
        assert mode_after() == mode
    os.chmod("s.zarr", 0o700)
    assert mode_after() == 0o600
    out.unlink()
    os.chmod("s.zarr", 0o750)
    if not os.geteuid():
        os.chown("s.zarr", -1, 4321)
    assert mode_after() == 0o640 and out.stat().st_gid == os.stat("s.zarr").st_gid


@pytest.mark.posix
def test_a_closed_folder_keeps_its_survey_private_on_the_way_out(here, request):
    request.addfinalizer(partial(os.umask, os.umask(0o022)))
    os.mkdir("closed", 0o700)
    amplitude = pcdask.open(shutil.copy("in.sgy", "closed")).amplitude
    modes = set()

    def watching(block):
        modes.update(stat.S_IMODE(each.stat().st_mode) for each in here.glob("*.input/*"))
        return block

    with dask.config.set(scheduler="threads"):
        pcdask.export(amplitude.copy(data=amplitude.data.map_blocks(watching)), "out.sgy")
    assert modes == {0o700} and stat.S_IMODE(os.stat("out.sgy").st_mode) == 0o600


def test_two_faults_are_not_written_under_one_name(here):
    rows = (here / "picks.txt").read_text()
    both = (rows.replace("Fault_001", name) for name in ("Main fault", "Main_fault"))
    (here / "two.txt").write_text("".join(both))
    for path in ("a.txt", "{name}.ts"):
        with pytest.raises(pcdask.PcdaskError, match="both be written as Main_fault"):
            pcdask.read_faults("two.txt").save(path)


def test_a_project_is_moved_and_a_file_is_saved_under_another_name(here, cli):
    cli("export", "s.zarr", "amplitude", "a/out.sgy")
    os.rename("a", "b")
    shutil.copy("b/out.sgy", "b/final.sgy")
    cli("export", "s.zarr", "envelope", "b/out.sgy")
    assert "--overwrite" in cli.refuses("export", "s.zarr", "envelope", "b/final.sgy")


def test_a_file_that_appears_during_the_work_is_kept(here, cli, monkeypatch):
    trace = pcdask._structure.maps.lineaments.lineaments

    def meanwhile(*given, **options):
        (here / "out.geojson").write_text("mine")
        return trace(*given, **options)

    monkeypatch.setattr(pcdask._structure.maps.lineaments, "lineaments", meanwhile)
    cli.refuses(*arguments("lineaments --output", "out.geojson"))
    assert (here / "out.geojson").read_text() == "mine"


@pytest.mark.posix
def test_the_rule_on_object_storage(here, cli, s3):
    url = "s3://bucket/rule/out.sgy"
    for name in ("amplitude", "envelope"):
        cli("export", "s.zarr", name, url)
    assert "is ever replaced" in cli.refuses("export", url, "amplitude", url, "--overwrite")
    s3.pipe_file("bucket/rule/out.sgy", edited := s3.cat_file("bucket/rule/out.sgy") + b"mine")
    assert "has changed since" in cli.refuses("export", "s.zarr", "amplitude", url)
    assert s3.cat_file("bucket/rule/out.sgy") == edited

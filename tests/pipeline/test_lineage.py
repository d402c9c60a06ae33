"""A stored value depends on its input, selection, options and revision, and on nothing else."""

import contextlib
import json
import os
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from interference import Interference, of_variable
from support import PCDASK, command, digest, noise, write_cube

import pcdask
from pcdask._attributes import registry
from pcdask._kernels.faults.network import WEIGHTS

TIME = {"time": (1040, 1080)}
BOX = {"inline": (117, 150), "crossline": (333, 361), "time": (1044, 1100)}
AUTO = {"fusion.thresholds": "auto"}
LIGHT = {"steering": False, "window": (3, 3, 9), "method": "eigen"}  # cheap, so it is not stored


def run(source, output, names, **options):
    return pcdask.run(source, output, names, quiet=True, **options)


def part(array, selection):
    return array.sel({dim: slice(*ends) for dim, ends in selection.items()})


def margins_in(store):
    return list(store.glob("_pcdask/margin-*"))


@pytest.fixture
def in_blocks(small_blocks):
    small_blocks((32, 32, 8))


@contextlib.contextmanager
def killed_in(name, after=1):
    """The run is stopped once it has written so many blocks of a variable."""
    kill = Interference("write block", KeyboardInterrupt(), after=after, only=of_variable(name))
    with kill, pytest.raises(KeyboardInterrupt):
        yield


@pytest.fixture
def revise(monkeypatch):
    """Gives an attribute its next revision, with half the old values and perhaps other defaults."""

    def to_next_revision(name="coherence", **defaults):
        old = registry.ATTRIBUTES[name]
        halved = lambda block: {k: v / 2 for k, v in old.per_block(block).items()}
        options = [replace(p, default=defaults.get(p.name, p.default)) for p in old.parameters]
        new = replace(old, revision=old.revision + 1, per_block=halved, parameters=tuple(options))
        monkeypatch.setitem(registry.ATTRIBUTES, name, new)
        monkeypatch.setitem(registry.BY_OUTPUT, name, new)

    return to_next_revision


@pytest.mark.slow
@pytest.mark.windows
def test_an_older_revision_is_refused_until_it_is_overwritten(survey, own_store, revise, cli):
    old = pcdask.open(own_store).compute()
    revise()
    before = digest(own_store)
    for source in (survey, own_store):
        for name in ("coherence", "fusion"):
            with pytest.raises(pcdask.PcdaskError, match=r"older revision.*overwrite=True"):
                run(source, own_store, [name])
    cli("export", own_store, "fusion", own_store.with_suffix(".sgy"))
    assert "Warning" not in cli.stderr
    assert digest(own_store) == before
    beside = run(survey, own_store, ["new=coherence"])
    np.testing.assert_array_equal(
        [beside.coherence, beside.new], [old.coherence, old.coherence / 2]
    )
    found = run(survey, own_store, ["fusion"], overwrite=True)
    np.testing.assert_array_equal(found.coherence, old.coherence / 2)
    np.testing.assert_array_equal(found.fusion, pcdask.fusion(old.coherence / 2))
    assert int(found.coherence.pcdask_revision) == int(old.coherence.pcdask_revision) + 1
    assert found.fusion.pcdask_revision == old.fusion.pcdask_revision
    with warnings.catch_warnings(action="error"):
        run(survey, own_store, ["coherence", "fusion"])


@pytest.mark.slow
@pytest.mark.windows
def test_the_revision_of_a_source_that_was_never_stored_counts(survey, tmp_path, revise):
    store, light = tmp_path / "s.zarr", {"parameters": {"coherence": LIGHT}}
    old = run(survey, store, ["fusion"], **light).compute()
    assert "coherence" not in old
    revise()
    with pytest.raises(pcdask.PcdaskError, match=r"fusion in .* older revision"):
        run(survey, store, ["fusion"], **light)
    with pytest.raises(pcdask.PcdaskError, match=r"fusion in .* older revision"):
        run(store, store, ["canny"], parameters={"canny.source": "fusion"})
    found = run(survey, store, ["fusion"], overwrite=True, **light)
    right = pcdask.fusion(pcdask.coherence(old.amplitude, **LIGHT) / 2)
    np.testing.assert_array_equal(found.fusion, right)


@pytest.fixture
def tiny(tmp_path):
    return write_cube(tmp_path / "tiny.sgy", noise((12, 14, 24)))


@pytest.mark.parametrize("output", ["old.zarr", "new.zarr"])
def test_a_revised_source_keeps_what_was_chosen_and_takes_new_defaults(
    tiny, tmp_path, revise, output
):
    chosen = {"window": (3, 3, 5)}
    old = run(tiny, tmp_path / "old.zarr", ["coherence"], parameters={"coherence": chosen})
    steering = not json.loads(old.coherence.parameters)["steering"]
    revise(steering=steering)
    options = {"parameters": {"envelope.source": "coherence"}, "overwrite": True}
    found = run(tmp_path / "old.zarr", tmp_path / output, ["envelope"], **options)
    right = pcdask.coherence(old.amplitude, steering=steering, **chosen) / 2
    np.testing.assert_allclose(found.envelope, pcdask.envelope(right), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.* is out of date")
def test_what_rests_on_a_replaced_source_is_not_handed_over(tiny, tmp_path):
    store = tmp_path / "s.zarr"
    first = {"parameters": {"coherence": LIGHT}}
    right = run(tiny, store, ["coherence", "fusion"], **first).fusion.values
    run(tiny, store, ["coherence"], parameters={"coherence.window": "3,3,5"}, overwrite=True)
    opened = pcdask.open(store)
    of_fusion = {"parameters": {"envelope.source": "fusion"}}
    for use in (
        lambda: pcdask.export(store, "fusion", tmp_path / "a.sgy"),
        lambda: pcdask.export(opened, "fusion", tmp_path / "a.sgy"),
        lambda: pcdask.export(1 - opened.fusion[2:], tmp_path / "a.sgy"),
        lambda: run(store, tmp_path / "a.zarr", ["envelope"], **of_fusion),
        lambda: run(opened, tmp_path / "a.zarr", ["envelope"], **of_fusion),
        lambda: run(tiny, store, ["fusion"], **first),
    ):
        with pytest.raises(pcdask.PcdaskError, match=r"out of date.*overwrite=True"):
            use()
    assert not list(tmp_path.glob("a.*"))
    pcdask.export(opened.coherence, tmp_path / "a.sgy")
    run(tiny, store, ["fusion"], overwrite=True, **first)  # now it is set apart on purpose
    pcdask.export(store, "fusion", tmp_path / "a.sgy")
    np.testing.assert_array_equal(pcdask.open(tmp_path / "a.sgy").amplitude, right)


@pytest.mark.slow
@pytest.mark.windows
@pytest.mark.parametrize("stop", ["kill", "repair"])
def test_blocks_of_two_revisions_never_mix(survey, tmp_path, in_blocks, revise, cli, stop):
    store = tmp_path / "s.zarr"
    if stop == "kill":
        with killed_in("coherence", after=5):
            run(survey, store, ["coherence"])
    else:
        run(survey, store, ["coherence"])
        (store / "coherence/c/1/1/1").unlink()
        cli.refuses("verify", store, "--repair")
    revise()
    found = run(survey, store, ["coherence"])
    np.testing.assert_array_equal(found.coherence, pcdask.coherence(found.amplitude) / 2)


@pytest.mark.slow
def test_other_weights_are_another_revision(tmp_path):
    """In a copy of the package, as after an upgrade."""
    package = WEIGHTS.parents[2]
    shutil.copytree(package, tmp_path / "new/pcdask")
    for file in (tmp_path / "new" / WEIGHTS.relative_to(package.parent)).glob("*.npz"):
        with np.load(file) as arrays:
            changed = {k: v * 1.1 if "scale" in k else v for k, v in arrays.items()}
        np.savez(file, **changed)
    source, store = write_cube(tmp_path / "in.sgy", noise((16, 16, 16))), tmp_path / "s.zarr"
    old = run(source, store, ["fault_probability"]).fault_probability.values
    arguments = ("run", source, store, "-a", "fault_probability", "--workers", 1)
    upgraded = {"cwd": tmp_path / "new", "env": os.environ | {"PYTHONPATH": str(tmp_path / "new")}}
    refused = subprocess.run([*PCDASK, *map(str, arguments)], capture_output=True, **upgraded)
    assert refused.returncode == 1 and b"older revision" in refused.stderr
    np.testing.assert_array_equal(pcdask.open(store).fault_probability, old)
    assert "Nothing to compute" not in command(*arguments, "--overwrite", **upgraded).stderr
    assert not np.array_equal(pcdask.open(store).fault_probability, old)


@pytest.mark.slow
def test_a_worker_with_another_revision_is_refused(survey, tmp_path, revise):
    revise()
    with pytest.raises(pcdask.PcdaskError, match=r"revision \d+ of coherence.*driver has \d+"):
        run(survey, tmp_path / "s.zarr", ["coherence"], workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("selection", [TIME, BOX], ids=["time", "box"])
def test_a_selection_has_the_values_of_the_whole(survey, store, tmp_path, in_blocks, selection):
    """This survey is narrower than a slice's margin, so even phase congruency is the same."""
    names = ["pc", "coherence", "fusion", "envelope", "fault_probability", "edges=canny"]
    options = {"parameters": {"edges.source": "envelope"}}
    whole = run(store, tmp_path / "whole.zarr", names, **options)
    for number, source in enumerate((survey, store)):
        found = run(source, tmp_path / f"{number}.zarr", names, select=selection, **options)
        for name in (name.partition("=")[0] for name in names):
            # The bins are fitted to other traces, and a network's blocks differ by rounding.
            limit = 0.02 if name == "fault_probability" else 1e-4
            np.testing.assert_allclose(found[name], part(whole[name], selection), 0, limit)
        assert not margins_in(tmp_path / f"{number}.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("selection", [TIME, BOX], ids=["time", "box"])
def test_neither_company_nor_a_kill_nor_a_repair_changes_a_value(
    survey, tmp_path, in_blocks, cli, selection
):
    parameters = AUTO | {"coherence": LIGHT}  # so that fusion's own tasks need the margin
    options = {"select": selection, "parameters": parameters}
    alone = run(survey, tmp_path / "alone.zarr", ["fusion"], **options).fusion
    names, store = ["fault_probability", "fusion"], tmp_path / "s.zarr"
    for name, blocks in (("fault_probability", 0), ("fusion", 1)):
        with killed_in(name, blocks):
            run(survey, store, names, **options)
        assert margins_in(store)
    xr.testing.assert_identical(run(survey, store, names, **options).fusion, alone)
    assert not margins_in(store)
    (store / "fusion/c/0/0/1").unlink()
    cli.refuses("verify", store, "--repair")
    with pytest.raises(pcdask.PcdaskError, match="begun with a margin"):
        run(store, store, ["fusion"], parameters=parameters)
    xr.testing.assert_identical(run(survey, store, names, **options).fusion, alone)


def test_a_cube_made_without_a_margin_is_not_taken_for_one_with(survey, store, tmp_path, cli):
    right = part(pcdask.open(store).coherence, TIME)
    output = tmp_path / "s.zarr"
    run(survey, output, ["amplitude"], select=TIME)
    assert not np.allclose(run(output, output, ["coherence"]).coherence, right, equal_nan=True)
    for name in ("coherence", "fusion"):
        with pytest.raises(pcdask.PcdaskError, match=r"coherence in .* without the margin"):
            run(survey, output, [name], select=TIME)
    found = run(survey, output, ["fusion"], select=TIME, overwrite=True)
    np.testing.assert_array_equal(found.coherence, right)
    # The store cannot give the margin, so it does not take it away.
    cli("run", output, output, "-a", "coherence,fusion", "--overwrite")
    assert "Nothing to compute" in cli.stderr
    assert "Warning" not in cli.stderr


def add_own_variable(store, factor=2):
    mine = (factor * xr.open_zarr(store).amplitude).compute().drop_encoding()
    with warnings.catch_warnings(action="ignore"):
        mine.to_dataset(name="mine").to_zarr(store, mode="a")
    return mine


def test_a_users_own_source_takes_no_margin_from_the_others(survey, store, tmp_path):
    output = tmp_path / "s.zarr"
    run(survey, output, ["amplitude"], select=TIME)
    mine = add_own_variable(output)
    options = {"select": TIME, "parameters": {"of_mine.source": "mine"}}
    found = run(survey, output, ["coherence", "of_mine=coherence"], **options)
    np.testing.assert_array_equal(found.coherence, part(pcdask.open(store).coherence, TIME))
    np.testing.assert_array_equal(found.of_mine, pcdask.coherence(mine))


def test_a_stored_source_is_computed_again_for_the_margin(survey, tmp_path):
    output, window = tmp_path / "s.zarr", {"coherence.window": "3,3,5"}
    run(survey, output, ["fusion"], select=BOX, parameters=window)
    found = run(survey, output, ["canny"], select=BOX, parameters={"canny.source": "fusion"})
    fusion = pcdask.fusion(pcdask.coherence(pcdask.open(survey).amplitude, window=(3, 3, 5)))
    np.testing.assert_allclose(found.canny, part(pcdask.canny(fusion), BOX), atol=1e-5)


def test_a_margin_is_resumed_and_an_abandoned_one_goes(survey, tmp_path, in_blocks, capsys):
    store = tmp_path / "s.zarr"
    for _ in range(2):
        with killed_in("coherence"):
            pcdask.run(survey, store, ["coherence"], select=TIME)
    assert "Resuming margin: 1 of 1" in capsys.readouterr().err
    run(survey, store, ["envelope"], select=TIME)
    assert not margins_in(store)


@pytest.mark.slow
@pytest.mark.windows
def test_every_reader_refuses_once_a_source_has_been_replaced(survey, own_store, tmp_path, cli):
    surfaces = ("surfaces", own_store, "--variable", "fusion", "-o", tmp_path / "f.csv")
    cli(*surfaces)
    faults = pcdask.read_faults(own_store)
    readers = [
        ("export", own_store, "NAME", tmp_path / "a.sgy"),
        ("plot", own_store, "NAME", "-o", tmp_path / "a.png"),
        ("extract", own_store, tmp_path / "m.zarr", "-v", "NAME", "--line", "110,310 140,340"),
        ("lineaments", own_store, "--variable", "NAME", "--time", 1040, "-o", tmp_path / "a.json"),
    ]

    def outdated():
        status = json.loads(cli("status", own_store, "--json"))
        assert status["finished"]
        names = {
            name for name, entry in status["variables"].items() if entry["state"] != "finished"
        }
        for name in ("pc", "fusion", "fault_id"):
            for reader in readers[: 4 if name == "fusion" else 3 if name in names else 1]:
                shutil.rmtree(tmp_path / "m.zarr", ignore_errors=True)
                words = [name if word == "NAME" else word for word in reader]
                if name in names:
                    assert f"{name} in {own_store} is out of date" in cli.refuses(*words)
                else:
                    cli(*words)
        return names

    assert outdated() == set()
    changed = {"parameters": {"coherence.window": "3,3,5"}, "overwrite": True}
    with pytest.warns(pcdask.PcdaskWarning, match="is out of date"):
        run(survey, own_store, ["coherence"], **changed)
    assert outdated() == {"fusion", "fault_id"}
    assert "another coherence" in cli("status", own_store)
    assert "fusion in" in cli.refuses(*surfaces)
    with pytest.warns(pcdask.PcdaskWarning, match="fault_id .* another fusion"):
        run(survey, own_store, ["fusion"], **changed)
    assert outdated() == {"fault_id"}
    for words in (
        ("plot", own_store, "amplitude", "--surfaces", "-o", tmp_path / "a.png"),
        ("report", own_store, "-o", tmp_path / "a.html"),
    ):
        assert "pcdask surfaces" in cli.refuses(*words)
    with pytest.raises(pcdask.PcdaskError, match=r"fault_id .* out of date"):
        faults.save(tmp_path / "f.txt")
    with pytest.warns(pcdask.PcdaskWarning, match="fault_id"):
        pcdask.open(own_store)
    cli(*surfaces)
    assert outdated() == set()


def test_a_source_that_was_set_apart_on_purpose_is_not_out_of_date(survey, own_store, cli):
    run(survey, own_store, ["other=fusion"], parameters={"coherence": LIGHT})
    assert "outdated" not in cli("status", own_store)


def test_a_users_own_source_that_has_changed(own_store, cli):
    add_own_variable(own_store)
    run(own_store, own_store, ["envelope"], parameters={"envelope.source": "mine"})
    assert "outdated" not in cli("status", own_store)
    add_own_variable(own_store, factor=3)
    assert "another mine" in cli("status", own_store)

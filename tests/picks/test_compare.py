"""`compare`, against faults whose places are known."""

import json

import dask.array as da
import numpy as np
import pytest
from picks.scene import SHAPE, TURN, crossline_of, on_inline, write_sticks

import pcdask
from benchmarks.faults.scoring import Labelled, best_f1
from pcdask._picks.matching import Matches, crests


@pytest.fixture
def picks(tmp_path):
    """A is exact, B is two traces off, and `none` is no fault. The small ones are left out."""
    wanted = (("A", 0), ("B", 2), ("none", 0))
    sticks = [(name, on_inline(name, i, miss)) for name, miss in wanted for i in (10, 30)]
    return write_sticks(tmp_path / "picks.txt", sticks)


def test_each_pick_the_lines_and_what_was_not_picked(ridges, picks):
    result = pcdask.compare(ridges, picks)
    faults = result.faults.set_index("name")
    assert list(faults.found) == [1, 1, 0]
    assert faults.distance["A"] < 0.5
    assert faults.distance["B"] == pytest.approx(2, abs=0.3)
    assert list(result.lines.line) == ["inline 110", "inline 130"]
    assert result.scores.precision == pytest.approx(2 / 4, abs=0.04)
    assert result.scores.recall == pytest.approx(2 / 3, abs=0.04)
    right = [300 + crossline_of(name, i, 39.5) for name in "ab" for i in (10, 30)]
    assert sorted(result.unpicked.crossline) == pytest.approx(sorted(right), abs=1)
    assert pcdask.compare(ridges, picks, coverage="some").scores.precision == 1
    assert pcdask.compare(ridges, picks, tolerance=1).faults.found[1] < 0.2


def test_the_best_threshold_leaves_out_the_weak_faults(ridges, picks):
    weak = ridges.where((ridges.crossline < 355) | (ridges.crossline > 410), 0.7 * ridges)
    result = pcdask.compare(weak, picks)
    assert 0.7 < result.best.threshold <= 1
    assert result.best.precision == 1 > result.scores.precision


def test_crosslines_arbitrary_lines_and_slices(ridges, tmp_path):
    depths = (30, 40, 50)
    on_crossline = [(24 + (30 - crossline_of("A", 24, z)) / TURN, 30, z) for z in depths]
    on_slice = [(i, crossline_of("A", i, 20), 20) for i in (5, 40)]

    def on_diagonal(name):  # where inline = 4 + crossline / 4
        lines = [crossline_of(name, 4, z) / (1 - TURN / 4) for z in (4, 75)]
        return [(4 + j / 4, j, z) for j, z in zip(lines, (4, 75), strict=True)]

    sticks = [("X", on_crossline), ("S", on_slice), *((name, on_diagonal(name)) for name in "AB")]
    result = pcdask.compare(ridges, write_sticks(tmp_path / "picks.txt", sticks))
    assert list(result.lines.line) == ["crossline 330", "slice 1080", "line 1"]
    assert list(result.faults.found) == [1] * 4
    assert len(pcdask.plot(result).axes) == 3


def test_any_order_of_the_axes_any_polarity_and_picks_read_apart(ridges, picks):
    right = pcdask.compare(ridges, picks).faults.found
    turned = (1 - ridges).rename("coherence").isel(inline=slice(None, None, -1)).transpose()
    np.testing.assert_array_equal(pcdask.compare(turned, picks).faults.found, right)
    part = ridges.sel(inline=slice(105, 140), time=slice(1040, 1250))
    np.testing.assert_array_equal(
        pcdask.compare(part, pcdask.read_faults(picks)).faults.found, right
    )


def test_only_the_picked_lines_are_read(ridges, picks):
    read = set()

    def noted(block, block_id=None):
        read.update([block_id[0]] * bool(block.size))
        return block

    lazy = da.from_array(ridges.values, (4, -1, -1)).map_blocks(noted, meta=ridges.values[:0])
    pcdask.compare(ridges.copy(data=lazy), picks)
    assert read == {10 // 4, 30 // 4}


def test_the_scores_agree_with_the_benchmarks():
    rng = np.random.default_rng(0)
    x, z = np.indices((200, 120))
    ridge = [np.exp(-((x - at - 0.2 * z) ** 2) / 4) for at in (20, 60, 100, 140)]
    values = 0.9 * ridge[0] + 0.5 * ridge[1] + 0.7 * ridge[2] + 0.1 * rng.random(x.shape)
    label = ridge[0] + ridge[1] + ridge[3] > 0.94
    scored = np.pad(np.ones((192, 112), bool), 4)
    found = Matches.of(crests(values, is_section=True), label, scored, 2).best(0.5)
    assert found.f1 == pytest.approx(best_f1([Labelled(values, label)], lambda a: a), abs=0.02)


@pytest.mark.slow
def test_the_command_names_the_surfaces_and_draws_each_line(
    ridges, amplitude, picks, cli, tmp_path
):
    store = tmp_path / "s.zarr"
    pcdask.run(ridges.to_dataset().assign(amplitude=amplitude), store, ["amplitude"], quiet=True)
    cli("surfaces", store, "-o", tmp_path / "all.csv")
    faults = pcdask.read_faults(store)
    faults.rename(min(faults, key=lambda fault: fault.crossline), "West")
    plot = tmp_path / "lines" / "{line}.png"
    found = json.loads(cli("compare", store, picks, "--json", "--plot", plot))
    assert [(f["name"], f["found"]) for f in found["faults"]] == [("A", 1), ("B", 1), ("none", 0)]
    assert [len(fault["surfaces"]) for fault in found["faults"]] == [1, 1, 0]
    assert found["faults"][0]["surfaces"] == ["West"]
    assert all(each["surface"] for each in found["unpicked"])
    assert {path.name for path in plot.parent.iterdir()} == {"inline_110.png", "inline_130.png"}
    assert "4 strong fault(s) on these lines were not picked" in cli("compare", store, picks)
    workflow = "input: s.zarr\noutput: s.zarr\ncompare: {picks: picks.txt, path: c.json}\n"
    (tmp_path / "w.yaml").write_text(workflow)
    cli("workflow", tmp_path / "w.yaml", "--workers", 1)
    assert json.loads((tmp_path / "c.json").read_text()) == found
    assert "Did you mean 'amplitude'" in cli.refuses(
        "compare", store, picks, "--variable", "amplitud"
    )
    far = write_sticks(tmp_path / "far.txt", [("A", [(900, 900, 1), (900, 900, SHAPE[2])])])
    assert "another survey" in cli.refuses("compare", store, far)
